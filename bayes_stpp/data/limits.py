"""The sizes past which a request is refused, before any memory is taken for it."""

from bayes_stpp.errors import InputError

#: A year by five minutes is about half of this.
MAX_FORECAST_BINS = 200_000
#: Bins × cells, which are the rows of a forecast's table.
MAX_FORECAST_ROWS = 20_000_000
#: A year by the minute, or 25 years by the quarter hour, is within this.
MAX_RECORD_BINS = 1_000_000
#: More marks than this are a column of identifiers.
MAX_MARKS = 20_000
#: A thousand draws of a matrix with this many rows and columns take 0.7 GB.
MAX_PAIRED_MARKS = 300
#: The longest length of time on a calendar, in years.
MAX_YEARS = 200
#: The events expected in one simulated path, and in all the paths of one forecast.
MAX_PATH_EVENTS, MAX_SIMULATED_EVENTS = 10**8, 10**10


def check_marks(count: int, paired: bool = False) -> None:
    """Refuse more marks than a model can hold; ``paired`` if it has a parameter for each pair."""
    limit = MAX_PAIRED_MARKS if paired else MAX_MARKS
    if count > limit:
        which = " for a model that, unlike poisson, relates each pair" if paired else ""
        raise InputError(
            f"There are {count:,} marks or sites, past the limit of {limit:,}{which}. Give --mark "
            "a column of broader types, or keep some with --where."
        )
