"""A user's draws, checked against a program's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.core.program import Program
from bayes_stpp.errors import InputError, listing
from bayes_stpp.ops.arrays import Floats, tensor


def read_draws(program: Program, draws: Mapping[str, Any], chains: int) -> dict[str, Floats]:
    """Return the learned parameters as ``[chains, draws, *shape]``."""
    if not isinstance(program, Program):
        raise InputError(f"Expected model.bind(events), not a {type(program).__name__}.")
    learned = [name for name, parameter in program.parameters.items() if not parameter.fixed]
    if missing := [name for name in learned if name not in draws]:
        raise InputError(
            f"There are no draws of {listing(missing)}. Give them, or fix each with a number in "
            f"the model's priors. The draws hold: {listing(draws)}."
        )
    arrays = {
        name: _read(name, parameter, draws[name])
        for name, parameter in program.parameters.items()
        if name in draws
    }
    counts = {name: len(arrays[name]) for name in learned}
    if len(set(counts.values())) > 1:
        raise InputError(f"Every parameter needs the same number of draws, but they have {counts}.")
    count = max(counts.values(), default=1)
    if chains < 1 or count % chains:
        raise InputError(f"{count:,} draws cannot be divided into {chains} chains.")
    return {name: arrays[name].reshape(chains, -1, *arrays[name].shape[1:]) for name in learned}


def _read(name: str, parameter: Parameter, given: Any) -> Floats:
    values = tensor(given).detach().clone()
    shape = list(values.shape)
    # Pyro's Predictive puts an axis of length one after the draws for each plate.
    while values.dim() > len(parameter.shape) + 1 and values.shape[1] == 1:
        values = values[:, 0]
    if not values.dim() or not len(values) or values.shape[1:] != parameter.shape:
        wanted = ", ".join(["draws", *map(str, parameter.shape)])
        raise InputError(f"The draws of {name} must have the shape [{wanted}], not {shape}.")
    if not parameter.constraint.check(values).all():
        raise parameter.constraint.refusal(name)
    if parameter.fixed and not np.allclose(values, parameter.value, atol=0):
        raise InputError(
            f"The model has {name} {parameter.describe()}, but its draws differ. Bind a model in "
            "which it has a prior."
        )
    return values.numpy()
