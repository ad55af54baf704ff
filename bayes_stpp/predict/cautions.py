"""Signs, in the record or in the draws, that a forecast may mislead."""

import warnings

import numpy as np
from scipy import special

from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Observation
from bayes_stpp.errors import DataWarning, FitWarning
from bayes_stpp.ops.arrays import Floats

#: The last week is set against this many before it, of which at least three must be recorded.
_WEEKS = 6
#: The last days look incomplete below this share of the usual, if chance is this unlikely a cause.
_INCOMPLETE, _CHANCE = 0.7, 2e-4
#: Counts are rising if, twice running, so many days beat those before by such a factor and by so
#: many standard errors. Part of a week needs a factor that no weekly cycle would give.
_RISES, _RISE_ERRORS = {7: 1.2, 4: 1.5}, 2.5
#: A covariate is far outside its training range once it is this share of the range beyond it.
_FAR = 0.5
#: A total's mean is far above its median at this factor, and this many events.
_SKEW, _SKEW_EVENTS = 1.5, 10


def warn_about_record(
    program: Program, data: Observation, origin: float, end: float, stacklevel: int = 3
) -> None:
    """Warn of what may mislead a forecast of ``[origin, end)`` that continues ``data``."""
    counts = _last_days(data, origin)
    of_context = *_far_covariates(program, origin, end), _holidays_ended(program, end)
    for caution in (_incomplete(counts), _rising(counts), *of_context):
        if caution:
            warnings.warn(caution, DataWarning, stacklevel=stacklevel)


def warn_if_skewed(counts: np.ndarray) -> None:
    """Warn if a few paths make the mean of ``[draws, ...]`` counts a poor summary."""
    totals = counts.reshape(len(counts), -1).sum(axis=1)
    mean, median = totals.mean(), np.median(totals)
    if mean > _SKEW * median + _SKEW_EVENTS:
        warnings.warn(
            f"The mean total, {mean:,.0f}, is far above the median, {median:,.0f}, because a few "
            "paths burst. Plan on the median and the intervals.",
            FitWarning,
            stacklevel=3,
        )


def _last_days(data: Observation, origin: float) -> Floats:
    """Count the last weeks' events by day, ``[weeks, 7]``; NaN where a day was not recorded."""
    clock, window = data.domain.clock, data.window
    if not clock.dated or len(window) > 1 or data.domain.resolution.time > 1:
        return np.full((_WEEKS + 1, 7), np.nan)
    edges = np.array([clock.shift(origin, -day) for day in range(7 * (_WEEKS + 1), -1, -1)])
    day = np.searchsorted(edges, data.table.time, side="right") - 1
    counts = data.table.tally(np.where(day < len(edges) - 1, day, -1), len(edges) - 1)
    recorded = window.is_clear(edges) & (edges[:-1] >= window.since[0])
    return np.where(recorded, counts, np.nan).reshape(-1, 7)


def _usual(earlier: Floats) -> tuple[Floats, float]:
    """Return each weekday's usual count of late, and a day's relative variance beyond Poisson's."""
    weeks = earlier.sum(axis=1, keepdims=True)
    shares = (earlier.sum(axis=0) + 1) / (earlier.sum() + 7)
    steps = np.diff(np.sqrt(weeks[:, 0])) ** 2 * 4 - 2
    misses = (earlier - weeks * shares) ** 2 / np.maximum(weeks * shares, 1e-9)
    within = misses.sum() / (6 * (len(earlier) - 1)) - 1
    excess = (max(within, 0) + max(steps.mean(), 0) / 7) / max(earlier.mean(), 1e-9)
    return shares * min(weeks[-1, 0], weeks[-2:].mean()), excess + 0.002


