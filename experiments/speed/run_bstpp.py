"""BSTPP's Cox-Hawkes model on Chicago's shootings, with the priors that its users give it."""

from typing import Any

import geopandas
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from bstpp.main import Hawkes_Model
from measure import peak_gb, serve, timed

_YEAR, _LEARNING_RATE = 365, 0.02
#: With its default of 1,000 draws, BSTPP takes 20 GB.
_DRAWS = 20
#: The log of the factor from BSTPP's unit square and 50 time units to km² and days, for Chicago.
_LOG_UNITS = 9.26899


def _events(path: str, year: int, years: int = 1) -> pd.DataFrame:
    frame = pd.read_csv(path)
    days = (pd.to_datetime(frame["time"]) - pd.Timestamp(year, 1, 1)) / pd.Timedelta(days=1)
    events = pd.DataFrame({"X": frame["longitude"], "Y": frame["latitude"], "T": days})
    return events[days.between(0, years * _YEAR, "left")].sort_values("T", ignore_index=True)


def _model(path: str, region: str, years: int = 1) -> Any:
    priors = {"a_0": dist.Normal(1, 10), "alpha": dist.Beta(20, 60)}
    priors |= {"beta": dist.HalfNormal(2.0), "sigmax_2": dist.HalfNormal(0.25)}
    events, areas = _events(path, 2022, years), geopandas.read_file(region)
    return Hawkes_Model(events, areas, years * _YEAR, cox_background=True, **priors)


def fit(path: str, region: str, steps: int, samples: str) -> dict[str, Any]:
    """Fit 2022, and keep the draws for :func:`score`."""

    def work() -> Any:
        model = _model(path, region)
        model.run_svi(steps, _LEARNING_RATE, num_samples=_DRAWS, plot_loss=False)
        return model

    seconds, model = timed(work)
    figures = {"seconds": seconds, "gb": peak_gb()}
    np.savez(samples, **model.samples)
    return figures


def score(path: str, region: str, samples: str) -> dict[str, Any]:
    """Score 2023. Later versions of NumPyro than 0.13.2 give the training value here."""
    model, test = _model(path, region), _events(path, 2023)
    model.samples = dict(np.load(samples))
    return {"score": float(model.log_expected_likelihood(test)) / len(test) - _LOG_UNITS}


def step(path: str, region: str, years: int) -> dict[str, Any]:
    """Time one step of SVI as the difference between two runs, which leaves out compiling."""
    model = _model(path, region, years)
    _, short, long = (
        timed(lambda n=n: model.run_svi(n, _LEARNING_RATE, num_samples=1, plot_loss=False))[0]
        for n in (1, 5, 45)
    )
    return {"seconds": (long - short) / 40}


if __name__ == "__main__":
    serve(fit, score, step)
