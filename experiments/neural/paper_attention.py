"""Zhu, Zhang, Ding and Xie, "Deep Attention Spatio-Temporal Point Processes".

synthetic   The four processes of Ding's thesis, with the fitted rates beside the truth.
sequences   Taxi and Taobao, in place of the paper's sequence sets. Like those, in time alone.
scores      One long Hawkes sequence, and the matrices of weights that attention learns on it.

Every network is tuned and stopped on validation data in the same way; see ``contest.Contest``.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.models.neural.weights import one_sequence
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import style
from experiments.common import study as frame
from experiments.common.study import Study
from experiments.neural.contest import (
    Contest,
    Entry,
    claim_close,
    claim_lead,
    quadrature_error,
    rivals,
    run,
    schedule,
    spec,
    tell_training,
)
from experiments.neural.truths import SYNTHETIC, Synthetic

Results = dict[str, dict[str, Entry]]
FORMS = ("Printed", "Default")
#: The times at which rates are drawn, the bins of the mean rate, and the side of a score matrix.
GRID, BINS, SHOWN = np.linspace(0, 1, 400, endpoint=False), 20, 30
BATCHES = {"batch_size": 250}
#: The long sequence's process.
HAWKES = {"rate": 0.5, "branching": 0.7, "time_scale": 0.5}


def models(score: str, history: int | str = "all") -> dict[str, stpp.Model]:
    """Return every model of a table. The printed ones score pairs as ``score`` says."""
    return {
        "Printed": spec("attention-printed", score=score, history=history),
        "Printed, online": spec("attention-printed-online", score=score),
        "Default": spec("attention"),
        "Default, online": spec("attention-online"),
        **rivals(),
        "Constant rate": spec("poisson-homogeneous"),
    }


def tabulate(study: Study, name: str, caption: str, results: Results) -> None:
    """Write the scores, and judge the two claims that the paper makes of every data set."""
    means = {key: {m: entry.mean for m, entry in own.items()} for key, own in results.items()}
    study.table(
        name, f"{caption} Held-out nats per event.", pd.DataFrame(means).rename_axis("Model")
    )
    tell_training(study, results)
    for form in FORMS:
        text = f"{form.lower()} attention beats Hawkes, RMTPP, NHP and SAHP"
        claim_lead(study, text, results, form, list(rivals()))
    for form in FORMS:
        text = f"{form.lower()} attention loses little by going online"
        claim_close(study, text, results, f"{form}, online", form)


def inspect(fit: stpp.Fit, test: stpp.Events) -> tuple[Floats, float]:
    """Return the rate along the first test sequence, and the default's quadrature error."""
    program, data = one_sequence(fit, test, None)
    rate = program.intensity.total_rate(data.table, Table.of(GRID))(params_at(fit.draws, 0))
    default = fit.model.spec() == spec("attention").spec()
    return rate.numpy(), quadrature_error(fit, test) if default else np.nan


def known(process: Synthetic, train: stpp.Events, test: stpp.Events) -> dict[str, Entry]:
    """Score the mean rate by time in the sequence, which stands for a seasonal mean, and truth."""
    counts = np.histogram(train.time, BINS, (0, 1))[0]
    rates = (counts + 0.5) * BINS / len(train.window)
    each = [test.time[test.sequence_codes == number] for number in range(len(test.window))]
    binned = [np.log(rates[(own * BINS).astype(int)]).sum() - rates.mean() for own in each]
    truth = [process.log_likelihood(own) for own in each]
    return {
        "Mean by time": Entry(np.array(binned), len(test)),
        "Truth": Entry(np.array(truth), len(test), (process.rate(GRID, each[0]), each[0])),
    }


def synthetic(study: Study) -> None:
    """Compare the models on the thesis's four processes, with its score of lags."""
    rng, sizes, fields = np.random.default_rng(study.seed), study.size((800, 300), (6, 3)), {}
    for name in study.size(list(SYNTHETIC), ["self-correcting"]):
        train, test = (SYNTHETIC[name].events(size, rng) for size in sizes)
        fields[name] = Contest(train, test, BATCHES, inspect, schedule(study)), models("lag")
    results = run(study, fields)
    for name, (contest, _) in fields.items():
        results[name] |= known(SYNTHETIC[name], contest.train, contest.test)
    caption = "{:,} sequences to train on and {:,} to score.".format(*sizes)
    tabulate(study, "synthetic", caption, results)
    for form in FORMS:
        gains = {
            name: [own[m].mean - own["Constant rate"].mean for m in (form, "Truth")]
            for name, own in results.items()
        }
        study.claim(
            f"{form.lower()} attention recovers the rate: 90% of the truth's gain over a constant, "
            "or all but 0.01 nats",
            all(gain > min(0.9 * best, best - 0.01) for gain, best in gains.values()),
            "; ".join(f"{name} {gain:.3f} of {best:.3f}" for name, (gain, best) in gains.items()),
        )
    leads = [entry.lead(own["Truth"]) for own in results.values() for entry in own.values()]
    most = max(lead / error for lead, error in leads if error)
    moved = max(own["Default"].seen[1] for own in results.values())
    study.say(
        f"The greatest lead of any model on the truth is {most:+.1f} standard errors. Doubling the "
        f"quadrature moves the default's scores by at most {moved:.0e}."
    )
    study.figure("rates", draw_rates(results))


