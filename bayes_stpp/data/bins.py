"""The bins of time that trips are counted in."""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.data.clock import HOUR, Clock
from bayes_stpp.data.stored import storable
from bayes_stpp.errors import InputError
from bayes_stpp.ops.arrays import Bools, Floats, Ints

#: A time within this share of a bin of an edge is on it, whatever rounding did.
_SLACK = 1e-6


@storable("bins")
@dataclass(frozen=True)
class Bins:
    """Bins with edges at ``origin + k · width``.

    Bins over an hour long follow the wall clock, so one that holds a clock change is longer or
    shorter than the rest. Other bins follow elapsed time.
    """

    clock: Clock
    origin: float
    width: float

    @property
    def _on_wall(self) -> bool:
        return bool(self.clock.timezone) and self.width > HOUR * (1 + _SLACK)

    @property
    def name(self) -> str:
        """The bins' length, as in "one hour" or "15 minutes"."""
        text = self.clock.length(self.width)
        return text if text[0].isdigit() else f"one {text}"

    def edges(self, start: float, end: float) -> Floats:
        """Return the edges of the bins that cover a span; one edge if the span is empty."""
        slack, span = _SLACK * self.width, np.array([self.origin, start, end])
        origin, low, high = self.clock.local(span) if self._on_wall else span
        edges = self.clock.grid(origin, self.width, low - self.width, high + self.width)
        if self._on_wall:
            edges = np.unique(self.clock.from_local(edges))
        first = np.searchsorted(edges, start + slack, side="right") - 1
        return edges[first : max(np.searchsorted(edges, end - slack), first) + 1]

    def locate(self, edges: Floats, times: Floats) -> Ints:
        """Number the bin among ``edges`` that holds each time."""
        return np.searchsorted(edges, times + _SLACK * self.width, side="right") - 1

    def around(self, times: Floats) -> Floats:
        """Return the edges of the bins from the first of these times to the last."""
        return self.edges(times.min(), times.max() + 3 * _SLACK * self.width)

    def on_edge(self, times: Floats) -> Bools:
        """Tell which times are the start of a bin."""
        edges = self.around(times)
        return times - edges[self.locate(edges, times)] < _SLACK * self.width

    def check(self, times: Floats, what: str, remedy: str) -> None:
        """Refuse times that fall inside a bin."""
        if not (good := self.on_edge(times)).all():
            time = times[~good][:1]
            low, high = (self.clock.label(edge) for edge in self.around(time))
            raise InputError(
                f"Trips are counted in bins of {self.name}, but {what} has an edge at "
                f"{self.clock.label(time[0])}, inside the bin from {low} to {high}. {remedy}"
            )

    def clear_of(self, edges: Floats, gaps: Floats) -> Bools:
        """Tell which bins overlap none of the sorted ``gaps``."""
        slack = _SLACK * self.width
        opened = np.searchsorted(gaps[:, 0], edges[1:] - slack)
        return opened == np.searchsorted(gaps[:, 1], edges[:-1] + slack)

    def count_in(self, length: float) -> int | None:
        """Return the number of bins in a length of time, if that is a whole number."""
        count = round(length / self.width)
        return count if count and abs(length / self.width - count) < _SLACK * count else None

    def numbers(self, starts: Floats) -> Ints:
        """Number bins on the wall clock: from a Monday's midnight if dated, and else from 0."""
        monday = 4.0 if self.clock.dated else 0.0  # 5 January 1970.
        return np.floor((self.clock.local(starts) - monday) / self.width + 1e-3).astype(np.int64)
