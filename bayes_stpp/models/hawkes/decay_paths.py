"""Exact simulation of an exponential Hawkes process in time alone.

With several types it goes one event after another. The offspring that a path is still owed decay at
one rate, so the wait for the next has a closed form (Dassios and Zhao, "Exact simulation of Hawkes
process with exponentially decaying intensity"). With one type all parents are alike, so a whole
generation is drawn at once, which needs no logarithm and no step that waits for the last.
"""

import math

import numpy as np

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import Launch, Paths, Step
from bayes_stpp.models.hawkes.decay_likelihood import FORGOTTEN
from bayes_stpp.ops.arrays import Bools, Floats, Ints
from bayes_stpp.ops.caches import njit


class DecayPaths(Paths):
    """The events of any ``background``, merged with those that they and the history trigger."""

    def __init__(self, launch: Launch, background: Paths) -> None:
        super().__init__(launch)
        self._background, self._scale = background, np.array(launch.draws["time_scale"])
        kinds = math.isqrt(launch.draws["branching"][0].size)
        self._matrix = np.array(launch.draws["branching"]).reshape(-1, kinds, kinds)
        ages, marks = (launch.start - launch.history.time)[::-1], launch.history.mark[::-1]
        owed = np.zeros((len(self._scale), kinds))
        for draw, scale in enumerate(self._scale):
            used = np.searchsorted(ages, FORGOTTEN * scale)
            left = np.bincount(marks[:used], np.exp(-ages[:used] / scale), kinds)
            owed[draw] = left @ self._matrix[draw]
        self._owed = owed[launch.draw]

    def advance(self, start: float, end: float, level: Floats) -> Step:
        launch = self.launch
        arrivals, integral, _ = self._background.advance(
            start, end, level * launch.factors.background
        )
        move = self._by_generation if self._matrix.shape[1] == 1 else self._by_event
        events, spent = move(arrivals, float(start), float(end), np.array(level, dtype=float))
        return Step(events, integral + spent, spent)

    def _by_generation(
        self, arrivals: Table, start: float, end: float, level: Floats
    ) -> tuple[Table, Floats]:
        launch, budget = self.launch, self.launch.budget
        if len(launch) == 1:
            at_time, firsts = arrivals.time, np.array([0, len(arrivals)])
        else:
            at_time = arrivals.time[np.argsort(arrivals.sequence, kind="stable")]
            firsts = np.append(0, arrivals.tally(arrivals.sequence, len(launch)).cumsum())
        time, counts, spent = _generations(
            at_time, firsts, start, end, level, self._matrix[launch.draw, 0, 0],
            self._scale[launch.draw], self._owed.ravel(), budget.left, budget.exhausted, launch.rng,
        )  # fmt: skip
        if len(launch) == 1:  # A lone path may be long, and is far cheaper to sort now than later.
            time.sort()
            return Table.of_times(time), spent
        return Table.of(time, sequence=np.repeat(np.arange(len(launch)), counts)), spent

    def _by_event(
        self, arrivals: Table, start: float, end: float, level: Floats
    ) -> tuple[Table, Floats]:
        launch, budget = self.launch, self.launch.budget
        arrivals = arrivals.sorted()
        firsts = np.searchsorted(arrivals.sequence, np.arange(len(launch) + 1))
        time, mark, counts, spent = _merge(
            arrivals.time, arrivals.mark, firsts, start, end, level, launch.draw, self._matrix,
            self._scale, self._owed, budget.left, budget.exhausted, launch.rng,
        )  # fmt: skip
        path = np.repeat(np.arange(len(launch)), counts)
        return Table.of(time, mark=mark, sequence=path), spent


@njit(error_model="numpy")
def _generations(
    at_time: Floats, firsts: Ints, start: float, end: float, level: Floats, branching: Floats,
    scales: Floats, owed: Floats, left: Ints, exhausted: Bools, rng: np.random.Generator,
) -> tuple[Floats, Ints, Floats]:  # fmt: skip
    """Return the events by path, each path's count, and its triggered integral."""
    time, found = np.empty(3 * len(at_time) + 16), 0
    counts, spent = np.zeros(len(level), np.int64), np.zeros(len(level))
    for path in range(len(level)):
        first, scale, arrivals = found, scales[path], at_time[firsts[path] : firsts[path + 1]]
        # The first parent stands for all earlier steps: its offspring wait from the start.
        parents, fertility, is_first = np.full(1, start), owed[path], True
        while len(parents):
            mean = level[path] * fertility * len(parents)
            # Many candidates fall past the end, so a path is hopeless only far beyond its budget.
            exhausted[path] |= not mean * -math.expm1((start - end) / scale) < 40 * left[path] + 2e4
            most = 0 if exhausted[path] else int(min(2 * mean + 100, left[path]))
            room = found + len(arrivals) * is_first + most
            if room > len(time):
                time = np.concatenate((time, np.empty(max(room - len(time), len(time)))))
            born = found
            if is_first:
                for arrival in arrivals:
                    time[found] = arrival
                    found += 1
            if not exhausted[path]:
                count = _children(parents, mean, scale, start, end, time[found:room], rng)
                exhausted[path] = count > room - found
                count = min(count, room - found)
                left[path] -= count
                found += count
            parents, fertility, is_first = time[born:found], branching[path], False
        counts[path] = found - first
        remaining = owed[path] * math.exp((start - end) / scale)
        for event in range(first, found):
            if end - time[event] < FORGOTTEN * scale:
                remaining += branching[path] * math.exp((time[event] - end) / scale)
        spent[path] = max(owed[path] + branching[path] * counts[path] - remaining, 0.0)
        owed[path] = remaining
    return time[:found], counts, spent


