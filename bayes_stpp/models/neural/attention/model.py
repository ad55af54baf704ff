"""The attention point process: in time, with marks, and in continuous space."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, NotRequired, TypedDict, TypeVar

import numpy as np
from pydantic import Field

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.level import with_cells
from bayes_stpp.core.parameter import Parameter, log_normal
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.limits import check_marks
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.modulated.squares import Squares
from bayes_stpp.intensities.modulated.uncertain import UncertainBackground
from bayes_stpp.models.neural.attention.compiled import FusableAttention
from bayes_stpp.models.neural.attention.counting import POSITION_STEPS, CountingAttention, Position
from bayes_stpp.models.neural.attention.nearby import WIDTHS, Nearby, windows_up_to
from bayes_stpp.models.neural.attention.printed import PrintedAttention
from bayes_stpp.models.neural.intensity import NetworkIntensity
from bayes_stpp.models.neural.model import Attending, Weights, are_aligned
from bayes_stpp.models.neural.network import Lags, Network
from bayes_stpp.models.poisson.model import Poisson, Seasonal, SeparableDesign
from bayes_stpp.models.poisson.surface_error import error_parameters, surface_error
from bayes_stpp.ops.arrays import tensor

_Printed = TypeVar("_Printed", bound=PrintedAttention)
#: A log weight that switches a kernel off.
_SILENT = -50.0
#: The surface's sampling error is constant on each of about this many squares.
_ERROR_SQUARES = 2500
#: By default Adam takes the first number of steps, and the second for each minibatch in the data,
#: up to the third.
_MIN_STEPS, _PASSES, _MAX_STEPS = 400, 40, 6000


class NetworkDesign(TypedDict):
    """The scales of the lags and of the position in a sequence."""

    lags: Lags
    position: Position


class AttentionDesign(NetworkDesign):
    """What the model works out from its training events."""

    background: SeparableDesign
    positioned: bool
    windows: NotRequired[tuple[int, ...]]
    squares: NotRequired[Squares]


class Attention(Attending, Seasonal):
    r"""Heads of attention weigh past events by a learned score, and a network gives the rate.

    .. math::

        \lambda(t, s, k) = \mu(t, s, k) + r_k(a_1(t), \ldots, a_H(t)) \, p(s \mid t, k), \qquad
        a_h(t) = \frac{\sum_j \nu_{hj}(t) \, v_j}{1 + \sum_j \nu_{hj}(t)}

    Head :math:`h` gives each remembered event a score :math:`\nu_{hj}`, and averages their values
    :math:`v_j`. The network :math:`r` also reads the total scores and the latest event. :math:`\mu`
    is the background, and :math:`p` a mixture of Gaussians on the remembered events. Any level
    multiplies the whole. See :doc:`/docs/models/attention`.

    Parameters
    ----------
    form
        ``"counting"``, as above, or the papers' ``"printed"`` form.
    score
        A ``"network"`` of key embeddings, their ``"dot"`` product, or a network of the ``"lag"``.
    heads
        The number of heads.
    history
        How many of the latest events are attended to. ``"all"`` has a quadratic cost.
    nearby
        The latest events among which a place attends to its neighbours; 0 for none.
    retain
        Online attention: each head keeps this many events, by their mean weight.
    score_width, score_layers
        The size of each head's score network.
    width, value_width
        The units in the event embedding and the output layer; and the size of a value.
    position
        Whether the rate may depend on the time and count since a sequence began.
    quadrature
        The nodes for each e-fold of the lag, in the integral when scoring.
    weight_sd
        A weight's prior standard deviation, times the root of its layer's inputs.
    background, seasonality, drift
        As for :class:`Poisson`.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> marked = stpp.read_events("marked.csv")
    >>> program = stpp.Attention(heads=2, retain=10).bind(marked)
    """

    name: ClassVar[str] = "attention"
    former_defaults: ClassVar[Mapping[str, Any]] = {"nearby": 0, "drift": False}

    background: Literal["smooth", "uniform"] = Field(
        "smooth", description="The background's density in space: learned, or uniform."
    )
    form: Literal["counting", "printed"] = Field(
        "counting",
        description="counting has a null slot and a deeper output; printed is the papers'.",
    )
    score: Literal["network", "dot", "lag"] = Field(
        "network",
        description="A network of key embeddings, their dot product, or a network of lags.",
    )
    width: int = Field(32, ge=1, description="Units in the event embedding and the output layer.")
    value_width: int = Field(8, ge=1, description="The size of a value embedding.")
    position: bool | None = Field(
        None,
        description="Let the rate depend on the time and count since a sequence began. By default "
        "on for many sequences, unless they share one calendar.",
    )
    nearby: int = Field(
        4096, ge=0, description="The latest events among which a place attends to its neighbours."
    )
    drift: bool | None = Field(
        None,
        description="Give districts and marks their own levels and hours. By default as level is, "
        "but never in the printed form.",
    )

    @property
    def _base(self) -> Poisson:
        drift = False if self.drift is None and self.form == "printed" else self.drift
        return Poisson(
            background=self.background, seasonality=self.seasonality, drift=drift, level=self.level
        )

    def fitting_for(self, program: Program | None) -> Fitting:
        if self.form == "printed":
            return replace(self.fitting, default="map")
        if program is None:
            return self.fitting
        batches = math.ceil(len(program.data.scored) / self.fitting.options.get("batch_size", 1000))
        return self.fitting.with_options(adam_steps=min(_MIN_STEPS + _PASSES * batches, _MAX_STEPS))

    def design(self, data: Observation) -> AttentionDesign:
        has_windows = data.domain.region is not None and self.form != "printed"
        longest = int(np.bincount(data.table.sequence).max(initial=0))
        design: AttentionDesign = {
            "windows": windows_up_to(self.nearby * has_windows, longest),
            "background": self._base.design(data),
            "lags": Lags.of(data),
            "position": position_of(data),
            "positioned": are_aligned(data) if self.position is None else self.position,
        }
        region = data.domain.region
        if region is not None and self.form != "printed" and "record" in design["background"]:
            design["squares"] = Squares.of(data, region, math.sqrt(region.area / _ERROR_SQUARES))
        return design

    def level_factor(self, data: Observation) -> Level | None:
        level = super().level_factor(data)
        return level if self.form == "printed" else with_cells(level, data)

    def parameters(self, design: AttentionDesign, domain: Domain) -> dict[str, Parameter]:
        declared = self._base.parameters(design["background"], domain)
        # The network can only add, so in time alone the background must leave it room to dip.
        rate = declared["rate"].start * (0.5 if domain.region or domain.clock.dated else 0.05)
        declared["rate"] = replace(declared["rate"], prior=log_normal(rate, 1), start=rate)
        if self.form == "printed":
            return declared | printed_parameters(self, self.score, self.value_width, domain)
        if "squares" in design:
            declared |= error_parameters(design["background"])
        return declared | self._counting_parameters(design, domain)

    def _counting_parameters(self, design: AttentionDesign, domain: Domain) -> dict[str, Parameter]:
        width, rungs, heads = self.width, design["lags"].rungs, self.heads
        weights = Weights(
            self.weight_sd,
            domain,
            **self.score_axes(),
            embedding=width,
            hidden=width,
            value_unit=self.value_width,
            rung=rungs,
            axis=("x", "y"),
            progress=("time", "count"),
            step=POSITION_STEPS,
            source=domain.marks or ("all",),
            window=design.get("windows", ()),
            kernel=WIDTHS,
        )
        add, own = weights.add, ("head", "score_unit")
        add("mark_embedding", ("mark", "embedding"), 1, "embedding of a mark")
        add("gap_embedding", ("rung", "embedding"), rungs, "embedding of the gap before an event")
        add("value", ("embedding", "value_unit"), width, "value of an event")
        if self.score != "lag":
            add("key", ("embedding", *own), width, "key of a past event")
            add("query", ("embedding", *own), width, "key of the latest event")
        if self.score == "dot":
            weights.bias("score_output_bias", ("head",), "score's bias")
        else:
            add("score_lag", own, 1, "score network's weights on log lag", 0.4)
            self.score_weights(weights)
        decays = np.linspace(0.3, 1.5, heads) if heads > 1 else 1.0
        weights.bias("decay", ("head",), "power by which a score falls with lag", 1.0, start=decays)
        joined = heads * self.value_width
        add("hidden_heads", ("head", "value_unit", "hidden"), joined, "weights on the heads")
        add("hidden_mass", ("head", "hidden"), heads, "weights on the heads' total scores", 0.3)
        add("hidden_lag", ("rung", "hidden"), rungs, "weights on the time since the latest event")
        add("hidden_latest", ("embedding", "hidden"), width, "weights on the latest event")
        add("hidden_bias", ("hidden",), 1, "hidden layer's bias", 0.3)
        if design["positioned"]:
            add("position_steps", ("step", "hidden"), POSITION_STEPS, "weights on time so far", 0.3)
            add("position_linear", ("progress", "hidden"), 2, "trends in time and count", 0.2)
        add("output", ("hidden", "mark"), width, "output layer", 0.1)
        weights.bias("output_bias", ("mark",), "output layer's bias", -0.5)
        if domain.region is None:
            return weights.declared
        check_marks(domain.kinds, paired=True)
        add("place_embedding", ("axis", "embedding"), 2, "embedding of a place", 0.3)
        weights.bias("place_heads", ("head",), "log weight of a head's kernels", 1.0, 2.0)
        weights.bias("place_marks", ("source", "mark"), "log weight of a kernel, by pair of marks")
        if design.get("windows"):
            _declare_nearby(weights, width)
        floor, side = domain.resolution.space, math.sqrt(domain.area)
        scales = np.maximum(side / 30, 3 * floor) * np.geomspace(0.5, 2, heads)
        weights.declared["space_scale"] = Parameter(
            log_normal(scales, 1),
            scales,
            "standard deviation of a head's kernel",
            "km",
            weights.dims("head"),
            floor=floor,
            cap=max(side, 4 * scales.max()),
        )
        return weights.declared

    def intensity(self, design: AttentionDesign, domain: Domain) -> NetworkIntensity:
        lags, region = design["lags"], domain.region
        network: Network
        if self.form == "printed":
            network = printed_network(self, self.score, design, domain, PrintedAttention)
        else:
            scale = tensor(design["background"]["rates"])
            position = design["position"] if design["positioned"] else None
            nearby = None
            if region is not None and (windows := design.get("windows")):
                nearby = Nearby.of(region, windows, domain.resolution.space)
            is_fusable = self.retain is None and self.score != "dot" and self.score_layers == 2
            network = (FusableAttention if is_fusable else CountingAttention)(
                lags, self.memory, self.score, scale, region, position, self.cost, nearby
            )
        background = self._base.separable(design["background"], domain)
        error = None
        if "squares" in design:
            error = surface_error(design["background"], design["squares"])
        base = background if error is None else UncertainBackground(background, error, domain.kinds)
        return NetworkIntensity(network, base, self.quadrature)

    def notes(self, design: AttentionDesign, domain: Domain) -> list[str]:
        notes = self._base.notes(design["background"], domain)
        if design["positioned"] and self.form != "printed":
            notes.append("The rate may depend on the time and count since a sequence began.")
        return notes


def _declare_nearby(weights: Weights, width: int) -> None:
    axes = ("window", "kernel")
    weights.bias("nearby_heads", axes, "log weight of a window's kernels", -1.0, 2.0)
    weights.add("nearby_gate", ("hidden", *axes), width, "the hidden layer's say in that", 0.1)
    weights.bias("nearby_marks", ("mark",), "log weight there of another mark's events")
    for name, absent in (("nearby_heads", _SILENT), ("nearby_gate", 0.0), ("nearby_marks", 0.0)):
        weights.declared[name] = replace(weights.declared[name], absent=absent)


def position_of(data: Observation) -> Position:
    """Measure the training sequences' spans and lengths."""
    window, counts = data.window, np.bincount(data.table.sequence, minlength=len(data.window))
    origin = None if data.domain.own_windows else float(window.since.min())
    span = float((window.end - (window.since if origin is None else origin)).max())
    return Position(origin, span, max(float(counts.mean()), 1.0), float(counts.max()))


