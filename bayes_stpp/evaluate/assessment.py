"""All that a report shows: a forecast, a backtest of such forecasts, and the checks."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_stpp.data.clock import HOUR, DurationLike, Months, TimeLike
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.errors import DataWarning, FitWarning
from bayes_stpp.evaluate.backtest import Backtest, backtest
from bayes_stpp.evaluate.check import Diagnosis
from bayes_stpp.evaluate.diagnose import diagnose
from bayes_stpp.evaluate.usual import Usual
from bayes_stpp.infer.fit import Fit
from bayes_stpp.io.cells import CellsLike
from bayes_stpp.predict.components import components
from bayes_stpp.predict.forecast import forecast
from bayes_stpp.predict.posterior import observe
from bayes_stpp.predict.result import Forecast

#: The backtest covers at most this many horizons, and about this many simulated events.
_MAX_ORIGINS, _MAX_EVENTS, _BACKTEST_DRAWS = 20, 5_000_000, 200
#: For a training window of at least so many days: the default horizon, and its bins.
_HORIZONS = ((1500, 91.0, 7.0), (28, 7.0, 1.0), (3, 1.0, HOUR), (0, 3 * HOUR, HOUR))
#: The components reach back at most so many horizons, with so many parameter draws.
_COMPONENT_HORIZONS, _COMPONENT_DRAWS = 52, 60


@dataclass(frozen=True, eq=False)
class Assessment:
    """A forecast and the evidence on how far to trust it.

    Attributes
    ----------
    backtest
        Of the total count, over the horizons that lead up to the end of the events, if any fit.
    held_out
        Whether the fit had not seen the backtest's events.
    cautions
        The warnings that the forecast gave.
    data, origin
        The events in model units, and the time before which the forecast saw them.
    horizon, step
        The lengths of the forecast and of its bins.
    """

    fit: Fit
    events: Events
    forecast: Forecast
    backtest: Backtest | None
    held_out: bool
    diagnosis: Diagnosis
    cautions: tuple[str, ...]
    data: Observation
    origin: float
    horizon: float
    step: float
    usual: Usual | None
    components: xr.Dataset | None


def assess(
    fit: Fit,
    events: Events | None = None,
    *,
    horizon: DurationLike | None = None,
    start: TimeLike | None = None,
    every: DurationLike | None = None,
    by: CellsLike | None = None,
    draws: int = 1000,
    seed: int = 0,
    progress: bool = True,
) -> Assessment:
    """Forecast and check, choosing the horizon, bins and cells from the data if none are given."""
    trained, domain = fit.program.events, fit.program.domain
    events = trained if events is None else events
    length, step = _lengths(trained, domain, horizon, every)
    midnight = start is None and _has_days(events, domain, length, step)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ahead = forecast(
            fit,
            events,
            horizon=length,
            start=start,
            every=step,
            by=_default_cells(domain, length) if by is None else by,
            draws=draws,
            seed=seed,
            midnight=midnight,
        )
    ours = [warning for warning in caught if issubclass(warning.category, DataWarning | FitWarning)]
    cautions = tuple(dict.fromkeys(str(warning.message) for warning in ours))
    origin = events.end if start is None else min(domain.clock.time(start), events.end)
    last = domain.clock.floor(events.end) if midnight else events.end
    test = None
    with warnings.catch_warnings():  # They would repeat what the report says in its own words.
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", FitWarning)
        record = events.after(trained)
        first, held_out = _first_trial(fit, record, length, last)
        if first < last and not events.own_windows:
            test = backtest(
                fit,
                record,
                start=domain.clock.stamps(np.array([first]))[0],
                horizon=length,
                every=step,
                draws=_BACKTEST_DRAWS,
                seed=seed,
                progress=progress,
            )
        diagnosis = diagnose(fit, backtest=test, seed=seed)
        data = observe(fit.program, events)[1]
        parts = _components(fit, events, origin, length)
    usual = Usual.of(ahead, data)
    return Assessment(
        fit,
        events,
        ahead,
        test,
        held_out,
        diagnosis,
        cautions,
        data,
        origin,
        length,
        step,
        usual,
        parts,
    )


def _lengths(
    trained: Events, domain: Domain, horizon: DurationLike | None, every: DurationLike | None
) -> tuple[float, float]:
    """Return the horizon and the length of a bin."""
    clock, span = domain.clock, float(np.median(trained.window.end - trained.window.start))
    length, step = (span / 10, span / 100)
    if clock.dated:
        length, step = next((days, bins) for least, days, bins in _HORIZONS if span >= least)
    if domain.months:
        length, step = Months(3 * domain.months), Months(domain.months)
    if horizon is not None:
        length = clock.period(horizon)
        step = next((s for s in (7.0, 1.0, HOUR) if clock.dated and length >= 3 * s), length / 6)
        if isinstance(length, Months) and (length.count >= 3 or domain.months):
            step = Months(domain.months or 1)
    if domain.bins is not None:  # Counts can be forecast only in whole bins of their own.
        width = domain.bins.width
        step = width * max(round(step / width), 1)
        length = step * max(round(length / step), 1) if horizon is None else length
    return length, step if every is None else clock.period(every)


def _has_days(events: Events, domain: Domain, length: float, step: float) -> bool:
    """Tell whether the bins are days or longer, and can begin at midnight."""
    if not domain.clock.dated or events.own_windows or min(length, step) < 1:
        return False
    midnight = np.array([domain.clock.nearest_midnight(events.end)])
    return domain.bins is None or bool(domain.bins.on_edge(midnight).all())


def _default_cells(domain: Domain, length: float) -> str:
    if domain.region is None:
        return "origin" if domain.bins is not None else "mark" if domain.marks else "total"
    across = np.clip(np.sqrt(domain.rate * length), 10, 20)
    return f"grid:{float(f'{domain.area**0.5 / across:.1g}'):f}km"


def _first_trial(fit: Fit, events: Events, length: float, last: float) -> tuple[float, bool]:
    """Return the backtest's first origin, and whether the fit has seen nothing from then on."""
    trained, domain = fit.program.events, fit.program.domain
    # Counts cost by the bin and pair, however many trips each holds.
    daily = domain.rate if domain.bins is None else domain.kinds / domain.bins.width / 4
    affordable = max(_MAX_EVENTS / (_BACKTEST_DRAWS * daily * length * len(events.window)), 2)
    counts = range(1, int(min(_MAX_ORIGINS, affordable)) + 1)
    origins = np.array([domain.clock.shift(last, -count * length) for count in counts])
    held_out = bool(origins[0] >= trained.end)
    earliest = trained.end if held_out else (trained.start + trained.end) / 2
    earliest = max(earliest, float(events.window.since.min()))
    return float(origins[origins >= earliest].min(initial=last)), held_out


def _components(fit: Fit, events: Events, origin: float, length: float) -> xr.Dataset | None:
    trained, clock = fit.program.events, events.clock
    if fit.program.domain.bins is not None or origin <= trained.start:
        return None
    first = max(origin - _COMPONENT_HORIZONS * length, trained.start)
    start = clock.stamps(np.array([clock.floor(first) if clock.dated else first]))[0]
    known = events if origin >= events.end else events.within(None, origin)
    parts = components(fit, known, start=start, draws=_COMPONENT_DRAWS)
    return parts if parts.data_vars else None
