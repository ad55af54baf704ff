"""Self-exciting counts in bins as a Pyro distribution."""

from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.distributions.base import ProcessDistribution, generator
from bayes_stpp.distributions.protocol import BinnedProcessLike, default_budget
from bayes_stpp.distributions.signature import signature_of
from bayes_stpp.errors import FitError, InputError, listing
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Budget


class BinnedCounts(ProcessDistribution):
    r"""The distribution of the trips of every pair in a window of bins, given those before it.

    .. math::

        \log p(n) = \sum_t \log p(n_t \mid n_1, \ldots, n_{t-1}, \text{history})

    A value is a float64 tensor ``[bins, pairs]``, with pairs in the order of ``domain.marks``.
    Counts are negative binomial if the model has a ``dispersion``, and else Poisson.

    Parameters
    ----------
    process
        The rates, window and history, as in ``model.bind(events).process``.
    params
        Each of the model's parameters, ``[..., *shape]``. Leading axes broadcast into the batch.
    max_events
        The most trips that one sample may hold.
    validate_args
        Whether invalid parameters raise an error. By default as ``pyro.enable_validation`` says.

    Examples
    --------
    >>> program = stpp.SIHP().bind(stpp.read_events("trips-1.csv.gz", bin="6h"))
    >>> counts = stpp.BinnedCounts(program.process, program.starts()[0])
    >>> log_likelihood = counts.log_prob(program.observed)
    """

    process: BinnedProcessLike
    support = constraints.independent(constraints.nonnegative_integer, 2)

    def __init__(
        self,
        process: BinnedProcessLike,
        params: Params,
        max_events: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        optional = {name for name, own in signature_of(process).items() if own.absent is not None}
        if missing := [name for name in process.needs if name not in {*params, *optional}]:
            raise InputError(f"The process needs the parameter(s) {listing(missing)}.")
        needed = {name: params[name] for name in process.needs if name in params}
        shape = torch.Size([len(process.window_edges) - 1, process.data.domain.kinds])
        super().__init__(process, needed, shape, max_events, validate_args)

    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Simulate the bins in turn. With no ``seed``, one comes from torch's generator."""
        process = self.process
        shape = torch.Size(sample_shape) + self.batch_shape
        paths = shape.numel()
        draw = np.arange(paths) % self.batch_shape.numel()
        limit = self.max_events or default_budget(process.data)
        budget = Budget(paths, limit)
        table = Table.join(list(process.simulate(0, self._draws(), draw, budget, generator(seed))))
        if budget.exhausted.any():
            raise FitError(
                f"The simulated path passed its budget of {limit:,} trips. The parameters may be "
                "explosive; if they are not, raise max_events."
            )
        counts = np.zeros((paths, *self.event_shape))
        slot = np.searchsorted(process.window_edges, table.time, side="right") - 1
        counts[table.sequence, slot, table.mark] = table.weights
        return torch.from_numpy(counts).reshape(shape + self.event_shape)
