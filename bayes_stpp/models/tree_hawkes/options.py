"""The options of Tree-Hawkes, and the form that they ask for."""

from typing import Any, Literal

import numpy as np
import pydantic
from pydantic import Field

from bayes_stpp.core.priors import Prior
from bayes_stpp.errors import InputError, listing
from bayes_stpp.models.poisson.composed import OnBackground
from bayes_stpp.models.poisson.model import Poisson

_PRINTED = ("memory", "horizons", "integration", "integral_weight")
_SOFT_PARAMETERS = (
    "border_angle",
    "border_offset",
    "border_width",
    "leaf_height",
    "tree_weight",
    "branching_limit",
    "fertility",
    "destination",
)


class TreeOptions(OnBackground):
    """The options that :class:`TreeHawkes` describes."""

    depth: int = Field(3, ge=0, le=10, description="The tree has at most 2 to this power leaves.")
    leaves: Literal["hawkes", "poisson", "self-correcting"] = Field(
        "hawkes", description="The process in each leaf: hawkes, poisson or self-correcting."
    )
    link: Literal["linear", "softplus"] = Field(
        "linear", description="linear, or softplus as in the paper, which lets leaves inhibit."
    )
    grid: int | None = Field(
        None,
        ge=8,
        le=1000,
        description="Cells across the region in integrals: 75, or 24 if softplus.",
    )
    memory: str | float | None = Field(
        None, description="With softplus: forget events older than this, such as 30d."
    )
    horizons: tuple[str | float, ...] = Field(
        (),
        description="With softplus: train to forecast this far ahead. Several train in parallel.",
    )
    integration: Literal["exact", "riemann", "monte-carlo"] = Field(
        "exact",
        description="With softplus, the integral in training: exact, riemann or monte-carlo.",
    )
    integration_times: int = Field(
        1000, ge=2, description="The times in a Riemann or Monte Carlo sum."
    )
    integral_weight: float = Field(
        1.0, gt=0, description="With softplus: the weight of the integral in training."
    )
    form: Literal["auto", "districts", "soft"] = Field(
        "auto",
        description="districts adds to the plain model; soft learns borders by gradient, as in the "
        "paper. By default the first, unless the background is uniform or an option or a prior "
        "belongs to the second.",
    )
    borders: tuple[tuple[float, float], ...] = Field(
        (), description="For districts: each node's angle and offset, in place of a search."
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _usual_background(cls, options: dict[str, Any]) -> dict[str, Any]:
        if options.get("link") == "softplus" or options.get("leaves") == "self-correcting":
            return {"background": "uniform"} | options
        return options

    @pydantic.model_validator(mode="after")
    def _check_form(self) -> "TreeOptions":
        fields = type(self).model_fields
        printed = [name for name in _PRINTED if getattr(self, name) != fields[name].default]
        if self.link == "linear" and printed:
            raise InputError(f"{listing(printed)} applies only to the printed form: link=softplus.")
        if self.link == "softplus" and self.leaves == "self-correcting":
            raise InputError("Self-correcting leaves are positive already. Use link=linear.")
        if not self.is_additive and self.background != "uniform":
            raise InputError(
                "With a softplus or self-correcting leaves the tree is the only pattern in space. "
                "Use background=uniform."
            )
        if self.level and self.is_trained:
            raise InputError(
                "The level factor needs the exact likelihood, with no horizons and no weight on "
                "the integral. Use level=false."
            )
        if (reason := self._needs_soft()) and (self.form == "districts" or self.borders):
            remedy = "Leave out borders." if self.borders else "Use form=soft."
            raise InputError(f"{reason} applies only to the soft form. {remedy}")
        if self.borders and self.form == "soft":
            raise InputError(
                "The soft form has no option borders. Fix priors.border_angle and "
                "priors.border_offset, or use form=districts."
            )
        return self

    def _needs_soft(self) -> str | None:
        """Name an option or a prior that only the soft form has."""
        priors = [name for name in _SOFT_PARAMETERS if name in self.priors]
        if _has_axes(self.priors.get("time_scale", 0)):
            priors.append("each leaf's time_scale")
        reasons = {
            "link=softplus": self.link == "softplus",
            "leaves=self-correcting": self.leaves == "self-correcting",
            "grid": self.grid is not None,
            "Another model as the background": not isinstance(self.background_model, Poisson),
            f"A prior on {listing(priors)}": bool(priors),
        }
        return next((reason for reason, applies in reasons.items() if applies), None)

    @property
    def is_soft(self) -> bool:
        """Whether the form in force is the soft tree."""
        if self.form != "auto" or self.borders:
            return self.form == "soft"
        return self.background == "uniform" or self._needs_soft() is not None

    @property
    def is_additive(self) -> bool:
        """Whether the intensity is a background plus the effects of single events."""
        return self.link == "linear" and self.leaves != "self-correcting"

    @property
    def is_trained(self) -> bool:
        """Whether the paper's objective stands in for the likelihood."""
        return bool(self.horizons) or self.integration != "exact" or self.integral_weight != 1


def _has_axes(prior: Any) -> bool:
    return bool(prior.build().batch_shape if isinstance(prior, Prior) else np.shape(prior))
