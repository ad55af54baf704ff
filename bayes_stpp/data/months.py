"""Times that are known only to the month, the quarter or the year."""

import numpy as np

from bayes_stpp.data.clock import Clock
from bayes_stpp.data.table import Table
from bayes_stpp.ops.arrays import Floats, Ints

#: The names of the periods, by their number of months.
PERIODS = {12: "year", 6: "half year", 3: "quarter", 1: "month"}
#: Fewer events than this may fall on the same day of their months by chance.
_ENOUGH_EVENTS = 10


def _numbers(wall: Floats) -> Ints:
    """Number the months from January 1970."""
    days = np.floor(wall).astype(np.int64).astype("datetime64[D]")
    return days.astype("datetime64[M]").astype(np.int64)


def _first_days(numbers: Ints) -> Floats:
    return numbers.astype("datetime64[M]").astype("datetime64[D]").astype(float)


def detect_months(times: Floats, clock: Clock, stated: bool = False) -> int:
    """Return the months in the period that each time stands for; 0 if times are finer.

    Exports write a month as its first day, its last, or one in the middle. ``stated`` says that
    the times were written as months, or follow a file of months, so that one month is enough.
    """
    if not clock.dated or not (stated or len(times) >= _ENOUGH_EVENTS):
        return 0
    wall = clock.local(np.unique(times))
    numbers = _numbers(wall)
    if (np.diff(numbers) == 0).any():
        return 0
    day = np.floor(wall - _first_days(numbers))
    are_last = (_numbers(wall + 1) > numbers).all()
    needed = 1 if stated else 2 if are_last or not day.any() else 3
    if len(wall) < needed or not (are_last or np.ptp(day) == 0):
        return 0
    step = int(np.gcd.reduce(np.diff(numbers))) if len(wall) > 2 else 1
    if len(wall) == 2 and np.diff(numbers)[0] == 12:
        step = 12
    return step if step in PERIODS else 1


def periods(times: Floats, clock: Clock, months: int) -> tuple[Floats, Floats]:
    """Return the start and end of the calendar period that holds each time."""
    first = _numbers(clock.local(times)) // months * months
    return clock.from_local(_first_days(first)), clock.from_local(_first_days(first + months))


def spread(table: Table, clock: Clock, months: int) -> Table:
    """Give sorted events uniform times within their periods, so that no day holds them all.

    Each period has its own seed, so its times depend on no other period's events.
    """
    start, end = periods(table.time, clock, months)
    values = table.values.copy()
    for first in np.unique(start):
        rows = start == first
        rng = np.random.default_rng(int(first) % 2**32)
        values[rows, 0] = rng.uniform(first, end[rows])
    return Table(values, table.counts).sorted()
