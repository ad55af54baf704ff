import math

import numpy as np
import pandas as pd
import shapely

import bayes_stpp as stpp
from tests.contract.case import Case
from tests.contract.formulas import background, offspring_cycle
from tests.contract.surface_formulas import gaussian
from tests.support import REGION, as_dates, random_frame


def poisson(program, params, past, point):
    return background(program, program.design, params, point, past)


def excitation(params, past, point):
    total, scale = 0.0, params["time_scale"]
    for time, xy, mark in zip(past.time, past.xy, past.mark, strict=True):
        term = np.atleast_2d(params["branching"])[mark, point.mark[0]]
        term *= math.exp(-(point.time[0] - time) / scale) / scale
        total += term * (
            gaussian(point.xy[0] - xy, params["space_scale"]) if "space_scale" in params else 1
        )
    return total


def hawkes(program, params, past, point):
    design = program.design["background"]
    cycle = offspring_cycle(program, design, params, point.time[0])
    return background(program, design, params, point, past) + cycle * excitation(
        params, past, point
    )


def self_correcting(program, params, past, point):
    origin = program.events.start
    exponent = params["correction"] * (
        params["pace"] * (point.time[0] - origin) - sum(past.time >= origin)
    )
    return poisson(program, params, past, point) * math.exp(exponent)


WEATHER = pd.DataFrame({"date": as_dates(np.arange(0, 400, 0.5)), "rain": np.arange(800) * 7 % 5})
HALVES = [REGION & shapely.box(0, 0, 2.5, 5), REGION & shapely.box(2.5, 0, 6, 5)]
ZONES = {
    "features": [
        {"geometry": shapely.geometry.mapping(shape), "properties": {"name": name}}
        for name, shape in zip(("west", "east"), HALVES, strict=True)
    ]
}
INCOME = pd.DataFrame({"zone": ["east", "west"], "income": [3.0, 1.0]})
HOLIDAYS = pd.DataFrame({"date": as_dates(np.array([8, 9, 15])), "name": ["eve", "feast", "eve"]})
KERNEL = {"time_scale": 0.7, "space_scale": 0.4}
SMOOTH = {"min_scale": 0.15}

CASES = [
    Case(
        "poisson-smooth",
        stpp.Poisson(drift=True, **SMOOTH),
        random_frame(100, space=True, marks=2),
        poisson,
    ),
    Case(
        "poisson-covariates",
        stpp.Poisson(background="uniform", seasonality=["daily", "weekly", "yearly"]),
        random_frame(space=True, dated=True),
        poisson,
        options={"region": ZONES, "covariates": [WEATHER, INCOME], "timezone": "America/Chicago"},
    ),
    Case("hawkes-time", stpp.Hawkes(), random_frame(), hawkes),
    Case("hawkes-types-sequences", stpp.Hawkes(), random_frame(marks=3, sequences=3), hawkes),
    Case(
        "hawkes-city",
        stpp.Hawkes(**SMOOTH),
        random_frame(space=True, dated=True),
        hawkes,
        values=KERNEL,
    ),
    Case(
        "hawkes-space-types",
        stpp.Hawkes(background="uniform"),
        random_frame(space=True, marks=2, sequences=2),
        hawkes,
        values=KERNEL,
    ),
    Case(
        "hawkes-holidays-local",
        stpp.Hawkes(drift=True, min_scale=0.3),
        random_frame(170, space=True, marks=2, dated=True),
        hawkes,
        options={"holidays": HOLIDAYS},
        values=KERNEL,
    ),
    Case("self-correcting-time", stpp.SelfCorrecting(), random_frame(sequences=2), self_correcting),
    Case(
        "self-correcting-city",
        stpp.SelfCorrecting(background="uniform"),
        random_frame(space=True, marks=2, dated=True),
        self_correcting,
        values={"correction": 0.2},
    ),
]
