"""A stronger forecast to beat: a tuned moving average with negative-binomial counts.

    mean(bin, cell) = the week's usual course(bin) · recent level · the cell's recent share

The level and the shares are exponentially weighted. Their half-lives and the dispersion are those
that forecast best from origins before the first one that is scored.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import optimize, special

from bayes_stpp.data.cells import Cells, total_cell
from bayes_stpp.data.domain import Observation
from bayes_stpp.evaluate.baseline import seasonal_mean
from bayes_stpp.ops.arrays import Bools, Floats
from bayes_stpp.ops.scan import scan

#: Earlier origins are used up to this many, and up to this many of their bins and cells.
_MOST_ORIGINS, _MOST_COUNTS = 400, 2_000_000
#: The number of half-lives that are tried, from a short one to the whole record.
_TRIED = 9
#: The usual course is flattened, and the shares are anchored, as if by so many events.
_FLAT_EVENTS, _ANCHOR_EVENTS = 2.0, 20.0


@dataclass(frozen=True, eq=False)
class MovingAverage:
    """Independent counts with this ``mean``, ``[bins, cells]``, and variance m + m² / ``shape``."""

    mean: Floats
    shape: float
    half_life: float
    seed: int

    def draw(self, draws: int) -> np.ndarray:
        """Return ``[draws, bins, cells]`` counts."""
        rng, chance = np.random.default_rng(self.seed), self.shape / (self.shape + self.mean)
        rows = (rng.negative_binomial(self.shape, chance).astype(np.int32) for _ in range(draws))
        return np.stack(list(rows))


def moving_average(
    data: Observation, bins: list[Floats], length: float, step: float, cells: Cells, seed: int
) -> MovingAverage:
    """Forecast each origin's ``bins``, which span ``length`` by ``step``, from earlier events."""
    clock, first = data.domain.clock, float(bins[0][0])
    since = float(data.window.since.min())
    most = min(_MOST_ORIGINS, max(_MOST_COUNTS // (len(bins[0]) * len(cells)), 2))
    back = range(min(int((first - since) / length + 1e-9), most), -1, -1)
    origins = [clock.shift(first, -count * length) for count in back]
    bins = [clock.bins(low, high, step) for low, high in pairwise(origins)] + bins
    edges = np.unique(np.concatenate(bins))
    origin = np.repeat(np.arange(len(bins)), [len(own) - 1 for own in bins])
    starts = np.array([own[0] for own in bins])
    # With no earlier record, nothing is known of the week and the first origin expects nothing.
    known = data.between(since, first) if first > since else None
    span, counts = max(first - since, length), cells.count(data.table, edges)
    is_past = edges[1:] <= first
    # The first origins have too little behind them to tell half-lives apart.
    tuning = is_past & (edges[:-1] >= since + span / 4) & data.window.is_clear(edges)
    half_lives = np.geomspace(length / 7, 2 * span, _TRIED)

    course = _course(known, edges)
    totals = [course * level[origin] for level in _levels(data, known, starts, cells, half_lives)]
    best = _likeliest(totals, counts.sum(axis=1), tuning)
    by_origin = np.add.reduceat(counts, np.searchsorted(edges, starts))
    usual = cells.count(data.table, np.array([since, max(edges[0], since)]))[0]
    shares = [_shares(usual, by_origin, 0.5 ** (length / own)) for own in half_lives]
    means = (totals[best][:, None] * own[origin] for own in shares)
    mean = totals[best][:, None] * shares[_likeliest(means, counts, tuning)][origin]
    shape = _dispersion(mean[tuning], counts[tuning])
    return MovingAverage(mean[~is_past], shape, float(half_lives[best]), seed)


def _course(known: Observation | None, edges: Floats) -> Floats:
    """Return each bin's usual share of the events in a unit of time."""
    widths = np.diff(edges)
    if known is None or not len(known.scored):
        return widths
    span = float(known.window.end.max() - known.window.start.min())
    rate = known.scored.weights.sum() / span
    seen = rate * widths * max(span // 7, 1)
    weight = seen / (seen + _FLAT_EVENTS)
    return weight * seasonal_mean(known, edges, total_cell())[:, 0] / rate + (1 - weight) * widths


def _levels(
    data: Observation, known: Observation | None, starts: Floats, cells: Cells, half_lives: Floats
) -> Iterator[Floats]:
    """Yield the level at each origin, for each half-life."""
    since = float(data.window.since.min())
    count = min(int((starts[-1] - since) / half_lives[0]), 100_000)
    edges = np.union1d(starts[-1] - half_lives[0] * np.arange(count + 1), starts)
    edges = np.append(since, edges[edges > since])
    events = data.table[cells.assign(data.table) >= 0]
    both = np.column_stack([total_cell().count(events, edges)[:, 0], _course(known, edges)])
    both = np.vstack([np.zeros(2), both * data.window.is_clear(edges)[:, None]])
    for half_life in half_lives:
        recent = scan(0.5 ** (np.diff(edges, prepend=since) / half_life), both)[0]
        seen, exposure = recent[np.searchsorted(edges, starts)].T
        yield np.divide(seen + 0.5, exposure, out=np.zeros(len(starts)), where=exposure > 0)


def _shares(earlier: np.ndarray, by_origin: np.ndarray, kept: float) -> Floats:
    """Return the cells' shares at each origin: the recent ones, anchored to the long-run ones."""
    before = np.vstack([np.zeros_like(earlier), by_origin[:-1]]).astype(float)
    usual = earlier + before.cumsum(axis=0) + 1 / len(earlier)
    recent = scan(np.full(len(before), kept), before)[0]
    recent += _ANCHOR_EVENTS * usual / usual.sum(axis=1, keepdims=True)
    return recent / recent.sum(axis=1, keepdims=True)


def _likeliest(means: Iterable[Floats], counts: np.ndarray, tuning: Bools) -> int:
    """Choose by Poisson likelihood; with nothing to judge by, the last."""
    scores = [(special.xlogy(counts[tuning], m[tuning] + 1e-9) - m[tuning]).sum() for m in means]
    return len(scores) - 1 - int(np.argmax(scores[::-1]))


def _dispersion(mean: Floats, counts: np.ndarray) -> float:
    """Return the negative binomial's likeliest shape; with nothing to judge by, Poisson's."""
    if not counts.size:
        return 1e6
    distinct, repeats = np.unique(counts, return_counts=True)

    def loss(log_shape: float) -> float:
        shape = np.exp(log_shape)
        pochhammer = special.gammaln(shape + distinct) - special.gammaln(shape)
        spread = (shape + counts) * np.log1p((mean + 1e-9) / shape)
        return spread.sum() + counts.sum() * log_shape - pochhammer @ repeats

    options = {"xatol": 0.02}
    return float(np.exp(optimize.minimize_scalar(loss, bounds=(-3, 12), options=options).x))
