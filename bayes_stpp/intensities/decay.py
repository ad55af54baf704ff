"""Integrals of exponentially decaying contributions over segments of time."""

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.ops.arrays import tensor
from bayes_stpp.ops.decay_likelihood import FORGOTTEN
from bayes_stpp.ops.scan import linear_scan


class DecayIntegral:
    """∫ Σ_j weight_j · exp(-(t - t_j) / τ) / τ dt over each segment, at a cost linear in events.

    Attributes
    ----------
    events
        The events that matter, in the order in which weights must be given.
    """

    def __init__(self, events: Table, segments: Segments) -> None:
        segment = segments.following(events)
        events, segment = events[segment >= 0], segment[segment >= 0]
        ahead = segments.start[segment] - events.time
        # Events inside segments come first, then history from the most recent, so that the
        # forgotten part of a long history is a tail that can be sliced off.
        order = np.argsort(np.maximum(ahead, 0), kind="stable")
        self.events, segment, ahead = events[order], segment[order], ahead[order]
        self._inside = int((ahead <= 0).sum())
        self._ages = ahead[self._inside :]
        self._lag = tensor(np.where(ahead <= 0, segments.end[segment] - self.events.time, ahead))
        self._segment = torch.from_numpy(segment)
        self._widths, self._continues = (
            tensor(segments.end - segments.start),
            tensor(~segments.opens),
        )

    def __call__(self, weight: Tensor, scale: Tensor) -> Tensor:
        """Integrate with ``weight`` a scalar or ``[events]``, and time scale τ."""
        inside = self._inside
        used = inside + int(np.searchsorted(self._ages, FORGOTTEN * float(scale.detach())))
        weight = weight.expand(len(self._lag))[:used]
        left = weight * torch.exp(self._lag[:used] * (-1 / scale))
        zeros, segment = torch.zeros_like(self._widths), self._segment
        born = zeros.index_add(0, segment[:inside], weight[:inside])
        carried = zeros.index_add(0, segment[:inside], left[:inside])
        inherited = zeros.index_add(0, segment[inside:used], left[inside:])
        spent = -torch.expm1(self._widths * (-1 / scale))
        at_start = linear_scan(
            (1 - spent).roll(1) * self._continues, carried.roll(1) * self._continues + inherited
        )
        return at_start * spent + (born - carried)
