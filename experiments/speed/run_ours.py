"""bayes_stpp on each task of the benchmark."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from exponential import DECAY, truth
from measure import peak_gb, serve, timed

import bayes_stpp as stpp
from bayes_stpp.infer.objective import Objective
from bayes_stpp.ops.arrays import tensor

warnings.simplefilter("ignore", UserWarning)


def exponential(path: str, types: int, span: float) -> dict[str, Any]:
    """Simulate and save the events that every library is given; time the gradient and the fit."""
    rates, matrix = (values.squeeze().tolist() for values in truth(types))
    true = {"rate": rates, "branching": matrix, "time_scale": 1 / DECAY}
    blank = stpp.empty_events(0, span, marks=tuple(map(str, range(types))) if types > 1 else ())
    simulation, events = timed(lambda: stpp.simulate(stpp.Hawkes(priors=true), blank), 3)
    mark = np.zeros(len(events), np.int64) if events.mark is None else events.mark.codes
    np.savez(path, time=events.time, mark=mark, span=span)
    seconds, fit = timed(lambda: stpp.fit("hawkes", events, "map"), 3)
    objective, likelihood = Objective(fit.program, len(events)), fit.program.process.likelihood
    point = objective.unconstrain(true)
    at_truth, fitted = (
        float(likelihood({name: tensor(value) for name, value in params.items()})) / len(events)
        for params in (true, {name: values[0] for name, values in fit.draws.items()})
    )
    figures = {"gradient": timed(lambda: objective(point), 9)[0], "fit": seconds}
    return figures | {"at_truth": at_truth, "fitted": fitted, "simulation": simulation / len(mark)}


def _shootings(path: str, region: str) -> tuple[stpp.Model, stpp.Events]:
    model = stpp.load_model("cox-hawkes", seasonality=[], min_scale=0.05)
    return model, stpp.read_events(path, region=region).between("2022-01-01", "2024-01-01")


def cox_hawkes(path: str, region: str, **options: Any) -> dict[str, Any]:
    """Fit 2022 by SVI, and score 2023."""
    model, events = _shootings(path, region)
    train, test = events.split("2023-01-01")
    seconds, fit = timed(lambda: stpp.fit(model, train, "svi", **options))
    return {"seconds": seconds, "gb": peak_gb(), "score": float(stpp.score(fit, test))}


def step(path: str, region: str, steps: int) -> dict[str, Any]:
    """Time one step of SVI as the difference between two runs, which leaves out the set-up."""
    model, events = _shootings(path, region)[0], stpp.read_events(path, region=region)
    start = stpp.fit(model, events, "map")
    _, short, long = (
        timed(lambda n=n: stpp.fit(model, events, "svi", init=start, steps=n))
        for n in (10, 10, steps)
    )
    extra = long[1].diagnostics["steps"] - short[1].diagnostics["steps"]
    return {"seconds": (long[0] - short[0]) / extra, "events": len(events)}


def attention(folder: str, **options: Any) -> dict[str, Any]:
    """Train the default network to a point estimate, as AttNHP is, and score the test set."""
    train, test = (stpp.read_events(f"{folder}/{part}.json.gz") for part in ("train", "test"))
    seconds, fit = timed(lambda: stpp.fit("attention", train, "map", **options))
    epochs = len(fit.losses) / len(fit.model.batches(fit.program, fit.options["batch_size"]))
    figures = {"seconds": seconds, "per_event": seconds / (epochs * len(train)), "epochs": epochs}
    return figures | {"gb": peak_gb(), "score": float(stpp.score(fit, test))}


def million(events: int, **options: Any) -> dict[str, Any]:
    """Fit the default model by SVI to a simulated city of 20 × 20 km with 1,000 events a day."""
    days, rng = events / 1000, np.random.default_rng(0)
    true = {"branching": 0.3, "time_scale": 0.5, "space_scale": 0.05}
    # An independent simulation: hot spots on a uniform floor, then generations of offspring.
    count = rng.poisson(events * (1 - true["branching"]))
    spots = rng.uniform(2, 18, (30, 2))[rng.integers(30, size=count)]
    xy = np.where(rng.random((count, 1)) < 0.5, rng.normal(spots, 0.6), 20 * rng.random((count, 2)))
    found, last = [], np.column_stack([rng.uniform(0, days, count), xy])
    while len(last := last[((last >= 0) & (last < [days, 20, 20])).all(axis=1)]):
        found.append(last)
        last = last.repeat(rng.poisson(true["branching"], len(last)), axis=0)
        last[:, 0] += rng.exponential(true["time_scale"], len(last))
        last[:, 1:] += rng.normal(0, true["space_scale"], (len(last), 2))
    frame = pd.DataFrame(np.concatenate(found), columns=["time", "x", "y"])
    frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["time"], unit="D")
    data = stpp.read_events(frame, region=(0, 0, 20, 20), crs="km")
    seconds, fit = timed(lambda: stpp.fit("hawkes", data, "svi", **options))
    means = (f"{name} {fit.draws[name].mean():.3f} (truth {value})" for name, value in true.items())
    return {
        "seconds": seconds,
        "events": len(data),
        "note": " ".join([", ".join(means), *fit.problems]),
    }


def paths(path: str, region: str, start: str, steps: int) -> dict[str, Any]:
    """Forecast a week of assaults by day and area, from a fit to the year before."""
    events = stpp.read_events(path, region=region, start=start, end="2019-01-01")
    fit = stpp.fit("hawkes", events, "svi", steps=steps)
    options = {"horizon": "7d", "every": "1d", "by": region, "draws": 1000}
    return {"seconds": timed(lambda: stpp.forecast(fit, **options), 3)[0]}


if __name__ == "__main__":
    serve(exponential, cox_hawkes, step, attention, million, paths)
