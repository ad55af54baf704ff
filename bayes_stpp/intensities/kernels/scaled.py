"""A kernel in one model: which of the model's parameters it takes, for which parents."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from torch import Tensor

from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.kernels.base import Kernel
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.ops.arrays import Ints, tensor

_Kernel = TypeVar("_Kernel", bound=Kernel, covariant=True)


@dataclass(frozen=True, eq=False)
class Scaled(Generic[_Kernel]):
    """A kernel above the resolution ``floor``. With ``by_mark``, each mark has its own scale."""

    kernel: _Kernel
    floor: float
    by_mark: bool

    @cached_property
    def shapes(self) -> tuple[str, ...]:
        """The names of the parameters besides the scale."""
        return tuple(self.kernel.priors())

    def at(self, params: Params, mark: int) -> dict[str, Tensor]:
        """Return the kernel's parameters for parents of one mark."""
        axis = self.kernel.axis
        scale = params[f"{axis}_scale"]
        return {name: params[name] for name in self.shapes} | {
            f"{axis}_scale": scale[mark] if self.by_mark else scale,
            f"{axis}_floor": tensor(self.floor),
        }

    def drawn(self, draws: Draws, draw: Ints, mark: Ints | int) -> dict[str, Tensor]:
        """Return them for many draws and marks, whose arrays broadcast together."""
        axis, (draw, marks) = self.kernel.axis, np.broadcast_arrays(draw, mark)
        scales = draws[f"{axis}_scale"]
        return {name: tensor(draws[name][draw]) for name in self.shapes} | {
            f"{axis}_scale": tensor(scales[draw, marks] if self.by_mark else scales[draw]),
            f"{axis}_floor": tensor(np.full(draw.shape, self.floor)),
        }
