"""The hooks that :class:`Fitting` stands for. Callers and subclasses may still use them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import pydantic

from bayes_stpp.core.fitting import Fitting

if TYPE_CHECKING:
    from bayes_stpp.core.program import Program

#: Each released class attribute, and the field of the record that it stands for.
_FIELDS = {"default_method": "default", "methods": "methods", "fit_defaults": "options"}


class ReleasedHooks(pydantic.BaseModel):
    """Keeps the older hooks and the record in step, whichever of them a subclass sets."""

    fitting: ClassVar[Fitting] = Fitting()
    default_method: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    fit_defaults: ClassVar[Mapping[str, Any]]
    #: The library itself asks the data: ``Events.bins`` or ``Domain.bins``.
    binned: ClassVar[bool] = False

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        stated = {field: vars(cls)[name] for name, field in _FIELDS.items() if name in vars(cls)}
        cls.fitting = replace(cls.fitting, **stated)
        for name, field in _FIELDS.items():
            setattr(cls, name, getattr(cls.fitting, field))

    def fitting_for(self, program: "Program | None") -> Fitting:
        """Adapt ``fitting`` to the model's options, and to the data once they are bound."""
        return self.fitting

    def inference(self) -> tuple[str, tuple[str, ...], Mapping[str, Any]]:
        """Return the default method, all methods and the fit defaults."""
        fitting = self.fitting_for(None)
        return fitting.default, fitting.methods, fitting.options

    def method_for(self, program: "Program") -> str:
        """Return the default method for these data."""
        default = self.fitting_for(program).default
        return self.inference()[0] if default == self.fitting_for(None).default else default

    def linear_parameters(self, program: "Program") -> tuple[str, ...]:
        """Name the parameters that a Poisson rate is linear in. Only SIHP's ADMM asks."""
        return ()


def fitting_of(model: ReleasedHooks, program: "Program | None" = None) -> Fitting:
    """Return how a model is fitted, heeding any older hook that its class overrides."""
    default, methods, options = model.inference()
    if program is not None:
        default = model.method_for(program)
        if options == model.fitting_for(None).options:
            options = model.fitting_for(program).options
    return replace(model.fitting_for(program), default=default, methods=methods, options=options)
