"""Counts as a series of images, and what the baselines may know before each image."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats


def _earlier(values: Floats, lag: int) -> Floats:
    return np.concatenate([np.zeros_like(values[:lag]), values[:-lag]])


@dataclass(frozen=True, eq=False)
class Frames:
    """Counts ``[bins, rows, columns]``, of which those before ``end`` are for training.

    ``periods`` are the lengths of their cycles in bins, the shortest first; 1 is a plain mean.
    """

    counts: Floats
    end: int
    periods: tuple[int, ...]

    def seasonal_mean(self, period: int, end: int) -> Floats:
        """Return for every bin the mean of the bins before ``end`` at the same point of a cycle."""
        means = np.array([self.counts[slot:end:period].mean(axis=0) for slot in range(period)])
        return means[np.arange(len(self.counts)) % period]

    @cached_property
    def _usual(self) -> list[Floats]:
        """The same over all earlier bins. Until a cycle has come round, a shorter one stands in.

        The very first cycle stands in for itself, so it may be read but not forecast.
        """
        found = [self.counts + 0.5]
        for period in self.periods:
            sums = np.empty(self.counts.shape)
            for slot in range(period):
                sums[slot::period] = self.counts[slot::period].cumsum(axis=0)
            turns = (np.arange(len(sums)) // period)[:, None, None]
            # Half an event keeps a cell that has had none from being ruled out.
            mean = (_earlier(sums, period) + 0.5) / np.maximum(turns, 1)
            found.append(np.where(turns > 0, mean, found[-1]))
        return found[1:]

    @cached_property
    def log_usual(self) -> Tensor:
        """The log of the shortest cycle's mean so far, which the baselines correct."""
        return torch.tensor(np.log(self._usual[0]), dtype=torch.float32)

    @cached_property
    def features(self) -> Tensor:
        """What is known as each bin starts, ``[bins, features, rows, columns]``.

        They are the usual count, and as log ratios to what was usual: the last count, the count
        one cycle ago, and the longer cycles' means for this bin and the last.
        """
        usual, *longer = (np.log1p(mean) for mean in self._usual)
        surprise = np.log1p(self.counts) - usual
        columns = [_earlier(surprise, lag) for lag in sorted({1, self.periods[0]})]
        columns += [part for own in longer for part in (own - usual, _earlier(own - usual, 1))]
        size = (usual - usual[: self.end].mean()) / usual[: self.end].std()
        stacked = np.stack([*np.divide(columns, self.scale), size], axis=1)
        return torch.tensor(stacked, dtype=torch.float32)

    @cached_property
    def scale(self) -> float:
        """The spread of the log ratios, which is the unit of inputs and of corrections."""
        surprise = np.log1p(self.counts) - np.log1p(self._usual[0])
        return float(surprise[self.periods[0] : self.end].std())
