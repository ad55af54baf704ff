"""The exponential Hawkes process on which every library is timed."""

import numpy as np

#: Events arrive at a rate of 1, so a span of so many time units holds about as many.
BRANCHING, DECAY = 0.5, 1.5


def truth(types: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the background rates, and a symmetric matrix of expected offspring."""
    return np.full(types, (1 - BRANCHING) / types), BRANCHING * (np.eye(types) + 1 / types) / 2


def load(path: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the times, the types and the span."""
    with np.load(path) as file:
        return file["time"], file["mark"], float(file["span"])
