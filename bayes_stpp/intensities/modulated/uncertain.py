"""The shared background with the sampling error of its surface, and no other factor."""

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.base import SplitTerms
from bayes_stpp.intensities.modulated.intensity import ModulatedIntensity
from bayes_stpp.intensities.modulated.steps import Modulation
from bayes_stpp.intensities.modulated.surface_error import SurfaceError
from bayes_stpp.intensities.tiling import LevelCells


class UncertainBackground(ModulatedIntensity):
    """It equals the background during training, and costs no more there."""

    error: SurfaceError

    def __init__(self, background: Background, error: SurfaceError, kinds: int) -> None:
        super().__init__(background, Modulation(error.squares), error, kinds)

    def split_terms(
        self, events: Table, queries: Table, segments: Segments, cells: LevelCells | None = None
    ) -> SplitTerms:
        start = self.error.start
        if (queries.time >= start).any() or (cells is not None and (segments.end > start).any()):
            return super().split_terms(events, queries, segments, cells)
        return self.background.split_terms(events, queries, segments, cells)
