"""The cities on which the deep mixture is tried, one trial of a model, and how trials compare."""

import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import shape

import bayes_stpp as stpp
from bayes_stpp.data.window import Window
from bayes_stpp.errors import DataWarning, FitWarning
from bayes_stpp.evaluate import metrics
from experiments.common.paired import Ratio
from experiments.common.study import data
from experiments.common.training import Schedule, flat

SPECS = Path(__file__).parents[2] / "models"
#: Lower and middle Manhattan, and Brooklyn as far as Barclays Center.
NEW_YORK = "-74.02,40.67,-73.93,40.80"
#: The smallest of Uber's bases, with about as many pick-ups as the paper's sample of taxis.
BASE = "B02512"
#: A set is thinned evenly to about this many events, in full and in quick mode.
_MANY, _FEW = 22_000, 300


def printed(variant: str, **options: Any) -> stpp.Model:
    """Load one of the paper's variants."""
    return stpp.load_model(SPECS / f"deep-mixture-{variant}.toml", **options)


def thinned(events: stpp.Events, quick: bool) -> stpp.Events:
    """Keep every so many events of a large set."""
    every = max(len(events) // (_FEW if quick else _MANY), 1)
    return events.take(np.arange(0, len(events), every))


@cache
def _uber(quick: bool) -> pd.DataFrame:
    files = sorted(data("nyc").glob("uber_*.csv.gz"))
    rows = pd.concat(map(pd.read_csv, files[:1] if quick else files), ignore_index=True)
    # Quick mode gives every base the one name, to keep some events near the venues.
    return rows[::100].assign(Base=BASE) if quick else rows


def pick_ups(quick: bool, **options: Any) -> stpp.Events:
    """Read Uber's pick-ups with the street map and the notices: 13 weeks, or April if quick."""
    context = {"map": data("nyc", "map.png"), "notices": data("nyc", "notices.csv")}
    window = {"start": "2014-04-01", "end": "2014-05-01" if quick else "2014-07-01"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return stpp.read_events(_uber(quick), **window, **context, **options)


@cache
def cities(quick: bool) -> dict[str, stpp.Events]:
    """Read the nearest public data to the paper's three sets, 13 weeks of each."""

    def weeks(file: Path, start: str, **options: Any) -> stpp.Events:
        end = pd.Timestamp(start) + pd.Timedelta(weeks=3 if quick else 13)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            events = stpp.read_events(file, start=start, end=end, **options)
        window = Window.of(events.start, events.end)
        return replace(events.take(events.scored), window=window)

    boroughs = json.loads(data("nyc", "boroughs.geojson").read_text())["features"]
    (queens,) = (shape(b["geometry"]) for b in boroughs if b["properties"]["boro_name"] == "Queens")
    chicago = data("chicago", "community_areas.geojson")
    if quick:  # Integrals over thousands of vertices would take most of the time.
        queens, chicago = queens.envelope, shapely.box(-87.8, 41.65, -87.55, 42.0)
    collisions, street_map = data("nyc", "queens_collisions.csv.gz"), data("nyc", "map.png")
    found = {
        "Collisions": weeks(collisions, "2022-01-01", region=queens, map=street_map),
        "Crime": weeks(data("chicago", "assaults.csv.gz"), "2016-01-01", region=chicago),
        "Pick-ups": pick_ups(quick, region=NEW_YORK, where=f"Base={BASE}"),
    }
    return {name: thinned(events, quick) for name, events in found.items()}


def fitted(model: stpp.Model, events: stpp.Events, method: str, **options: Any) -> stpp.Fit:
    """Fit without warnings: the step counts are fixed, and the held-out figures judge the fit."""
    warnings.simplefilter("ignore", FitWarning)
    return stpp.fit(model, events, method, progress=False, **options)


@dataclass(frozen=True)
class Outcome:
    """How a model did on a held-out week. The seasonal mean has counts alone, and no ``score``."""

    score: Ratio | None
    mape: Ratio
    crps: float
    training: str = ""

    @classmethod
    def of(cls, draws: np.ndarray, observed: np.ndarray) -> "Outcome":
        """Judge a forecast of half days."""
        errors = np.abs(draws.mean(axis=0) - observed) / np.maximum(observed, 1) * (observed > 0)
        totals, counts = (part.reshape(7, -1).sum(axis=1) for part in (errors, observed > 0))
        return cls(None, Ratio(totals, counts), float(metrics.crps(draws, observed).mean()))

    def row(self) -> dict[str, float]:
        """Return the figures for a table."""
        score = math.nan if self.score is None else float(self.score)
        return {"Score": score, "MAPE": float(self.mape), "CRPS": self.crps}


#: From training events and a seed to a fit, and an account of any tuning.
Recipe = Callable[[stpp.Events, int], tuple[stpp.Fit, str]]


def untuned(
    model: stpp.Model, method: str, options: dict[str, Any], events: stpp.Events, seed: int
) -> tuple[stpp.Fit, str]:
    """Fit a model as it is."""
    return fitted(model, events, method, seed=seed, **options), ""


def tuned(
    models: dict[str, stpp.Model], schedule: Schedule, events: stpp.Events, seed: int
) -> tuple[stpp.Fit, str]:
    """Fit by maximum likelihood, choosing the model and its steps on the last week of training."""
    parts = events.within(None, events.end - 7), events.within(events.end - 7, None)
    candidates = {name: (flat(model, events), {}) for name, model in models.items()}
    return schedule.train(candidates, events, parts, seed)


def trial(recipe: Recipe, events: stpp.Events, seed: int, paths: int) -> tuple[Outcome, Outcome]:
    """Fit all but the last week, and judge the model and the seasonal mean on that week."""
    train, test = events.within(None, events.end - 7), events.within(events.end - 7, None)
    fit, training = recipe(train, seed)
    cells = {"horizon": "7d", "every": "12h", "by": "grid:10x10"}
    found = stpp.backtest(fit, events, draws=paths, seed=fit.seed, progress=False, **cells)
    own, usual = (Outcome.of(f.counts, found.observed) for f in (found.forecast, found.baseline))
    return replace(own, score=Ratio.of(stpp.score(fit, test)), training=training), usual