def _incomplete(counts: Floats) -> str | None:
    earlier, last = counts[:-1][~np.isnan(counts[:-1]).any(axis=1)], counts[-1]
    if len(earlier) < 3 or np.isnan(last[-1]):
        return None
    usual, excess = _usual(earlier)
    # Running totals from the last day backwards.
    seen, expected = np.nan_to_num(last)[::-1].cumsum(), (usual * ~np.isnan(last))[::-1].cumsum()
    shape = np.sqrt(np.arange(1, 8)) / excess
    chance = special.betainc(shape, seen + 1, shape / (shape + expected))  # A negative binomial.
    if not ((chance < _CHANCE) & (seen < _INCOMPLETE * expected)).any():
        return None
    is_short = (last < usual - 1.5 * np.sqrt(usual + excess * usual**2))[::-1]
    deviance = special.xlogy(seen, seen / expected) - seen + expected
    days = max(int(np.append(is_short, False).argmin()), int(deviance.argmax()) + 1)
    if last[-1] >= _INCOMPLETE * usual[-1]:
        return None
    span = "day holds" if days == 1 else f"{days} days hold"
    return (
        f"The last {span} {seen[days - 1]:,.0f} events where about {expected[days - 1]:,.0f} are "
        "usual, so the record looks incomplete, as when reports arrive late. Forecasts take the "
        f"fall as real. If it is not, leave it out with --drop-last {days}d."
    )


def _rising(counts: Floats) -> str | None:
    for days, rise in _RISES.items():
        recent = counts.ravel()[-3 * days :]
        totals = recent.reshape(3, days).sum(axis=1)
        before, after = totals[:-1], totals[1:]
        # Steps from day to day hold the noise, and little of the trend.
        dispersion = max(2 * np.median(np.diff(np.sqrt(recent)) ** 2) / special.chdtri(1, 0.5), 1.0)
        errors = np.sqrt(dispersion * (before + after))
        if ((after > rise * before) & (after - before > _RISE_ERRORS * errors)).all():
            return (
                f"Counts are still rising: the last three stretches of {days} days hold "
                f"{totals[0]:,.0f}, {totals[1]:,.0f} and {totals[2]:,.0f} events. A forecast lets "
                "a rise fade, so it runs low if this one goes on. Keep the horizon short, and "
                "forecast again as new events come."
            )
    return None


def _far_covariates(program: Program, start: float, end: float) -> list[str]:
    covariates, clock = program.domain.context.get("time_covariates"), program.domain.clock
    if covariates is None or "time_effect" not in program.parameters:
        return []

    def within(low: float, high: float) -> Floats:
        return covariates.values[(covariates.edges[1:] > low) & (covariates.edges[:-1] < high)]

    trained, ahead = within(program.events.start, program.events.end), within(start, end)
    if not len(trained) or not len(ahead):
        return []
    cautions, last = [], min(end, float(covariates.edges[-1]))
    for name, seen, coming in zip(covariates.names, trained.T, ahead.T, strict=True):
        beyond = max(seen.min() - coming.min(), coming.max() - seen.max())
        if beyond > _FAR * np.ptp(seen):
            until = f" to {clock.label(last)}" if np.isfinite(last) else ""
            cautions.append(
                f"The covariate {name!r} ran from {seen.min():.4g} to {seen.max():.4g} in "
                f"training, but runs from {coming.min():.4g} to {coming.max():.4g} from "
                f"{clock.label(start)}{until}. Its effect there is a guess. Check those values, "
                "or cap them."
            )
    return cautions


def _holidays_ended(program: Program, end: float) -> str | None:
    """A list has run out once the wait for its next date is longer than any within it."""
    if "holiday_effect" not in program.parameters or not np.isfinite(end):
        return None
    holidays = program.domain.context["holidays"]
    days = np.unique(holidays.days)
    longest = np.diff(days).max() if len(days) > 1 else 365
    if program.domain.clock.local(np.array([end]))[0] <= days[-1] + longest + 1:
        return None
    return (
        f"The holidays of {holidays.source} end on {np.datetime64(int(days[-1]), 'D')}, so the "
        "forecast knows of none. Give --holidays with later dates."
    )
