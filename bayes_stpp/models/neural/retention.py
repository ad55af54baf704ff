"""The eviction rule of online attention, run over a block of arriving events."""

import numpy as np

from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit


@njit(error_model="numpy")
def retain(scores: Floats, lengths: Ints, null: float, total: Floats, seen: Floats) -> Ints:
    """Keep in each head the events of highest mean weight.

    Each arrival adds its normalised weights to the running means of the events held, and then
    takes an empty slot, or else that of the lowest mean; among equals, of the oldest event.

    Parameters
    ----------
    scores
        ``[sequences, block, slots + block, heads]``: each arrival's non-negative score for the
        events in the slots when the block began, and for the block's own events.
    lengths
        The arrivals of each sequence in this block.
    null
        The score of the null slot.
    total, seen
        ``[sequences, slots]``, updated in place: the sum and the number of an event's weights.
        An empty slot has ``seen`` -1. Each head owns an equal run of slots.

    Returns
    -------
    ``[sequences, block, slots]``: the candidate in each slot after each arrival.
    """
    count, block, _, heads = scores.shape
    slots = total.shape[1]
    size, result = slots // heads, np.empty((count, block, slots), dtype=np.int64)
    for row in range(count):
        held = np.arange(slots)
        for step in range(block):
            for head in range(heads if step < lengths[row] else 0):
                own, mass = range(head * size, (head + 1) * size), null
                for slot in own:
                    if seen[row, slot] >= 0:
                        mass += scores[row, step, held[slot], head]
                worst, least = head * size, np.inf
                for slot in own:
                    mean = -1.0
                    if seen[row, slot] >= 0:
                        total[row, slot] += scores[row, step, held[slot], head] / max(mass, 1e-300)
                        seen[row, slot] += 1
                        mean = total[row, slot] / seen[row, slot]
                    if mean < least or (mean == least and seen[row, slot] > seen[row, worst]):
                        worst, least = slot, mean
                held[worst], total[row, worst], seen[row, worst] = slots + step, 0.0, 0.0
            result[row, step] = held
    return result
