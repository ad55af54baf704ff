"""How each model's set-up and gradient grow, for ten times the events over ten times the span."""

import tracemalloc
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from measure import serve, timed

import bayes_stpp as stpp
from bayes_stpp.core.registry import model_class
from bayes_stpp.infer.objective import Objective
from experiments.etas import scale

warnings.simplefilter("ignore", UserWarning)
_A_DAY, _SITES = 50, 20
#: Aftershock sequences, with about as many events as the other models have in a tenth of the days.
_CLUSTERED = "etas-clustered"


def _events(name: str, days: int) -> stpp.Events:
    """Make events of the kind that a model takes: uniform, unless they are to be clustered."""
    if name == _CLUSTERED:
        blank = stpp.empty_events(0, 10 * days, region="0,0,100,100", crs="km")
        return stpp.simulate(stpp.load_model(scale.MODEL, priors=scale.TRUTH), blank)
    rng, count = np.random.default_rng(0), _A_DAY * days
    start = pd.Timestamp("2020-01-01")
    frame = pd.DataFrame({"time": start + pd.to_timedelta(rng.uniform(0, days, count), unit="D")})
    sites = pd.DataFrame({"site": range(_SITES), "x": np.arange(_SITES) * 0.5, "y": 0.0})
    one, other = rng.integers(_SITES, size=(2, count))
    if model_class(name).binned:
        trips, nodes = (
            frame.assign(origin=one, destination=other),
            sites.rename(columns={"site": "node"}),
        )
        options = {"origin": "origin", "destination": "destination", "bin": "1h"}
        return stpp.read_events(trips, nodes=nodes, crs="km", **options)
    if name == "traffic-attention":
        roads = pd.DataFrame({"from": range(_SITES - 1), "to": range(1, _SITES), "length": 0.5})
        frame["site"] = one
        return stpp.read_events(frame, site="site", network=roads, nodes=sites, crs="km")
    if model_class(name).stepwise:
        return stpp.read_events(frame.assign(mark=one), mark="mark")
    frame[["x", "y"]] = rng.uniform(0, 10, (count, 2))
    magnitudes: dict[str, Any] = {"magnitude": "magnitude"} if name == "etas" else {}
    frame["magnitude"] = 2 + rng.exponential(0.4, count)
    return stpp.read_events(frame, region=(0, 0, 10, 10), crs="km", **magnitudes)


def _set_up(name: str, events: stpp.Events, scalars: dict[str, Any]) -> tuple[Objective, Any]:
    """Bind the model and take a first gradient; return the objective and its point."""
    program = (scale.MODEL if name == _CLUSTERED else stpp.load_model(name)).bind(events)
    start = program.starts()[0]
    # Default scales grow with the span, so the shorter span's serve both.
    start |= {key: scalars.setdefault(key, v) for key, v in start.items() if not v.dim()}
    start = {key: program.parameters[key].inside(value) for key, value in start.items()}
    objective = Objective(program, batch_size=10**9)
    point = objective.unconstrain(start)
    if not np.isfinite(objective(point)[0]):
        raise objective.failure(point)
    return objective, point


def _bytes(name: str, events: stpp.Events, scalars: dict[str, Any]) -> int:
    """Return the peak of NumPy's and numba's arrays, plus the tensors kept for the gradient."""
    kept: dict[int, int] = {}

    def keep(value: torch.Tensor) -> torch.Tensor:
        kept[value.untyped_storage().data_ptr()] = value.untyped_storage().nbytes()
        return value

    tracemalloc.start()
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda value: value):
        _set_up(name, events, scalars)
    size = tracemalloc.get_traced_memory()[1] + sum(kept.values())
    tracemalloc.stop()
    return size


def _costs(name: str, days: int, scalars: dict[str, Any]) -> dict[str, Any]:
    events = _events(name, days)
    set_up, (objective, point) = timed(lambda: _set_up(name, events, scalars))
    gradient = timed(lambda: objective(point), 9)[0]
    size = _bytes(name, events, scalars)
    return {"events": len(events), "set-up": set_up, "gradient": gradient, "bytes": size}


def growth(name: str, days: int) -> dict[str, Any]:
    """Return a model's costs on a span, and on ten times that."""
    _costs(name, 15, {})  # Imports and compiled code must not count towards the smaller case.
    scalars: dict[str, Any] = {}
    return {"small": _costs(name, days, scalars), "large": _costs(name, 10 * days, scalars)}


if __name__ == "__main__":
    serve(growth)
