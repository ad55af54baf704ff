"""Forecasts from a moving origin, scored against what happened."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.core.program import Program
from bayes_stpp.data.cells import Cells
from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.window import is_quiet
from bayes_stpp.errors import DataWarning, InputError, check_seed
from bayes_stpp.evaluate import metrics
from bayes_stpp.evaluate.baseline import seasonal_mean
from bayes_stpp.evaluate.capture import Capture
from bayes_stpp.evaluate.moving_average import MovingAverage, moving_average
from bayes_stpp.infer.fit import Fit
from bayes_stpp.infer.fitting import update
from bayes_stpp.intensities.expected.cover import Cover
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.io.cells import CellsLike, read_cells
from bayes_stpp.ops.arrays import Bools, Floats, Ints
from bayes_stpp.predict.counting import Counted, check_size
from bayes_stpp.predict.expectation import Expectation
from bayes_stpp.predict.forecast import (
    PARAMETER_DRAWS,
    Future,
    at_origins,
    continuing,
    count_future,
    warn_about,
)
from bayes_stpp.predict.posterior import observe, spread_out, warn_if_seen
from bayes_stpp.predict.result import Forecast
from bayes_stpp.progress import bar
from bayes_stpp.workers.pool import Workers, WorkersLike

MODEL, SEASONAL_MEAN, MOVING_AVERAGE = "model", "seasonal mean", "moving average"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Consecutive forecasts beside what was observed.

    Attributes
    ----------
    forecast
        All origins' bins in a row. Draws are one path only within an origin.
    baseline
        The same for Poisson counts about the training window's seasonal mean.
    observed
        What happened, ``[bins, cells]``.
    origin
        The number of the origin that each bin was forecast from.
    recorded
        Whether each bin is clear of excluded stretches. Only those bins are scored.
    moving_average
        A tuned moving average with negative-binomial counts, which sees what the model sees.
    captures
        The hit rate, PAI and PEI* of the model and its rivals, if the cells are places.
    top
        The number of cells that those figures take as hot spots at each origin.

    Examples
    --------
    >>> trial = stpp.backtest(fit, events, horizon="2d", every="1d", draws=100)
    >>> skill = 1 - trial.metrics["crps"] / trial.rivals["moving average"].metrics["crps"]
    """

    forecast: Forecast
    baseline: Forecast
    observed: np.ndarray
    origin: Ints
    recorded: Bools
    moving_average: MovingAverage | None = None
    captures: dict[str, dict[str, float]] = field(default_factory=dict)
    top: int = 0

    def scored(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the draws and the observed counts of the bins that are scored."""
        return self.forecast.counts[:, self.recorded], self.observed[self.recorded]

    @cached_property
    def metrics(self) -> dict[str, float]:
        """CRPS, MAE, RMSE, MAPE and the coverage of 90% intervals; then hit rate, PAI and PEI*."""
        return metrics.summarise(*self.scored()) | self.captures.get(MODEL, {})

    @cached_property
    def baseline_metrics(self) -> dict[str, float]:
        """The same figures for the seasonal mean."""
        return self.rivals[SEASONAL_MEAN].metrics

    @cached_property
    def rivals(self) -> dict[str, "Backtest"]:
        """The same backtest for the seasonal mean and the moving average, by name."""
        forecasts = {SEASONAL_MEAN: self.baseline}
        if self.moving_average is not None:
            counts = self.moving_average.draw(len(self.baseline.counts))
            forecasts[MOVING_AVERAGE] = replace(self.baseline, counts=counts)
        return {
            name: replace(self, forecast=own, captures={MODEL: self.captures.get(name, {})})
            for name, own in forecasts.items()
        }

    def summary(self) -> pd.DataFrame:
        """Tabulate the model's figures above the rivals'."""
        tests = {MODEL: self, **self.rivals}
        return pd.DataFrame([test.metrics for test in tests.values()], list(tests))

    def to_dict(self) -> dict[str, Any]:
        """Return the figures, with the rivals' under ``"baseline"`` and ``"moving_average"``."""
        keys = {SEASONAL_MEAN: "baseline", MOVING_AVERAGE: "moving_average"}
        rivals = {keys[name]: test.metrics for name, test in self.rivals.items()}
        top = {"top": self.top} if self.top else {}
        return {**self.metrics, "origins": int(self.origin[-1]) + 1, **top, **rivals}

    def to_frame(self, **options: Any) -> pd.DataFrame:
        """Return the forecast table with the column ``observed``."""
        return self.forecast.to_frame(**options)

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3f}".format)

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.3f}".format)


