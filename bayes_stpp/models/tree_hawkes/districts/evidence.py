"""How much better a set of tiles is explained by hours, dynamics or a density of its own.

Each kind of evidence has statistics that add up over tiles, so thousands of candidate districts
cost one matrix product. They are rough stand-ins for the likelihood, and serve only the search.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse, special

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.compensator import decayed_at
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.models.tree_hawkes.districts.phases import Phases
from bayes_stpp.ops.arrays import Floats, Ints, tensor

#: The prior sds of a district's log odds of branching, and of its log delay.
BRANCHING_SPREAD, DELAY_SPREAD = 1.0, 1.0
#: The candidates for the prior sd of a district's first harmonic.
_CYCLE_SCALES = np.geomspace(0.025, 0.8, 6)
#: The shares of offspring that are tried, evenly spaced in their log odds.
_LOG_ODDS = np.arange(-5.0, 2.1, 0.5)
#: The steps of the ladders of log delays and of log distances.
_DELAY_STEP, _DISTANCE_STEP = 0.6, 0.8
#: Events are near if they share a square. Grids shifted by these shares of one blur its edges.
_SHIFTS = np.array([[0.0, 0.0], [0.25, 0.5], [0.5, 0.25], [0.75, 0.75]])
#: The recent rate elsewhere is steadied by this many events at the mean rate.
_STEADYING = 5.0
#: Dynamics are judged on the latest so many events, and their distance is chosen on fewer.
_MAX_EVENTS, _MAX_PROBES = 50_000, 5000


class Evidence(ABC):
    """Log marginal likelihoods of districts, from ``statistics`` that are ``[tiles, columns]``."""

    statistics: Floats

    def within(self, tiles: Ints) -> Floats:
        """Return the statistics by which to judge cuts among some tiles."""
        return self.statistics[tiles]

    @abstractmethod
    def __call__(self, sums: Floats) -> Floats:
        """Map sums of the statistics over districts to ``[districts, variants of the prior]``."""


class Hours(Evidence):
    """A normal approximation in the cycle's coefficients, for each scale of their prior."""

    def __init__(self, data: Observation, tiling: Tiling, phases: Phases) -> None:
        events, tile = data.scored, tiling.locate(data.scored.xy)
        features = phases.features[phases.index(events.time)] * phases.spreads
        features -= features.mean(axis=0)
        variances, axes = np.linalg.eigh(features.T @ features / len(events))
        scores = features @ axes
        period = 7.0 if "weekly" in phases.cycles else 1.0
        dispersion = _dispersion(scores, events, period)
        self._variances = variances.clip(0)
        with_counts = np.column_stack([scores, np.ones(len(events))])
        self.statistics = _sums(tile, len(tiling), with_counts) / dispersion

    def __call__(self, sums: Floats) -> Floats:
        prior = _CYCLE_SCALES[:, None] ** 2
        shrinking = 1 + prior * sums[:, None, -1:] * self._variances
        return (prior * sums[:, None, :-1] ** 2 / shrinking - np.log(shrinking)).sum(axis=2) / 2

    def scale(self, of_tile: Ints) -> float:
        """Return the posterior mean of the prior's scale, given the districts."""
        sums = _sums(of_tile, int(of_tile.max()) + 1, self.statistics)
        return float(special.softmax(self(sums).sum(axis=0)) @ _CYCLE_SCALES)