def printed_parameters(
    model: Attending, score: str, value_width: int, domain: Domain
) -> dict[str, Parameter]:
    """Declare the weights of the papers' form."""
    features = ("time", *(("x", "y") if domain.region else ()), *(domain.marks or ("constant",)))
    weights = Weights(
        model.weight_sd,
        domain,
        **model.score_axes(),
        feature=features,
        value_unit=value_width,
        score_feature=("lag", "correlation"),
    )
    add, own, inputs = weights.add, ("head", "score_unit"), 4 if domain.region else 2
    add("value", ("feature", "head", "value_unit"), inputs, "value embedding")
    add("output", ("head", "value_unit"), value_width, "weights on the heads", 0.3)
    weights.bias("output_bias", (), "bias inside the softplus")
    if score == "lag":
        add("score_input", ("score_feature", *own), 1, "score network's first layer")
        weights.declared["correlation_scale"] = Parameter(
            log_normal(1.0, 0.5), 1.0, "correlation at distance zero"
        )
        if domain.region is not None:
            floor = domain.resolution.space
            reach = max(math.sqrt(domain.area) / 10, 2 * floor)
            weights.declared["correlation_range"] = Parameter(
                log_normal(reach, 1), reach, "range of the correlation", "km", floor=floor
            )
    else:
        add("key", ("feature", *own), inputs, "key embedding")
    if score == "network":
        pair, width = ("head", "score_source", "score_unit"), 2 * model.score_width
        add("score_query", pair, width, "score network's weights on the present key")
        add("score_key", pair, width, "score network's weights on the past key")
    if score != "dot":
        model.score_weights(weights)
    return weights.declared


def printed_network(
    model: Attending, score: str, design: NetworkDesign, domain: Domain, kind: type[_Printed]
) -> _Printed:
    """Build the papers' form."""
    position = design["position"]
    return kind(
        design["lags"],
        model.memory,
        score,
        domain.rate / domain.kinds,
        domain.kinds,
        position.origin,
        position.span,
        domain.region,
        model.quadrature,
        model.cost,
    )
