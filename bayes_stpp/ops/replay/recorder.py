"""Records what torch does to some inputs, as a tape.

A tensor *varies* if it depends on the inputs. All others are constants of the tape. Where Python
reads a varying truth value or integer, the tape gets a guard. Any other way out of torch, but for
``on_arrays``, means that the computation cannot be replayed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from bayes_stpp.ops.replay.tape import Step, Tape, WrongBranchError
from bayes_stpp.ops.replay.translations import RESHAPES, Call, in_numpy, in_torch, parts_in_numpy

#: A recording holds every tensor. With more numbers than this, a replay would also gain little.
_MAX_NUMBERS = 8_000_000
#: Leaving out any of so few events would save no time.
_FEW_EVENTS = 256
#: These read only the shape of their first argument.
_SHAPE_ONLY = frozenset(
    ("empty_like", "full_like", "ones_like", "zeros_like", "new_full", "new_ones", "new_zeros")
)
#: These give Python a tensor's numbers, unseen by torch's dispatcher.
_EXITS = frozenset(("numpy", "tolist", "data_ptr", "__array__", "__dlpack__"))
_ACTIVE: ContextVar["_Recorder | None"] = ContextVar("recorder", default=None)
_Choice = TypeVar("_Choice")


class NotReplayableError(Exception):
    """The computation cannot be put on a tape."""


def record(function: Callable[..., Sequence[Tensor]], inputs: Sequence[np.ndarray]) -> Tape:
    """Run a function of tensors, and return its tape."""
    tensors = [torch.from_numpy(array.copy()) for array in inputs]
    recorder = _Recorder(tensors)
    token = _ACTIVE.set(recorder)
    try:
        with _ExitWatch(recorder), recorder:
            outputs = function(*tensors)
    finally:
        _ACTIVE.reset(token)
    return recorder.tape(outputs)


def on_arrays(function: Callable[..., Sequence[Any]], *inputs: Any) -> list[Any]:
    """Call a function with contiguous arrays for tensors, as one step of any recording.

    Its results become tensors of floats, except for functions and ``None``.
    """
    if (recorder := _ACTIVE.get()) is None:
        with np.errstate(all="ignore"):  # As in torch, absurd inputs give inf or NaN in silence.
            return [_as_tensor(part) for part in _as_floats(function, *map(_as_array, inputs))]
    with _paused():
        results = on_arrays(function, *inputs)
        recorder.add_outside(partial(_as_floats, function), inputs, results)
    return results


def decide(function: Callable[..., _Choice], *inputs: Tensor) -> _Choice:
    """Make a choice that seldom changes, such as a count of terms, from some tensors' arrays."""
    with _paused() as recorder, np.errstate(all="ignore"):
        choice = function(*map(_as_array, inputs))
        if recorder is not None:
            recorder.add_guard(function, inputs, choice)
    return choice


def rounded_up(count: int) -> int:
    """Round a count of events up to a power of two, so that as a choice it seldom changes."""
    return max(1 << max(count - 1, 0).bit_length(), _FEW_EVENTS)


@contextmanager
def _paused() -> Iterator["_Recorder | None"]:
    if (recorder := _ACTIVE.get()) is None:
        yield None
        return
    token = _ACTIVE.set(None)
    try:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            yield recorder
    finally:
        _ACTIVE.reset(token)


def _as_array(value: Any) -> Any:
    return value.numpy(force=True) if isinstance(value, Tensor) else value


def _as_tensor(value: Any) -> Any:
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


def _as_floats(function: Callable[..., Sequence[Any]], *inputs: Any) -> list[Any]:
    results = function(*[x if callable(x) else np.asarray(x, order="C") for x in inputs])
    return [x if x is None or callable(x) else np.asarray(x, np.float64) for x in results]


def _shapes(values: Sequence[Any]) -> list[Any]:
    return [getattr(value, "shape", None) for value in values]


def _require(function: Callable[..., Any], expected: Any, *arrays: Any) -> None:
    if function(*arrays) != expected:
        raise WrongBranchError


def _memory(value: Any) -> int:
    """Identify a tensor's memory, which its views share; 0 if it has none."""
    has_memory = isinstance(value, Tensor) and value.layout == torch.strided and value.numel()
    return value.untyped_storage().data_ptr() if has_memory else 0


