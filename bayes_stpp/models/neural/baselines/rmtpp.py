"""The recurrent marked temporal point process (Du et al.)."""

from typing import ClassVar

from pydantic import Field
from torch import Tensor

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.data.domain import Domain
from bayes_stpp.models.neural.baselines.model import Baseline
from bayes_stpp.models.neural.baselines.recurrent import RMTPPNetwork
from bayes_stpp.models.neural.model import Weights
from bayes_stpp.models.neural.network import Lags


class RMTPP(Baseline):
    r"""A recurrent network sets a log rate that is linear in the time since the last event.

    .. math::

        \lambda_k(t) \propto \exp\left( v_k \cdot h_j + b_k + w_k \, (t - t_j) \right)

    :math:`h_j` is the network's state after the latest event, and :math:`w_k` is the ``slope`` of
    mark :math:`k`. See :doc:`/docs/models/rmtpp`.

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
    >>> program = stpp.RMTPP(width=16).bind(stpp.read_events("train.json"))
    """

    name: ClassVar[str] = "rmtpp"

    history: int = Field(32, ge=1, description="A state has read up to twice this many events.")

    def weights(self, domain: Domain) -> dict[str, Parameter]:
        weights = Weights(self.weight_sd, domain, hidden=self.width, previous=self.width)
        weights.add("input", ("mark", "hidden"), 1, "embedding of a mark")
        weights.add("gap_input", ("hidden",), 1, "weights on the log gap", 0.3)
        weights.add("recurrent", ("previous", "hidden"), self.width, "recurrent weights", 0.5)
        weights.add("output", ("hidden", "mark"), self.width, "output layer", 0.1)
        weights.bias("output_bias", ("mark",), "output layer's bias")
        weights.bias("slope", ("mark",), "change in log rate over a median gap", sd=0.2)
        return weights.declared

    def network(self, lags: Lags, scale: Tensor) -> RMTPPNetwork:
        return RMTPPNetwork(lags, scale, self.history, self.width)
