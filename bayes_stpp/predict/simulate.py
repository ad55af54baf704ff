"""Simulate events, from a fit or from a model's priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stpp.core.model import Model
from bayes_stpp.core.program import Program
from bayes_stpp.data.clock import Clock, DurationLike, TimeLike
from bayes_stpp.data.events import Events, Labels
from bayes_stpp.data.projection import DEGREES, parse_crs
from bayes_stpp.data.window import Window
from bayes_stpp.errors import InputError, check_seed
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.io.cells import CellsLike
from bayes_stpp.io.formats.shapes import read_region
from bayes_stpp.predict.counting import check_span
from bayes_stpp.predict.forecast import PARAMETER_DRAWS, Future, forecast
from bayes_stpp.predict.posterior import Posterior, observe
from bayes_stpp.predict.result import Forecast

#: With no data there is no usual rate to set the budget by.
_BUDGET_WITHOUT_DATA = 10_000_000


def empty_events(
    start: TimeLike,
    horizon: DurationLike,
    *,
    region: Any = None,
    crs: str | int = DEGREES,
    marks: tuple[str, ...] = (),
    sequences: int = 1,
) -> Events:
    """Describe a window, region and marks with no events in them, to simulate a model on.

    Parameters
    ----------
    start
        The window's start. Times are dates if it is one, and plain numbers if it is a number.
    horizon
        The window's length, such as ``"30d"`` or ``100``.
    region, crs
        As for :func:`read_events`. With no region the events have no places.
    marks
        The names of the types of event.
    sequences
        The number of independent sequences.

    Returns
    -------
    Events
        No events, for :func:`simulate` to fill.

    Examples
    --------
    >>> stpp.empty_events(0, 100, region="0,0,10,10", crs="km")
    Events(0 events from 0 to 100, in 100 km²)
    """
    clock, crs = Clock(dated=not isinstance(start, int | float)), parse_crs(crs)
    first, none = clock.time(start), np.empty(0, dtype=np.int64)
    area = None if region is None else read_region(region, crs)
    return Events(
        np.empty(0),
        Window.of(first, clock.shift(first, clock.period(horizon)), count=sequences),
        clock,
        None if area is None else np.empty((0, 2)),
        crs,
        area,
        mark=Labels(tuple(marks), none) if marks else None,
        magnitude=np.empty(0),
        sequence=Labels(tuple(map(str, range(sequences))), none) if sequences > 1 else None,
    )


def simulate(
    source: Posterior | Model,
    events: Events | None = None,
    *,
    horizon: DurationLike | None = None,
    start: TimeLike | None = None,
    seed: int = 0,
    max_events: int | None = None,
) -> Events:
    """Simulate one path.

    Parameters
    ----------
    source
        A fit, whose posterior gives the parameters; or a model, whose priors do. Fix with numbers
        those of a model's parameters that matter.
    events
        For a fit, the history to continue; by default the training events. For a model, the window
        and region to fill: see :func:`empty_events`.
    horizon
        How far to continue the events. With none, their own window is simulated afresh.
    start, seed, max_events
        As for :func:`forecast`.

    Returns
    -------
    Events
        The simulated events, without their history.

    Examples
    --------
    >>> future = stpp.simulate(fit, horizon="7d")
    >>> truth = stpp.Hawkes(priors={"rate": 5, "branching": 0.5, "time_scale": 2})
    >>> made_up = stpp.simulate(truth, stpp.empty_events(0, 100))
    """
    rng = np.random.default_rng(check_seed(seed))
    if isinstance(source, Model):
        if events is None:
            raise InputError("To simulate a model, give events or empty_events(start, horizon).")
        program = source.bind(events)
        source = _Drawn(program, program.prior_draws(1, seed))
        events, max_events = None, max_events or _BUDGET_WITHOUT_DATA
    if horizon is not None:
        future = Future.of(source, events, start, horizon)
        process, first = future.process, future.start if future.offsets is None else future.offsets
    elif start is not None:
        raise InputError("A simulation with a start needs a horizon too.")
    else:
        program, data = observe(source.program, events)
        process, first = program.on(data), data.window.start
    check_span(process.data, 1, is_future=horizon is not None)
    params = params_at(source.draws, int(rng.integers(count_draws(source.draws))))
    value = process.distribution(params, max_events).sample(seed=int(rng.integers(2**62)))
    starts = np.broadcast_to(first, len(process.data.window)).copy()
    window, table = (
        Window(starts, starts, process.data.window.end, process.data.window.gaps),
        process.table_of(value),
    )
    if horizon is not None:  # Any time between the record and the start was simulated too.
        table = table[window.holds(table.time, table.sequence)]
    return process.data.domain.decode(table, window, process.data.sequences)


def prior_predictive(
    model: Model,
    events: Events,
    *,
    horizon: DurationLike | None = None,
    every: DurationLike | None = None,
    by: CellsLike = "total",
    draws: int = PARAMETER_DRAWS,
    seed: int = 0,
    max_events: int | None = None,
) -> Forecast:
    """Count the events that a model's priors expect, before any fit.

    Parameters
    ----------
    model
        The model, with any priors of your own.
    events
        They give only the window, the history, the region and the scale of the default priors.
    horizon
        If given, the paths continue the events for so long. Otherwise they fill their window.
    every, by, draws, seed, max_events
        As for :func:`forecast`.

    Returns
    -------
    Forecast
        Counts from the prior predictive distribution.

    Examples
    --------
    >>> counts = stpp.prior_predictive(stpp.Poisson(), events, horizon="7d", draws=50)
    >>> lower, upper = counts.interval(90)
    """
    program = model.bind(events)
    source = _Drawn(program, program.prior_draws(PARAMETER_DRAWS, check_seed(seed)))
    history = None
    start = None
    if horizon is None:
        if events.own_windows:
            raise InputError("These sequences each have their own window, so give a horizon.")
        history = program.events.take(program.events.time < events.start)
        start = events.clock.stamps(np.array([events.start]))[0]
        horizon = _length(events)
    return forecast(
        source,
        history,
        horizon=horizon,
        start=start,
        every=every,
        by=by,
        draws=draws,
        seed=seed,
        max_events=max_events,
    )


def _length(events: Events) -> float:
    """Return the horizon that spans a window. Whole days are counted on the wall clock."""
    first, last = events.clock.local(np.array([events.start, events.end]))
    days = round(last - first)
    is_whole = days > 0 and events.clock.shift(events.start, days) == events.end
    return float(days) if is_whole else events.end - events.start


@dataclass(frozen=True)
class _Drawn:
    program: Program
    draws: Draws
    is_point: bool = False
