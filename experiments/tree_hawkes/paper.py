"""The experiments of Karaahmetoglu and Kozat's Tree-Hawkes paper.

"Spatio-temporal Sequence Prediction with Point Processes and Self-organizing Decision Trees"
forecasts counts of crimes, earthquakes and simulated events, and the next earthquake.
README.md gives the protocol and the figures. Errors are kept in files, so a run resumes.
"""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_stpp.io.output import atomic
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import style
from experiments.baselines import event_regression, recurrent_places
from experiments.common import study
from experiments.common.paired import Errors, ahead, change, in_words
from experiments.common.study import Study
from experiments.tree_hawkes.forecasts import WINDOW, Outcome, Trial
from experiments.tree_hawkes.records import NAMES

SEASONAL, RIVALS = "Seasonal mean", ("CNN", *recurrent_places.KINDS)
#: Calls of a method of ``Trial``, by the label of their row. A row may take several calls.
Plan = Mapping[str, list[tuple[Any, ...]]]
#: Squared errors by record, row and horizon.
Results = dict[str, dict[str, dict[int, Floats]]]
#: A gain in squared error under this share counts as none.
_NEGLIGIBLE = 0.02


def _outcome(folder: Path, method: Callable[..., Outcome], *arguments: Any) -> Outcome:
    """Make a call, unless another part or an earlier run has."""
    path = folder / (re.sub(r"\W+", "-", f"{method.__name__}{arguments}") + "errors.json")
    if not path.exists():
        errors, note = method(*arguments)
        with atomic(path) as file:
            file.write(json.dumps([{h: e.tolist() for h, e in errors.items()}, note]).encode())
    listed, note = json.loads(path.read_text())
    return {int(horizon): np.array(errors) for horizon, errors in listed.items()}, note


def _verdict(errors: Errors, name: str, rivals: Sequence[str]) -> tuple[bool | None, str]:
    """Tell whether a model clearly beats every rival, or clearly loses to one, or neither."""
    clearest = max(rivals, key=lambda rival: np.subtract(*change(errors, name, rival)))
    if np.subtract(*change(errors, name, clearest)) > 0:
        return False, in_words(errors, name, clearest)
    is_ahead, evidence = ahead(errors, name, rivals)
    return is_ahead or None, evidence


def _no_gain(errors: Errors, name: str, rival: str) -> tuple[bool | None, str]:
    """Tell whether a model's gain on a rival is clearly negligible, or clearly not, or neither."""
    excess, margin = change(errors, name, rival)
    is_clear = abs(excess + _NEGLIGIBLE) > margin
    return excess > -_NEGLIGIBLE if is_clear else None, in_words(errors, name, rival)


def _run(run: Study, names: tuple[str, ...], plan: Callable[[Trial], Plan]) -> Results:
    plans = {name: plan(Trial(name, run.quick, run.seed)) for name in names}
    every = [call for rows in plans.values() for calls in rows.values() for call in calls]
    done = dict(zip(every, run.each(partial(_outcome, run.out), every), strict=True))
    results: Results = {name: {} for name in names}
    for name, rows in plans.items():
        notes = []
        for label, calls in rows.items():
            outcomes = [done[call] for call in calls]
            results[name][label] = {h: e for errors, _ in outcomes for h, e in errors.items()}
            notes += [f"{label}: {note}" for note in sorted({n for _, n in outcomes} - {""})]
        if notes:
            run.say(f"Settings for {name}. {'; '.join(notes)}.")
    return results


def _report(run: Study, part: str, what: str, results: Results) -> None:
    """Tabulate the RMSE, and draw it as a share of the seasonal mean's."""
    frames = {
        name: pd.DataFrame(
            {
                label: {h: e.mean() ** 0.5 for h, e in errors.items()}
                for label, errors in rows.items()
            }
        ).T.dropna(axis=1)
        for name, rows in results.items()
    }
    table = pd.concat([frame.add_prefix(f"{name} ") for name, frame in frames.items()], axis=1)
    caption = f"RMSE of a cell's count by {what}, for each record and horizon in units."
    run.table(part, caption, table.rename_axis(what.capitalize()))
    figure = Figure((11, 3.6), layout="constrained")
    panels = figure.subplots(1, len(frames), sharey=True, squeeze=False)[0]
    for ax, (name, frame) in zip(panels, frames.items(), strict=True):
        shares = (frame / frame.loc[SEASONAL]).drop(SEASONAL)
        colours = (style.BLUE, style.ORANGE, style.GREEN)
        for horizon, colour, marker in zip(shares, colours, "os^", strict=False):
            ax.plot(shares[horizon], shares.index, marker, c=colour, label=f"horizon {horizon}")
        ax.axvline(1, color=style.GREY, linewidth=0.8)
        ax.set(title=name, xlabel="RMSE over the seasonal mean's")
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    run.figure(part, panels[0])


def _pooled(rows: Mapping[str, dict[int, Floats]]) -> dict[str, Floats]:
    """Return squared errors by longest horizon, with all horizons given like weight."""
    usual = rows[SEASONAL]
    blocks = len(usual[max(usual)])
    return {
        label: np.mean([e.reshape(blocks, -1).mean(1) / usual[h].mean() for h, e in own.items()], 0)
        for label, own in rows.items()
    }


