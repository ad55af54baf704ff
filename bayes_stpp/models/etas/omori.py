"""Omori's law with an exponential taper, as a density of delays.

    f(lag) ∝ exp(-lag / taper) · (lag + offset)^-exponent

Since x^-p = ∫ s^(p-1) exp(-s x) ds / Γ(p), it is a mixture of exponentials. That gives its
normaliser, sums over events at a linear cost, and simulation.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.ops.replay.recorder import decide

#: The trapezoid rule's step in log s, and the range of s: from so much over the offset down to so
#: much over the taper. At exponents near 1 the first errs by 1e-5, and the second by 1e-10.
_USUAL, _PRECISE = (0.65, 25.0, 3e-4), (0.36, 35.0, 1e-4)
#: Terms are added so many at a time, so that their count seldom changes.
_TERMS_ADDED = 8
_MAX_TERMS = 200
#: Up to this exponent the rule errs by under 1%. Far beyond it the normaliser is much too small,
#: and an optimiser would find a likelihood without bound there.
MAX_EXPONENT = 6.0
#: Factors below exp(-200) would only slow the processor down.
_STEEPEST = 200.0


@dataclass(frozen=True, eq=False)
class Omori:
    """The kernel at ``offset`` (c) and ``taper`` (τ) in days, and p. They broadcast together.

    Attributes
    ----------
    nodes
        The ``log_nodes`` of a kernel with the same taper and no greater offset. Kernels that are
        given the same nodes have the same rates, so one recursion serves them all.
    """

    offset: Tensor
    exponent: Tensor
    taper: Tensor
    precise: bool = False
    nodes: Tensor | None = None

    @cached_property
    def log_nodes(self) -> Tensor:
        """The nodes of the trapezoid rule in log s, from the fastest."""
        if self.nodes is not None:
            return self.nodes
        step, fastest, slowest = _PRECISE if self.precise else _USUAL

        def needed(ratio: Floats) -> int:
            count = np.nan_to_num(np.log(fastest / slowest * ratio.max()) / step, nan=1.0)
            return _TERMS_ADDED * math.ceil(count.clip(1, _MAX_TERMS) / _TERMS_ADDED)

        count = decide(needed, self.taper / self.offset)
        return (fastest / self.offset).log()[..., None] - step * tensor(range(count + 1))

    @cached_property
    def rates(self) -> Tensor:
        """The rates of the exponentials per day, ``[..., terms]``."""
        return pad(self.log_nodes.exp(), (0, 1)) + 1 / self.taper[..., None]

    @cached_property
    def _log_integrals(self) -> Tensor:
        step, p = (_PRECISE if self.precise else _USUAL)[0], self.exponent[..., None]
        log_s, offset = self.log_nodes, self.offset[..., None]
        log_height = p * log_s + math.log(step) - p.lgamma()
        faded = log_height - (log_s.exp() * offset).clamp(max=_STEEPEST)
        # All slower terms form a geometric series. The last node and s = 0 keep its sum and mean.
        whole, at_last = (1 / -torch.expm1(-power * step) for power in (p, p + 1))
        at_zero = whole * at_last * torch.exp(-p * step) * -math.expm1(-step)
        slowest = faded[..., -1:] + at_last.log(), log_height[..., -1:] + at_zero.log()
        return torch.cat([faded[..., :-1], *slowest], -1) - self.rates.log()

    @cached_property
    def shares(self) -> Tensor:
        """Their probabilities, ``[..., terms]``."""
        return self._log_integrals.softmax(-1)

    @cached_property
    def log_normaliser(self) -> Tensor:
        """The log of ∫ exp(-lag / taper) · (lag + offset)^-exponent."""
        return self._log_integrals.logsumexp(-1)

    def log_shape(self, lag: Tensor) -> Tensor:
        """Return log f before it is normalised."""
        return lag * (-1 / self.taper) - self.exponent * (lag + self.offset).log()

    def log_density(self, lag: Tensor) -> Tensor:
        """Return log f, per day."""
        return self.log_shape(lag) - self.log_normaliser
