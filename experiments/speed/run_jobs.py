"""Whole jobs, through the public interface alone, so that the first release runs them too."""

import warnings
from typing import Any

import arviz
import numpy as np
import pandas as pd
from measure import serve, timed

import bayes_stpp as stpp

warnings.simplefilter("ignore", UserWarning)
_START = pd.Timestamp("2024-01-01")


def _town() -> tuple[stpp.Events, stpp.Events]:
    """Make 290 events in 30 days around three hot spots, some in pairs; and as many to score."""
    rng, count = np.random.default_rng(0), 2 * 290
    time = rng.uniform(0, 30, count) + 30 * (np.arange(count) % 2)
    xy = rng.normal(rng.uniform(2, 8, (3, 2))[rng.integers(3, size=count)], 1.0)
    children = count // 4
    time[:children] = time[children + 1 :][:children] + rng.exponential(0.3, children)
    xy[:children] = rng.normal(xy[children + 1 :][:children], 0.2)
    frame = pd.DataFrame(xy.clip(0.01, 9.99), columns=["x", "y"])
    frame["time"] = _START + pd.to_timedelta(time, unit="D")
    window = {"start": _START, "end": _START + pd.Timedelta(days=60)}
    events = stpp.read_events(frame, region=(0, 0, 10, 10), crs="km", **window)
    return events.split(_START + pd.Timedelta(days=30))


def _trips() -> tuple[stpp.Events, stpp.Events]:
    """Make hourly trips among five nodes, with a daily cycle: 8 days, and 2 more to score."""
    rng = np.random.default_rng(0)
    hour, origin, destination = np.indices((240, 5, 5)).reshape(3, -1)
    rate = rng.gamma(2, 1, (5, 5))[origin, destination] * np.exp(np.sin(hour * np.pi / 12))
    trips = pd.DataFrame({"origin": origin, "destination": destination, "count": rng.poisson(rate)})
    trips["time"] = _START + pd.to_timedelta(hour, unit="h")
    nodes = pd.DataFrame({"node": range(5), "x": rng.uniform(0, 5, 5), "y": rng.uniform(0, 5, 5)})
    columns = {name: name for name in ("origin", "destination", "count")}
    events = stpp.read_events(trips, nodes=nodes, crs="km", bin="1h", **columns)
    return events.split(_START + pd.Timedelta(days=8))


def small(name: str, method: str | None, **options: Any) -> dict[str, Any]:
    """Fit a few events, compute ArviZ's groups, and score later events."""
    train, test = _trips() if name == "sihp" else _town()
    model, fit_model = stpp.load_model(name), stpp.fit  # Naming them imports them.
    fitting, fit = timed(lambda: fit_model(model, train, method, **options))
    # However short the fit, the release simulates a network's prior for minutes.
    is_skipped = bool(options) and name == "attention"
    groups = timed(lambda: is_skipped or fit.to_arviz())[0]
    about = "5 nodes and 8 days" if name == "sihp" else f"{len(train)} events"
    figures = {"seconds": fitting + groups, "groups": groups, "about": about, "method": fit.method}
    return figures | {"score": float(stpp.score(fit, test))}


def tree_backtest(path: str, region: str, start: str, end: str, **options: Any) -> dict[str, Any]:
    """Fit up to 2019, and backtest a week ahead by area with the default draws."""
    events = stpp.read_events(path, region=region, start=start, end=end)
    fitting, fit = timed(lambda: stpp.fit("tree-hawkes", events.split("2019-01-01")[0], **options))
    paths = options.get("draws", 1000)
    seconds, test = timed(lambda: stpp.backtest(fit, events, horizon="7d", by=region, draws=paths))
    return {"seconds": seconds, "fit": fitting, "crps": test.metrics["crps"]}


def shootings(path: str, region: str, start: str) -> tuple[stpp.Model, stpp.Events, stpp.Events]:
    """Return ``lgcp``, its training events up to 2023, and that year's."""
    events = stpp.read_events(path, region=region, start=start, end="2024-01-01")
    return stpp.load_model("lgcp", seasonality=[], min_scale=0.05), *events.split("2023-01-01")


def judged(fit: stpp.Fit, test: stpp.Events) -> dict[str, float]:
    """Return the worst bulk effective size and R-hat of the scalar parameters, and the score."""
    scalars = [values for values in fit.samples.values() if values.ndim == 2]
    return {
        "ess": min(float(arviz.ess(values)) for values in scalars),
        "r_hat": max(float(arviz.rhat(values)) for values in scalars),
        "score": float(stpp.score(fit, test)),
    }


def nuts(path: str, region: str, start: str = "2022-01-01", **options: Any) -> dict[str, Any]:
    """Sample with the default settings."""
    model, train, test = shootings(path, region, start)
    seconds, fit = timed(lambda: stpp.fit(model, train, "nuts", **options))
    return {"seconds": seconds} | judged(fit, test)


if __name__ == "__main__":
    serve(small, tree_backtest, nuts)