@njit(error_model="numpy")
def _children(
    parents: Floats, mean: float, scale: float, start: float, end: float, time: Floats,
    rng: np.random.Generator,
) -> int:  # fmt: skip
    """Write the offspring that come before ``end``, and count them: one too many if out of room.

    The parents are laid side by side on a line, on which their offspring are a Poisson process.
    """
    # Longer waits end past the step, so with a slow kernel they are not drawn at all.
    share = 1.0 if end - start > scale else -math.expm1((start - end) / scale)
    spacing, count = len(parents) / (mean * share), 0
    position = spacing * rng.standard_exponential()
    while position < len(parents):
        parent = parents[int(position)]
        wait = rng.standard_exponential() if share == 1 else -math.log1p(-share * rng.random())
        child = parent + scale * wait
        child = child if child > parent else np.nextafter(parent, np.inf)
        if child < end:
            if count == len(time):
                return count + 1
            time[count] = child
            count += 1
        position += spacing * rng.standard_exponential()
    return count


@njit(error_model="numpy")
def _merge(
    at_time: Floats, at_mark: Ints, firsts: Ints, start: float, end: float, level: Floats,
    draw: Ints, matrix: Floats, scales: Floats, owed: Floats, left: Ints, exhausted: Bools,
    rng: np.random.Generator,
) -> tuple[Floats, Ints, Ints, Floats]:  # fmt: skip
    """Return the events by path and time, each path's count, and its triggered integral."""
    time, mark = np.empty(3 * len(at_time) + 16), np.empty(3 * len(at_time) + 16, np.int64)
    counts, spent, found = np.zeros(len(draw), np.int64), np.zeros(len(draw)), 0
    for path in range(len(draw)):
        now, arrival, first = start, firsts[path], found
        left[path] *= not exhausted[path]
        while now < end:
            if found == len(time):
                time, mark = np.concatenate((time, time)), np.concatenate((mark, mark))
            now, arrival, found, area, allowed = _run(
                at_time[: firsts[path + 1]], at_mark, arrival, now, end, level[path],
                matrix[draw[path]], scales[draw[path]], owed[path], left[path],
                time, mark, found, rng,
            )  # fmt: skip
            spent[path] += area
            left[path], exhausted[path] = max(allowed, 0), exhausted[path] or allowed < 0
        counts[path] = found - first
    return time[:found], mark[:found], counts, spent


@njit(error_model="numpy")
def _run(
    at_time: Floats, at_mark: Ints, arrival: int, now: float, end: float, level: float,
    matrix: Floats, scale: float, owed: Floats, allowed: int,
    time: Floats, mark: Ints, found: int, rng: np.random.Generator,
) -> tuple[float, int, int, float, int]:  # fmt: skip
    """Advance one path to the end, or until the output is full. ``allowed`` < 0 is exhaustion."""
    kinds, area, total = len(owed), 0.0, owed.sum()
    while found < len(time) and now < end:
        until = at_time[arrival] if arrival < len(at_time) else end
        # The share of what is owed that passes before the next offspring, if there is one.
        share, wait = rng.standard_exponential() / (level * total), math.inf
        if share < 1 and allowed >= 0:
            wait = -scale * math.log1p(-share)
        kind = 0
        if now + wait < until:
            now = now + wait if now + wait > now else np.nextafter(now, np.inf)
            allowed -= 1
            if allowed < 0 or now >= end:
                continue
            pick = rng.random() * total - owed[0]
            while pick >= 0 and kind < kinds - 1:
                kind += 1
                pick -= owed[kind]
        else:
            share, now = 1 - math.exp((now - until) / scale), until
            kind = at_mark[arrival] if arrival < len(at_time) else -1
            arrival += 1
        area, total = area + share * total, 0.0
        for target in range(kinds):
            owed[target] = owed[target] * (1 - share) + (matrix[kind, target] if kind >= 0 else 0.0)
            total += owed[target]
        if kind >= 0:
            time[found], mark[found] = now, kind
            found += 1
    return now, arrival, found, area, allowed
