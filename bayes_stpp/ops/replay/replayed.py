"""A function of tensors that runs from its tapes where it can, and checks them as it goes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.replay.recorder import NotReplayableError, record
from bayes_stpp.ops.replay.tape import Tape, WrongBranchError

#: Each course that the computation takes needs a tape. The latest so many are kept.
_MAX_TAPES = 8
#: A recording costs as much as so many calls. Once that has been spent on as many as are kept,
#: the calls must repay it.
_RECORDING_COST = 30
#: After each of these numbers of runs, a tape is compared with torch itself.
_CHECKED_RUNS = frozenset((1, 2, 8, 64, 512))
_TOLERANCE = 1e-6


class Replayed:
    """Gives the arrays that ``function`` returns as tensors, for arrays of fixed shapes.

    The function must depend on its arguments alone. It may take gradients inside.

    Attributes
    ----------
    refusal
        Why it is no longer replayed, if so. It then runs in torch.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        self._function = function
        #: How often each tape has run, with the latest used last.
        self._runs: dict[Tape, int] = {}
        self._credit = _MAX_TAPES * _RECORDING_COST
        self._is_recording = True
        self.refusal: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Replayed, (self._function,)

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        """Return the function's results."""
        if self.refusal is None:
            try:
                return self._replay(inputs)
            except NotReplayableError as error:
                self.refusal = str(error)
                self._runs.clear()
        return self.in_torch(*inputs)

    def stop_recording(self) -> None:
        """Keep to the tapes that there are, and run any other course in torch."""
        self._is_recording = False

    def in_torch(self, *inputs: np.ndarray) -> list[np.ndarray]:
        """Return the results without a tape."""
        outputs = self._function(*(torch.from_numpy(array.copy()) for array in inputs))
        return [output.detach().numpy() for output in outputs]

    def _replay(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        self._credit += 1
        for tape in reversed(self._runs):
            try:
                return self._run(tape, inputs)
            except WrongBranchError:
                continue
        if not self._is_recording:
            return self.in_torch(*inputs)
        self._credit -= _RECORDING_COST
        if self._credit < 0:
            raise NotReplayableError("The computation changes its course too often.")
        if len(self._runs) == _MAX_TAPES:
            del self._runs[next(iter(self._runs))]
        try:
            return self._run(record(self._function, inputs), inputs)
        except (WrongBranchError, RuntimeError, TypeError) as error:
            # If the fault is the function's own, it will be raised again in torch.
            raise NotReplayableError(f"The recording failed: {error!r}") from error

    def _run(self, tape: Tape, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        outputs = tape(*inputs)
        self._runs[tape] = runs = self._runs.pop(tape, 0) + 1
        if runs in _CHECKED_RUNS and not all(map(_agree, outputs, self.in_torch(*inputs))):
            raise NotReplayableError("The replay differs from torch.")
        return outputs


def _agree(replayed: np.ndarray, exact: np.ndarray) -> bool:
    if replayed.shape != exact.shape:
        return False
    scale = np.abs(exact[np.isfinite(exact)]).max(initial=1.0)
    return np.allclose(replayed, exact, rtol=0, atol=_TOLERANCE * scale, equal_nan=True)
