"""A background that builds up with time and is released by each event.

    λ(t, s, k) = background(t, s, k) · exp(correction · (pace · (t - t₀) - N(t)))

N(t) counts the events in [t₀, t). The count is pulled towards ``pace`` events a day, and
``correction`` sets how firmly (Isham and Westcott, "A self-correcting point process").
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.base import Intensity, Params, Term
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import Launch, Paths, ThinnedPaths
from bayes_stpp.ops.arrays import Floats, Ints, search_within, tensor


class SelfCorrectingIntensity(Intensity):
    """t₀ is ``origin``, or each sequence's first event if that is ``None``."""

    def __init__(self, background: Background, origin: float | None) -> None:
        self.background, self.origin = background, origin
        self.earliest = max(background.earliest, -np.inf if origin is None else origin)

    def progress(self, events: Table, time: Floats, sequence: Ints) -> tuple[Floats, Ints]:
        """Return t - t₀ and N(t) at each time."""
        stop = search_within(events.sequence, events.time, sequence, time)
        if self.origin is not None:
            origin = np.full(len(time), self.origin)
            return time - origin, stop - search_within(
                events.sequence, events.time, sequence, origin
            )
        first = np.searchsorted(events.sequence, sequence)
        return np.where(stop > first, time - np.append(events.time, 0)[first], 0), stop - first

    def _log_factor(self, events: Table, time: Floats, sequence: Ints) -> Term:
        elapsed, count = (tensor(part) for part in self.progress(events, time, sequence))
        return lambda params: params["correction"] * (params["pace"] * elapsed - count)

    def log_rate(self, events: Table, queries: Table) -> Term:
        base = self.background.log_rate(events, queries)
        factor = self._log_factor(events, queries.time, queries.sequence)
        return lambda params: base(params) + factor(params)

    def total_rate(self, events: Table, queries: Table) -> Term:
        base = self.background.total_rate(events, queries)
        factor = self._log_factor(events, queries.time, queries.sequence)
        return lambda params: base(params) * factor(params).exp()

    def integral(self, events: Table, segments: Segments) -> Term:
        # Between events and slot edges the log intensity is linear in time.
        edges = self.background.slots(segments.start, segments.end).edges
        closes = np.roll(segments.opens, -1)
        low = np.searchsorted(edges, segments.start[segments.opens])
        high = np.searchsorted(edges, segments.end[closes])
        spans = zip(low, high, segments.sequence[closes], strict=True)
        breaks = [Table.of(edges[first:stop], sequence=own) for first, stop, own in spans]
        pieces, parent = segments.split(Table.join([events, *breaks]))
        base = self.background.total_rate(events, Table.of(pieces.start))
        factor = self._log_factor(events, pieces.end, pieces.sequence)
        widths, segment = tensor(pieces.end - pieces.start), torch.from_numpy(parent)

        def term(params: Params) -> Tensor:
            slope = params["correction"] * params["pace"]
            areas = base(params) * factor(params).exp() * -torch.expm1(-slope * widths) / slope
            return areas.new_zeros(len(segments)).index_add(0, segment, areas)

        return term

    def remainder_pattern(self, outlook: Outlook) -> Floats | None:
        # The correction is the same everywhere, so events fall as the background's do.
        if (part := self.background.closed_form()) is None:
            return None
        totals = outlook.totals(part.integral(outlook.history, outlook.segments)).mean(axis=0)
        counts = part.expected_counts(replace(outlook, pooled=True))[0]
        return counts / np.maximum(totals[:, None], 1e-300)

    def paths(self, launch: Launch) -> Paths:
        return _Paths(self, launch)


class _Paths(ThinnedPaths):
    def __init__(self, intensity: SelfCorrectingIntensity, launch: Launch) -> None:
        super().__init__(launch)
        self._background = intensity.background.paths(launch)
        self._totals, self._slots = self._background.totals(), self._background.slots
        self._correction = launch.draws["correction"][launch.draw]
        self._slope = self._correction * launch.draws["pace"][launch.draw]
        start, sequence = np.array([launch.start]), np.zeros(1, dtype=np.int64)
        elapsed, count = intensity.progress(launch.history, start, sequence)
        self._log_factor = self._slope * elapsed - self._correction * count  # As at the launch.

    def _rate(self, path: Ints, slot_time: Floats, time: Floats) -> Floats:
        base = self._totals[self.launch.draw[path], self._slots.index(slot_time)]
        exponent = self._log_factor[path] + self._slope[path] * (time - self.launch.start)
        with np.errstate(over="ignore"):
            return base * np.exp(exponent)

    def bound(self, path: Ints, now: Floats, end: float) -> tuple[Floats, Floats]:
        # The rate only rises between events. Looking ahead until it has grown by a factor e, or
        # until it is worth an event if it is far below that, wastes few candidates.
        slope = self._slope[path]
        with np.errstate(divide="ignore"):
            growth = np.clip(np.log(slope / self._rate(path, now, now)), 1, 700)
        until = np.minimum(now + growth / slope, self._slots.edges[self._slots.index(now) + 1])
        return self._rate(path, now, until), until

    def rate(self, path: Ints, time: Floats) -> Floats:
        return self._rate(path, time, time)

    def area(self, path: Ints, start: Floats, end: Floats) -> Floats:
        slope = self._slope[path]
        return self._rate(path, start, end) * -np.expm1(-slope * (end - start)) / slope

    def emit(self, path: Ints, time: Floats) -> Table:
        self._log_factor[path] -= self._correction[path]
        return self._background.dress(path, time)
