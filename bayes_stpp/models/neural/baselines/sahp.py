"""The self-attentive Hawkes process (Zhang, Lipani, Kirnap and Yilmaz)."""

from typing import ClassVar

from pydantic import Field
from torch import Tensor

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.models.neural.baselines.model import Baseline, BaselineDesign
from bayes_stpp.models.neural.baselines.sahp_network import SAHPNetwork
from bayes_stpp.models.neural.memory import Memory
from bayes_stpp.models.neural.model import Weights, are_aligned
from bayes_stpp.models.neural.network import Lags


class SAHP(Baseline):
    r"""Self-attention sets where each rate starts after an event, where it tends, and how fast.

    .. math::

        \lambda_k(t) \propto
        \text{softplus}\left( \mu_k + (\eta_k - \mu_k) \, e^{-\gamma_k (t - t_j)} \right)

    Attention runs once, at the latest event :math:`t_j`, and gives :math:`\mu`, :math:`\eta` and
    :math:`\gamma` for each mark. See :doc:`/docs/models/sahp`.

    Parameters
    ----------
    heads, head_width
        The number of heads, and the size of their keys and values.
    history
        How many of the latest events are attended to.
    position
        Whether to encode an event's number and time since its sequence began.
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
    >>> program = stpp.SAHP(heads=4).bind(stpp.read_events("train.json"))
    """

    name: ClassVar[str] = "sahp"

    heads: int = Field(2, ge=1, description="The number of attention heads.")
    head_width: int = Field(8, ge=1, description="The size of a head's keys and values.")
    history: int = Field(32, ge=1, description="The latest events attended to.")
    position: bool | None = Field(
        None,
        description="Encode an event's number and time since its sequence began. By default on for "
        "many sequences, unless they share one calendar.",
    )

    def design(self, data: Observation) -> BaselineDesign:
        design = super().design(data)
        design["positioned"] = are_aligned(data) if self.position is None else self.position
        return design

    def parameters(self, design: BaselineDesign, domain: Domain) -> dict[str, Parameter]:
        declared = super().parameters(design, domain)
        if not design.get("positioned", True):
            del declared["shift"], declared["position_gain"]
        return declared

    def weights(self, domain: Domain) -> dict[str, Parameter]:
        width, own = self.width, ("head", "head_unit")
        weights = Weights(
            self.weight_sd,
            domain,
            embedding=width,
            hidden=width,
            head=self.heads,
            head_unit=self.head_width,
            curve=("target", "start", "log decay"),
        )
        weights.add("input", ("mark", "embedding"), 1, "embedding of a mark")
        weights.add("gap_input", ("embedding",), 1, "weights on the log gap", 0.3)
        weights.add("shift", ("embedding",), 1, "shift of the position's phase with time", 0.3)
        weights.add("position_gain", ("embedding",), 1, "size of the position's encoding", 0.3)
        for name in ("key", "query", "value"):
            weights.add(name, ("embedding", *own), width, f"{name} of an event")
        weights.add("merge", (*own, "embedding"), self.heads * self.head_width, "joins the heads")
        weights.add("feed_forward", ("embedding", "hidden"), width, "feed-forward layer")
        weights.bias("feed_forward_bias", ("hidden",), "feed-forward layer's bias")
        weights.add("output", ("hidden", "curve", "mark"), width, "output layer", 0.03)
        weights.bias(
            "output_bias", ("curve", "mark"), "output layer's bias", 0.0, [[0.3], [0.3], [2.0]]
        )
        return weights.declared

    def network(self, lags: Lags, scale: Tensor) -> SAHPNetwork:
        memory = Memory(self.heads, self.history)
        return SAHPNetwork(lags, memory, scale, self.head_width)
