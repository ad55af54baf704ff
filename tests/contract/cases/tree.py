import math
from functools import cache

import numpy as np
import shapely
from scipy import special

from bayes_stpp.models.tree_hawkes.model import TreeHawkes
from tests.contract.case import Case
from tests.contract.cases.classic import KERNEL, excitation
from tests.contract.formulas import (
    background,
    course,
    offspring_cycle,
    surface,
    tile_factors,
    waves,
)
from tests.support import area_nodes, random_frame

_nodes = cache(lambda program: area_nodes(program.domain.region.shape, 0.1))


def memberships(program, params, xy):
    """Walk from the root to each leaf, whose binary digits say which way to turn."""
    shape, depth = program.domain.region.shape, program.model.depth
    x, y = (xy - [shape.centroid.x, shape.centroid.y]).T
    weights = np.ones((len(xy), 2**depth))
    for leaf in range(2**depth):
        node = 0
        for level in reversed(range(depth)):
            angle, second = params["border_angle"][node], leaf >> level & 1
            inside = x * math.cos(angle) + y * math.sin(angle)
            inside -= params["border_offset"][node] * math.sqrt(shape.area)
            first = 1 / (1 + np.exp(-inside / params["border_width"][node]))
            weights[:, leaf] *= 1 - first if second else first
            node = 2 * node + 1 + second
    return weights


def total(program, params, point):
    return params["rate"] * course(program, program.design["background"], params, point.time[0])


def linear(program, params, past, point):
    places, weights = _nodes(program)
    areas, own = (
        weights @ memberships(program, params, places),
        memberships(program, params, point.xy)[0],
    )
    weight, height = params.get("tree_weight", 1.0), params["leaf_height"]
    rate = weight * total(program, params, point) * (own @ height) / (areas @ height)
    rate += (1 - weight) * background(program, program.design["background"], params, point, past)
    if "destination" in params:
        matrix = params["branching_limit"] * params["fertility"][:, None] * params["destination"]
        scale, spread = params["time_scale"], np.hypot(areas, 2e-4 * areas.sum())
        for time, source in zip(past.time, memberships(program, params, past.xy), strict=True):
            rate += own @ (
                source @ matrix * np.exp((time - point.time[0]) / scale) / scale / spread
            )
    return rate


def printed(program, params, past, point):
    model, now, drive = program.model, point.time[0], params["leaf_height"].copy()
    origin, start = now, program.events.start
    if model.horizons:
        origin = start + (now - start) // model.horizons[0] * model.horizons[0]
    for time, source in zip(past.time, memberships(program, params, past.xy), strict=True):
        if origin - (model.memory or math.inf) <= time < origin:
            decay = np.exp((time - now) / params["time_scale"]) / params["time_scale"]
            drive += source @ params["interaction"] * decay * len(drive) / params["rate"]
    mixed = memberships(program, params, point.xy)[0] @ drive
    return total(program, params, point) / program.domain.area * math.log1p(math.exp(mixed))


def correcting(program, params, past, point):
    origin = program.events.start
    counts = memberships(program, params, past.xy[past.time >= origin]).sum(axis=0)
    behind = params["pace"] * (point.time[0] - origin) - counts
    leaves = params["leaf_height"] * np.exp(params["correction"] * behind)
    own = memberships(program, params, point.xy)[0]
    return total(program, params, point) / program.domain.area * (own @ leaves)


def district_factors(program, params, time):
    log = params["district_level"].copy()
    if "district_cycle" in params:
        wall = program.domain.clock.stamps(np.array([time]))[0]
        turns, weekend = (wall.hour + 0.5) / 24, 5 / 7 if wall.weekday() >= 5 else -2 / 7
        for district, own in enumerate(params["district_cycle"]):
            log[district] += waves(own[:4], turns) + weekend * (own[4] + waves(own[5:], turns))
    return np.exp(log)


def shared_out(program, params, past, point):
    """The background, times its district's factor over the mean factor of all places."""
    design, districts = program.design["background"], program.design["districts"]
    tiling, factors = districts.tiling, district_factors(program, params, point.time[0])
    shares = surface(program, design, params, point, past, tiling)[1]
    if shares is None:
        shares = shapely.area(tiling.boxes() & program.domain.region.shape)
    if local := design.get("places"):
        shares = shares * tile_factors(program, design, params, past, point, local)
    mean = shares @ factors[districts.of_tile] / shares.sum()
    own = factors[districts.of_tile[tiling.locate(point.xy)[0]]]
    return background(program, design, params, point, past) * own / mean


