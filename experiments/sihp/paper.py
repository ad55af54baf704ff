"""The experiments of Wang, Xian and Li's SIHP paper.

"Spatiotemporal Interactive Modeling of Event-Based Dynamic Networks" forecasts counts between
nodes one bin ahead, in a simulation and for New York's taxis. README.md gives the
protocol and the figures.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_stpp.models.sihp.neighbourhood import TERMS
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import style
from experiments.common import study
from experiments.common.paired import Errors, ahead, change, in_words
from experiments.common.study import Study
from experiments.sihp.forecasts import Forecast, Trial
from experiments.sihp.recovery import influence, recovery

ALONE, JOINT = ("ARIMA", "Per-pair Hawkes", "LSTM"), ("Poisson VAR", "ConvLSTM")
MODELS = ("Printed", "Default", *ALONE, *JOINT, "Seasonal mean")
ABLATIONS: dict[str, dict[str, Any]] = {
    "Nothing": {},
    "Background": {"background": "none"},
    "All that α₁ multiplies": dict.fromkeys(TERMS, False),
    "Origin's neighbours": {"origin_neighbours": False},
    "Destination's neighbours": {"destination_neighbours": False},
    "Arrivals": {"arrivals": False},
    "Previous periods": {"previous_periods": 0},
    "Graph regulariser": {"graph_weight": 0},
}


def _errors(trial: Trial, found: Mapping[str, Forecast], rates: bool = False) -> dict[str, Floats]:
    """Return each period's mean absolute error, against the counts or the true rates."""
    frames, target = trial.network.frames, trial.network.observed
    if rates:
        target = trial.simulation.path[0][frames.end : len(frames.counts)].reshape(target.shape)
    periods, repeats = len(target) // frames.periods[0], trial.repeats or 1
    return {
        name: np.abs(own.means - target).reshape(periods, -1).mean(axis=1) / repeats
        for name, own in found.items()
    }


def _means(errors: Mapping[str, Floats]) -> pd.Series:
    return pd.DataFrame(errors).mean()


def _compare(run: Study, trials: list[Trial]) -> list[dict[str, Forecast]]:
    found = iter(run.each(Trial.forecast, [(trial, name) for trial in trials for name in MODELS]))
    return [{name: next(found) for name in MODELS} for _ in trials]


def _verdict(errors: Errors, name: str, rivals: Iterable[str]) -> tuple[bool | None, str]:
    """Tell whether a model beats every rival or loses to one; ``None`` if noise hides which."""
    floors = {rival: np.subtract(*change(errors, name, rival)) for rival in rivals}
    if max(floors.values()) > 0:
        return False, in_words(errors, name, max(floors, key=floors.__getitem__))
    is_ahead, evidence = ahead(errors, name, floors)
    return is_ahead or None, evidence


def _claim_joint(run: Study, errors: Mapping[str, Floats]) -> None:
    run.claim(
        "ConvLSTM beats the other baselines", *_verdict(errors, "ConvLSTM", (*ALONE, JOINT[0]))
    )


def noise(run: Study) -> None:
    """The paper's figures 7 to 9 and table 2: a count is the mean of R Poisson draws."""
    trials = [Trial(repeats, run.quick, run.seed) for repeats in run.size((1, 10, 50), (5,))]
    compared, columns = _compare(run, trials), {}
    rates = [_errors(*pair, rates=True) for pair in zip(trials, compared, strict=True)]
    counts = [_errors(*pair) for pair in zip(trials, compared, strict=True)]
    figure = Figure((10, 4), layout="constrained")
    panels = figure.subplots(1, 2)
    for ax, what, errors in zip(panels, ("Rate", "Count"), (rates, counts), strict=True):
        means = pd.DataFrame(
            {t.repeats: _means(own) for t, own in zip(trials, errors, strict=True)}
        )
        columns |= dict(means.add_prefix(f"{what}, R = ").items())
        for (name, row), marker in zip(means.iterrows(), "os^v<>Dx", strict=True):
            ax.loglog(row, marker=marker, label=name, linewidth=1, markersize=4)
        ax.set(xlabel="R", ylabel=f"mean absolute error of the {what.lower()}")
        style.log_axis(ax)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    run.figure("noise", panels[0])
    columns["CPU s"] = pd.Series({name: round(own.seconds) for name, own in compared[0].items()})
    run.table("noise", "Mean absolute errors.", pd.DataFrame(columns).rename_axis("Model"))
    for trial, found, *both in zip(trials, compared, rates, counts, strict=True):
        notes = "; ".join(f"{name}: {own.note}" for name, own in found.items() if own.note)
        run.say(f"Settings at R = {trial.repeats}. {notes}.")
        for what, errors in zip(("rates", "counts"), both, strict=True):
            text = f"at R = {trial.repeats}, SIHP's {what} beat every baseline's"
            run.claim(text, *_verdict(errors, "Printed", ALONE + JOINT))
        run.say(f"Our default's rates: {in_words(both[0], 'Default', 'Seasonal mean')}.")
    _claim_joint(run, rates[0])
    if len(trials) > 1:
        ratios = _means(rates[-1]) / _means(rates[0])
        run.claim(
            "every method's rates improve as the noise falls",
            ratios.max() < 1,
            f"at worst {ratios.idxmax()} keeps {ratios.max():.0%} of its error",
        )


