"""What a usual week looks like, and which training days were holidays that no list names.

With a few weeks of training, one odd day would bend its weekday's curves. Both estimates here use
medians, which such a day does not move.
"""

import numpy as np
import pandas as pd
from scipy import special

from bayes_stpp.models.sihp.cycles import Curve
from bayes_stpp.ops.arrays import Bools, Floats, Ints

#: The least prior standard deviation of the network's weekly curve about the usual week.
_LEAST_SD = 0.06
#: A weekday is odd if hours halfway to a Sunday's explain it better than the usual ones by this
#: many nats, once the weekdays' own overdispersion is allowed for.
_EVIDENCE = 15.0
_SATURDAY, _SUNDAY = 5, 6


def on_odd_day(slots: int, numbers: Ints, trips: Floats) -> Bools:
    """Tell which bins lie in a weekday with Sunday-like hours, which that weekday seldom has.

    ``numbers`` and ``trips`` are by bin, and a day has so many ``slots``. Only whole days count.
    """
    day, slot = np.divmod(numbers, slots)
    table = pd.Series(trips).groupby([day, slot]).sum().unstack().reindex(columns=range(slots))
    table = table.dropna()
    weekday = table.index % 7
    working, sundays = table[weekday < _SATURDAY], table[weekday == _SUNDAY]
    if working.empty or sundays.empty:
        return np.zeros(len(numbers), bool)
    usual = _profile(working)
    as_usual = _divergence(working, usual)
    as_halfway = _divergence(working, np.sqrt(usual * _profile(sundays)))
    overdispersion = max(2 * as_usual.median() / (slots - 1), 1.0)
    is_odd = as_usual - as_halfway > _EVIDENCE * overdispersion
    is_seldom = is_odd.groupby(working.index % 7).transform("mean") <= 0.5
    return np.isin(day, working.index[is_odd & is_seldom])


def _profile(days: pd.DataFrame) -> pd.Series:
    """Return each slot's median share of a day's trips."""
    return (days + 0.5).div((days + 0.5).sum(axis=1), axis=0).median()


def _divergence(days: pd.DataFrame, profile: pd.Series) -> pd.Series:
    """Return the nats that each day's trips lose if they are shared out by a profile."""
    expected = np.outer(days.sum(axis=1), profile / profile.sum())
    return special.rel_entr(days, expected).sum(axis=1)


def weekly_prior(
    curve: Curve, numbers: Ints, trips: Floats, widest: float
) -> tuple[Floats, Floats]:
    """Return a prior mean and standard deviation for the weekly curve, from the bins' trips.

    Each knot is centred on the median of its weeks and of the typical weekday, or weekend day, at
    that time. Where trips are few, the mean shrinks to 0 and the spread grows to ``widest``.
    """
    week, place = np.divmod(numbers, curve.length)
    knot = np.rint(place * curve.knots / curve.length).astype(np.int64) % curve.knots
    cells = pd.Series(trips).groupby([week, knot]).agg(["sum", "size"])
    logs = np.log((cells["sum"] + 0.5) / cells["size"]).rename_axis(["week", "knot"])
    seen = logs.index.get_level_values("knot")
    day, time = np.divmod(np.arange(curve.knots), curve.knots // 7)
    kind = 2 * time + (day >= _SATURDAY)
    by_kind = logs.groupby(kind[seen]).median()
    typical = by_kind.reindex(kind).to_numpy()
    weekend = np.nan_to_num(typical - by_kind.reindex(2 * time).to_numpy())
    strays = pd.concat([logs.droplevel("week") - typical[seen], pd.Series(np.zeros(curve.knots))])
    stray = strays.groupby(level=0).median().to_numpy()
    noise = 1 / (np.bincount(knot, trips, curve.knots) + widest**-2)
    mean = (1 - noise / widest**2) * weekend + stray**3 / (stray**2 + noise)
    return mean, np.sqrt(np.minimum(_LEAST_SD**2 + stray**2 + noise, widest**2))
