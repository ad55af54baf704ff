"""The switch between fixed quadrature and the random rules that training may ask for.

A network can learn to dip at fixed nodes, so it is trained on fresh random ones. That is unbiased
but noisy, and so it is never the default.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_IS_RANDOM = ContextVar("random_quadrature", default=False)
_IS_ROUGH = ContextVar("rough_arithmetic", default=False)


@contextmanager
def random_nodes(seed: int, rough: bool = False) -> Iterator[None]:
    """Let likelihoods draw their nodes, from a seed. Torch's generator is left as it was.

    If ``rough``, they may also round to float32, which would spoil a finite difference.
    """
    token, rough_token = _IS_RANDOM.set(True), _IS_ROUGH.set(rough)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        _IS_RANDOM.reset(token)
        _IS_ROUGH.reset(rough_token)


def nodes_are_random() -> bool:
    """Tell whether an integral should be estimated on nodes from torch's generator."""
    return _IS_RANDOM.get()


def may_be_rough() -> bool:
    """Tell whether the result is for a noisy step of training, which float32 cannot harm."""
    return _IS_ROUGH.get()
