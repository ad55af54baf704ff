import math
from functools import cache

import numpy as np
from scipy import integrate

from bayes_stpp.models.etas.model import ETAS
from tests.contract.case import Case
from tests.contract.formulas import background
from tests.support import random_frame


@cache
def omori_area(offset, exponent, taper):
    def in_log_time(log_lag):
        lag = math.exp(log_lag)
        return lag * math.exp(-lag / taper) * (lag + offset) ** -exponent

    return integrate.quad(in_log_time, math.log(offset) - 30, math.log(60 * taper), limit=200)[0]


def etas(program, params, past, point):
    taper = float(params["omori_taper"])
    bins = np.arange(0, 8.05, 0.1)  # From magnitude 2 to 10.
    chance = 10 ** (-params["b_value"] * bins)
    mean = chance @ np.exp(params["productivity"] * bins) / chance.sum()
    rate = background(program, program.design["background"], params, point, past)
    for time, xy, magnitude in zip(past.time, past.xy, past.magnitude, strict=True):
        lag, excess = point.time[0] - time, magnitude - 2
        offset, exponent = (
            float(params[name] * math.exp(params.get(f"{name}_growth", 0) * excess))
            for name in ("omori_offset", "omori_exponent")
        )
        term = params["branching"] * math.exp(params["productivity"] * excess) / mean
        term *= math.exp(-lag / taper) * (lag + offset) ** -exponent
        term /= omori_area(offset, exponent, taper)
        if "space_scale" in params:
            area = params["space_scale"] ** 2 * math.exp(params["space_growth"] * excess)
            squared, tail = ((point.xy[0] - xy) ** 2).sum(), params["space_tail"]
            term *= tail / (math.pi * area) * (1 + squared / area) ** -(1 + tail)
        rate += term
    return rate


def quakes(**options):
    frame = random_frame(**options)
    excess = np.random.default_rng(0).exponential(0.5, len(frame))
    return frame.assign(magnitude=np.round(2 + excess - excess.min(), 1))


SETTINGS = {"completeness": 2, "magnitude_step": 0.1}
KERNEL = {"omori_offset": 0.05, "productivity": 0.9, "branching": 0.5, "b_value": 1.0}
KERNEL |= {"omori_offset_growth": 0.9, "omori_exponent_growth": 0.15}

CASES = [
    Case(
        "etas-space",
        ETAS(min_scale=0.15, **SETTINGS),
        quakes(space=True, dated=True),
        etas,
        options={"magnitude": "magnitude"},
        values=KERNEL | {"space_scale": 0.35},
        tolerance=1e-4,
    ),
    Case(
        "etas-time-sequences",
        ETAS(**SETTINGS),
        quakes(sequences=2),
        etas,
        options={"magnitude": "magnitude"},
        values=KERNEL,
        tolerance=1e-4,
    ),
]