def draw_rates(results: Results) -> Any:
    """Draw the true and fitted rates along one test sequence of each process."""
    figure = Figure(figsize=(9, 2.2 * len(results) + 0.6), layout="constrained")
    axes = figure.subplots(len(results), sharex=True, squeeze=False)[:, 0]
    colours = {"Default": style.BLUE, "Printed": style.ORANGE, "NHP": style.GREEN}
    for ax, (name, own) in zip(axes, results.items(), strict=True):
        truth, events = own["Truth"].seen
        ax.plot(GRID, truth, color=style.GREY, linewidth=3, label="Truth")
        for model, colour in colours.items():
            ax.plot(GRID, own[model].seen[0], color=colour, linewidth=1.2, label=model)
        ax.plot(events, 0 * events, "|", color=style.INK, clip_on=False)
        style.axes_or_new(ax).set(ylabel=f"{name}\nrate", ylim=(0, None))
    axes[-1].set_xlabel("time")
    style.legend_above(axes[0])
    return axes[0]


def times_of(name: str, split: str, count: int) -> stpp.Events:
    """Read the first sequences of a benchmark file, without their marks."""
    events = stpp.read_events(frame.data("sequences", name, f"{split}.json.gz"))
    table = pd.DataFrame({"time": events.time, "sequence": events.sequence_codes})
    return stpp.read_events(table[table["sequence"] < count], own_windows=True)


def sequences(study: Study) -> None:
    """Compare the models on real sequences, with the paper's score of key embeddings."""
    sizes, fields = study.size((120, 80), (3, 3)), {}
    for name in study.size(["taxi", "taobao"], ["taxi"]):
        train, test = map(partial(times_of, name), ("train", "test"), sizes)
        dot = {"Printed, dot product": spec("attention-printed-dot")}
        fields[name] = Contest(train, test, BATCHES, None, schedule(study)), dot | models("network")
    results = run(study, fields)
    caption = "The first {:,} training and {:,} test sequences, without marks.".format(*sizes)
    tabulate(study, "sequences", caption, results)
    text = "a score network beats the dot product"
    claim_lead(study, text, results, "Printed", ["Printed, dot product"])


def weights(fit: stpp.Fit, test: stpp.Events) -> Floats | None:
    """Return the heads' mean weights among the first test events, if the model is attention."""
    if not isinstance(fit.model, stpp.Attention):
        return None
    return stpp.attention_weights(fit, test, count=SHOWN).mean(axis=0)


def scores(study: Study) -> None:
    """Fit one long Hawkes sequence, where the time since it began is no help."""
    truth, end, history = stpp.Hawkes(priors=HAWKES), study.size(4000, 100), 16
    whole = stpp.simulate(truth, stpp.empty_events(0, end), seed=study.seed)
    train, test = whole.split(end / 4)
    field = models("lag", history) | {"Truth": truth}
    results = run(
        study, {"long Hawkes": (Contest(train, test, BATCHES, weights, schedule(study)), field)}
    )
    caption = f"{len(train):,} events to train on and the next {len(test):,} to score."
    tabulate(study, "scores", caption, results)
    first = len(train)
    lags = whole.time[first : first + SHOWN, None] - whole.time[: first + SHOWN]
    kernel = stats.expon.pdf(lags, scale=HAWKES["time_scale"]) * HAWKES["branching"] * (lags > 0)
    shares = kernel / (HAWKES["rate"] + kernel.sum(axis=1, keepdims=True))
    matrices = {"Truth": shares[:, first:]} | {f: results["long Hawkes"][f].seen for f in FORMS}
    held = np.tri(SHOWN, k=-1) > np.tri(SHOWN, k=-1 - history)
    for form in FORMS:
        likeness = np.corrcoef(matrices[form][held], matrices["Truth"][held])[0, 1]
        study.claim(
            f"{form.lower()} attention's weights resemble the Hawkes kernel's shares of the rate",
            bool(likeness > 0.8),
            f"correlation {likeness:.2f} over the remembered pairs, where 0.8 is asked",
        )
    study.figure("scores", draw_matrices(matrices))


def draw_matrices(matrices: dict[str, Floats]) -> Any:
    """Draw score matrices side by side, on one scale."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    axes = figure.subplots(1, len(matrices), sharey=True)
    for ax, (name, matrix) in zip(axes, matrices.items(), strict=True):
        shown = np.where(np.tri(len(matrix), k=-1), matrix, np.nan)
        image = ax.imshow(shown, cmap=style.SEQUENTIAL, norm=PowerNorm(0.5, 0, 1))
        style.axes_or_new(ax).set(title=name, xlabel="earlier event")
    axes[0].set_ylabel("attending event")
    figure.colorbar(image, ax=axes, label="weight, or true share of the rate", shrink=0.8)
    return axes[0]


PARTS = {"synthetic": synthetic, "sequences": sequences, "scores": scores}

if __name__ == "__main__":
    frame.main("attention", __doc__, PARTS)
