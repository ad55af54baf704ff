import math

import numpy as np
from scipy import stats

import bayes_stpp as stpp
from tests.contract.case import Case
from tests.contract.formulas import background, offspring_cycle
from tests.own_kernels import Cusp, Incubation
from tests.support import random_frame


def components(params, axis, scale, floor):
    """Return the weights, and the mean delays or the variances."""
    power = 1 if axis == "time" else 2
    count = len(params[f"{axis}_weights"]) if f"{axis}_weights" in params else 12
    ladder = np.logspace(0, params[f"{axis}_decades"], count)
    weights = params.get(f"{axis}_weights")
    if weights is None:
        weights = ladder ** (power - params[f"{axis}_exponent"])
    weights, relative = weights / weights.sum(), ladder**power
    return weights, floor**power + (scale**power - floor**power) * relative / (weights @ relative)


def delay(params, lag, scale, floor):
    if "shape" in params:
        return stats.gamma.pdf(lag, params["shape"], scale=scale / params["shape"])
    weights, means = components(params, "time", scale, floor)
    return np.exp(-lag[:, None] / means) @ (weights / means)


def offset(params, distance, scale, floor):
    if "space_decades" not in params:
        return 3 * np.exp(-math.sqrt(3) * distance / scale) / (2 * math.pi * scale**2)
    weights, variances = components(params, "space", scale, floor)
    return np.exp(-(distance[:, None] ** 2) / (2 * variances)) @ (
        weights / (2 * math.pi * variances)
    )


def hawkes(program, params, past, point):
    total, kinds, floors = 0.0, program.domain.kinds, program.domain.resolution
    for mark in range(kinds):
        parents = past[past.mark == mark]
        scale = np.broadcast_to(params["time_scale"], kinds)[mark]
        terms = delay(params, point.time[0] - parents.time, scale, floors.time)
        if "space_scale" in params:
            scale = np.broadcast_to(params["space_scale"], kinds)[mark]
            terms *= offset(params, np.hypot(*(point.xy - parents.xy).T), scale, floors.space)
        total += np.atleast_2d(params["branching"])[mark, point.mark[0]] * terms.sum()
    design = program.design["background"]
    cycle = offspring_cycle(program, design, params, point.time[0])
    return background(program, design, params, point, past) + cycle * total


CASES = [
    Case(
        "hawkes-heavy-tails",
        stpp.Hawkes(
            time_kernel="power-law", space_kernel="mixture", background="uniform", min_scale=0.15
        ),
        random_frame(space=True, dated=True),
        hawkes,
        values={"time_scale": 1.5, "space_scale": 0.9, "time_decades": 2.0, "branching": 0.6},
    ),
    Case(
        "hawkes-mixture-by-mark",
        stpp.Hawkes(time_kernel="mixture", scales_by_mark=True),
        random_frame(marks=2, sequences=2),
        hawkes,
        values={"time_scale": [0.5, 3.0], "time_decades": 1.5},
    ),
    Case(
        "hawkes-own-kernels",
        stpp.Hawkes(
            time_kernel=Incubation(), space_kernel=Cusp(), scales_by_mark=True, background="uniform"
        ),
        random_frame(space=True, marks=2),
        hawkes,
        values={"time_scale": [0.7, 2.0], "space_scale": [0.8, 0.4]},
    ),
]
