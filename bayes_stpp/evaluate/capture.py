"""How many events the cells that a forecast ranks first go on to hold.

Those cells, of area a in a region of area A, hold n of the N events. The measures are those of the
US National Institute of Justice's crime forecasting challenge:

    hit rate = n / N        PAI = (n / N) / (a / A)        PEI* = n / n*

n* is the most events that any cells of that area held. A grid's cells count as equal for this. Over
several origins, n, n*, N and N · a / A are each summed.
"""

from dataclasses import dataclass

import numpy as np

from bayes_stpp.errors import InputError
from bayes_stpp.intensities.expected.cover import Cover
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.hotspots import check_top

#: By default this share of the cells that touch the region are hot spots.
DEFAULT_SHARE = 0.01
#: A ranking by the mean of draws stands if its cut is this many standard errors wide.
_CLEAR = 4.0
#: It also stands if the draws hold this many events in each cell at the cut. Counting noise, which
#: is most of what expected counts remove, is then under 1%.
_PLENTY = 10_000


@dataclass(frozen=True, eq=False)
class Capture:
    """A rule that takes the ``top`` cells, whose ``areas`` are those inside the region."""

    areas: Floats
    top: int
    is_grid: bool

    @classmethod
    def of(cls, cover: Cover, top: int | None) -> "Capture | None":
        """Take so many cells, or a hundredth; ``None`` if there are no places to choose among."""
        if top is not None:
            check_top(top, least=0)
        if top and not (cover.is_spatial and len(cover) > 1):
            raise InputError("--top needs several cells that are places, such as --by grid:250m.")
        if top == 0 or not cover.is_spatial or len(cover) < 2:
            return None
        cells = int((cover.areas > 0).sum())
        top = min(int(top or max(round(DEFAULT_SHARE * cells), 1)), cells)
        return cls(cover.areas, top, cover.cells.grid is not None)

    def chosen(self, ranking: Floats) -> Floats:
        """Return each cell's chance of being taken, if ties are broken at random."""
        ranking = np.where(self.areas > 0, ranking, -np.inf)
        last = np.partition(ranking, -self.top)[-self.top]
        tied = np.isclose(ranking, last, rtol=1e-9, atol=0)
        above = (ranking > last) & ~tied
        return above + tied * (self.top - above.sum()) / tied.sum()

    def is_clear(self, totals: np.ndarray) -> bool:
        """Tell whether the mean of ``[draws, cells]`` counts will do to choose the top cells."""
        if self.top == (self.areas > 0).sum():
            return True
        mean = totals.mean(axis=0)
        pair = totals[:, np.argsort(-mean)[self.top - 1 : self.top + 1]].astype(float)
        if pair.sum(axis=0).min() >= _PLENTY:
            return True
        gaps = pair[:, 0] - pair[:, 1]
        return bool(len(gaps) > 1 and gaps.mean() > _CLEAR * gaps.std() / len(gaps) ** 0.5)

    def scores(self, rankings: Floats, observed: np.ndarray) -> dict[str, float]:
        """Score each origin's ranking against its counts, both ``[origins, cells]``."""
        hits = best = by_chance = 0.0
        for ranking, counts in zip(rankings, observed, strict=True):
            chosen = self.chosen(ranking)
            area, held = float(chosen @ self.areas), float(chosen @ counts)
            hits += held
            best += max(self._most(counts, area), held)
            by_chance += counts.sum() * area / self.areas.sum()
        if not observed.any():
            return dict.fromkeys(("hit_rate", "pai", "pei"), np.nan)
        hit_rate, pei = hits / observed.sum(), hits / best if best else np.nan
        return {"hit_rate": float(hit_rate), "pai": float(hits / by_chance), "pei": pei}

    def _most(self, counts: np.ndarray, area: float) -> float:
        """Return n*. Among unequal cells it is a knapsack, solved for each total count."""
        if self.is_grid:
            return float(np.partition(counts, -self.top)[-self.top :].sum())
        limit = area * (1 + 1e-9)
        usable = np.flatnonzero((counts > 0) & (self.areas <= limit))
        least_area = np.zeros(1)
        for count, own in zip(counts[usable], self.areas[usable], strict=True):
            unreached = np.full(count, np.inf)
            without, with_it = np.append(least_area, unreached), np.append(unreached, least_area)
            least_area = np.minimum(without, with_it + own)
            least_area = least_area[: np.flatnonzero(least_area <= limit)[-1] + 1]
        return float(len(least_area) - 1)
