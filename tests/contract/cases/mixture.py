import math
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy import integrate

from bayes_stpp.models.deep_mixture.model import DeepMixture
from bayes_stpp.models.hawkes.model import Hawkes
from bayes_stpp.models.lgcp.model import LGCP, CoxHawkes
from tests.context_support import noise, random_notices, write_map
from tests.contract.case import Case
from tests.contract.cases.classic import INCOME, KERNEL, WEATHER, ZONES, excitation
from tests.contract.formulas import background, course, offspring_cycle, surface
from tests.support import REGION, random_frame


@cache
def kernel_volume(time, space, radius):
    def slice_at(lag):
        disc = -2 * math.pi * space**2 * math.expm1(-(radius**2 - lag**2) / (2 * space**2))
        return math.exp(-(lag**2) / (2 * time**2)) * disc

    return integrate.quad(slice_at, -radius, radius)[0]


def mixture(program, params, past, point):
    """Every weight near the point's time, times its kernel. The networks have their own tests."""
    design = program.design.get("background", program.design)
    model = getattr(program.model, "background_model", program.model)
    intensity = getattr(program.intensity, "background", program.intensity)
    grid, step = design["grid"], design["time_step"]
    stretch = intensity.stretch(point.time)
    factors = stretch.plan.weights({name: torch.as_tensor(v) for name, v in params.items()})
    weights = (factors.time @ factors.place.T).numpy()
    weights[stretch.plan.time, stretch.plan.place] += factors.listed.numpy()
    times = program.domain.origin + (np.array(stretch.points) + 0.5) * step
    lag = ((point.time[0] - times) / step)[:, None]
    distance = np.hypot(*(point.xy - grid.centres).T) / grid.spacing
    if model.kernel == "uniform":
        kernel = (np.hypot(lag, distance) < model.radius) / (4 / 3 * math.pi * model.radius**3)
    else:
        time, space = params["time_bandwidth"] / step, params["space_bandwidth"] / grid.spacing
        radius = model.radius if model.kernel == "compact" else 30
        kernel = np.exp(-((lag / time) ** 2 + (distance / space) ** 2) / 2)
        kernel *= (np.hypot(lag, distance) < radius) / kernel_volume(time, space, radius)
    rate = np.atleast_1d(params["rate"])[point.mark[0]]
    rate = rate * course(program, design, params, point.time[0])
    return rate / program.domain.area * (weights * kernel).sum()


def modulation(program, params, time):
    """The mixture's factor on each square: a kernel-weighted mean of all the weights near by."""
    parts, grid = program.intensity.modulation, program.design["grid"]
    times, squares, networks = parts.times, parts.squares, parts.networks
    values = {name: torch.as_tensor(value) for name, value in params.items()}
    step = math.floor((time - times.origin) / times.step + 1e-9)
    near = range(step - 12, step + 13)
    kernel = np.exp(-((np.arange(-12, 13) * times.step / params["time_bandwidth"]) ** 2) / 2)
    in_time = kernel @ networks.shares_in_time(times, near)(values).numpy() / kernel.sum()
    distance = np.linalg.norm(squares.grid.centres[:, None] - grid.centres, axis=2)
    kernel = np.exp(-((distance / params["space_bandwidth"]) ** 2) / 2)
    in_space = kernel @ networks.place_weights(values).numpy() / kernel.sum(axis=1)[:, None]
    factors = in_space / (squares.usual @ in_space) @ in_time
    if parts.board and len((noticed := parts.board.noticed(times, range(step, step + 1))).place):
        factors[noticed.place] *= networks.notice_effects(values, noticed).exp().numpy()
    return factors


def modulated(program, params, past, point):
    design, squares = (program.design["shared"][key] for key in ("poisson", "squares"))
    factors = modulation(program, params, point.time[0])
    masses = surface(program, design, params, point, past, squares.tiling)[1][squares.tiles]
    own = factors[np.hypot(*(squares.grid.centres - point.xy).T).argmin()]
    plain = background(program, design, params, point, past)
    return plain * own * (factors @ squares.usual) / (factors @ masses)


