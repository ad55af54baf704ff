"""The modulation at many draws, for simulation and expected counts."""

import numpy as np
import torch

from bayes_stpp.intensities.modulated.steps import Modulation
from bayes_stpp.intensities.modulated.surface_error import SurfaceError
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.ops.arrays import Floats, Ints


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
                factor = error.factor(params) if error and error.start < end else None
                if factor is not None:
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
