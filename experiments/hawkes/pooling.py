"""Whether pooling cities' branching helps the smallest of them.

cities  Three cities of about 400 events and one of about 30, simulated many times.
"""

import numpy as np
import pandas as pd
import pyro
from scipy import special

import bayes_stpp as stpp
from experiments.common import study as frame
from experiments.common.study import Study
from inference.pool_cities import pool

#: Background events a day, over 100 days. The last city is the smallest.
_RATES = (2.0, 2.0, 2.0, 0.15)
#: The log odds of branching vary this much between replications, and between cities.
_CENTRE_SD, _CITY_SD = 0.5, 0.3


def replicate(seed: int, steps: int) -> dict[str, float]:
    """Return the smallest city's true branching, and its estimates with and without pooling."""
    rng = np.random.default_rng(seed)
    truths = special.expit(rng.normal(rng.normal(0, _CENTRE_SD), _CITY_SD, len(_RATES)))
    programs = []
    for rate, branching in zip(_RATES, truths, strict=True):
        truth = stpp.Hawkes(priors={"rate": rate, "branching": branching, "time_scale": 1.0})
        events = stpp.simulate(truth, stpp.empty_events(0, 100), seed=int(rng.integers(2**31)))
        programs.append(stpp.Hawkes().bind(events))
    pyro.set_rng_seed(seed)
    fits = {
        "Alone": stpp.fit(programs[-1], programs[-1].events, progress=False),
        "Pooled": pool(programs, steps)[-1],
    }
    row = {"truth": truths[-1]}
    for name, fit in fits.items():
        low, high = np.quantile(fit.draws["branching"], [0.05, 0.95])
        row[name] = fit.draws["branching"].mean()
        row[f"{name} covers"] = low <= truths[-1] <= high
    return row


def cities(study: Study) -> None:
    tasks = [(study.seed + index, study.size(500, 5)) for index in range(study.size(60, 2))]
    rows = pd.DataFrame(study.each(replicate, tasks))
    errors = rows[["Alone", "Pooled"]].sub(rows["truth"], axis=0).abs()
    coverage = [rows[f"{name} covers"].mean() for name in errors]
    table = pd.DataFrame({"Mean absolute error": errors.mean(), "90% coverage": coverage})
    study.table("cities", f"{len(rows)} replications.", table.rename_axis("Smallest city"))
    gain = errors["Alone"] - errors["Pooled"]
    evidence = f"by {gain.mean():.3f} ± {gain.sem():.3f}"
    study.claim("pooling lowers the error", gain.mean() > 2 * gain.sem(), evidence)


PARTS = {"cities": cities}

if __name__ == "__main__":
    frame.main("pooling", __doc__, PARTS)
