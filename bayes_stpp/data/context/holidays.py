"""Holidays: named local dates."""

from dataclasses import dataclass

from bayes_stpp.data.stored import storable
from bayes_stpp.ops.arrays import Ints


@storable("holidays")
@dataclass(frozen=True, eq=False)
class Holidays:
    """Dates that share an effect if they share a name. A fit stores them, and so keeps its score.

    Attributes
    ----------
    source
        The country, subdivision or file that they came from.
    days, which
        Each date as whole days since 1970, and its place in ``names``.
    """

    source: str
    days: Ints
    which: Ints
    names: tuple[str, ...]