def backtest(
    fit: Fit,
    events: Events,
    *,
    horizon: DurationLike,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    every: DurationLike | None = None,
    by: CellsLike = "total",
    min_magnitude: float | None = None,
    draws: int = 1000,
    refit: int | None = None,
    seed: int = 0,
    max_events: int | None = None,
    progress: bool = True,
    workers: WorkersLike = None,
    top: int | None = None,
) -> Backtest:
    """Move the origin from ``start`` to ``end`` by ``horizon``, showing only earlier events.

    Parameters
    ----------
    fit
        A fitted model.
    events
        The record, which should reach at least one horizon past the training window.
    horizon, every, by, min_magnitude, draws, seed, max_events
        As for :func:`forecast`.
    start, end
        By default the part of the events' window that follows training.
    refit
        Update the parameters at every so many origins. By default they stay fixed.
    progress
        Whether to show progress on standard error.
    workers
        Where the origins run: a number of processes, or a Dask scheduler's address.
    top
        If the cells are places, how many at each origin are scored as hot spots. By default a
        hundredth of the cells that touch the region; 0 leaves those figures out.

    Returns
    -------
    Backtest
        The forecasts and their errors, beside those of a seasonal mean and a moving average.

    Examples
    --------
    >>> trial = stpp.backtest(fit, events, horizon="2d", every="1d", draws=100)
    >>> list(trial.summary().index)
    ['model', 'seasonal mean', 'moving average']
    """
    program, data = observe(fit.program, events)
    clock, cells, length = (
        events.clock,
        read_cells(by, data, min_magnitude, events),
        events.clock.period(horizon),
    )
    if refit is not None and refit < 1:
        raise InputError(f"refit counts origins, so it must be at least 1, not {refit}.")
    # Magnitudes do not depend on place, so all events rank the cells for the larger ones too.
    cover = Cover(
        cells if min_magnitude is None else read_cells(by, data, None, events),
        data.domain,
        len(data.window),
    )
    capture = Capture.of(cover, top)
    origins = _origins(fit, events, start, end, length)
    warn_if_seen(fit, events, origins[0])
    step = length if every is None else clock.period(every)
    bins = [clock.bins(low, high, step) for low, high in pairwise(origins)]
    check_size(draws, sum(len(own) - 1 for own in bins), len(cells))
    rng, parts, current, shown = np.random.default_rng(check_seed(seed)), [], fit, data
    tasks = [(own, int(rng.integers(2**62))) for own in bins]
    rankings = []
    with Workers.of(workers) as pool, bar("Backtesting", len(bins), progress) as advance:
        for first in range(0, len(tasks), refit or len(tasks)):
            if refit and origins[first] > current.program.events.end:
                known = events.within(None, origins[first])
                current = update(current, known, progress=False, workers=pool)
                program, shown = observe(current.program, events)
            params = spread_out(current.draws, PARAMETER_DRAWS)
            some = tasks[first:][:refit]
            starts = np.array([edges[0] for edges, _ in some])
            process = program.on(shown.between(starts[0], starts[-1]))
            prepared = zip(at_origins(process, params, starts, pool), some, strict=True)
            one = partial(_from_origin, program, shown, cells, cover, capture, draws, max_events)
            for part, ranking in pool.map_short(one, [(own, *task) for own, task in prepared]):
                parts.append(part)
                rankings.append(ranking)
                advance()
    warn_about(fit, np.concatenate([part.exhausted for part in parts]))
    edges = np.unique(np.concatenate(bins))
    observed = cells.count(data.table, edges)
    counts = np.concatenate([part.counts for part in parts], axis=1)
    exhausted = np.any([part.exhausted for part in parts], axis=0)
    result = Forecast(counts, edges, cells, data.domain, exhausted, observed=observed)
    expected = seasonal_mean(fit.program.data, edges, cells)
    if by != "sequence":
        expected *= len(data.window) / len(fit.program.data.window)
    usual = np.stack([rng.poisson(expected).astype(np.int32) for _ in range(draws)])
    baseline = replace(result, counts=usual, exhausted=np.zeros(draws, dtype=bool))
    origin = np.repeat(np.arange(len(bins)), [len(own) - 1 for own in bins])
    recorded = data.window.is_clear(edges)
    if not recorded.any():
        raise InputError("Every bin of the backtest overlaps a stretch that is excluded.")
    average = moving_average(data, bins, length, step, cells, int(rng.integers(2**62)))
    test = Backtest(result, baseline, observed, origin, recorded, average)
    if capture is None:
        return test
    firsts = np.searchsorted(origin, np.arange(len(bins)))
    seen = np.add.reduceat(observed * recorded[:, None], firsts)
    means = {
        MODEL: np.array(rankings),
        SEASONAL_MEAN: np.add.reduceat(expected, firsts),
        MOVING_AVERAGE: np.add.reduceat(average.mean, firsts),
    }
    captures = {name: capture.scores(own, seen) for name, own in means.items()}
    return replace(test, captures=captures, top=capture.top)