def ablation(run: Study) -> None:
    """The paper's table 3, and the main parts of the default model on the taxi trips."""
    simulated, taxi = (Trial(repeats, run.quick, run.seed) for repeats in (1, None))
    names = ["Nothing", "All that α₁ multiplies", "Previous periods", "Graph regulariser"]
    tasks = [(simulated, "Printed", changes) for changes in ABLATIONS.values()]
    tasks += [(taxi, "Default", ABLATIONS[name]) for name in names]
    found = iter(run.each(Trial.forecast, tasks))
    printed, default = ({name: next(found) for name in own} for own in (ABLATIONS, names))
    rates, real = _errors(simulated, printed, rates=True), _errors(taxi, default)
    table = pd.DataFrame(
        {
            "Printed, simulated rates": _means(rates),
            "Printed, simulated counts": _means(_errors(simulated, printed)),
            "Default, taxi counts": _means(real),
        }
    )
    run.table("ablation", "Mean absolute errors.", table.loc[[*ABLATIONS]].rename_axis("Left out"))
    if short := [name for own in (printed, default) for name in own if own[name].note]:
        run.say(f"These fits were cut short: {', '.join(short)}.")
    parts = list(ABLATIONS)[1:]
    for name in parts:
        errors = {"the model without it": rates[name], "whole": rates["Nothing"]}
        run.claim(f"a part helps: {name}", *_verdict(errors, "whole", ["the model without it"]))
    worst = max(parts, key=lambda name: rates[name].mean())
    evidence = f"the worst is {worst}, at {rates[worst].mean():.3f}"
    run.claim("leaving out the background hurts most", worst == "Background", evidence)
    changes = "; ".join(in_words(real, "Nothing", name) for name in names[1:])
    run.say(f"The whole default model's error on the taxi trips: {changes}.")


def taxi(run: Study) -> None:
    """The paper's table 4 and figure 13."""
    trial = Trial(None, run.quick, run.seed)
    (found,), observed = _compare(run, [trial]), trial.network.observed
    errors = _errors(trial, found)
    table = pd.DataFrame(
        [
            [errors[name].mean(), np.abs(own.means - observed).std(), round(own.seconds), own.note]
            for name, own in found.items()
        ],
        pd.Index(MODELS, name="Model"),
        ["MAE", "Its sd over cells", "CPU s", "Settings"],
    )
    run.table("taxi", "Absolute errors of each pair's count, an hour ahead.", table)
    run.claim("SIHP beats every baseline", *_verdict(errors, "Printed", ALONE + JOINT))
    _claim_joint(run, errors)
    run.say(f"The printed model's error: {in_words(errors, 'Printed', 'Seasonal mean')}.")
    run.say(f"Our default's error: {ahead(errors, 'Default', ALONE + JOINT)[1]}.")
    ax, pair = style.new_axes(9, 3.6), observed.sum(axis=0).argmax()
    ax.plot(observed[:72, pair], ".", color=style.INK, label="Observed")
    colours = {"Printed": style.ORANGE, "Default": style.BLUE, "ConvLSTM": style.GREEN}
    for name, colour in colours.items():
        ax.plot(found[name].means[:72, pair], color=colour, linewidth=1.2, label=name)
    ax.set(xlabel="hours into the test", ylabel="trips of the busiest pair")
    style.legend_above(ax)
    run.figure("taxi", ax)


PARTS = {
    "recovery": recovery,
    "influence": influence,
    "ablation": ablation,
    "noise": noise,
    "taxi": taxi,
}

if __name__ == "__main__":
    study.main("sihp", __doc__, PARTS)
