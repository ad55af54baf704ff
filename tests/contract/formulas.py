"""The separable background, written plainly from its equations."""

import datetime
import math
from functools import partial

import numpy as np
import shapely

from bayes_stpp.data.table import Table
from tests.contract.surface_formulas import folded_layers, growing_layers, uniform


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
    if "holiday_effect" in params:
        holidays = program.domain.context["holidays"]
        today = math.floor(program.domain.clock.local(np.array([time]))[0])
        for day, which in zip(holidays.days, holidays.which, strict=True):
            if day == today or (abs(day - today) == 1 and today not in holidays.days):
                column = today - day + 1
                log += params["holiday_effect"][column] + params["holiday_own"][which, column]
    if "time_effect" in params:
        covariates, (_, mean, spread) = (
            program.domain.context["time_covariates"],
            design["covariates"],
        )
        row = max(i for i, edge in enumerate(covariates.edges) if edge <= time)
        log += params["time_effect"] @ ((covariates.values[row] - mean) / spread)
    return math.exp(log)


def offspring_cycle(program, design, params, time):
    if "offspring_cycle" not in params:
        return 1.0
    fast = {k: v for k, v in params.items() if k not in ("yearly", "time_effect")}
    ordinary = {k: v for k, v in fast.items() if k != "holiday_effect"}
    hours = math.floor(time) + (np.arange(168) + 0.5) / 24
    usual = np.mean([course(program, design, ordinary, hour) for hour in hours])
    return 1 + params["offspring_cycle"] * (course(program, design, fast, time) / usual - 1)


def density(program, design, params, point, past=None):
    local = design.get("places")
    plain, shares = surface(program, design, params, point, past, local and local.tiling)
    if local is None:
        return plain
    factors = tile_factors(program, design, params, past, point, local)
    return plain * factors[local.locate(point)[0]] / (factors @ shares)


def tile_factors(program, design, params, past, point, local):
    rates = np.atleast_1d(params["rate"])
    opening = local.folds[0] + local.epoch * (_epoch(local, point.time) + 1e-6)
    marked = (Table.of(opening, point.xy, mark) for mark in range(len(rates)))
    usual = [surface(program, design, params, own, past, local.tiling)[1] for own in marked]
    return _factors(program, local, params, past, point, rates / rates.sum() @ usual)


def surface(program, design, params, point, past, tiling):
    """The density before any tilt, and its mass in each tile."""
    region = program.domain.region
    if region is None:
        return 1.0, None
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
        return layers[0], None
    base = np.append(layers[0], uniform(program, tiling)[1:])
    if "zone_effect" in params and tiling is not None:
        pieces = (tiling.boxes() & (shape & region.shape) for shape in zones.zones.shapes)
        base[1:] = heights @ [shapely.area(own) for own in pieces] / (heights @ areas)
    if "record" in design:
        smooth = growing_layers(program, design, params, tiling, point, past)
    else:
        smooth = folded_layers(program, design, tiling, point)
    mixed = params["surface"] @ [base, *smooth[: len(params["surface"]) - 1]]
    shares = [params[name] for name in ("surface_recent", "surface_fading") if name in params]
    for share, layer in zip(shares, smooth[len(params["surface"]) - 1 :], strict=True):
        mixed = mixed + share * (layer - mixed)
    return mixed[0], mixed[1:]


def _epoch(local, time):
    number = (time - local.folds[0] + 1e-12) // local.epoch
    return np.where(time < local.folds[-1], np.minimum(number, 20 * local.epochs - 1), number)


def tilt(program, local, params, shares, past, point):
    """The factor of the point's mark, over the mean factor under some shares."""
    if local is None:
        return 1.0
    factors = _factors(program, local, params, past, point)
    return factors[local.locate(point)[0]] / (factors @ shares)


def _factors(program, local, params, past, point, expected=None):
    epoch = partial(_epoch, local)

    def phase(time):
        wall = program.domain.clock.stamps(time)
        day = {7: wall.day_of_week, 2: wall.day_of_week >= 5, 1: 0}[local.days]
        return np.asarray(100 * day + wall.hour * local.hours // 24)

    def factor(events, weights, sd, usual):
        observed = np.bincount(local.locate(events), weights, local.size)
        return np.minimum((1 + sd**2 * observed) / (1 + sd**2 * observed.sum() * usual), 8)

    training = program.data.scored
    fold = epoch(point.time) // local.epochs
    others = training[(epoch(training.time) // local.epochs < fold) | (fold < 0)]
    usual = np.bincount(local.locate(others), minlength=local.size) / max(len(others), 1)
    age = epoch(point.time) - epoch(past.time)
    weights = (age > 0) * np.exp(-(age - 1) * local.epoch / params[f"{local.name}_drift_memory"])
    if expected is None:
        expected = np.bincount(local.locate(training), minlength=local.size) / len(training)
    is_later = (age > 0) & (past.time >= local.folds[-1]) & (local.tiling is None)
    later, known = (
        np.bincount(local.locate(past), is_later, local.size),
        len(training) * expected + 5,
    )
    update = (known + later) / (known + later.sum() * expected)
    factors = update * factor(past, weights, params[f"{local.name}_drift_sd"], expected * update)
    if local.phases > 1:
        alike = phase(others.time) == phase(point.time)
        if local.tiling is not None and "districts" in program.design:
            # A tile expects its share of what its own district has in this phase.
            of_tile = program.design["districts"].of_tile
            in_phase = np.bincount(of_tile[local.locate(others)], alike, of_tile.max() + 1)
            within = usual / np.maximum(np.bincount(of_tile, usual), 1e-12)[of_tile]
            usual = within * in_phase[of_tile] / max(alike.sum(), 1)
        factors = factors * factor(others, alike, params[f"{local.name}_cycle_sd"], usual)
    return factors


def background(program, design, params, point, past=None):
    rates = np.atleast_1d(params["rate"])
    rate = rates[point.mark[0]]
    rate *= tilt(program, design.get("marks"), params, rates / rates.sum(), past, point)
    place = density(program, design, params, point, past)
    return rate * course(program, design, params, point.time[0]) * place