def _from_origin(
    program: Program,
    data: Observation,
    cells: Cells,
    cover: Cover,
    capture: Capture | None,
    draws: int,
    max_events: int | None,
    params: Draws,
    edges: Floats,
    seed: int,
) -> tuple[Counted, Floats | None]:
    """Count paths from one origin, and give the cells' expected totals if they are to be ranked."""
    counted = count_from_origin(program, data, cells, draws, max_events, params, edges, seed)
    if capture is None:
        return counted, None
    totals = counted.counts.sum(axis=1, dtype=np.int32)
    if capture.is_clear(totals):
        return counted, totals.mean(axis=0)
    future = Future(continuing(program, data, edges[0], edges[-1]), edges[0], edges[-1])
    given = spread_out(params, draws), draws, seed, max_events
    return counted, Expectation(future, edges[[0, -1]], cover, *given, pooled=True).counts[0, 0]


def count_from_origin(
    program: Program,
    data: Observation,
    cells: Cells,
    draws: int,
    max_events: int | None,
    params: Draws,
    edges: Floats,
    seed: int,
) -> Counted:
    """Count paths in the bins ``edges``, shown only the events before the first."""
    future = Future(continuing(program, data, edges[0], edges[-1]), edges[0], edges[-1])
    return count_future(params, future, edges, cells, draws, seed, max_events)


def _origins(
    fit: Fit, events: Events, start: TimeLike | None, end: TimeLike | None, length: float
) -> Floats:
    """Return the origins and the last forecast's end."""
    clock = events.clock
    if events.own_windows:
        raise InputError("A backtest needs sequences that share one window. Use score instead.")
    first = max(events.start, fit.program.events.end) if start is None else clock.time(start)
    last = events.end if end is None else clock.time(end)
    unrecorded = last > events.end and not (events.open_ended and is_quiet(events.time, last))
    if unrecorded or first < events.window.since.min():
        raise InputError(
            f"The backtest runs from {clock.label(first)} to {clock.label(last)}, but the events "
            f"only from {clock.label(events.window.since.min())} to {clock.label(events.end)}."
        )
    if clock.shift(first, length) > last + 1e-9 * length:
        raise InputError(
            f"There is no room for one horizon between {clock.label(first)} and "
            f"{clock.label(last)}. Give an earlier --start, a later --end or a shorter --horizon."
        )
    origins = clock.bins(first, last, length)
    if clock.shift(origins[-2], length) <= last + 1e-9 * length:
        return origins
    if end is not None:
        warnings.warn(
            f"The backtest stops at {clock.label(origins[-2])}, after the last whole horizon.",
            DataWarning,
            stacklevel=3,
        )
    return origins[:-1]
