"""The weights that a fitted attention model puts on earlier events."""

import numpy as np
import torch

from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.models.neural.memory import Remembering
from bayes_stpp.models.neural.network import arrivals, take
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.posterior import Posterior, observe, spread_out

_DRAWS = 20


def one_sequence(
    fit: Posterior, events: Events | None, sequence: str | None
) -> tuple[Program, Observation]:
    """Take the named sequence, or the first, of some events or of the fit's own."""
    program, data = observe(fit.program, events)
    if sequence is not None and str(sequence) not in data.sequences:
        raise unknown("sequence", sequence, data.sequences)
    number = 0 if sequence is None else data.sequences.index(str(sequence))
    return program, data.select(number, number + 1)


def attention_weights(
    fit: Posterior, events: Events | None = None, *, sequence: str | None = None, count: int = 30
) -> Floats:
    """Return the posterior mean weight of event i on event j, ``[heads, i, j]``.

    Parameters
    ----------
    fit
        A fit of a model with attention.
    events
        By default the training events.
    sequence
        The name of one sequence; by default the first.
    count
        How many of the window's first events to cover.

    Returns
    -------
    numpy.ndarray
        The weights. What a row lacks of 1 went to the null slot, or to events before the window.

    Examples
    --------
    >>> marked = stpp.read_events("marked.csv")
    >>> stpp.attention_weights(stpp.fit("attention", marked), count=10).shape[1:]
    (10, 10)
    """
    program, data = one_sequence(fit, events, sequence)
    network = getattr(program.intensity, "network", None)
    if not isinstance(network, Remembering):
        raise InputError(f"{program.model.name} has no attention weights.")
    first = len(data.history)
    if (size := min(count, len(data.table) - first)) < 2:
        raise InputError("Attention weights need at least two events in the window.")
    table = data.table[: first + size]
    stop = np.searchsorted(table.time, table.time[first:])
    encoder = network.states(table, np.zeros_like(stop), stop)
    new, draws = (
        take(arrivals(table), torch.arange(first, first + size)),
        spread_out(fit.draws, _DRAWS),
    )
    total = np.zeros((size, size, network.memory.heads))
    for draw in range(count_draws(draws)):
        params = params_at(draws, draw)
        state = encoder(params)(torch.arange(size))
        weights, column = network.weights(params, state, new).numpy(), state["row"].numpy() - first
        row, slot = np.nonzero(state["filled"].numpy() & (column >= 0))
        np.add.at(total, (row, column[row, slot]), weights[row, slot])
    return total.transpose(2, 0, 1) / count_draws(draws)
