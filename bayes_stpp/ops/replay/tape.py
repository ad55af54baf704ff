"""A list of steps on numbered values, which can be run again on other inputs."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np


class WrongBranchError(Exception):
    """At these inputs the computation would take another course than the recorded one."""


class Step(NamedTuple):
    """``values[output] = function(*values[inputs])``. A guard has no output, and may raise."""

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    output: int | None


class Tape:
    """The steps that ``outputs`` and the guards need.

    Parameters
    ----------
    values
        The constants, and ``None`` for every other value. The inputs come first.
    """

    def __init__(self, values: list[Any], steps: list[Step], outputs: Sequence[int]) -> None:
        self._outputs = outputs
        needed = set(outputs)
        backwards = []
        for step in reversed(steps):
            if step.output is None or step.output in needed:
                last_used = tuple(set(step.inputs) - needed)
                needed.update(step.inputs)
                output = -1 if step.output is None else step.output
                backwards.append((step.function, _getter(step.inputs), output, last_used))
        self._steps = backwards[::-1]
        self._values = [value if slot in needed else None for slot, value in enumerate(values)]
        self._values.append(None)  # What the guards return goes here.

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        """Return the outputs, or raise ``WrongBranchError``."""
        values = [*inputs, *self._values[len(inputs) :]]
        with np.errstate(all="ignore"):  # As in torch, absurd inputs give inf or NaN in silence.
            for function, arguments, output, last_used in self._steps:
                values[output] = function(*arguments(values))
                for slot in last_used:
                    values[slot] = None
        return [np.array(values[slot]) for slot in self._outputs]


def _getter(slots: tuple[int, ...]) -> Callable[[list[Any]], Sequence[Any]]:
    """Return a function that picks a sequence of values, even if there is only one."""
    return itemgetter(*slots) if len(slots) > 1 else itemgetter(slice(slots[0], slots[0] + 1))
