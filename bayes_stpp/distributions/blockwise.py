"""What likelihoods share that report by block, and replicate each block's count."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from torch import Tensor

from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.replay.over_draws import OverDraws


class Blockwise(ABC):
    """A likelihood with a term for each event and each segment, and a law for their counts."""

    blocks: Segments
    _segment_block: Tensor

    @cached_property
    def _event_block(self) -> Tensor:
        """The block of each event. A subclass works it out here, or sets it."""
        raise NotImplementedError

    @abstractmethod
    def _with_law(self, params: Params) -> list[Tensor]:
        """Return each block's log-likelihood, and then the parts of the counts' law."""

    @abstractmethod
    def _draw_counts(self, law: list[Floats], rng: np.random.Generator) -> Ints:
        """Draw a count for each block."""

    def _sum_by_block(self, by_event: Tensor, by_segment: Tensor) -> Tensor:
        row = by_segment.new_zeros(len(self.blocks)).index_add(0, self._segment_block, by_segment)
        return row.index_add(0, self._event_block, by_event)

    def replicate(self, params: Params, rng: np.random.Generator) -> tuple[Tensor, Ints]:
        """Return ``by_block``, and a count for each block at the rate that the events imply."""
        logs, *law = self._with_law(params)
        return logs, self._draw_counts([part.numpy() for part in law], rng)

    def replicates(self, draws: Draws) -> Callable[[int, np.random.Generator], tuple[Floats, Ints]]:
        """Return :meth:`replicate` as a function of a draw's number, which is faster for many."""
        at_draw = OverDraws(self._with_law, draws)

        def replicate(index: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
            logs, *law = at_draw(index)
            return logs, self._draw_counts(law, rng)

        return replicate
