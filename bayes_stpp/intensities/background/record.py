"""The places that a growing surface learns from, and the times at which it takes them in."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.resolution import spaced_sample
from bayes_stpp.data.stored import storable
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.lattice import Lattice, snap

#: A stage adds at most this share to the anchors, and holds at most this share of the training.
_GROWTH, _LARGEST_STAGE = 0.25, 0.025
#: After the training a stage lasts at most this many days.
_LONGEST_STAGE = 14.0
#: The ``recent`` layer remembers this share of the training window.
_MEMORY = 0.1
#: The ``fading`` layer remembers this many times as long.
_ADDRESS_MEMORIES = 3
_QUANTILES = (np.arange(32) + 0.5) / 32
#: An address is this much narrower than the finest scale.
_ADDRESS = 0.2
_EM_STEPS = 200


@storable("place record")
@dataclass(frozen=True, eq=False)
class PlaceRecord:
    """The training events and their history, in order of time.

    Attributes
    ----------
    start
        The start of the training window.
    edges
        The edges in time of the stages. The last is the end of the training window.
    step
        The length of a stage after that; 0 if the surface then stays as it is.
    company
        Quantiles of the number of neighbours that an event has, ``[scales, quantiles]``.
    exact
        The share of the finest layers that falls on the very place of an anchor.
    memory
        The time over which the ``recent`` layer forgets; 0 if there is no such layer.
    sharpens
        Whether the coarsest scale has a sharpened layer. Stored fits may have none.
    """

    time: Floats
    xy: Floats
    mark: Ints
    start: float
    edges: Floats
    step: float
    company: Floats
    exact: float
    memory: float
    sharpens: bool = False

    @classmethod
    def of(cls, data: Observation, scales: Floats, drifts: bool) -> "PlaceRecord":
        """Keep the events of one sequence."""
        start, end = float(data.window.start[0]), float(data.window.end[0])
        table, domain = data.table[data.table.time < end], data.domain
        step = min((end - start) * _LARGEST_STAGE, _LONGEST_STAGE if domain.clock.dated else np.inf)
        xy = np.ascontiguousarray(table.xy)
        sample = spaced_sample(xy)
        near = np.array([_kernel_sums(xy, sample, scale) for scale in scales])
        company = np.quantile(2 * near, _QUANTILES, axis=1).T
        exact = (
            _exact_share(xy, sample, scales, near, domain.area) if domain.resolution.recurs else 0.0
        )
        edges, memory = _edges(table.time, start, end), drifts * _MEMORY * (end - start)
        events = table.time.copy(), xy, table.mark
        return cls(*events, start, edges, step, company, exact, memory, sharpens=True)

    @property
    def fading(self) -> float:
        """The time over which the ``fading`` layer forgets an address; 0 if there is none."""
        return _ADDRESS_MEMORIES * self.memory * (self.exact > 0)

    @property
    def older(self) -> int:
        """How many events are too old for the ``training`` layers.

        Those start from the latest of the history, half as many as the training has.
        """
        history = int(np.searchsorted(self.time, self.start))
        return max(history - (len(self.time) - history) // 2, 0)

    def coverage(self, scale: int, count: Floats) -> Floats:
        """Return about what share of events would have a neighbour among so many anchors."""
        company = count[..., None] / len(self.time) * (self.company[scale] + 1e-3)
        return (company / (1 + company)).mean(axis=-1)


def _edges(time: Floats, start: float, end: float) -> Floats:
    """Cut time into stages: short while anchors are few, so that none waits long to count."""
    history = int(np.searchsorted(time, start))
    largest, counts = _LARGEST_STAGE * (len(time) - history), [1]
    while (count := counts[-1]) < len(time):
        most = history - count if count < history else largest
        counts.append(count + max(int(min(_GROWTH * count, most)), 1))
    # Each edge is just before an event, so a time that is spread over its tick does not pass it.
    following = np.searchsorted(time, time[np.array(counts[:-1], np.int64) - 1], side="right")
    return np.append(np.unique(time[following[following < len(time)]]) - 1e-10 * (end - start), end)


def _kernel_sums(xy: Floats, sample: Floats, scale: float) -> Floats:
    """Return Σ exp(-distance² / 2 scale²) over the other events, for each of a sample of them."""
    lattice = Lattice(xy, scale)
    sums = lattice.density(np.bincount(lattice.node).astype(float), sample) * 2 * math.pi * scale**2
    own = np.exp(-(((sample - snap(sample, scale)) / scale) ** 2).sum(axis=1) / 2)
    return (sums - own).clip(0)


def _exact_share(xy: Floats, sample: Floats, scales: Floats, sums: Floats, area: float) -> float:
    """Return the share of the finest layer that a far sharper one would take from it.

    It is found by maximum likelihood, leaving each event out.
    """
    widths = np.append(_ADDRESS * scales[0], scales)
    sums = np.vstack([_kernel_sums(xy, sample, widths[0]), sums])
    layers = sums / (2 * math.pi * len(xy) * widths[:, None] ** 2)
    layers, weights = np.vstack([layers, np.full(len(sample), 1 / area)]), np.ones(len(sums) + 1)
    for _ in range(_EM_STEPS):
        weights = weights * (layers / (weights @ layers)).mean(axis=1)
    return float(weights[0] / max(weights[:2].sum(), 1e-300))
