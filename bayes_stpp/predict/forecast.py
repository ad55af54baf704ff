"""Count forecasts: draw parameters, then a path that continues the observed history."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_stpp.core.program import Program
from bayes_stpp.data.cells import Cells
from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.window import is_quiet
from bayes_stpp.distributions.process import Process
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import DataWarning, FitWarning, InputError, check_seed
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.io.cells import CellsLike, read_cells
from bayes_stpp.ops.arrays import Bools, Floats
from bayes_stpp.predict.cautions import warn_about_record, warn_if_skewed
from bayes_stpp.predict.counting import (
    Counted,
    check_span,
    count_paths,
    shuffle_rows,
    warn_if_finer_than_the_record,
)
from bayes_stpp.predict.posterior import Posterior, observe, spread_out, warn_if_seen
from bayes_stpp.predict.result import Forecast
from bayes_stpp.predict.scenario import Scenario, with_scenario
from bayes_stpp.workers.pool import Workers, WorkersLike

#: Each parameter draw costs a pass over the history, so paths share this many. The error that it
#: adds to a forecast's mean is a fourteenth of the parameters' own uncertainty.
PARAMETER_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Future:
    """A process that is ready to simulate, and the span that was asked for.

    ``offsets`` is set if each sequence continues from its own end, which then counts as time 0.
    """

    process: ProcessLike
    start: float
    end: float
    offsets: Floats | None = None

    @classmethod
    def of(
        cls,
        fit: Posterior,
        events: Events | None,
        start: TimeLike | None,
        horizon: DurationLike,
        midnight: bool = False,
    ) -> "Future":
        """Continue the events, or the fit's own, from ``start`` or from the end of their record.

        With ``midnight`` the span begins at the midnight nearest to that origin.
        """
        program, data = observe(fit.program, events)
        record, clock = program.events if events is None else events, program.domain.clock
        length, ends = clock.period(horizon), data.window.end
        if midnight and (not clock.dated or record.own_windows or length < 1):
            raise InputError(
                "--midnight needs dated events in one shared window, and a --horizon of a day or "
                "more."
            )
        if start is None and record.own_windows:
            return cls(program.on(data.between(ends, ends + length)), 0.0, length, ends)
        origin = record.end if start is None else clock.time(start)
        first = clock.nearest_midnight(origin) if midnight else origin
        end, known = clock.shift(first, length), np.minimum(ends, origin)
        if origin < data.window.since.min():
            raise InputError(
                f"The forecast starts at {clock.label(origin)}, before the record does "
                f"({clock.label(data.window.since.min())})."
            )
        if origin > record.end and record.open_ended and is_quiet(record.time, origin):
            known = np.where(ends == record.end, origin, ends)
        elif origin > record.end:
            warnings.warn(
                f"The record ends at {clock.label(record.end)}, so the time until "
                f"{clock.label(origin)} is simulated too. Pass newer events for a sharper "
                "forecast.",
                DataWarning,
                stacklevel=3,
            )
        return cls(continuing(program, data, known, end), first, end)

    def warn_about(self, fit: Posterior, events: Events | None) -> None:
        """Warn if the fit has seen this future, or the record that leads to it is doubtful."""
        if self.offsets is not None:
            return
        shown, record = self.process.data, fit.program.events if events is None else events
        warn_if_seen(fit, record, max(self.start, float(shown.window.start[0])), stacklevel=4)
        known = fit.program if events is None else fit.program.with_context(events.context)
        warn_about_record(known, shown, float(shown.window.start[0]), self.end, stacklevel=4)


def continuing(
    program: Program, data: Observation, start: float | Floats, end: float
) -> ProcessLike:
    """Return the process on ``[start, end)``, shown nothing at or after its start."""
    return program.on(data.between(start, start).between(start, end))


def at_origins(
    process: ProcessLike, draws: Draws, origins: Floats, workers: Workers
) -> Sequence[Draws]:
    """Return draws to simulate from each origin, sharing out the work if the process can."""
    if isinstance(process, Process):
        return process.at_origins(draws, origins, workers)
    return process.at_origins(draws, origins)


def forecast(
    fit: Posterior,
    events: Events | None = None,
    *,
    horizon: DurationLike,
    start: TimeLike | None = None,
    every: DurationLike | None = None,
    by: CellsLike = "total",
    min_magnitude: float | None = None,
    draws: int = 1000,
    seed: int = 0,
    max_events: int | None = None,
    workers: WorkersLike = None,
    midnight: bool = False,
    covariates: Scenario | None = None,
) -> Forecast:
    """Forecast counts by simulating from the posterior predictive distribution.

    Parameters
    ----------
    fit
        A fitted model.
    events
        The history to continue; by default the training events. Those at or after ``start`` are
        never looked at.
    horizon, every
        The length of the forecast and of its bins, such as ``"7d"`` or ``"3mo"``; by default one
        bin.
    start
        The origin; by default the end of the record.
    by
        The cells: ``"total"``, ``"grid:10x10"``, ``"grid:3km"``, ``"zones.geojson:property"``,
        ``"column:NAME"``, ``"mark"``, ``"site"`` or ``"sequence"``; for trips ``"pair"``,
        ``"origin"`` or ``"destination"``.
    min_magnitude
        Count only events at least this large, for a model with magnitudes.
    draws
        The number of paths.
    seed
        The same seed gives the same result.
    max_events
        The most events in one path. Paths that reach it are reported.
    workers
        Where batches of paths run: a number of processes, or a Dask scheduler's address. By
        default, on this machine's cores if the work is long enough to repay it.
    midnight
        Begin the bins at the local midnight nearest to the origin. Before noon that is the last
        one, and the first day's count includes the events that are already recorded.
    covariates
        A scenario for the covariates by time, from the origin on: a number for each name that is
        to change, or a table or file with a time column. The history keeps its real values.

    Returns
    -------
    Forecast
        The count of each path in each bin and cell.

    Examples
    --------
    >>> week = stpp.forecast(fit, horizon="7d", every="1d", by="grid:2x2")
    >>> week.counts.shape
    (1000, 7, 4)
    """
    if covariates is not None:
        events = with_scenario(fit.program, events, covariates, start)
    future = Future.of(fit, events, start, horizon, midnight)
    record = fit.program.events if events is None else events
    future.warn_about(fit, events)
    domain = future.process.data.domain
    cells = read_cells(by, future.process.data, min_magnitude, record)
    step = domain.clock.period(horizon if every is None else every)
    edges = domain.clock.bins(future.start, future.end, step)
    params = spread_out(fit.draws, PARAMETER_DRAWS)
    with Workers.of(workers) as pool:
        counts, exhausted = count_future(
            params, future, edges, cells, draws, check_seed(seed), max_events, pool
        )
    if midnight:
        so_far = cells.count(future.process.data.table, edges)
        if int(counts.max()) + int(so_far.max()) > np.iinfo(counts.dtype).max:
            counts = counts.astype(np.int32)
        counts += so_far.astype(counts.dtype)
    warn_about(fit, exhausted)
    warn_if_skewed(counts)
    return Forecast(counts, edges, cells, domain, exhausted)


def count_future(
    params: Draws,
    future: Future,
    edges: Floats,
    cells: Cells,
    draws: int,
    seed: int,
    max_events: int | None,
    workers: Workers | None = None,
) -> Counted:
    """Count ``draws`` paths in given bins and cells."""
    future.process.check_bins(edges)
    check_span(future.process.data, draws)
    if workers is not None and isinstance(future.process, Process) and draws > 0:
        # The level's passes over the history can be shared out, even if the paths are one batch.
        origin = future.process.data.window.start
        (params,) = future.process.at_origins(spread_out(params, draws), origin[:1], workers)
    counts, exhausted = count_paths(
        future.process, params, draws, edges, cells, seed, max_events, future.offsets, workers
    )
    warn_if_finer_than_the_record(future.process.data.domain, edges)
    # Neighbouring paths share parameters; shuffling makes any subset of draws a fair sample.
    order = np.random.default_rng(seed).permutation(draws)
    shuffle_rows(counts, order)
    return Counted(counts, exhausted[order])


def warn_about(fit: Posterior, exhausted: Bools) -> None:
    """Give the warnings that any set of predictive paths may need."""
    if fit.is_point:
        warnings.warn(
            "This is a point estimate, so the intervals leave out the uncertainty of the "
            "parameters. Fit by svi or nuts to include it.",
            FitWarning,
            stacklevel=3,
        )
    warn_if_exhausted(exhausted, stacklevel=4)


def warn_if_exhausted(exhausted: Bools, stacklevel: int = 3) -> None:
    """Say how many paths ran out of their event budget, if any did."""
    if exhausted.any():
        warnings.warn(
            f"{exhausted.sum():,} of {len(exhausted):,} paths ran out of their event budget and "
            "stopped early, so their counts are too low. The process may be explosive; if it is "
            "not, raise --max-events.",
            FitWarning,
            stacklevel=stacklevel,
        )
