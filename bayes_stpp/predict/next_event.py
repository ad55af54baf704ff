"""The next event: when, where and of what kind, from the first event of simulated paths."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.domain import Domain
from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import is_angular
from bayes_stpp.data.table import COLUMNS, Table
from bayes_stpp.distributions.process import continuous
from bayes_stpp.distributions.protocol import ProcessLike, default_budget
from bayes_stpp.errors import FitWarning, InputError, check_seed
from bayes_stpp.intensities.paths import Budget, Draws, count_draws
from bayes_stpp.ops.arrays import Bools, Floats, Ints
from bayes_stpp.predict.counting import check_size
from bayes_stpp.predict.forecast import PARAMETER_DRAWS, Future, warn_about
from bayes_stpp.predict.posterior import Posterior, spread_out
from bayes_stpp.predict.result import check_levels

#: In mean gaps between training events: the first stretch that is simulated, and the default
#: horizon. Each stretch without an event is followed by one this many times as long.
_FIRST, _HORIZON, _LONGER = 4.0, 10_000.0, 3.0


@dataclass(frozen=True, eq=False, repr=False)
class NextEvent:
    """Posterior predictive draws of the first event from an origin on, in each sequence.

    Attributes
    ----------
    draws
        ``[sequences, draws, 6]`` in model units; NaN where none came within the horizon.
    origin
        Where each sequence's wait begins, ``[sequences]``.
    domain, sequences
        The fit's clock, region and marks; and the sequences' names.

    Examples
    --------
    >>> within_an_hour = (stpp.next_event(fit).wait < 1 / 24).mean()
    """

    draws: Floats
    origin: Floats
    domain: Domain
    sequences: tuple[str, ...] = ()

    @property
    def wait(self) -> Floats:
        """The time from the origin in days, ``[sequences, draws]``."""
        return self.draws[..., 0] - self.origin[:, None]

    def mark_probabilities(self) -> pd.DataFrame:
        """Tabulate the chance of each mark or site, with a row for each sequence."""
        if not self.domain.marks:
            raise InputError("The fit has no marks or sites. Fit with --mark or --site.")
        rows = [_shares(self._found(row), self.domain.kinds) for row in range(len(self.origin))]
        return pd.DataFrame(rows, list(self.sequences) or None, list(self.domain.marks))

    def to_frame(self, levels: Sequence[float] = (50, 90)) -> pd.DataFrame:
        """Tabulate, a row a sequence, the chance of an event within the horizon, and its summary.

        Given that there is one, each quantity has its mean under its own name, a median and central
        intervals. ``mark`` is the likeliest, and ``marks_90`` the fewest that reach 90% together.
        """
        check_levels(levels)
        frame = pd.DataFrame([self._row(row, levels) for row in range(len(self.origin))])
        for name in frame.columns[frame.columns.str.match("origin|time")]:
            frame[name] = self.domain.clock.stamps(frame[name].to_numpy())
        if self.sequences:
            frame.insert(0, "sequence", self.sequences)
        return frame

    def _found(self, row: int) -> Table:
        return Table(self.draws[row][~np.isnan(self.draws[row, :, 0])])

    def _row(self, row: int, levels: Sequence[float]) -> dict[str, Any]:
        found, region = self._found(row), self.domain.region
        summary = {"origin": self.origin[row], "probability": len(found) / self.draws.shape[1]}
        summary |= _spread("time", found.time, levels)
        summary |= _spread("wait", found.time - self.origin[row], levels)
        if region is not None:
            place = region.projection.align(region.projection.from_km(found.xy))
            for name, values in zip(self._axes, place.T, strict=True):
                summary |= _spread(name, values, levels)
        if self.domain.magnitudes:
            summary |= _spread("magnitude", found.magnitude, levels)
        if self.domain.marks and len(found):
            shares = _shares(found, self.domain.kinds)
            order = np.argsort(-shares, kind="stable")
            names = np.array(self.domain.marks)[order]
            summary |= {"mark": str(names[0]), "mark_probability": shares[order[0]]}
            for level in levels:
                needed = np.searchsorted(shares[order].cumsum(), level / 100 - 1e-12) + 1
                summary[f"marks_{level:g}"] = "|".join(names[:needed])
        return summary

    @property
    def _axes(self) -> tuple[str, ...]:
        if self.domain.region is None:
            return ()
        return ("longitude", "latitude") if is_angular(self.domain.region.crs) else ("x", "y")

    def describe(self, levels: Sequence[float] = (90,)) -> str:
        """Write the summary of a lone sequence for a person."""
        check_levels(levels)
        if len(self.origin) > 1:
            return f"The next event of each of {len(self.origin):,} sequences."
        row, clock = self._row(0, levels), self.domain.clock
        if not row["probability"]:
            return f"No path has an event from {clock.label(row['origin'])} to the horizon."
        lines = [f"The next event from {clock.label(row['origin'])}:"]
        if row["probability"] < 1:
            lines.append(
                f"One comes within the horizon with probability {row['probability']:.1%}. If so:"
            )
        for name in ("time", *self._axes, *(["magnitude"] * self.domain.magnitudes)):
            write = {"time": clock.label, "magnitude": "{:.2f}".format}.get(name, "{:.7g}".format)
            lines.append(f"{name:<12}{write(row[name])} expected")
            for level in levels:
                low, high = (write(row[f"{name}_{side}_{level:g}"]) for side in ("lower", "upper"))
                lines.append(f"{'':<12}{low} to {high} ({level:g}%)")
        if "mark" in row:
            lines.append(f"{'mark':<12}{row['mark']} is likeliest ({row['mark_probability']:.0%})")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.describe()


def _shares(found: Table, kinds: int) -> Floats:
    return np.bincount(found.mark, minlength=kinds) / (len(found) or np.nan)


def _spread(name: str, values: Floats, levels: Sequence[float]) -> dict[str, float]:
    values = values if len(values) else np.array([np.nan])
    shares = {f"{name}_median": 0.5}
    for level in levels:
        shares[f"{name}_lower_{level:g}"] = 0.5 - level / 200
        shares[f"{name}_upper_{level:g}"] = 0.5 + level / 200
    found = np.quantile(values, list(shares.values())).tolist()
    return {name: float(values.mean()), **dict(zip(shares, found, strict=True))}


def next_event(
    fit: Posterior,
    events: Events | None = None,
    *,
    start: TimeLike | None = None,
    horizon: DurationLike | None = None,
    draws: int = 1000,
    seed: int = 0,
) -> NextEvent:
    """Predict the first event at or after an origin, for any model in continuous time.

    Parameters
    ----------
    fit
        A fitted model.
    events
        The history to continue; by default the training events. Those at or after ``start`` are
        never looked at.
    start
        The origin; by default the end of the record, or of each sequence.
    horizon
        How far to look; by default 10,000 mean gaps between training events.
    draws
        The number of paths.
    seed
        The same seed gives the same result.

    Returns
    -------
    NextEvent
        The first event of each path.

    Examples
    --------
    >>> coming = stpp.next_event(fit, events, start="2021-03-18 12:00")
    >>> table = coming.to_frame(levels=[90])
    """
    if fit.program.domain.bins is not None:
        raise InputError(
            f"{fit.program.model.name} models counts in bins, which have no next event. Use "
            "forecast."
        )
    gap = 1 / fit.program.domain.rate
    program = fit.program
    length = _HORIZON * gap if horizon is None else program.domain.clock.duration(horizon)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The record ends")  # It is refused below.
        future = Future.of(fit, events, start, min(length, _FIRST * gap))
    window, label = future.process.data.window, program.domain.clock.label
    if future.offsets is None and window.start.min() < future.start:
        raise InputError(
            f"The record ends at {label(window.start.min())}, so what happened until "
            f"{label(future.start)} is unknown. Pass newer events, or an earlier start."
        )
    check_size(draws, len(window), len(COLUMNS))
    params = spread_out(fit.draws, PARAMETER_DRAWS)
    draw = np.arange(draws) * count_draws(params) // draws
    found = np.full((len(window), draws, len(COLUMNS)), np.nan)
    exhausted = np.zeros(found.shape[:2], dtype=bool)
    for sequence in range(len(window)):
        rng = np.random.default_rng([check_seed(seed), sequence])
        for process in _stretches(future.process, sequence, length):
            waiting = np.flatnonzero(np.isnan(found[sequence, :, 0]) & ~exhausted[sequence])
            first = _first_events(process, params, draw[waiting], rng)
            found[sequence, waiting], exhausted[sequence, waiting] = first
            if (~np.isnan(first[0][:, 0]) | first[1]).all():
                break
    warn_about(fit, exhausted.ravel())
    if horizon is None and (late := np.isnan(found[..., 0]) & ~exhausted).any():
        warnings.warn(
            f"{late.mean():.1%} of paths have no event within {length:,.4g} "
            f"{program.domain.clock.unit}s, and are left out of the summary. Set a longer horizon.",
            FitWarning,
            stacklevel=2,
        )
    order = np.random.default_rng(seed).permutation(draws)
    return NextEvent(found[:, order], window.start, program.domain, future.process.data.sequences)


def _stretches(first: ProcessLike, sequence: int, length: float) -> Iterator[ProcessLike]:
    """Cover the horizon with ever longer windows, each conditional on no event before it."""
    data = first.data.select(sequence, sequence + 1)
    start, end = float(data.window.start[0]), float(data.window.end[0])
    last = data.domain.clock.shift(start, length)
    while start < last:
        yield replace(continuous(first), data=data.between(start, min(end, last)))
        start, end = end, end + _LONGER * (end - start)


def _first_events(
    process: ProcessLike, params: Draws, draw: Ints, rng: np.random.Generator
) -> tuple[Floats, Bools]:
    """Return each path's first event in the window, and whether it ran out before having one."""
    used, own = np.unique(draw, return_inverse=True)
    some = {name: values[used] for name, values in params.items()}
    first = np.full((len(draw), len(COLUMNS)), np.nan)
    budget = Budget(len(draw), default_budget(process.data))
    for events in process.simulate(0, some, own, budget, rng):
        events = events[np.isnan(first[events.sequence, 0])].sorted()
        paths, rows = np.unique(events.sequence, return_index=True)
        first[paths] = events.values[rows]
        if not np.isnan(first[:, 0]).any():
            break
    return first, budget.exhausted & np.isnan(first[:, 0])
