"""The shape and the valid values of each parameter of a process.

Without the shapes, a batch of rates could not be told from one rate for each mark.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from bayes_stpp.errors import InputError

_KEY = "signature"


@dataclass(frozen=True)
class Argument(constraints.Constraint):
    """A constraint on one parameter: finite values of a ``shape``, in ``(low, high]``.

    Attributes
    ----------
    closed
        Whether ``low`` itself is allowed.
    simplex
        Whether the last axis must sum to one.
    absent
        The value that it takes if it is left out, if there is one.
    """

    shape: tuple[int, ...]
    low: float = -math.inf
    high: float = math.inf
    closed: bool = False
    simplex: bool = False
    absent: float | None = None

    @property
    def event_dim(self) -> int:  # type: ignore[override]
        """The number of axes in one value."""
        return len(self.shape)

    def check(self, value: Tensor) -> Tensor:
        """Tell which of the values ``[..., *shape]`` are valid."""
        above = value >= self.low if self.closed or self.simplex else value > self.low
        valid = above & (value <= self.high) & value.isfinite()
        if self.simplex:
            valid = valid & constraints.simplex.check(value)[..., None]
        return valid.flatten(-self.event_dim).all(-1) if self.shape else valid

    def room(self, value: Tensor) -> Tensor:
        """Return a length for each entry over which a likelihood should change smoothly."""
        to_edge = torch.minimum(value - self.low, self.high - value)
        return torch.minimum(to_edge, value.abs().clamp(min=1))

    def shaped(self, name: str, value: Tensor) -> Tensor:
        """Broadcast a value to ``[..., *shape]``."""
        pairs = zip(reversed(value.shape), reversed(self.shape), strict=False)
        if any(given not in (1, own) for given, own in pairs):
            raise InputError(
                f"One value of {name} has the shape {list(self.shape)}, and any batch axes come "
                f"before that, but it was given the shape {list(value.shape)}."
            )
        return value.expand(self.batch_shape(value) + self.shape)

    def batch_shape(self, value: Tensor) -> torch.Size:
        """Return the axes of a value that come before its own."""
        return value.shape[: max(value.dim() - self.event_dim, 0)]

    def refusal(self, name: str) -> InputError:
        """Build the error for a value that fails :meth:`check`."""
        rule = "finite"
        if self.simplex:
            rule = "weights that sum to 1"
        elif self.low > -math.inf or self.high < math.inf:
            opening = "[" if self.closed else "("
            closing = "]" if self.high < math.inf else ")"
            rule = f"in {opening}{self.low:g}, {self.high:g}{closing}"
        return InputError(f"The parameter {name} has an invalid value: it must be {rule}.")


Signature = Mapping[str, Argument]


def declare(process: Any, signature: Signature) -> None:
    """Record a signature on a process of any class, frozen or not."""
    vars(process)[_KEY] = signature


def signature_of(process: Any) -> Signature:
    """Return what was declared. A process that no program built has an empty signature."""
    return getattr(process, _KEY, {})


def over_batch(
    function: Callable[[dict[str, Tensor]], Tensor],
    values: Mapping[str, Tensor],
    signature: Signature,
) -> Tensor:
    """Call a scalar function of single values on each member of their broadcast batch."""
    shape = batch_shape(values, signature)
    if not shape:
        return function(dict(values))
    if not shape.numel():
        return torch.zeros(shape, dtype=torch.float64)
    members: list[dict[str, Tensor]] = [{} for _ in range(shape.numel())]
    for name, value in values.items():
        argument = signature[name]
        rows = [value] * len(members)
        if argument.batch_shape(value):
            rows = list(value.expand(shape + argument.shape).flatten(0, len(shape) - 1))
        for member, row in zip(members, rows, strict=True):
            member[name] = row
    return torch.stack([function(member) for member in members]).reshape(shape)


def batch_shape(values: Mapping[str, Tensor], signature: Signature) -> torch.Size:
    """Broadcast the batch axes of some values."""
    shapes = {name: signature[name].batch_shape(value) for name, value in values.items()}
    batched = {name: list(shape) for name, shape in shapes.items() if shape}
    if not batched:
        return torch.Size()
    try:
        return torch.broadcast_shapes(*batched.values())
    except RuntimeError:
        raise InputError(f"These batch shapes do not broadcast: {batched}.") from None
