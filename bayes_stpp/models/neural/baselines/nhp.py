"""The neural Hawkes process (Mei and Eisner)."""

from typing import ClassVar

import numpy as np
from pydantic import Field
from torch import Tensor

from bayes_stpp.core.parameter import Parameter, log_normal
from bayes_stpp.data.domain import Domain
from bayes_stpp.models.neural.baselines.model import Baseline
from bayes_stpp.models.neural.baselines.recurrent import NHPNetwork
from bayes_stpp.models.neural.model import Weights
from bayes_stpp.models.neural.network import Lags

_GATES = ("write", "keep", "write target", "keep target", "output", "fresh", "decay")


class NHP(Baseline):
    r"""An LSTM whose memory decays between events gives the rate of each mark.

    .. math::

        \lambda_k(t) \propto \text{softplus}(v_k \cdot h(t) + b_k), \qquad
        h(t) = o \, \tanh\left( \bar{c} + (c - \bar{c}) \, e^{-\delta (t - t_j)} \right)

    The latest event sets the LSTM's output gate :math:`o`, its cell :math:`c`, and the target
    :math:`\bar{c}` towards which the cell decays at the rate :math:`\delta`. See
    :doc:`/docs/models/nhp`.

    Parameters
    ----------
    history
        A state has read up to twice this many events.
    width
        The units in the hidden state.
    background
        The density of places, if events have them: ``"smooth"`` or ``"uniform"``.
    quadrature, weight_sd
        As for :class:`Attention`.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> program = stpp.NHP(width=16).bind(stpp.read_events("train.json"))
    """

    name: ClassVar[str] = "nhp"

    history: int = Field(32, ge=1, description="A state has read up to twice this many events.")

    def weights(self, domain: Domain) -> dict[str, Parameter]:
        width = self.width
        weights = Weights(self.weight_sd, domain, hidden=width, previous=width, gate=_GATES)
        weights.add("input", ("mark", "gate", "hidden"), 1, "embedding of a mark")
        weights.add("recurrent", ("previous", "gate", "hidden"), width, "recurrent weights", 0.5)
        # Units begin with time scales on both sides of the median gap.
        start = np.zeros((len(_GATES), width))
        start[-1] = np.linspace(-3, 3, width)
        weights.bias("gate_bias", ("gate", "hidden"), "gates' biases", sd=2.0, start=start)
        weights.add("output", ("hidden", "mark"), width, "output layer", 0.1)
        weights.bias("output_bias", ("mark",), "output layer's bias", 0.5)
        softness = Parameter(
            log_normal(1.0, 0.5),
            1.0,
            "scale of the softplus",
            dims=weights.dims("mark"),
            headline=False,
        )
        return weights.declared | {"softness": softness}

    def network(self, lags: Lags, scale: Tensor) -> NHPNetwork:
        return NHPNetwork(lags, scale, self.history, 4 * self.width)
