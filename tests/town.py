"""A made-up town with districts, rain and a holiday, and one fit whose parameters are known."""

from functools import cache

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from tests.support import START, as_dates

BOX = (-74.0, 40.74, -73.96, 40.77)
MARKUP, FORMULA = "</script><img src=x onerror=alert(1)>", '=SUM(1,"é")'
DAYS, TRAINED, RATE, RAIN_EFFECT = 49, "2021-03-29", 40.0, 0.3
RAIN = pd.DataFrame(
    {"date": as_dates(np.arange(DAYS + 70)), "rain": np.arange(DAYS + 70) % 2 * 2.0}
)


def rows(days, rng, box=BOX):
    """One uniform event on each of the listed days. The west is one district, the east two."""
    west, south, east, north = box
    x, y = rng.uniform(west, east, len(days)), rng.uniform(south, north, len(days))
    district = np.where(x < -73.98, "West", np.where(y < 40.755, MARKUP, FORMULA))
    time = as_dates(days + rng.random(len(days)))
    return pd.DataFrame({"time": time, "longitude": x, "latitude": y, "district": district})


def frame(seed=0, days=DAYS):
    """Poisson counts. The rain, once standardised, is -1 and 1 in turn."""
    rng = np.random.default_rng(seed)
    means = RATE * np.exp(RAIN_EFFECT * (RAIN["rain"][:days] - 1))
    return rows(np.repeat(np.arange(days), rng.poisson(means)), rng)


def read(table, **options):
    return stpp.read_events(table, region=",".join(map(str, BOX)), covariates=RAIN, **options)


@cache
def true_fit():
    model = stpp.Poisson(background="uniform", seasonality=(), level=False, drift=False)
    program = model.bind(read(frame(), start=START, end=TRAINED))
    return stpp.Fit.from_draws(program, {"rate": [RATE] * 2, "time_effect": [[RAIN_EFFECT]] * 2})
