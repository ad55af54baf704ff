"""The modulated background's simulated paths and expected counts."""

import numpy as np
import torch

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.calendar import Slots
from bayes_stpp.intensities.background.expected import background_counts
from bayes_stpp.intensities.background.separable import (
    Background,
    BackgroundPaths,
    until_accepted,
)
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import Draws, Launch, count_draws, params_at, thin
from bayes_stpp.models.deep_mixture.modulated.modulation import Modulation
from bayes_stpp.models.deep_mixture.modulated.surface_error import SurfaceError
from bayes_stpp.ops.arrays import Bools, Floats, Ints

#: A path is given up as exhausted if placing one event takes more proposals than this.
_MAX_PROPOSALS = 1e4
#: The factor's peaks are found in blocks of about this many numbers.
_BLOCK = 1_000_000


class DrawnModulation:
    """The modulation over a span, for every draw. Arrays are those of ``Patterns``, by draw."""

    def __init__(
        self,
        modulation: Modulation,
        error: SurfaceError | None,
        draws: Draws,
        start: float,
        end: float,
    ) -> None:
        self.squares, self.steps = modulation.squares, modulation.covering(np.array([start, end]))
        #: When the factor may change, and when the surface's error begins to act.
        self.cuts, self.later = self.steps.edges[1:-1], np.inf
        self.errors = np.ones((count_draws(draws), len(self.squares)))
        if error is not None and error.start < end:
            self.cuts, self.later = np.union1d(self.cuts, [error.start]), error.start
        rows = []
        with torch.no_grad():
            for draw in range(count_draws(draws)):
                params = params_at(draws, draw)
                rows.append(self.steps(params))
                if error is not None and error.start < end:
                    if (factor := error.factor(params)) is not None:
                        self.errors[draw] = factor
        self.time, self.place, self.added, self.total = (
            torch.stack(column).numpy() for column in zip(*rows, strict=True)
        )

    def at(self, draw: Ints, time: Floats, square: Ints) -> Floats:
        """Return M, times the surface's error."""
        step = self.steps.index(time)
        factor = np.einsum("nr,nr->n", self.time[draw, step], self.place[draw, square])
        if len(self.steps.step):
            rows, entry = self.steps.listed(step, square)
            factor[rows] += self.added[draw[rows], entry]
        return factor * np.where(time >= self.later, self.errors[draw, square], 1.0)

    def peaks(self, times: Floats) -> Floats:
        """Return the highest value of ``at`` in the region, ``[draws, times]``."""
        peaks, size = np.empty((len(self.time), len(times))), max(_BLOCK // len(self.squares), 1)
        for first in range(0, len(times), size):
            own = times[first : first + size]
            step, is_later = self.steps.index(own), own[:, None] >= self.later
            rows, entry = self.steps.during(step)
            for draw, place in enumerate(self.place):
                factors = self.time[draw, step] @ place.T
                factors[rows, self.steps.square[entry]] += self.added[draw, entry]
                np.multiply(factors, self.errors[draw], out=factors, where=is_later)
                peaks[draw, first : first + size] = factors.max(axis=1)
        return peaks


class ModulatedPaths(BackgroundPaths):
    """The background's paths at the modulated total, with places kept in proportion to M."""

    def __init__(
        self,
        background: Background,
        modulation: Modulation,
        error: SurfaceError | None,
        launch: Launch,
    ) -> None:
        super().__init__(background, launch)
        start, end = launch.start, launch.end
        self._drawn = drawn = DrawnModulation(modulation, error, launch.draws, start, end)
        edges = np.unique(np.concatenate([self.slots.edges, drawn.cuts]).clip(start, end))
        middles = (edges[1:] + edges[:-1]) / 2
        totals = drawn.total[:, drawn.steps.index(middles)]
        self._peaks = drawn.peaks(middles)
        is_hopeless = ~(self._peaks <= _MAX_PROPOSALS * totals).all(axis=1)
        launch.budget.exhausted |= is_hopeless[launch.draw]
        self._totals = super().totals()[:, self.slots.index(middles)] * totals
        self.slots = Slots(edges, np.empty((len(middles), 0)), ())

    def totals(self, slots: slice = slice(None)) -> Floats:
        return self._totals[:, slots]

    def _place(self, events: Table) -> Table:
        return until_accepted(super()._place, events, self._accept)

    def _accept(self, candidates: Table) -> Bools:
        draw, time = self.launch.draw[candidates.sequence], candidates.time
        factor = self._drawn.at(draw, time, self._drawn.squares.locate(candidates.xy))
        return thin(factor, self._peaks[draw, self.slots.index(time)], self.launch.rng)


class _Spreading:
    """Spreads each step's events over patches, none of which crosses a square's edge."""

    def __init__(self, drawn: DrawnModulation) -> None:
        self._drawn, self.steps, self.boxes = drawn, drawn.cuts, drawn.squares.grid.boxes
        self._square = np.empty(0, np.int64)

    def lay_out(self, middles: Floats) -> None:
        self._square = self._drawn.squares.locate(middles)
        self._place = self._drawn.place[:, self._square]
        self._errors = self._drawn.errors[:, None, self._square]

    def __call__(self, totals: Floats, times: Floats, masses: Floats) -> Floats:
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


def modulated_counts(
    background: Background, modulation: Modulation, error: SurfaceError | None, outlook: Outlook
) -> Floats:
    """Integrate the modulated background, as ``[rows, bins, columns]``."""
    drawn = DrawnModulation(modulation, error, outlook.draws, outlook.start, outlook.end)
    return background_counts(background, outlook, spreading=_Spreading(drawn))
