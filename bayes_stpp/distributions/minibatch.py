"""Minibatches of events from all over the window, each with its share of the whole integral.

Their log-likelihoods sum to the whole, so one of them times their number is the objective of
Okawa et al.: N / |I| · Σ_{i ∈ I} log λ(x_i) - ∫ λ. Unlike a stretch of time, each is a fair sample
of every hour and weekday. They suit intensities whose cost at an event ignores the other events.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from bayes_stpp.distributions.process import Process
from bayes_stpp.distributions.signature import Signature, signature_of


@dataclass(frozen=True, eq=False)
class Minibatch(Process):
    """Every ``parts``-th event of ``whole``, starting from the one numbered ``part``."""

    whole: Process
    part: int
    parts: int

    @property
    def signature(self) -> Signature:
        """The shapes and constraints of the parameters."""
        return signature_of(self.whole)

    @cached_property
    def observed(self) -> Tensor:
        return self.whole.observed[self.part :: self.parts]

    @cached_property
    def likelihood(self) -> Any:
        return self.whole.likelihood.share(self.part, self.parts)


def interleaved(process: Process, size: int) -> list[Process]:
    """Divide a process's events into minibatches of about ``size``."""
    parts, shared = (
        -(-len(process.observed) // size),
        (process.intensity, process.level, process.data),
    )
    return (
        [Minibatch(*shared, process, part, parts) for part in range(parts)]
        if parts > 1
        else [process]
    )
