"""The options of the deep mixture, which both of its forms read."""

from typing import Literal

import pydantic
from pydantic import Field

from bayes_stpp.errors import InputError
from bayes_stpp.models.poisson.model import Drifting


class MixtureOptions(Drifting):
    """See :class:`DeepMixture`."""

    background: Literal["auto", "smooth", "uniform"] = Field(
        "auto",
        description="What the mixture multiplies: smooth is the poisson model. By default that, "
        "unless the kernel or the fusion is another of the paper's.",
    )
    kernel: Literal["gaussian", "compact", "uniform"] = Field(
        "gaussian", description="The kernel; compact is a Gaussian cut off at the radius."
    )
    radius: float = Field(
        1.5, ge=0.9, le=8, description="Where the compact and uniform kernels end, in grid steps."
    )
    points: int | None = Field(
        None, ge=1, description="About how many places lie in the region. By default 10 √events."
    )
    spacing: float | None = Field(
        None, gt=0, description="The km between places, instead of points; 0.15 resolves a venue."
    )
    time_step: str | float | None = Field(
        None, description="The time between points. By default an hour if there is a daily cycle."
    )
    absolute_time: bool = Field(
        False, description="Give the network time itself, which it cannot extrapolate."
    )
    fusion: Literal["product", "joint"] = Field(
        "product", description="Multiply networks of time and of place, or run one on both."
    )
    patterns: int | None = Field(
        None, ge=1, description="The products of time and place that are summed: 6 to 12."
    )
    point_effects: bool = Field(True, description="Give each place a learned weight of its own.")
    units: int | None = Field(
        None, ge=1, description="The width of the fusion's hidden layers: 16 to 32."
    )
    layers: int = Field(1, ge=1, description="The number of the fusion's hidden layers.")
    activation: Literal["silu", "relu"] = Field("silu", description="The networks' activation.")
    image: bool | None = Field(None, description="Read the map. By default, if there is one.")
    patch_size: float | None = Field(
        None, gt=0, description="The side of a map patch in km. By default the spacing."
    )
    image_units: int = Field(16, ge=1, description="The width of the image network's last layers.")
    attention_units: int = Field(8, ge=1, description="The width of the image attention's layer.")
    text: bool | None = Field(None, description="Read notices. By default, if there are any.")
    notice_radius: float = Field(0.62, gt=0, description="How far a notice acts, in km.")
    words: int = Field(16, ge=1, description="How many words of each notice are read.")
    vocabulary: int = Field(200, ge=0, description="How many of the commonest words are known.")

    @pydantic.model_validator(mode="after")
    def _check_background(self) -> "MixtureOptions":
        if self.background == "smooth" and not self._is_factored:
            raise InputError(
                "Only kernel='gaussian' with fusion='product' can modulate a smooth background. "
                "Use those, or set background='uniform'."
            )
        if self.drift and not self.modulates:
            raise InputError("drift belongs to the smooth background. Set background='smooth'.")
        return self

    @property
    def _is_factored(self) -> bool:
        return self.kernel == "gaussian" and self.fusion == "product"

    @property
    def modulates(self) -> bool:
        """Whether the mixture multiplies the shared background, or else stands alone."""
        return self.background != "uniform" and self._is_factored
