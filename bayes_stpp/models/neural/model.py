"""What the models built on a sequential network share: options, and priors on weights."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.model import Model
from bayes_stpp.core.parameter import REAL, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.models.neural.memory import Memory

Count = Annotated[int, Field(ge=1)]


class Sequential(Model):
    """A model whose intensity is a network of the history."""

    stepwise: ClassVar[bool] = True
    #: NUTS would need fixed quadrature nodes, at which a network can learn to dip.
    fitting: ClassVar[Fitting] = Fitting(
        "map",
        ("map", "svi", "laplace"),
        {
            "optimizer": "adam",
            "batch_size": 1000,
            "adam_steps": 1500,
            "learning_rate": 0.02,
        },
        dequantise=True,
    )

    quadrature: int = Field(
        4,
        ge=1,
        le=64,
        description="Nodes for each e-fold of the lag, in the integral when scoring.",
    )
    weight_sd: float = Field(
        1.5, gt=0, description="A weight's prior standard deviation, times √(its layer's inputs)."
    )


class Attending(Sequential):
    """A model with heads that score remembered events."""

    fitting: ClassVar[Fitting] = replace(Sequential.fitting, default="laplace")

    heads: int = Field(3, ge=1, description="The number of attention heads.")
    history: Count | Literal["all"] = Field(
        16, description='The latest events attended to. "all" has a quadratic cost.'
    )
    retain: Count | None = Field(
        None, description="Online attention: each head keeps this many events, by mean weight."
    )
    score_width: int = Field(6, ge=1, description="Units in each layer of a head's score network.")
    score_layers: int = Field(2, ge=2, description="Layers of weights in a head's score network.")

    @property
    def memory(self) -> Memory:
        """The events that each head holds."""
        if self.retain is not None:
            return Memory(self.heads, self.retain, online=True)
        return Memory(self.heads, None if self.history == "all" else self.history)

    @property
    def cost(self) -> int:
        """The numbers in one layer of the score networks, for one slot and time."""
        return self.heads * self.score_width

    def score_weights(self, weights: "Weights") -> None:
        """Declare the score networks but for the weights of their first layer."""
        own, width = ("head", "score_unit"), self.score_width
        weights.add("score_bias", own, 1, "score network's first bias")
        if self.score_layers > 2:
            deep = ("score_layer", "head", "score_source", "score_unit")
            weights.add("score_hidden", deep, width, "score network's inner layers")
            weights.add("score_hidden_bias", ("score_layer", *own), width, "their biases")
        weights.add("score_output", own, width, "score network's last layer")
        weights.bias("score_output_bias", ("head",), "score network's last bias")

    def score_axes(self) -> dict[str, int]:
        """Return the lengths of the score networks' axes."""
        width = dict.fromkeys(("score_unit", "score_source"), self.score_width)
        return width | {"head": self.heads, "score_layer": self.score_layers - 2}


def are_aligned(data: Observation) -> bool:
    """Tell whether sequences run side by side, so that a position in one says something of others.

    In one long record, or on a shared calendar, a position never comes again.
    """
    domain = data.domain
    return len(data.window) > 1 and (domain.own_windows or not domain.clock.dated)


class Weights:
    """Collects a network's parameters, each with a normal prior, in ``declared``.

    ``axes`` gives each axis's length or labels. The axis ``mark`` comes from the domain.
    """

    def __init__(self, sd: float, domain: Domain, **axes: int | Sequence[Any]) -> None:
        self._sd, self._axes = sd, {"mark": domain.marks or ("all",), **axes}
        self.declared: dict[str, Parameter] = {}

    def dims(self, *axes: str) -> dict[str, Sequence[Any]]:
        """Return the labels along some axes."""
        found = {axis: self._axes[axis] for axis in axes}
        return {axis: range(own) if isinstance(own, int) else own for axis, own in found.items()}

    def add(
        self, name: str, axes: tuple[str, ...], inputs: int, meaning: str, start: float = 0.7
    ) -> None:
        """Declare weights that start at random, with ``start`` / √``inputs`` as their spread."""
        # The seed is the name, so that a weight starts the same whatever else is declared.
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        shape = [len(labels) for labels in self.dims(*axes).values()]
        first = rng.normal(0, start / math.sqrt(inputs), shape)
        self.bias(name, axes, meaning, sd=self._sd / math.sqrt(inputs), start=first)

    def bias(
        self,
        name: str,
        axes: tuple[str, ...],
        meaning: str,
        mean: Any = 0.0,
        sd: Any = 1.0,
        start: Any = None,
    ) -> None:
        """Declare parameters that start at their prior's mean, unless ``start`` is given."""
        first, prior = mean if start is None else start, Prior("Normal", mean, sd)
        self.declared[name] = Parameter(
            prior,
            first,
            meaning,
            dims=self.dims(*axes),
            support=REAL,
            headline=False,
            is_weight=True,
        )
