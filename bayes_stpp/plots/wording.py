"""The sentences of the report."""

import numpy as np
import xarray as xr

from bayes_stpp.data.clock import Clock, Months
from bayes_stpp.errors import listing
from bayes_stpp.evaluate.assessment import Assessment
from bayes_stpp.evaluate.trust import Trial, gain_over_rival
from bayes_stpp.io.parse.rows import FILTERED


def span(clock: Clock, start: float, end: float) -> str:
    """Write a span; whole days by their first and last, as people do."""
    if not clock.dated or (clock.local(np.array([start, end])) % 1).any():
        return f"{clock.label(start)} to {clock.label(end)}"
    days = clock.stamps(np.array([start, clock.shift(end, -1.0)]))
    return " to ".join(dict.fromkeys(f"{day:%a} {day.day} {day:%b %Y}" for day in days))


def length(clock: Clock, days: float) -> str:
    """Write a length of time with its number: ``one day``, ``7 days``."""
    text = clock.length(days if isinstance(days, Months) else float(days))
    return text if text[0].isdigit() else f"one {text}"


def source(found: Assessment) -> str:
    """Name the data, and say what share of its rows the forecast does not count."""
    events, clock = found.events, found.forecast.clock
    reading, dropped = events.reading, dict(events.reading.dropped)
    least = found.forecast.domain.least_magnitude
    small = 0 if least is None or events.magnitude is None else (~(events.magnitude >= least)).sum()
    if small:
        dropped[f"no magnitude of {least:g} or more"] = int(small)
    unselected = dropped.pop(FILTERED, 0)
    lost = sum(dropped.values())
    # A fit of an earlier format does not know its rows; for single events they can be counted.
    rows = reading.rows - unselected if reading.rows else 0
    if not reading.rows and events.bins is None:
        rows = len(events.time) + lost - int(small)
    text = f"Data: {reading.name or 'the events in the fit'}"
    if unselected:
        where = reading.options.get("where") or {}
        text += ", where " + " and ".join(f"{k} is {' or '.join(v)}" for k, v in where.items())
    text += f", from {clock.label(float(events.window.since.min()))} to {clock.label(events.end)}"
    text += f" ({clock.timezone}). " if clock.timezone else ". "
    if not lost:
        return text + ("No other row was left out." if unselected else "No row was left out.")
    share = f"{lost:,} rows"
    if rows:
        share = f"{lost / rows:.1%}" if lost >= rows / 1000 else "Under 0.1%"
        share += f" of {rows:,} rows"
    reasons = listing(f"{reason} ({count:,})" for reason, count in dropped.items())
    return f"{text}{share} were left out, and the forecast does not count such events: {reasons}."


def comparison(found: Assessment) -> str:
    """Set the total beside the usual one, and say how much of it is recorded already."""
    forecast, usual, parts = found.forecast, found.usual, []
    if usual is not None and usual.firm[0].any():
        total = usual.counts[0].sum()
        change = forecast.counts.sum(axis=(1, 2)).mean() / total - 1
        than = _relative(change)
        parts.append(f"The expected total is {than} the usual {total:,.{int(total < 10)}f}.")
    if not found.events.own_windows and found.origin > forecast.edges[0]:
        so_far = forecast.cells.count(found.data.table, np.array([forecast.edges[0], found.origin]))
        until = forecast.clock.label(found.origin)
        parts.append(f"It includes the {so_far.sum():,} recorded up to {until}.")
    return " ".join(parts)


def _relative(change: float) -> str:
    if abs(change) < 0.01:
        return "about"
    return f"{abs(change):.0%} {'above' if change > 0 else 'below'}"


def drivers(parts: xr.Dataset) -> str:
    """Say where the level and the excitation stand at the end of the record."""
    sentences = []
    if "level" in parts:
        level = (parts["level"] / parts["level"].mean("time")).median("draw").dropna("time")
        change = _relative(float(level[-1]) - 1)
        sentences.append(f"The level is now {change} its mean over the time shown.")
    if "excitation" in parts:
        share = float(parts["excitation"].median("draw").dropna("time")[-1])
        sentences.append(f"Earlier events trigger about {share:.0%} of the latest rate.")
    return " ".join(sentences)


def evidence(found: Assessment) -> str:
    """Say how often the range in the headline held in trials."""
    trial, clock = Trial.of(found.backtest), found.forecast.clock
    if not trial.count:
        return "The record has no room for trial forecasts of this length."
    text = (
        f"In {trial.count} trial forecast{'s' * (trial.count > 1)} of the total over "
        f"{length(clock, found.horizon)}, the range held in {trial.held} "
        f"({trial.held / trial.count:.0%}; the aim is 90%). "
    )
    if trial.is_doubtful:
        text += "Plan on a wider range, and try a refit on recent events. "
    if found.held_out:
        return text + "The fit had not seen the trials' events."
    return text + (
        "The fit was trained on the trials' events, which flatters it. For a fair trial, end the "
        "fit earlier and give the report the whole file."
    )


def rivalry(found: Assessment) -> str:
    """Compare the trials with two simple rivals, bin by bin."""
    # On their own training data the rivals partly know the answer, so they are no yardstick.
    if found.backtest is None or not found.held_out:
        return ""
    gain, rival = gain_over_rival(found.backtest)
    than = f"{abs(gain):.0%} {'more' if gain > 0 else 'less'} accurate than"
    than = than if abs(gain) >= 0.01 else "as accurate as"
    return f"The model was {than} a {rival}, the better of two simple rivals."
