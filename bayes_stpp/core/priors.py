"""Priors as plain values that print, save, and read from text such as ``"Beta(2, 5)"``."""

import ast
import inspect
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from bayes_stpp.distributions.correlated import CorrelatedLogNormal
from bayes_stpp.distributions.subsimplex import SubSimplex
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.ops.arrays import tensor

_NAMES = (
    "Beta", "Cauchy", "Chi2", "Dirichlet", "Exponential", "Gamma", "Gumbel", "HalfCauchy",
    "HalfNormal", "InverseGamma", "Kumaraswamy", "Laplace", "LogNormal", "Logistic", "Normal",
    "Pareto", "StudentT", "Uniform", "Weibull",
)  # fmt: skip
FAMILIES: dict[str, Any] = {name: getattr(dist, name) for name in _NAMES}
FAMILIES |= {"SubSimplex": SubSimplex, "CorrelatedLogNormal": CorrelatedLogNormal}


def _signature(family: str) -> inspect.Signature:
    parameters = inspect.signature(FAMILIES[family].__init__).parameters.values()
    return inspect.Signature([p for p in parameters if p.name not in ("self", "validate_args")])


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A family of Pyro distributions and its arguments, which are numbers or nested lists.

    Parameters
    ----------
    family
        The distribution's name in Pyro, such as ``"Beta"``, ``"Gamma"`` or ``"LogNormal"``.
    *arguments, **named
        Its arguments, as Pyro takes them.

    Examples
    --------
    >>> stpp.Prior("Gamma", 2, rate=4)
    Gamma(2, 4)
    """

    family: str
    arguments: tuple[Any, ...]

    def __init__(self, family: str, *arguments: Any, **named: Any) -> None:
        if family not in FAMILIES:
            raise unknown("prior family", family, FAMILIES)
        try:
            bound = _signature(family).bind(*arguments, **named)
            values = tuple(tensor(value).tolist() for value in bound.arguments.values())
        except (TypeError, ValueError):
            names = ", ".join(_signature(family).parameters)
            raise InputError(f"The prior {family} takes the numbers ({names}).") from None
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "arguments", values)

    def build(self) -> Distribution:
        """Return the distribution in float64."""
        values = [tensor(value) for value in self.arguments]
        try:
            if not all(value.isfinite().all() for value in values):
                raise ValueError
            FAMILIES[self.family](*values, validate_args=True)
        except (ValueError, RuntimeError):
            raise InputError(
                f"{self} is not a valid distribution: check the range and the shape of its "
                f"arguments ({', '.join(_signature(self.family).parameters)})."
            ) from None
        return FAMILIES[self.family](*values, validate_args=False)

    def text(self) -> str:
        """Write the prior so that :func:`parse_prior` reads it back exactly."""
        return f"{self.family}({', '.join(map(repr, self.arguments))})"

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(brief(value) for value in self.arguments)})"


def brief(value: Any) -> str:
    """Write a number, or the range of an array."""
    low, high = np.min(value), np.max(value)
    return f"{low:.3g}" if low == high else f"{low:.3g}…{high:.3g}"


def parse_prior(value: Any) -> Any:
    """Read a user's prior: a :class:`Prior`, or a number or nested list that fixes the value."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, str):
        return _from_text(value)
    if isinstance(value, Distribution):
        while isinstance(value, torch.distributions.Independent):
            value = value.base_dist
        family = type(value).__name__
        names = _signature(family).parameters if family in FAMILIES else ()
        return Prior(family, *(getattr(value, name).detach() for name in names))
    if isinstance(value, numbers.Real | list | tuple | np.ndarray | torch.Tensor):
        try:
            if not isinstance(value, bool):
                return tensor(value).tolist()
        except (TypeError, ValueError):
            pass
    raise _unreadable(value)


def _from_text(text: str) -> Any:
    try:
        node = ast.parse(text.strip(), mode="eval").body
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return tensor(ast.literal_eval(node)).tolist()
        arguments = [ast.literal_eval(argument) for argument in node.args]
        named = {str(word.arg): ast.literal_eval(word.value) for word in node.keywords}
    except (SyntaxError, TypeError, ValueError):
        raise _unreadable(text) from None
    return Prior(node.func.id, *arguments, **named)


def _unreadable(value: Any) -> InputError:
    return InputError(
        f"Cannot read {value!r} as a prior. Give a distribution such as Beta(2, 5), or a number "
        "to fix the value."
    )