def _dispersion(scores: Floats, events: Table, period: float) -> float:
    """Return how much more than Poisson the scores of the region's quarters vary between periods.

    Offspring come at their parents' hours, so clusters would otherwise pass for a cycle.
    """
    quarter = (events.xy > np.median(events.xy, axis=0)) @ np.array([1, 2])
    keys = events.sequence + 1j * ((events.time - events.time.min()) // period)
    periods, row = np.unique(keys, return_inverse=True)
    sums = _sums(4 * row + quarter, 4 * len(periods), scores).reshape(len(periods), 4, -1)
    shares = np.bincount(quarter, minlength=4) / len(events)
    contrasts = sums - shares[:, None] * sums.sum(axis=1, keepdims=True)
    contrasts -= (np.bincount(row) / len(events))[:, None, None] * contrasts.sum(axis=0)
    expected = (scores**2).sum() * (1 - shares @ shares) * (1 - 1 / len(periods))
    return max(float((contrasts**2).sum() / expected), 1.0) if expected > 0 else 1.0


class Dynamics(Evidence):
    """Each event is background or offspring, on a grid of the offspring's share and their delay.

    The odds of an offspring are the recent events nearby, over those expected if time and place
    were independent. So neither a hot spot nor a busy day passes for excitation.
    """

    def __init__(self, data: Observation, tiling: Tiling) -> None:
        events, domain = data.scored.sorted()[-_MAX_EVENTS:], data.domain
        rate = domain.rate
        span = min(float((data.window.end - data.window.start).max()), len(events) / rate)
        delays = _ladder(max(domain.resolution.time, 0.02 / rate), span / 20, _DELAY_STEP)
        finest = max(4 * domain.resolution.space, tiling.side / 50)
        probes = slice(None, None, math.ceil(len(events) / _MAX_PROBES))
        sides = _ladder(finest, tiling.side, _DISTANCE_STEP)
        odds = max(
            (_odds(events, tiling, side, delays, rate) for side in sides),
            key=lambda odds: max(own.sum(axis=0).max() for own in _log_likelihoods(odds[probes])),
        )
        tile = tiling.locate(events.xy)
        by_share = [_sums(tile, len(tiling), own) for own in _log_likelihoods(odds)]
        self.statistics = np.hstack(by_share)
        # A district's values lie about the whole region's, as in the model.
        shared = special.softmax(self.statistics.sum(axis=0)).reshape(len(_LOG_ODDS), -1)
        prior = _blur(_LOG_ODDS, BRANCHING_SPREAD) @ shared @ _blur(np.log(delays), DELAY_SPREAD).T
        self._log_prior = np.log(prior.ravel() + 1e-300)

    def within(self, tiles: Ints) -> Floats:
        # A cluster's events err together, so the evidence counts as one event for each cluster.
        statistics = self.statistics[tiles]
        best = statistics.sum(axis=0).reshape(len(_LOG_ODDS), -1).max(axis=1).argmax()
        return statistics * special.expit(-_LOG_ODDS[best])

    def __call__(self, sums: Floats) -> Floats:
        return special.logsumexp(sums + self._log_prior, axis=1, keepdims=True)


def _ladder(low: float, high: float, step: float) -> Floats:
    return low * np.exp(step * np.arange(max(int(math.log(high / low) / step), 0) + 1))


def _blur(nodes: Floats, spread: float) -> Floats:
    return special.softmax(-(((nodes[:, None] - nodes) / spread) ** 2) / 2, axis=0)


def _log_likelihoods(odds: Floats) -> Iterator[Floats]:
    """Yield ``[events, delays]`` for each share of offspring."""
    return (np.log1p(share * (odds - 1)) for share in special.expit(_LOG_ODDS))


def _odds(events: Table, tiling: Tiling, side: float, delays: Floats, rate: float) -> Floats:
    """Return the recent events near each over those expected, ``[events, delays]``."""
    near, neighbours = np.zeros((len(events), len(delays))), np.zeros(len(events))
    for shift in _SHIFTS:
        corner = np.floor((events.xy - tiling.corner) / side + shift) @ np.array([1, 1j])
        _, square, counts = np.unique(corner, return_inverse=True, return_counts=True)
        neighbours += (counts[square] - 1) / len(_SHIFTS)
        apart = Table.of(events.time, sequence=events.sequence * len(counts) + square)
        near += _recent(apart, delays) / len(_SHIFTS)
    tile = tiling.locate(events.xy)
    # An event with no neighbours at any time still had a chance of them.
    neighbours = np.maximum(neighbours, np.bincount(tile)[tile] * (side / tiling.side) ** 2)
    elsewhere = (_recent(events, delays) - near + _STEADYING) / (1 + _STEADYING / (rate * delays))
    share = (neighbours / len(events)).clip(max=0.5)[:, None]
    return near / (elsewhere * share / (1 - share))


def _recent(events: Table, delays: Floats) -> Floats:
    """Sum exp(-lag / delay) over the earlier events of each one's sequence."""
    with torch.no_grad():
        ones = tensor(np.ones((len(events), 1)))
        return decayed_at(events.sorted(), events)(ones, tensor(1 / delays)).numpy()


class Density(Evidence):
    """Poisson counts with an exponential prior on their rate, for a background that is flat."""

    def __init__(self, tile: Ints, areas: Floats) -> None:
        counts = np.bincount(tile, minlength=len(areas))
        self.statistics = np.column_stack([counts, len(tile) * areas / areas.sum()])

    def __call__(self, sums: Floats) -> Floats:
        counts, expected = sums[:, :1], sums[:, 1:]
        return special.gammaln(1 + counts) - (1 + counts) * np.log1p(expected)


def _sums(row: Ints, rows: int, values: Floats) -> Floats:
    entries = np.ones(len(row)), (row, np.arange(len(row)))
    return sparse.csr_array(entries, shape=(rows, len(row))) @ values
