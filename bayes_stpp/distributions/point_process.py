"""The point-process likelihood as a Pyro distribution."""

from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Tensor

from bayes_stpp.data.table import COLUMNS, Table
from bayes_stpp.distributions.base import ProcessDistribution, generator
from bayes_stpp.distributions.protocol import ProcessLike, default_budget
from bayes_stpp.errors import FitError
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import Budget


class PointProcess(ProcessDistribution):
    r"""The distribution of the events in a window, given those before it.

    .. math::

        \log p(\text{events}) = \sum_i \log \lambda(t_i, s_i, k_i)
        - \iint \sum_k \lambda(t, s, k) \, ds \, dt

    A value is a float64 tensor ``[events, 6]`` with the columns time (days), x and y (km), mark,
    magnitude and sequence. Its rows may be in any order. Their number varies, so ``log_prob``
    takes batches but ``sample`` draws one pattern at a time.

    Parameters
    ----------
    process
        The intensity, window and history, as in ``model.bind(events).process``.
    params
        Each of the model's parameters, ``[..., *shape]``. Leading axes broadcast into the batch.
    max_events
        The most events that :meth:`sample` may draw for one sequence.
    validate_args
        Whether invalid parameters raise an error. By default as ``pyro.enable_validation`` says.

    Examples
    --------
    >>> import torch
    >>> program = stpp.Poisson().bind(stpp.empty_events(0, 10))
    >>> process = stpp.PointProcess(program.process, {"rate": torch.tensor(2.0)})
    >>> round(process.log_prob(program.observed).item(), 6)  # No events, where 20 are expected.
    -20.0
    """

    support = constraints.independent(constraints.real, 2)

    def __init__(
        self,
        process: ProcessLike,
        params: Params,
        max_events: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        shape = torch.Size([len(process.observed), len(COLUMNS)])
        super().__init__(process, params, shape, max_events, validate_args)

    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Simulate the window exactly. With no ``seed``, one comes from torch's generator."""
        shape = torch.Size(sample_shape) + self.batch_shape
        if shape.numel() != 1:
            raise NotImplementedError(
                "Point patterns differ in length and cannot be stacked. Call sample() once for "
                "each, or use bayes_stpp.forecast or bayes_stpp.prior_predictive for many paths."
            )
        rng = generator(seed)
        draws = self._draws()
        limit = self.max_events or default_budget(self.process.data)
        tables = []
        for sequence in range(len(self.process.data.window)):
            budget = Budget(1, limit)
            steps = self.process.simulate(sequence, draws, np.zeros(1, np.int64), budget, rng)
            tables.append(Table.join(list(steps)).in_sequence(sequence))
            if budget.exhausted.any():
                raise FitError(
                    f"The simulated path passed its budget of {limit:,} events. The parameters may "
                    "be explosive; if they are not, raise max_events."
                )
        events = torch.from_numpy(Table.join(tables).sorted().values)
        return events.reshape(shape + events.shape)
