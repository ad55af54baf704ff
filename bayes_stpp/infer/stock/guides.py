"""What a user may give as a guide, and how a fit names it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyro.infer import autoguide
from torch import Tensor

from bayes_stpp.errors import InputError, unknown

GuideLike = str | Callable[..., Any]

#: The autoguides that need nothing but a model with continuous parameters.
STOCK = (
    "AutoDelta",
    "AutoDiagonalNormal",
    "AutoGaussian",
    "AutoHierarchicalNormalMessenger",
    "AutoIAFNormal",
    "AutoLaplaceApproximation",
    "AutoLowRankMultivariateNormal",
    "AutoMultivariateNormal",
    "AutoNormal",
    "AutoNormalMessenger",
    "AutoRegressiveMessenger",
    "AutoStructured",
)


@dataclass(frozen=True)
class Guide:
    """A guide that takes no arguments, or a function that builds one from a model."""

    source: Callable[..., Any]

    @classmethod
    def of(cls, given: GuideLike) -> "Guide":
        """Read an autoguide's name or class, a function of the model, or a guide itself."""
        if isinstance(given, str):
            if given not in STOCK:
                raise unknown("guide", given, STOCK)
            return cls(getattr(autoguide, given))
        if not callable(given):
            raise InputError(
                f"A guide must be an autoguide, its name or a function, not {given!r}."
            )
        return cls(given)

    @property
    def name(self) -> str:
        """The name of a stock class, and for anything else its name after "custom"."""
        for name in STOCK:
            if self.source is getattr(autoguide, name):
                return name
        return f"custom {getattr(self._inner, '__name__', type(self._inner).__name__)}"

    @property
    def _inner(self) -> Any:
        return self.source.func if isinstance(self.source, partial) else self.source

    @property
    def _needs_model(self) -> bool:
        if isinstance(self._inner, type):
            return True
        try:
            inspect.signature(self.source).bind()
        except TypeError:
            return True
        return False

    @property
    def takes_start(self) -> bool:
        """Whether it accepts an ``init_loc_fn``, and the user has not chosen one."""
        if "init_loc_fn" in getattr(self.source, "keywords", {}):
            return False
        # A metaclass, such as AutoGaussian's, hides the signature of its class.
        builder = self._inner.__init__ if inspect.isclass(self._inner) else self._inner
        return self._needs_model and "init_loc_fn" in inspect.signature(builder).parameters

    def build(self, model: Callable[[], Any], start: dict[str, Tensor] | None) -> Any:
        """Return the guide for a model, centred on ``start`` if there is one."""
        if start is not None:
            return self.source(model, init_loc_fn=autoguide.init_to_value(values=start))
        return self.source(model) if self._needs_model else self.source
