"""Whether a user's kernel is one law: its density, its mass and its sampler must agree."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.kernels.base import Kernel
from bayes_stpp.ops.arrays import tensor

#: The nodes are this far apart in the logarithm, and reach so far either side of the scale.
_STEP, _REACH = 0.005, 14.0
#: The most by which the mass may differ from the integrated density. A jump costs up to 0.003.
_MASS_TOLERANCE = 0.005
#: A tail may leave this much beyond the last node.
_UNREACHED = 0.02
#: A right sampler strays this far from the mass, in so many draws, with a chance of 2e-11.
_SAMPLES, _SAMPLE_TOLERANCE = 20_000, 0.025


def check(kernel: Kernel, params: Params, whole: bool = True) -> None:
    """Refuse a kernel whose parts disagree at these scalar parameters.

    With ``whole``, nearly all its mass must also lie within a factor of a million of its scale.
    """
    name, axis = type(kernel).__name__, kernel.axis
    shown = {key: value for key, value in params.items() if key != f"{axis}_floor"}
    values = ", ".join(f"{key} = {value:.3g}" for key, value in shown.items() if not value.dim())
    x = _nodes(kernel, params)
    density = _called(kernel, "density", x.shape, Tensor, x, params)
    mass = _called(kernel, "mass", x.shape, Tensor, x, params)
    if not (density.isfinite().all() and mass.isfinite().all() and (density >= 0).all()):
        raise InputError(
            f"{name} gives a density or a mass that is negative or not finite, at {values}. "
            "Check its formulas far below and above the scale, and narrow its priors if need be."
        )
    integral = mass[0] + kernel.cumulated(x, _STEP, params)
    worst = int((integral - mass).abs().argmax())
    if abs(integral[worst] - mass[worst]) > _MASS_TOLERANCE:
        rule = "the density's integral from 0" if axis == "time" else "∫ density · 2πr dr from 0"
        raise InputError(
            f"The mass of {name} disagrees with its density. At {values}, mass({x[worst]:.3g}) is "
            f"{mass[worst]:.3g}, but the density integrates to {integral[worst]:.3g}. Make the "
            f"mass {rule}."
        )
    is_short = mass[0] > _UNREACHED or mass[-1] < 1 - _UNREACHED
    if (whole and is_short) or mass[0] < -_MASS_TOLERANCE or mass[-1] > 1 + _MASS_TOLERANCE:
        raise InputError(
            f"The mass of {name} runs from {mass[0]:.3g} to {mass[-1]:.3g} at {values}, within a "
            "factor of a million of the scale. Make it run from 0 to 1: branching sets the number "
            "of offspring."
        )
    _check_sampler(kernel, params, x, mass)
    _check_gradient(kernel, params, x)


def moment(kernel: Kernel, params: Params) -> float:
    """Return the mean delay, or the standard deviation of the offset, over the kernel's scale."""
    x = _nodes(kernel, params)
    chances = kernel.mass(x, params).diff()
    middles = x[1:] * math.exp(-_STEP / 2) / params[f"{kernel.axis}_scale"]
    return float(chances @ middles if kernel.axis == "time" else (chances @ middles**2 / 2).sqrt())


def _nodes(kernel: Kernel, params: Params) -> Tensor:
    return params[f"{kernel.axis}_scale"] * tensor(np.exp(np.arange(-_REACH, _REACH, _STEP)))


def _called(kernel: Kernel, method: str, shape: tuple[int, ...], kind: type, *given: Any) -> Any:
    function: Callable[..., Any] = getattr(kernel, method)
    name = f"{type(kernel).__name__}.{method}"
    try:
        result = function(*given)
    except KeyError as error:
        raise InputError(
            f"{name} asks for the parameter {error}, which it is not given. Name it in priors()."
        ) from error
    if not isinstance(result, kind) or np.shape(result) != tuple(shape):  # type: ignore[call-overload]
        noun = "a tensor" if kind is Tensor else "a NumPy array"
        raise InputError(f"{name} must return {noun} with one value for each that it is given.")
    return result


def _check_sampler(kernel: Kernel, params: Params, x: Tensor, mass: Tensor) -> None:
    many = {name: value.numpy()[None].repeat(_SAMPLES, 0) for name, value in params.items()}
    drawn = _called(kernel, "sample", (_SAMPLES,), np.ndarray, many, np.random.default_rng(0))
    below = np.searchsorted(np.sort(drawn), x.numpy()) / _SAMPLES
    worst = int(np.abs(below - mass.numpy()).argmax())
    if abs(below[worst] - float(mass[worst])) > _SAMPLE_TOLERANCE:
        noun = "delays" if kernel.axis == "time" else "distances"
        raise InputError(
            f"The sampler of {type(kernel).__name__} disagrees with its mass: {below[worst]:.1%} "
            f"of its draws are under {x[worst]:.3g}, where the mass is {mass[worst]:.1%}. Make it "
            f"draw {noun} from the same law."
        )


def _check_gradient(kernel: Kernel, params: Params, x: Tensor) -> None:
    name, floor = type(kernel).__name__, f"{kernel.axis}_floor"
    learned = {key: value.clone().requires_grad_() for key, value in params.items() if key != floor}
    remedy = "Write it with torch operations, in terms of the scale and all that priors() names."
    with torch.enable_grad():
        try:
            total = kernel.log_scale_density(x, {**params, **learned}).square().sum()
            gradients = torch.autograd.grad(total, list(learned.values()), allow_unused=True)
        except RuntimeError as error:
            raise InputError(f"{name}.density cannot be differentiated. {remedy}") from error
    for key, gradient in zip(learned, gradients, strict=True):
        if gradient is None or not gradient.isfinite().all():
            raise InputError(f"{name}.density has no finite gradient by {key}. {remedy}")
