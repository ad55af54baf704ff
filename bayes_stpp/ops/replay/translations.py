"""Torch's operations as functions of NumPy arrays.

The common ones are translated. Any other, and any on large tensors, is left to torch.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from bayes_stpp.ops.arrays import Ints

#: Past so many numbers torch's overhead is slight, and its own kernels are often the faster. In
#: plain arithmetic NumPy keeps up for longer.
_LARGE, _LARGE_FOR_ARITHMETIC = 10_000, 200_000
#: These keep the numbers, and their order.
RESHAPES = frozenset(
    ("alias", "clone", "detach", "squeeze", "squeeze_", "unsqueeze", "view", "_unsafe_view")
)
#: These pick numbers from their first argument, and fill any other place with zero.
_MOVES = frozenset((
    "diagonal", "expand", "flip", "gather", "index", "index_select", "repeat", "roll",
    "select_backward", "slice_backward", "take", "tril",
))  # fmt: skip
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv,
    "neg": operator.neg, "abs": operator.abs, "rsub": lambda a, b: b - a, "sqrt": np.sqrt,
    "reciprocal": partial(operator.truediv, 1.0), "mv": np.dot, "mm": np.dot, "dot": np.dot,
    "bmm": np.matmul, "eq": operator.eq, "ne": operator.ne, "lt": operator.lt, "le": operator.le,
    "gt": operator.gt, "ge": operator.ge, "isnan": np.isnan, "logical_and": np.logical_and,
    "logical_and_": np.logical_and, "logical_or_": np.logical_or, "maximum": np.maximum,
    "minimum": np.minimum, "where": np.where,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "pow": operator.pow, "exp": np.exp, "log": np.log, "expm1": np.expm1, "log1p": np.log1p,
    "logaddexp": np.logaddexp, "sigmoid": special.expit, "lgamma": special.gammaln,
    "digamma": special.digamma,
}  # fmt: skip


class Call(NamedTuple):
    """A function of arrays, and the tensors or other values that it is to be called on."""

    function: Callable[..., Any]
    operands: Sequence[Any]


def in_numpy(op: Any, args: Sequence[Any], result: Tensor) -> Call | None:
    """Translate a call that has no keywords. Any tensor that is no operand is taken as fixed."""
    name = op.overloadpacket.__name__
    if name in RESHAPES:
        return Call(operator.methodcaller("reshape", tuple(result.shape)), args[:1])
    if name in _VIEWS:
        return Call(_VIEWS[name](*args), args[:1])
    size = max(value.numel() for value in (result, *args) if isinstance(value, Tensor))
    if name in _ARITHMETIC and size <= _LARGE_FOR_ARITHMETIC:
        return Call(_ARITHMETIC[name], args)
    if size > _LARGE:
        return None
    if name in _MOVES or (name == "constant_pad_nd" and not any(args[2:])):
        return Call(_move(op(_numbered(args[0]) + 1, *args[1:]).numpy() - 1), args[:1])
    if name in _FUNCTIONS:
        return Call(_FUNCTIONS[name], args)
    return _OTHERS[name](*args) if name in _OTHERS else None


def parts_in_numpy(op: Any, args: Sequence[Any], parts: Sequence[Tensor]) -> list[Call] | None:
    """Translate a call that cuts a tensor up into one call for each part."""
    name, whole = op.overloadpacket.__name__, args[0]
    if name == "unbind":
        axis = args[1] if len(args) > 1 else 0
        return [Call(_along(whole, axis, index), [whole]) for index in range(len(parts))]
    if name in ("split", "split_with_sizes"):
        axis = args[2] if len(args) > 2 else 0
        edges = accumulate((part.shape[axis] for part in parts), initial=0)
        return [Call(_slice(whole, axis, *span), [whole]) for span in pairwise(edges)]
    return None


def in_torch(op: Any, args: Sequence[Any], kwargs: dict[str, Any], varying: list[Tensor]) -> Call:
    """Leave a call to torch. What it would change in place is copied first."""
    leaves, layout = tree_flatten((list(args), kwargs))
    places = [place for place, leaf in enumerate(leaves) if any(leaf is v for v in varying)]
    is_flat = not kwargs and not any(isinstance(value, list | tuple) for value in args)
    mutates = op._schema.is_mutable
    operands = [leaves[place] for place in places]
    for place in places:
        leaves[place] = None
    if mutates and leaves[0] is not None:
        leaves[0] = leaves[0].detach().clone()

    def call(*arrays: Any) -> Any:
        given = leaves.copy()
        for place, array in zip(places, arrays, strict=True):
            given[place] = torch.from_numpy(np.asarray(array))
        if mutates:
            given[0] = given[0].clone()
        positional, keywords = (given, kwargs) if is_flat else tree_unflatten(given, layout)
        result = op(*positional, **keywords)
        if isinstance(result, Tensor):
            return result.numpy(force=True)
        return [None if part is None else part.numpy(force=True) for part in result]

    return Call(call, operands)


def _numbered(like: Tensor) -> Tensor:
    return torch.arange(like.numel()).reshape(like.shape)


def _move(source: Ints) -> Callable[[Any], Any]:
    """Return a function that takes the numbers at these flat positions; -1 gives zero."""
    if (source >= 0).all():
        return operator.methodcaller("take", np.array(source))
    target = np.flatnonzero(source >= 0)
    taken = source.take(target)

    def padded(values: Any) -> np.ndarray:
        result = np.zeros(source.shape)
        result.put(target, values.take(taken))
        return result

    return padded


def _sum(values: Tensor, axes: Sequence[int] | None = None, keepdims: bool = False) -> Call:
    axis = tuple(axes) if axes and values.dim() else None
    return Call(partial(np.add.reduce, axis=axis, keepdims=keepdims), [values])


def _mean(values: Tensor, *axes: Any) -> Call:
    total = _sum(values, *axes).function
    count = values.numel() / max(values.sum(*axes).numel(), 1)
    return Call(lambda array: total(array) / count, [values])


def _along(values: Tensor, axis: int, index: int | slice) -> Callable[[Any], Any]:
    return operator.itemgetter((*[slice(None)] * (axis % values.dim()), index))


def _slice(
    values: Tensor, axis: int = 0, start: int | None = None, end: int | None = None, step: int = 1
) -> Callable[[Any], Any]:
    return _along(values, axis, slice(start, end, step))


def _clamp(values: Tensor, low: Any = None, high: Any = None) -> Call:
    if low is None or high is None:
        return Call(np.minimum, [values, high]) if low is None else Call(np.maximum, [values, low])
    return Call(lambda x, a, b: np.minimum(np.maximum(x, a), b), [values, low, high])


def _stack(parts: Sequence[Tensor], axis: int = 0) -> Call:
    order = list(range(1, parts[0].dim() + 1))
    order.insert(axis % (len(order) + 1), 0)
    return Call(lambda *arrays: np.array(arrays).transpose(order), parts)


def _scatter_add(base: Tensor, target: Tensor, added: Tensor) -> Call | None:
    """Add each number at its flat position in ``target``."""
    if target.shape != added.shape:
        return None
    shape, flat = tuple(base.shape), target.numpy().ravel()
    size = math.prod(shape)

    def scattered(start: Any, values: Any) -> np.ndarray:
        return start + np.bincount(flat, values.ravel(), size).reshape(shape)

    return Call(scattered, [base, added])


def _index_add(base: Tensor, axis: int, index: Tensor, added: Tensor) -> Call | None:
    return _scatter_add(base, _numbered(base).index_select(axis, index), added)


def _index_put(base: Tensor, index: Any, added: Tensor, accumulate: bool = False) -> Call | None:
    if not accumulate:
        return None
    return _scatter_add(base, torch.ops.aten.index(_numbered(base), index), added)


def _put(base: Tensor, index: Tensor, added: Tensor, accumulate: bool = False) -> Call | None:
    return _scatter_add(base, _numbered(base).take(index), added) if accumulate else None


_VIEWS: dict[str, Callable[..., Callable[[Any], Any]]] = {
    "select": _along,
    "slice": _slice,
    "t": lambda values: operator.attrgetter("T"),
    "transpose": lambda values, first, second: operator.methodcaller("swapaxes", first, second),
    "permute": lambda values, order: operator.methodcaller("transpose", order),
}
_OTHERS: dict[str, Callable[..., Call | None]] = {
    "sum": _sum,
    "mean": _mean,
    "put": _put,
    "clamp": _clamp,
    "stack": _stack,
    "cat": lambda parts, axis=0: Call(lambda *arrays: np.concatenate(arrays, axis), parts),
    "cumsum": lambda values, axis: Call(operator.methodcaller("cumsum", axis), [values]),
    "index_add": _index_add,
    "index_put": _index_put,
}
