"""The deep mixture's course: a factor by weekday, season and covariates, which moves in steps.

The level factor absorbs each day's total, so the likelihood knows a weekday's total only from the
few such days that there are, but its shape from every event. The networks therefore give up the
total for any gain in shape, such as near midnight, where their kernels reach across two days. A
factor that is constant on each day changes no shape, and so is free to put the totals right.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.calendar import Calendar
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Paths, Step
from bayes_stpp.ops.arrays import Floats


class TemporalProfile:
    """The course at some times and over some segments.

    Attributes
    ----------
    pieces
        The segments, divided wherever the course may change.
    """

    def __init__(self, calendar: Calendar, times: Floats, segments: Segments | None = None) -> None:
        segments = Segments.none() if segments is None else segments
        around = times, np.nextafter(times, np.inf), segments.start, segments.end
        self._slots = calendar.covering(*around)
        self.pieces, parent = segments.cut(self._slots.edges[1:-1])
        self._parent, self._count = torch.from_numpy(parent), len(segments)
        self._at_times, self._at_pieces = (
            torch.from_numpy(self._slots.index(own)) for own in (times, self.pieces.start)
        )

    def log_factor(self, params: Params) -> Tensor:
        """Return the log of the course at each time."""
        return self._slots.log_course(params).index_select(0, self._at_times)

    def integral(self, params: Params, pieces: Tensor) -> Tensor:
        """Turn the mixture's integrals over the pieces into the intensity's over the segments."""
        scaled = pieces * self._slots.log_course(params).exp().index_select(0, self._at_pieces)
        return scaled.new_zeros(self._count).index_add(0, self._parent, scaled)


class ProfilePaths(Paths):
    """Paths of the mixture alone, with the course as a part of their level."""

    def __init__(self, calendar: Calendar, plain: Paths) -> None:
        super().__init__(launch := plain.launch)
        slots = calendar.slots(launch.start, launch.end)
        courses = slots.courses(launch.draws)
        changes = np.flatnonzero(np.diff(courses, axis=1).any(axis=0)) + 1
        self._plain, self._cuts = plain, slots.edges[changes]
        self._courses = courses[:, np.append(0, changes)]

    def advance(self, start: float, end: float, level: Floats) -> Step:
        integral, found = np.zeros(len(level)), []
        inner = self._cuts[(self._cuts > start) & (self._cuts < end)]
        for low, high in pairwise([start, *inner, end]):
            course = self._courses[self.launch.draw, np.searchsorted(self._cuts, low, "right")]
            step = self._plain.advance(low, high, level * course)
            integral += course * step.integral
            found.append(step.events)
        return Step(Table.join(found), integral)
