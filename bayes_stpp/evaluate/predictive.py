"""Predictive checks: the observed events beside events simulated over the same window."""

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from bayes_stpp.data import cells as cell_kinds
from bayes_stpp.data.cells import Cells
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.evaluate.check import ALARM, Check
from bayes_stpp.intensities.paths import Draws, count_draws
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.counting import simulate_paths

#: Counts vary between stretches of time, of which the window has this many.
_STRETCHES = 30
#: The share of events with a neighbour is estimated from about this many of them.
_MAX_ASKED = 3000
#: A statistic within this share of its simulated mean passes, however precisely it is known.
_SMALL = 0.1
_ADVICE = {
    "count": ("more events", "fewer events", "check the window and the prior on the rate"),
    "spread": (
        "counts that vary more over time",
        "counts that vary less over time",
        "check the level factor and the seasonality",
    ),
    "clustering": (
        "more close pairs of events",
        "fewer close pairs of events",
        "try another kind of excitation, or look for repeated rows",
    ),
}


class Replicates:
    """Paths simulated over a process's window, one for each draw, reduced to their statistics.

    Attributes
    ----------
    observed, simulated
        Each statistic of the data, and of every path.
    cells
        Places or marks, if the events have either.
    observed_cells, simulated_cells
        The counts in those.
    """

    def __init__(
        self, process: ProcessLike, draws: Draws, seed: int, max_events: int | None = None
    ) -> None:
        self._data = data = process.data
        self.region = data.domain.region
        exhausted = np.zeros(count_draws(draws), dtype=bool)
        steps = list(simulate_paths(process, draws, exhausted, seed, max_events))
        path = np.concatenate([np.empty(0, dtype=int), *(events.sequence for _, events in steps)])
        whole = Table.join([events.in_sequence(sequence) for sequence, events in steps])
        order = np.argsort(path, kind="stable")
        rows = np.split(order, np.searchsorted(path[order], np.arange(1, len(exhausted))))
        self.cells, self._edges = _cells(data), np.array([-np.inf, np.inf])
        self.observed, found = (
            self._statistics(data.scored),
            [self._statistics(whole[r]) for r in rows],
        )
        self.simulated = {name: np.array([one[name] for one in found]) for name in self.observed}
        if self.cells is not None:
            self.observed_cells = self.cells.count(data.scored, self._edges)[0]
            self.simulated_cells = np.array(
                [self.cells.count(whole[r], self._edges)[0] for r in rows]
            )

    def _statistics(self, events: Table) -> dict[str, float]:
        data, total = self._data, int(events.weights.sum())
        start, end = data.window.start.min(), data.window.end.max()
        stretch = np.minimum((events.time - start) / (end - start) * _STRETCHES, _STRETCHES - 1)
        counts = events.tally(stretch.astype(np.int64), _STRETCHES)
        found = {
            "count": float(total),
            "spread": float(counts.std() / np.sqrt(max(counts.mean(), 1))),
        }
        if events.counts is None and data.table.counts is None:
            found["clustering"] = self._clustering(events)
        return found

    def _clustering(self, events: Table) -> float:
        """Count the events that have a close neighbour, as a share of all."""
        domain = self._data.domain
        # A neighbourhood holds a third of an event at the mean rate, and is wider than rounding.
        if domain.region is None:
            reach = [max(1 / (6 * domain.rate), 2 * domain.resolution.time), 1.0]
        else:
            side = max(domain.area**0.5 / 40, 2 * domain.resolution.space)
            reach = [
                max(domain.area / (24 * side**2 * domain.rate), 2 * domain.resolution.time),
                side,
            ]
        if len(events) < 2:
            return 0.0
        points = np.column_stack(
            [events.time / reach[0], events.xy / reach[1], 2 * events.sequence]
        )
        asked = points[:: max(len(points) // _MAX_ASKED, 1)]
        nearest = KDTree(points, balanced_tree=False).query(
            asked, k=2, p=np.inf, distance_upper_bound=1
        )[0][:, 1]
        return float(np.isfinite(nearest).mean())


def _cells(data: Observation) -> Cells | None:
    region, marks = data.domain.region, data.domain.marks
    if region is not None:
        across = np.clip(np.sqrt(len(data.scored) / 20), 3, 20)
        return cell_kinds.square_cells(region, region.area**0.5 / across)
    return cell_kinds.numbered_cells("mark", marks) if len(marks) > 1 else None


def _surprise(observed: float, simulated: Floats) -> float:
    """Return a two-sided p-value, extending the simulated values' tails by a t distribution."""
    if simulated.min() <= observed <= simulated.max():
        return min(
            2 * float(min((simulated <= observed).mean(), (simulated >= observed).mean())), 1
        )
    roots, count = np.sqrt(simulated), len(simulated)
    score = abs(np.sqrt(observed) - roots.mean()) / max(roots.std(ddof=1), 1e-12)
    return min(2 * float(stats.t.sf(score / np.sqrt(1 + 1 / count), count - 1)), 2 / count)


def predictive_check(replicates: Replicates, stage: str) -> Check:
    """Test whether the data could be one of the ``prior`` or ``posterior`` replicates."""
    p_values, faults = {}, []
    for name, observed in replicates.observed.items():
        simulated = replicates.simulated[name]
        p_values[f"p_{name}"] = p_value = _surprise(observed, simulated)
        if p_value < ALARM and abs(observed - simulated.mean()) > _SMALL * simulated.mean():
            faults.append((p_value, name, observed < simulated.mean()))
    what = "Before seeing the data, the priors" if stage == "prior" else "Simulations from the fit"
    sentence = f"{what} give counts and clustering like those observed."
    if faults:
        _, name, lower = min(faults)
        advice = "widen the priors, or try another model" if stage == "prior" else _ADVICE[name][2]
        source = "the priors allow" if stage == "prior" else "simulations from the fit"
        sentence = f"The data has {_ADVICE[name][int(lower)]} than {source}; {advice}."
    data = {"observed": replicates.observed, "simulated": replicates.simulated}
    return Check(f"{stage} predictive", not faults, sentence, p_values, data)


def spatial_check(replicates: Replicates) -> list[Check]:
    """Compare each cell's share of the events with its share in the replicates."""
    if (cells := replicates.cells) is None:
        return []
    observed, simulated = replicates.observed_cells, replicates.simulated_cells
    # The total is checked elsewhere. Square roots make the noise alike in small and large cells.
    scaled = simulated * observed.sum() / np.maximum(simulated.sum(axis=1, keepdims=True), 1)
    roots, used = np.sqrt(scaled + 0.375), (scaled.mean(axis=0) > 0) | (observed > 0)
    spread = np.maximum(roots.std(axis=0, ddof=1), 0.5)
    residuals = (np.sqrt(observed + 0.375) - roots.mean(axis=0)) / spread
    size = float(np.sqrt(np.mean(residuals[used] ** 2)))
    count = len(simulated)
    usual = (1 + 1 / count) * (count - 1) / max(count - 3, 1)  # The variance of such a residual.
    # Clusters move neighbouring cells together, which leaves fewer degrees of freedom than cells.
    # Satterthwaite's rule takes them from how the replicates' own sums of squares vary.
    squares = (((roots - roots.mean(axis=0)) / spread)[:, used] ** 2).sum(axis=1)
    freedom = float(used.sum())
    if squares.var() > 0:
        freedom = min(freedom, 2 * squares.mean() ** 2 / squares.var())
    p_value = float(stats.chi2.sf(size**2 * freedom / usual, freedom))
    passed, kind = p_value > ALARM or size < 1.25, "marks" if cells.shapes is None else "places"
    sentence = f"Events fall among {kind} as the model expects."
    if not passed:
        advice = "try a smooth background" if kind == "places" else "look for a change over time"
        sentence = (
            f"Some {kind} have clearly more or fewer events than the model expects, with errors "
            f"{size:.1f} times those of chance; {advice}."
        )
    data = {
        "cells": cells,
        "region": replicates.region,
        "residuals": np.where(used, residuals, np.nan),
    }
    name = "spatial residuals" if kind == "places" else "mark residuals"
    return [Check(name, passed, sentence, {"size": size, "p_value": p_value}, data)]
