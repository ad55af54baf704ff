"""The sizes past which a request is refused, before any memory is taken for it."""

from bayes_stpp.errors import InputError

#: A year by five minutes is about half of this.
MAX_FORECAST_BINS = 200_000
#: Bins × cells, which are the rows of a forecast's table.
MAX_FORECAST_ROWS = 20_000_000
#: A year by the minute, or 25 years by the quarter hour, is within this.
MAX_RECORD_BINS = 1_000_000
#: Parameters, and the simulator's state, grow with the number of marks or with its square.
MAX_MARKS = 1_000
#: The longest length of time on a calendar, in years.
MAX_YEARS = 200
#: The events expected in one simulated path, and in all the paths of one forecast.
MAX_PATH_EVENTS, MAX_SIMULATED_EVENTS = 10**8, 10**10


def check_marks(count: int) -> None:
    """Refuse more marks than a model can hold."""
    if count > MAX_MARKS:
        raise InputError(
            f"There are {count:,} marks or sites, past the limit of {MAX_MARKS:,}. Give --mark a "
            "column of broader types, or keep some with --where."
        )
