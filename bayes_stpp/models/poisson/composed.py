"""Models that add something to a background, which may itself be any Poisson-type model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import pydantic
from pydantic import Field

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.model import Design, Model
from bayes_stpp.core.program import Program
from bayes_stpp.core.registry import build_model, model_class, model_names
from bayes_stpp.core.released import fitting_of
from bayes_stpp.data.domain import Domain
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.models.poisson.model import Drifting, Poisson


class OnBackground(Drifting):
    """A model whose design holds its background's under ``"background"``."""

    background: str | dict[str, Any] = Field(
        "smooth",
        description="smooth, uniform, or the name or spec of a model whose events do not interact.",
    )

    @pydantic.field_validator("background", mode="before")
    @classmethod
    def _as_spec(cls, value: Any) -> Any:
        if not isinstance(value, Model):
            return value
        unset = None if value.priors else {"priors"}
        return value.model_dump(exclude_defaults=True, exclude=unset) | {"model": value.name}

    @pydantic.model_validator(mode="after")
    def _check_background(self) -> "OnBackground":
        self.background_model  # noqa: B018  Built now so that a bad name fails early.
        return self

    @cached_property
    def background_model(self) -> Model:
        """The model that supplies the background's parameters and intensity."""
        if self.background in ("smooth", "uniform"):
            drift = self.level if self.drift is None else self.drift
            return Poisson(background=self.background, seasonality=self.seasonality, drift=drift)
        spec = {"model": self.background} if isinstance(self.background, str) else self.background
        usable = [name for name in model_names() if model_class(name).is_background]
        if spec.get("model") not in usable:
            raise unknown("background", spec.get("model"), ["smooth", "uniform", *usable])
        if own := {"priors", "level", "level_block", "min_scale"} & set(spec):
            raise InputError(f"Set {', '.join(sorted(own))} on the model, not on its background.")
        if self.seasonality != "auto":
            spec = {"seasonality": self.seasonality} | spec
        return build_model(spec)

    def fitting_for(self, program: Program | None) -> Fitting:
        inherited = fitting_of(self.background_model).options
        return replace(self.fitting, options={**inherited, **self.fitting.options})

    def reads(self) -> tuple[str, ...]:
        return self.background_model.reads()

    def notes(self, design: Design, domain: Domain) -> list[str]:
        return self.background_model.notes(design["background"], domain)
