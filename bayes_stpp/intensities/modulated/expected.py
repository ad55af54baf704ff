"""The modulated background's expected counts in bins and cells, with no simulation."""

import numpy as np

from bayes_stpp.intensities.modulated.drawn import DrawnModulation
from bayes_stpp.ops.arrays import Floats, Ints


class ModulatedSpreading:
    """Spreads each step's events over patches, none of which crosses a square's edge."""

    def __init__(self, drawn: DrawnModulation) -> None:
        self._drawn = drawn
        self.steps = drawn.cuts
        self.boxes = drawn.squares.grid.boxes
        self.lay_out(np.empty((0, 2)))

    def lay_out(self, middles: Floats) -> None:
        """Find the square of each patch."""
        self._square = self._drawn.squares.locate(middles)
        self._place = self._drawn.place[:, self._square]
        self._errors = self._drawn.errors[:, None, self._square]

    def __call__(self, totals: Floats, times: Floats, masses: Floats) -> Floats:
        """Sum total · M / Z over the times, as ``[draws, marks, patches]``."""
        drawn, step = self._drawn, self._drawn.steps.index(times)
        errors = self._errors if times[0] >= drawn.later else 1.0
        masses = masses * errors
        time = drawn.time[:, step]
        means = masses @ self._place @ time.transpose(0, 2, 1)
        totals = (totals * drawn.total[:, step])[:, None]
        notices = [(row, *self._added(step[row])) for row in np.unique(drawn.steps.during(step)[0])]
        for row, patches, added in notices:
            means[:, :, row] += (masses[:, :, patches] * added).sum(axis=2)
        weights = totals / means
        spread = weights @ time @ self._place.transpose(0, 2, 1)
        for row, patches, added in notices:
            spread[:, :, patches] += weights[:, :, row, None] * added
        return spread * errors

    def _added(self, step: int) -> tuple[Ints, Floats]:
        """Return the patches that see a notice in a step, and ``[draws, 1, those]`` additions."""
        patches, entry = self._drawn.steps.listed(np.full(len(self._square), step), self._square)
        return patches, self._drawn.added[:, None, entry]