def field_weights(points, at, scale):
    """The weights of whitened values at ``points`` in the kriging estimate at one position."""
    order = [len(points) // 2]
    while len(order) < len(points):
        order.append(max(range(len(points)), key=lambda i: min(abs(i - j) for j in order)))
    points = points[order]
    covariance = np.exp(-((points[:, None] - points) ** 2) / (2 * scale**2))
    root = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(points)))
    if isinstance(at, int):
        return root[order.index(at)]
    weights = np.linalg.solve(root, np.exp(-((points - at) ** 2) / (2 * scale**2)))
    return weights / np.linalg.norm(weights)


def lgcp(program, params, past, point):
    design = program.design.get("background", program.design)
    field, values = design["field"], params["field_sd"] * params["field_noise"]
    starts = np.arange(field.periods) * (field.end - field.start) / field.periods
    root = [field_weights(starts, at, params["field_time_scale"]) for at in range(field.periods)]
    values, cell = np.tensordot(root, values, 1), 0
    if (grid := field.grid) is not None:
        for cells in (grid.columns, grid.rows):
            knots = np.linspace(0, (cells - 1) * grid.spacing, values.shape[1])
            centres = np.arange(cells) * grid.spacing
            root = [field_weights(knots, at, params["field_space_scale"]) for at in centres]
            values = np.tensordot(values, root, (1, 1))
        cell = int(np.round((point.xy[0] - grid.corner) / grid.spacing) @ [grid.rows, 1])
    factors = np.exp(values).reshape(field.periods, -1)
    own = factors[sum(point.time[0] >= field.start + starts) - 1, cell]
    return background(program, design, params, point) * own / np.mean(factors @ field.shares)


def excited(base):
    def formula(program, params, past, point):
        cycle = offspring_cycle(program, program.design["background"], params, point.time[0])
        return base(program, params, past, point) + cycle * excitation(params, past, point)

    return formula


FOLDER = tempfile.TemporaryDirectory()
MAP = write_map(Path(FOLDER.name) / "map.png", noise(70, 80), (-1, -1, 7, 6))
CITY, NOTICES = random_frame(space=True, dated=True), random_notices()
SMALL = {"points": 12, "time_step": "12h", "units": 4, "patterns": 2}
ALONE = SMALL | {"units": 2, "background": "uniform"}
STRONG = {"pattern_sd": 1.0, "hours_sd": 0.5}
STRONG_FIELD = {"field_sd": 0.8, "field_space_scale": 1.5}

CASES = [
    Case(
        "deep-mixture-context",
        DeepMixture(**SMALL | {"points": 40}, notice_radius=1.5, min_scale=0.3, priors=STRONG),
        random_frame(space=True, dated=True, marks=2),
        modulated,
        options={"region": ZONES, "covariates": [WEATHER, INCOME], "notices": NOTICES},
        values={"surface_error": 0.0},
    ),
    Case(
        "deep-mixture-joint-compact",
        DeepMixture(**SMALL, fusion="joint", kernel="compact", absolute_time=True),
        CITY,
        mixture,
        options={"region": REGION, "map": MAP, "notices": NOTICES},
    ),
    Case(
        "deep-mixture-uniform",
        DeepMixture(points=150, kernel="uniform", radius=2.5, absolute_time=True),
        random_frame(space=True, sequences=2),
        mixture,
    ),
    Case(
        "lgcp-city",
        LGCP(knots=3, periods=3, min_scale=0.15),
        random_frame(100, space=True, dated=True, marks=2),
        lgcp,
        options={"region": ZONES, "covariates": [WEATHER, INCOME]},
        values=STRONG_FIELD,
    ),
    Case("lgcp-time", LGCP(periods=5), random_frame(dated=True, sequences=2), lgcp),
    Case(
        "cox-hawkes",
        CoxHawkes(background={"background": "uniform", "knots": 3, "periods": 3}),
        CITY,
        excited(lgcp),
        values=KERNEL | STRONG_FIELD,
    ),
    Case(
        "hawkes-on-deep-mixture",
        Hawkes(background=DeepMixture(**ALONE, seasonality=("weekly",), notice_radius=1.5)),
        CITY,
        excited(mixture),
        # A background keeps its course when the level is off.
        options={"region": REGION, "covariates": WEATHER, "notices": NOTICES},
        values=KERNEL,
    ),
]