class _Recorder(TorchDispatchMode):
    """Sees each operation below autograd, and so those of the backward pass too."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._values: list[Any] = [None] * len(inputs)
        self._steps: list[Step] = []
        #: By id, each varying object with its slot. Holding the object keeps its id unique.
        self._varying: dict[int, tuple[Any, int]] = {}
        self._memories: set[int] = set()
        self._numbers = 0
        self._refusal: str | None = None
        for slot, value in enumerate(inputs):
            self._bind(value, slot)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or else torch imports its compiler, which takes seconds.

    def tape(self, outputs: Sequence[Tensor]) -> Tape:
        slots = [self._slot(output) for output in outputs]
        if self._refusal is not None:
            raise NotReplayableError(self._refusal)
        return Tape(self._values, self._steps, slots)

    def refuse(self, reason: str) -> None:
        """Give up the recording. The computation itself goes on."""
        self._refusal = self._refusal or reason
        self._varying.clear()
        self._memories.clear()

    def varies(self, value: Any) -> bool:
        if id(value) not in self._varying and _memory(value) in self._memories:
            self.refuse("A tensor was changed through another view of it.")
        return id(value) in self._varying

    def add_guard(self, function: Callable[..., Any], inputs: Sequence[Any], expected: Any) -> None:
        if any(map(self.varies, inputs)):
            slots = tuple(map(self._slot, inputs))
            self._steps.append(Step(partial(_require, function, expected), slots, None))

    def add_outside(self, function: Any, inputs: Sequence[Any], results: Sequence[Any]) -> None:
        if any(map(self.varies, inputs)):
            self._unpack(self._add(Call(function, inputs)), results)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunction():
            if torch.Tag.nondeterministic_seeded in op.tags:
                self.refuse(f"{op} is random.")
            nested = kwargs or any(isinstance(value, list | tuple) for value in args)
            leaves = tree_leaves((args, kwargs)) if nested else args
            varying = [leaf for leaf in leaves if isinstance(leaf, Tensor) and self.varies(leaf)]
            if not varying or op.overloadpacket.__name__ in _SHAPE_ONLY:
                return op(*args, **kwargs)
            return self._follow(op, args, kwargs, varying)

    def _follow(self, op: Any, args: Any, kwargs: dict[str, Any], varying: list[Tensor]) -> Any:
        name = op.overloadpacket.__name__
        mutates = op._schema.is_mutable and name not in RESHAPES
        fallback = in_torch(op, args, kwargs, varying)
        result = op(*args, **kwargs)
        if name == "_local_scalar_dense" and not args[0].is_floating_point():
            self.add_guard(lambda array: array.item(), args, result)
        elif isinstance(result, Tensor) and (result is args[0] or not mutates):
            is_plain = name in RESHAPES or not (kwargs or (mutates and not self.varies(args[0])))
            call = in_numpy(op, args, result) if is_plain else None
            if call is None or not _serves(call, varying, result):
                call = fallback
            self._add_single(op, call, result, is_translated=call is not fallback)
        elif isinstance(result, list | tuple) and not mutates:
            if kwargs or (calls := parts_in_numpy(op, args, result)) is None:
                self._unpack(self._add(fallback), result)
            else:
                for part, cut in zip(result, calls, strict=True):
                    self._bind(part, self._add(cut))
        elif result is not None or mutates:  # What returns nothing only checks its arguments.
            self.refuse(f"Python read a number that varies, by {op}.")
        return result

    def _add_single(self, op: Any, call: Call, result: Tensor, is_translated: bool) -> None:
        first = call.operands[0]
        is_reshape = op.overloadpacket.__name__ in RESHAPES
        if is_reshape and first is not result and first.shape == result.shape:
            self._bind(result, self._slot(first))
            return
        slot = self._add(call)
        if torch.Tag.dynamic_output_shape in op.tags and not is_translated:
            self._steps.append(Step(partial(_require, np.shape, result.shape), (slot,), None))
        if op._schema.is_mutable and not is_reshape:  # Other views of it are now out of date.
            memory = _memory(result)
            self._varying = {k: v for k, v in self._varying.items() if _memory(v[0]) != memory}
        self._bind(result, slot)

    def _unpack(self, slot: int, results: Sequence[Any]) -> None:
        self._steps.append(Step(partial(_require, _shapes, _shapes(results)), (slot,), None))
        for index, result in enumerate(results):
            if result is not None:
                self._bind(result, self._add_step(itemgetter(index), (slot,)))

    def _add(self, call: Call) -> int:
        return self._add_step(call.function, tuple(map(self._slot, call.operands)))

    def _add_step(self, function: Callable[..., Any], inputs: tuple[int, ...]) -> int:
        self._values.append(None)
        self._steps.append(Step(function, inputs, len(self._values) - 1))
        return len(self._values) - 1

    def _slot(self, value: Any) -> int:
        if self.varies(value):
            return self._varying[id(value)][1]
        constant = _as_array(value)
        # Arithmetic on NumPy's scalars is ten times as fast as on arrays of no dimension.
        self._values.append(constant[()] if isinstance(constant, np.ndarray) else constant)
        return len(self._values) - 1

    def _bind(self, value: Any, slot: int) -> None:
        if self._refusal is not None:
            return
        self._varying[id(value)] = value, slot
        if (memory := _memory(value)) and memory not in self._memories:
            self._memories.add(memory)
            self._numbers += value.numel()
        if self._numbers > _MAX_NUMBERS:
            self.refuse("The tensors are large.")


def _serves(call: Call, varying: list[Tensor], result: Tensor) -> bool:
    """Tell whether a translation reads all that varies, and gives the right shape and type."""
    operands = {id(operand) for operand in call.operands}
    if not all(id(value) in operands for value in varying):
        return False
    try:
        with np.errstate(all="ignore"):
            found = call.function(*map(_as_array, call.operands))
    except (TypeError, ValueError, IndexError):
        return False
    return found.shape == result.shape and found.dtype == _as_array(result).dtype


class _ExitWatch(TorchFunctionMode):
    """Refuses the recording if varying numbers leave torch as an array or a list."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _EXITS and self._recorder.varies(args[0]):
            self._recorder.refuse(f"Python read numbers that vary, by {name}.")
        return func(*args, **(kwargs or {}))