def _sweep(trial: Trial, settings: Mapping[str, tuple[int, int]]) -> Plan:
    """Plan the printed form by depth and window, one unit ahead, where history counts most."""
    rows = {label: [(Trial.printed, trial, (1,), *own)] for label, own in settings.items()}
    return rows | {SEASONAL: [(Trial.counts, trial, SEASONAL)]}


def counts(run: Study) -> None:
    """The paper's tables I to III, and parallel against separate training."""

    def plan(trial: Trial) -> Plan:
        shape = trial.record.depth, WINDOW
        return {
            "Printed, parallel": [(Trial.printed, trial, trial.horizons, *shape)],
            "Printed, separate": [(Trial.printed, trial, (h,), *shape) for h in trial.horizons],
            **{model: [(Trial.counts, trial, model)] for model in (*RIVALS, SEASONAL)},
        }

    results = _run(run, run.size(NAMES, NAMES[:1]), plan)
    _report(run, "counts", "model", results)
    for name, rows in results.items():
        errors, printed = _pooled(rows), "Printed, parallel"
        run.claim(
            f"{name}: the printed model beats the networks", *_verdict(errors, printed, RIVALS)
        )
        run.claim(f"{name}: it beats the mean count", *_verdict(errors, printed, [SEASONAL]))
        run.claim(
            f"{name}: parallel training beats separate",
            *_verdict(errors, printed, ["Printed, separate"]),
        )
        first, last = min(rows[printed]), max(rows[printed])
        growth = (rows[printed][last].mean() / rows[printed][first].mean()) ** 0.5
        run.claim(
            f"{name}: the error grows with the horizon, but less than in proportion",
            1 < growth < last / first,
            f"{growth:.1f} times for {last // first} times the horizon",
        )


def depth(run: Study) -> None:
    """The paper's figure 6."""
    depths = run.size((2, 3, 4, 5), (0, 1, 2))

    def plan(trial: Trial) -> Plan:
        return _sweep(trial, {f"Depth {d}": (d, WINDOW) for d in depths})

    results = _run(run, run.size(NAMES[:2], NAMES[:1]), plan)
    _report(run, "depth", "depth", results)
    for name, rows in results.items():
        errors, chosen = _pooled(rows), Trial(name, run.quick, run.seed).record.depth
        own, deepest = f"Depth {chosen}", f"Depth {depths[-1]}"
        shallower = [f"Depth {d}" for d in depths if d < chosen]
        run.claim(
            f"{name}: depth {chosen} beats shallower trees", *_verdict(errors, own, shallower)
        )
        run.claim(f"{name}: depth {depths[-1]} gains no more", *_no_gain(errors, deepest, own))


def window(run: Study) -> None:
    """The paper's figure 4."""
    windows = run.size((1, 16), (1, WINDOW))

    def plan(trial: Trial) -> Plan:
        return _sweep(trial, {f"Window {w}": (trial.record.depth, w) for w in windows})

    results = _run(run, run.size(NAMES[:2], NAMES[:1]), plan)
    _report(run, "window", "window", results)
    for name, rows in results.items():
        errors, longest = _pooled(rows), f"Window {windows[-1]}"
        if name == "earthquakes":
            verdict = _verdict(errors, longest, ["Window 1"])
            run.claim(f"{name}: a long window beats a short one", *verdict)
        else:
            verdict = _no_gain(errors, longest, "Window 1")
            run.claim(f"{name}: a long window gains nothing on one unit", *verdict)


def next_earthquake(run: Study) -> None:
    """The paper's table IV. A mean wait and place stand in for the seasonal mean."""
    trial = Trial("earthquakes", run.quick, run.seed)
    rivals = (*event_regression.KINDS, *recurrent_places.KINDS)
    models = ("Printed", *rivals, "Training mean")
    found = dict(zip(models, run.each(trial.next_events, [(m,) for m in models]), strict=True))
    table = pd.DataFrame(
        [[*np.sqrt(squares.mean(axis=1)), note] for squares, note in found.values()],
        pd.Index(models, name="Model"),
        ["Time (days)", "Place (km)", "Settings"],
    )
    events = found["Printed"][0].shape[1]
    run.table("next", f"RMSE of the next earthquake's mean, over {events} events.", table, 2)
    figure = Figure((8, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axis, (ax, what) in enumerate(zip(panels, ("time", "place"), strict=True)):
        # Errors come in clusters, so they are compared in long blocks.
        errors = {
            model: np.array([part.mean() for part in np.array_split(own[axis], min(events, 20))])
            for model, (own, _) in found.items()
        }
        run.claim(
            f"the printed model predicts the {what} best", *_verdict(errors, "Printed", rivals)
        )
        excess, margin = 100 * np.array([change(errors, m, models[-1]) for m in models[:-1]]).T
        ax.errorbar(excess, models[:-1], xerr=margin, fmt="o", color=style.BLUE)
        ax.axvline(0, color=style.GREY, linewidth=0.8)
        ax.set(title=what, xlabel="squared error against the training mean's (%)")
    panels[0].invert_yaxis()
    run.figure("next", panels[0])


PARTS = {"counts": counts, "depth": depth, "window": window, "next": next_earthquake}

if __name__ == "__main__":
    study.main("tree", __doc__, PARTS)
