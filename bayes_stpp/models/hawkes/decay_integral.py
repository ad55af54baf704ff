"""Integrals of exponentially decaying contributions over segments of time."""

import numpy as np
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.models.hawkes.decay_likelihood import FORGOTTEN
from bayes_stpp.ops.adjoint import Pullback, by_hand
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.replay.recorder import decide, rounded_up
from bayes_stpp.ops.scan import scan


def remembered(ages: Floats, scale: Tensor) -> int:
    """Count enough of the history, sorted by age, to hold all that a time scale still feels."""

    def count(scale: Floats) -> int:
        return min(rounded_up(int(np.searchsorted(ages, FORGOTTEN * scale))), len(ages))

    return decide(count, scale) if len(ages) else 0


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
        self._lag = np.where(ahead <= 0, segments.end[segment] - self.events.time, ahead)
        self._segment, self._widths = segment, segments.end - segments.start
        self._continues = 1.0 * ~segments.opens[1:]

    def __call__(self, weight: Tensor, scale: Tensor) -> Tensor:
        """Integrate with ``weight`` a scalar or ``[events]``, and time scale τ."""
        used = self._inside + remembered(self._ages, scale)
        return by_hand(self._apply, weight.expand(len(self._lag))[:used], scale)

    def _apply(self, weight: Floats, scale: Floats) -> tuple[Floats, Pullback]:
        inside, count, continues = self._inside, len(self._widths), self._continues
        lag, own, later = (
            self._lag[: len(weight)],
            *np.split(self._segment[: len(weight)], [inside]),
        )
        decay = np.exp(lag * (-1 / scale))
        left, spent = weight * decay, -np.expm1(self._widths * (-1 / scale))
        born, carried = (np.bincount(own, part[:inside], count) for part in (weight, left))
        kept, gain = np.zeros(count), np.bincount(later, left[inside:], count).astype(float)
        kept[1:] = (1 - spent[:-1]) * continues
        gain[1:] += carried[:-1] * continues
        at_start, through_scan = scan(kept, gain[:, None])

        def pullback(pull: Floats) -> tuple[Floats, Floats]:
            by_kept, by_gain = through_scan((pull * spent)[:, None])
            by_carried, by_spent = -pull, pull * at_start[:, 0]
            by_carried[:-1] += by_gain[1:, 0] * continues
            by_spent[:-1] -= by_kept[1:] * continues
            by_left = np.concatenate([by_carried[own], by_gain[later, 0]])
            by_weight = by_left * decay
            by_scale = by_weight @ (weight * lag) - by_spent @ ((1 - spent) * self._widths)
            by_weight[:inside] += pull[own]
            return by_weight, by_scale / scale**2

        return at_start[:, 0] * spent + (born - carried), pullback
