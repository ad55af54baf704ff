"""A function of the parameters at each of many draws."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.replay.replayed import Replayed

#: Fewer draws than this would not repay a recording.
_MIN_DRAWS = 150
#: So many evenly spaced draws are recorded, if they take different courses.
_PILOTS = 3


class OverDraws:
    """Gives the arrays that ``function`` returns as tensors, for a draw's number.

    Tapes and torch round differently. So tapes are made at the start, from a fixed few of the
    draws, and a draw's result does not depend on which others this process has evaluated.
    """

    def __init__(
        self,
        function: Callable[[dict[str, Tensor]], Sequence[Tensor]],
        draws: Mapping[str, Floats],
    ) -> None:
        self._function, self._draws = function, draws
        self._replayed = Replayed(self._of_values)
        count = len(next(iter(draws.values())))
        if count >= _MIN_DRAWS:
            for pilot in range(_PILOTS):
                self(pilot * count // _PILOTS)
        self._replayed.stop_recording()

    def __call__(self, index: int) -> list[np.ndarray]:
        """Return the function's results at one draw."""
        rows = (np.array(values[index], dtype=np.float64) for values in self._draws.values())
        return self._replayed(*rows)

    def _of_values(self, *values: Tensor) -> Sequence[Tensor]:
        with torch.no_grad():
            return self._function(dict(zip(self._draws, values, strict=True)))
