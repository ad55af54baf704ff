"""The separable background, written plainly from its equations."""

import datetime
import math
from functools import cache

import numpy as np

from tests.support import area_nodes


def gaussian(offset, scale):
    return np.exp(-np.sum(offset**2, axis=-1) / (2 * scale**2)) / (2 * math.pi * scale**2)


def waves(coefficients, turns):
    return sum(
        coefficients[2 * k] * math.cos(2 * math.pi * (k + 1) * turns)
        + coefficients[2 * k + 1] * math.sin(2 * math.pi * (k + 1) * turns)
        for k in range(len(coefficients) // 2)
    )


def course(program, design, params, time):
    log = 0.0
    if design["cycles"]:
        wall = program.domain.clock.stamps(np.array([time]))[0].to_pydatetime().replace(tzinfo=None)
        middle = (wall.hour + 0.5) / 24 if "daily" in params else 0.5
        if "daily" in params:
            log += waves(params["daily"], middle)
        if "weekly" in params:
            log += params["weekly"][wall.weekday()] - params["weekly"].mean()
        if "weekend" in params:
            log += waves(params["weekend"], middle) * (5 / 7 if wall.weekday() >= 5 else -2 / 7)
        if "yearly" in params:
            days = (wall - datetime.datetime(1970, 1, 1)).days + middle
            log += waves(params["yearly"], days / 365.2425)
    if "time_effect" in params:
        covariates, (_, mean, spread) = (
            program.domain.context["time_covariates"],
            design["covariates"],
        )
        row = max(i for i, edge in enumerate(covariates.edges) if edge <= time)
        log += params["time_effect"] @ ((covariates.values[row] - mean) / spread)
    return math.exp(log)


@cache
def _kernels(program, scale):
    """The lattice node of each training or history event, and its kernel's mass in the region."""
    centres = np.round(program.data.table.xy / (scale / 2)) * (scale / 2)
    points, weights = area_nodes(program.domain.region.shape, min(scale / 2, 0.1))
    near = (np.abs(points - centre).max(axis=1) < 6 * scale for centre in centres)
    masses = [
        gaussian(points[n] - c, scale) @ weights[n] for c, n in zip(centres, near, strict=True)
    ]
    return centres, np.array(masses)


def density(program, design, params, point, past=None):
    region = program.domain.region
    if region is None:
        return 1.0
    layers = [1 / region.area]
    if "zone_effect" in params:
        zones = program.domain.context["zone_covariates"]
        areas = np.array([(shape & region.shape).area for shape in zones.zones.shapes])
        centred = zones.values - areas @ zones.values / areas.sum()
        heights = np.exp(
            centred / np.sqrt(areas @ centred**2 / areas.sum()) @ params["zone_effect"]
        )
        own = [shape.covers(type(shape.centroid)(point.xy[0])) for shape in zones.zones.shapes]
        layers = [heights[own.index(True)] / (heights @ areas)]
    if "surface" not in params:
        return layers[0]
    table, (start, end) = program.data.table, design["folds"][[0, -1]]
    fold, own = (
        np.floor((time - start) / (end - start) * 20) for time in (table.time, point.time[0])
    )
    others = (fold != own) | (fold < 0)
    sets = {
        "training": others & (fold >= 0),
        "history": fold < 0,
        "same mark": others & (table.mark == point.mark[0]),
    }
    for anchors in design["anchors"]:
        seen = sets[anchors.name]
        weights = seen / seen.sum()
        if design["drift"]:
            usual = table.xy[others if anchors.by_mark else seen]
            moved = seen * drift_factors(design["drift"], table.xy, usual, past, point)
            weights = moved / moved.sum()
        for scale in design["scales"]:
            centres, masses = _kernels(program, scale)
            layers.append(weights @ (gaussian(point.xy - centres, scale) / masses))
    return params["surface"] @ layers


def drift_factors(drift, places, usual, past, point):
    """For each place, its tile's discounted count over what the usual places would expect."""
    age = np.subtract(
        *((time - drift.origin + 1e-12) // drift.epoch for time in (point.time, past.time))
    )
    weights = (age > 0) * np.exp(-age * drift.epoch / drift.memory)

    def in_tile(others):
        tiles = [(xy - drift.corner) // drift.side for xy in (places[:, None], others)]
        return (tiles[0] == tiles[1]).all(axis=-1)

    expected = weights.sum() * in_tile(usual).mean(axis=1)
    return np.minimum((in_tile(past.xy) @ weights + 5) / (expected + 5), 4)


def background(program, design, params, point, past=None):
    rate = np.atleast_1d(params["rate"])[point.mark[0]]
    place = density(program, design, params, point, past)
    return rate * course(program, design, params, point.time[0]) * place
