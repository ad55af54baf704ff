"""Verdicts from errors that models made on the same blocks of time."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.ops.arrays import Floats

#: Each model's mean error in each block.
Errors = Mapping[str, Floats]


def change(errors: Errors, name: str, rival: str) -> tuple[float, float]:
    """Return by what share a model's error exceeds a rival's, and half its 95% interval."""
    excess = (errors[name] - errors[rival]) / errors[rival].mean()
    return float(excess.mean()), float(stats.t.isf(0.025, len(excess) - 1) * stats.sem(excess))


def in_words(errors: Errors, name: str, rival: str) -> str:
    """Write that change."""
    excess, margin = change(errors, name, rival)
    return f"{excess:+.1%} ± {margin:.1%} against {rival}".replace("-", "−", excess < 0)


def ahead(errors: Errors, name: str, rivals: Iterable[str]) -> tuple[bool, str]:
    """Tell whether a model beats every rival by more than noise, and cite the hardest."""
    hardest = max(rivals, key=lambda rival: sum(change(errors, name, rival)))
    return sum(change(errors, name, hardest)) < 0, in_words(errors, name, hardest)


@dataclass(frozen=True)
class Ratio:
    """A figure that is a total over a count, both given by day so that it has an error."""

    totals: Floats
    counts: Floats

    @classmethod
    def of(cls, score: stpp.Score) -> "Ratio":
        """Take a held-out log-likelihood per event."""
        days = score.blocks.groupby(score.blocks["start"].dt.date)
        return cls(days["log_likelihood"].sum().to_numpy(), days["events"].sum().to_numpy())

    def __float__(self) -> float:
        return float(self.totals.sum() / self.counts.sum())

    def minus(self, other: "Ratio") -> "Gap":
        """Compare two figures of the same days."""
        gaps, days = self.totals - other.totals, len(self.totals)
        gap = gaps.sum() / self.counts.sum()
        spread = (gaps - gap * self.counts).std(ddof=1) / self.counts.mean()
        error = float(spread / math.sqrt(days))
        return Gap(float(gap), error * float(stats.t.ppf(0.975, days - 1)), error)


@dataclass(frozen=True)
class Gap:
    """A difference, the half width of its 95% interval, and its standard error over days."""

    value: float
    margin: float
    error: float

    @property
    def positive(self) -> bool:
        """Whether it is above zero by more than noise."""
        return self.value > self.margin

    @property
    def verdict(self) -> bool | None:
        """Whether it is above zero or below, if noise does not hide that."""
        return None if abs(self.value) <= self.margin else self.positive

    def with_error(self) -> str:
        """Write it with its standard error."""
        return f"{self.value:+.4f} (s.e. {self.error:.4f})".replace("-", "−")

    def __str__(self) -> str:
        return f"{self.value:+.3f} ± {self.margin:.3f}".replace("-", "−")
