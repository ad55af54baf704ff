"""The switch between fixed quadrature and the random rules that training may ask for.

A network can learn to dip at fixed nodes, so it is trained on fresh random ones. That is unbiased
but noisy, and so it is never the default.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_IS_RANDOM = ContextVar("random_quadrature", default=False)


@contextmanager
def random_nodes(seed: int) -> Iterator[None]:
    """Let likelihoods draw their nodes, from a seed. Torch's generator is left as it was."""
    token = _IS_RANDOM.set(True)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        _IS_RANDOM.reset(token)


def nodes_are_random() -> bool:
    """Tell whether an integral should be estimated on nodes from torch's generator."""
    return _IS_RANDOM.get()
