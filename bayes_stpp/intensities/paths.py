"""Batches of simulated paths, and Ogata's thinning for any intensity that bounds itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.ops.arrays import Bools, Floats, Ints, tensor

#: Many values of every parameter: arrays whose first axis runs over draws.
Draws = Mapping[str, Floats]


def params_at(draws: Draws, index: int) -> dict[str, Tensor]:
    """Take one draw as tensors."""
    return {name: tensor(values[index]) for name, values in draws.items()}


def count_draws(draws: Draws) -> int:
    """Return the number of draws."""
    return len(next(iter(draws.values())))


class Budget:
    """The events that each path may still produce. A path that wants more is marked and stops."""

    def __init__(self, paths: int, limit: int) -> None:
        self.left = np.full(paths, limit, dtype=np.int64)
        self.exhausted = np.zeros(paths, dtype=bool)

    def spend(self, path: Ints) -> Bools:
        """Charge one event to each entry of ``path``, and tell which of them may be kept."""
        wanted = np.bincount(path, minlength=len(self.left))
        kept = np.ones(len(path), dtype=bool)
        over = wanted > self.left
        if over.any():
            order = np.argsort(path, kind="stable")
            rank = np.arange(len(path)) - (np.cumsum(wanted) - wanted)[path[order]]
            kept[order] = rank < self.left[path[order]]
        self.exhausted |= over
        self.left = np.maximum(self.left - wanted, 0)
        return kept

    def affordable(self, expected: Floats) -> Floats:
        """Return a factor for each path's rate that stops a hopeless excess being drawn at all.

        It is 1 unless the path expects so many events that it is sure to be exhausted.
        """
        most = 2.0 * self.left + 1000
        factor = most / np.maximum(np.nan_to_num(expected, nan=np.inf), most)
        self.exhausted |= factor == 0
        return np.where(self.exhausted, 0.0, factor)


@dataclass(eq=False)
class Factors:
    """What multiplies each path's intensity in the current block, besides its level.

    Attributes
    ----------
    background
        A factor on the background alone, for an intensity whose ``split_terms`` has two parts.
    local
        A factor in each of the ``cells``, ``[paths, cells]``, for one that ``is_divisible``.
    """

    background: Floats | float = 1.0
    cells: LevelCells | None = None
    local: Floats | None = None

    def peak(self) -> Floats | float:
        """Return each path's highest local factor."""
        return 1.0 if self.local is None else self.local.max(axis=1)

    def at(self, events: Table) -> Floats | float:
        """Return the local factor of each event, whose sequence column holds its path."""
        if self.local is None or self.cells is None:
            return 1.0
        return self.local[events.sequence, self.cells.locate(events)]


@dataclass(frozen=True, eq=False)
class Launch:
    """All that a batch of paths starts from.

    Attributes
    ----------
    draws, draw
        Parameter values, and the one that each path uses, ``[paths]``.
    history
        One sequence's events before ``start``, numbered as sequence 0.
    ceiling
        The highest level that each path can be given, ``[paths]``.
    tracked
        Whether steps must report their integral, which only the level factor needs.
    """

    draws: Draws
    draw: Ints
    history: Table
    start: float
    end: float
    ceiling: Floats
    tracked: bool
    budget: Budget
    rng: np.random.Generator
    watchers: list[tuple[Floats, Callable[[Table, float], None]]] = field(default_factory=list)
    factors: Factors = field(default_factory=Factors)

    def __len__(self) -> int:
        return len(self.draw)

    def watch(self, breaks: Floats, observe: Callable[[Table, float], None]) -> None:
        """Ask that no step cross ``breaks``, and to be shown each step's events and its end."""
        self.watchers.append((breaks, observe))

    def advance(self, paths: "Paths", start: float, end: float, level: Floats) -> "Step":
        """Move the outermost paths of this launch over ``[start, end)``, serving any watchers."""
        edges = np.concatenate([[start, end], *(breaks for breaks, _ in self.watchers)])
        steps = []
        for low, high in pairwise(np.unique(np.clip(edges, start, end)).tolist()):
            steps.append(paths.advance(low, high, level))
            for _, observe in self.watchers:
                observe(steps[-1].events, high)
        return Step.join(steps)