def in_districts(program, params, past, point):
    districts, floor = program.design["districts"], program.domain.resolution.time
    areas = np.bincount(
        districts.of_tile, shapely.area(districts.tiling.boxes() & program.domain.region.shape)
    )
    source, (target,) = (districts.of_tile[districts.tiling.locate(t.xy)] for t in (past, point))

    def moved(share, name):
        return special.expit(special.logit(share) + params[name] - params[name].mean())

    radius = np.abs(np.linalg.eigvals(np.atleast_2d(params["branching"]))).max()
    branching = moved(radius, "district_branching")
    spilled = (1 - branching) * moved(params["spillover"], "district_spillover")
    ratios = np.exp(params["district_delay"] - params["district_delay"].mean())
    rates, delay, triggered = np.atleast_1d(params["rate"]), params["spillover_delay"], 0.0
    for district in range(len(areas)):
        own = past[source == district]
        local = {
            "branching": params["branching"] * branching[district] / radius,
            "time_scale": floor + (params["time_scale"] - floor) * ratios[district],
        }
        triggered += excitation(params | local, own, point)
        due = np.exp((own.time - point.time[0]) / delay).sum() / delay * spilled[district]
        share = (
            params["district_destination"][district, target] * rates[point.mark[0]] / rates.sum()
        )
        triggered += due * share / areas[target]
    cycle = offspring_cycle(program, program.design["background"], params, point.time[0])
    return shared_out(program, params, past, point) + cycle * triggered


BORDERS = {
    "border_angle": [0.4, 1.7, 2.3],
    "border_offset": [0.02, -0.15, 0.1],
    "border_width": [0.25, 0.3, 0.2],
}
BORDER = {"border_angle": [0.4], "border_offset": [0.05], "border_width": [0.4]}
INHIBITING = BORDER | {"interaction": [[0.5, -0.6], [-0.3, 0.4]], "leaf_height": [1.2, 0.3]}
FRAME, CITY = random_frame(space=True), random_frame(space=True, dated=True)
OWN_ORIGINS = "Horizons are counted from the start of each window."

THIRDS = [(0.4, 0.0), (1.7, 0.1)]
SPILLING = KERNEL | {"spillover": 0.3, "spillover_delay": 1.1}

CASES = [
    Case(
        "tree-districts",
        TreeHawkes(borders=THIRDS, drift=True, min_scale=0.3),
        CITY,
        in_districts,
        values=SPILLING,
    ),
    Case(
        "tree-districts-marks",
        TreeHawkes(borders=THIRDS[:1], background="uniform"),
        random_frame(space=True, marks=2, sequences=2),
        in_districts,
        values=SPILLING,
    ),
    Case(
        "tree-city", TreeHawkes(depth=2, min_scale=0.15, form="soft"), CITY, linear, values=BORDERS
    ),
    Case(
        "tree-sequences",
        TreeHawkes(depth=1, background="uniform", grid=30),
        random_frame(space=True, sequences=2),
        linear,
        values=BORDER,
    ),
    Case(
        "tree-softplus",
        TreeHawkes(depth=1, link="softplus", memory=3, grid=12, seasonality=["weekly"]),
        CITY,
        printed,
        values=INHIBITING,
    ),
    Case(
        "tree-horizon",
        TreeHawkes(depth=1, link="softplus", memory=5, horizons=[2], grid=12, seasonality=[]),
        CITY,
        printed,
        values=INHIBITING,
        exempt=dict.fromkeys(
            [
                "gradient_matches_differences",
                "log_joint_counts_the_likelihood_once",
                "row_order_changes_nothing",
                "same_seed_same_sample",
            ],
            "The check turns on the level factor, which horizons do not take.",
        )
        | {"adjacent_windows_add_up": OWN_ORIGINS},
    ),
    Case(
        "tree-correcting",
        TreeHawkes(depth=1, leaves="self-correcting", grid=30),
        FRAME,
        correcting,
        values=BORDER | {"correction": [0.2, 0.3], "pace": [1.5, 2.0]},
    ),
]