class Step(NamedTuple):
    """What a batch of paths did over one stretch of time."""

    #: The new events in any order; the sequence column holds the path's number.
    events: Table
    #: Each path's total rate, before the level, integrated over the stretch.
    integral: Floats
    #: The part of that integral that events triggered.
    triggered: Floats | float = 0.0

    @classmethod
    def join(cls, steps: list["Step"]) -> "Step":
        """Put consecutive steps together."""
        integral = np.sum([step.integral for step in steps], axis=0)
        triggered = sum(step.triggered for step in steps)
        return cls(Table.join([step.events for step in steps]), integral, triggered)


class Paths(ABC):
    """Paths that move forward in time together."""

    def __init__(self, launch: Launch) -> None:
        self.launch = launch

    @abstractmethod
    def advance(self, start: float, end: float, level: Floats) -> Step:
        """Simulate ``[start, end)`` with each path's intensity multiplied by its ``level``.

        Calls cover the launch's span in order. Every event is charged to the launch's budget.
        """


def thin(rate: Floats, bound: Floats, rng: np.random.Generator) -> Bools:
    """Keep each candidate with probability ``rate / bound``, checking that the bound holds."""
    broken = ~(rate <= bound * (1 + 1e-9))
    if broken.any():
        raise RuntimeError(
            f"Thinning met a rate of {rate[broken][0]:.6g} above its bound of "
            f"{bound[broken][0]:.6g}, so the simulation would not be exact."
        )
    return rng.random(len(rate)) * bound < rate


def times_within(start: float, end: float, count: int, rng: np.random.Generator) -> Floats:
    """Draw uniform times that rounding cannot push to the open end."""
    return np.minimum(rng.uniform(start, end, count), np.nextafter(end, -np.inf))


class ThinnedPaths(Paths):
    """Ogata's thinning, vectorised over paths. Each hook gets the numbers of the paths it is for.

    A subclass keeps whatever state its paths need, and updates it in :meth:`emit`.

    Parameters
    ----------
    launch
        The parameter draws, history, span and random generator that the paths start from.

    Examples
    --------
    Paths of a constant rate, for :meth:`Intensity.paths` to return:

    >>> class Steady(stpp.ThinnedPaths):
    ...     def rate(self, path, time):
    ...         return self.launch.draws["rate"][self.launch.draw[path]]
    ...
    ...     def bound(self, path, now, end):
    ...         return self.rate(path, now), np.full(len(path), end)
    ...
    ...     def area(self, path, start, end):
    ...         return self.rate(path, start) * (end - start)
    ...
    ...     def emit(self, path, time):
    ...         return stpp.Table.of(time, sequence=path)
    """

    @abstractmethod
    def bound(self, path: Ints, now: Floats, end: float) -> tuple[Floats, Floats]:
        """Return a bound on the total rate if no event occurs, and until when it holds."""

    @abstractmethod
    def rate(self, path: Ints, time: Floats) -> Floats:
        """Return the total rate at ``time``."""

    @abstractmethod
    def area(self, path: Ints, start: Floats, end: Floats) -> Floats:
        """Integrate the total rate over a stretch with no events, within one bound's span."""

    @abstractmethod
    def emit(self, path: Ints, time: Floats) -> Table:
        """Draw the place and mark of an event on each path, and take it into the state."""

    def advance(self, start: float, end: float, level: Floats) -> Step:
        launch, rng = self.launch, self.launch.rng
        now, integral, found = np.full(len(launch), start), np.zeros(len(launch)), []
        while len(path := np.flatnonzero((now < end) & ~launch.budget.exhausted)):
            bound, until = self.bound(path, now[path], end)
            launch.budget.exhausted[path[~np.isfinite(bound)]] = True
            until = np.minimum(until, end)
            with np.errstate(divide="ignore", over="ignore"):
                wait = rng.exponential(size=len(path)) / (level[path] * bound)
            # The event is strictly later than the last, even if the wait is below rounding.
            time = np.maximum(now[path] + wait, np.nextafter(now[path], np.inf))
            candidate = (time < until) & np.isfinite(bound)
            time = np.where(candidate, time, until)
            if launch.tracked:
                integral[path] += self.area(path, now[path], time)
            now[path] = time
            path, time, bound = path[candidate], time[candidate], bound[candidate]
            if len(path):
                kept = thin(self.rate(path, time), bound, rng)
                kept[kept] = launch.budget.spend(path[kept])
                if kept.any():
                    found.append(self.emit(path[kept], time[kept]))
        return Step(Table.join(found), integral)
