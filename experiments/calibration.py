"""Simulation-based calibration (Talts et al., "Validating Bayesian inference algorithms").

python experiments/calibration.py hawkes nuts --replications 100

Each replication draws parameters from the prior, simulates events, and fits them under that same
prior. If inference is right, the truth's rank among the posterior draws is uniform.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.infer.groups import quantities
from bayes_stpp.intensities.paths import params_at

SQUARE = {"region": (0, 0, 5, 5), "crs": "km"}
SCALES = {"time_scale": "LogNormal(-0.5, 0.5)", "space_scale": "LogNormal(-1.5, 0.4)"}
RATE = {"rate": "LogNormal(0.7, 0.3)"}


def hawkes() -> tuple[stpp.Model, stpp.Events]:
    """About 130 events in space and time."""
    priors = RATE | SCALES | {"branching": "Beta(3, 4)"}
    return stpp.Hawkes(background="uniform", priors=priors), stpp.empty_events(0, 40, **SQUARE)


STUDIES = {"hawkes": hawkes}


def ranks(study: str, method: str, replications: int) -> pd.DataFrame:
    """Return the share of draws under the truth, by replication and headline quantity."""
    model, template = STUDIES[study]()
    program, rows = model.bind(template), []
    options = {"chains": 1, "warmup": 60, "draws": 200} if method == "nuts" else {}
    for seed in range(replications):
        truth, process = program.prior_draws(1, seed), program.process
        value = process.distribution(params_at(truth, 0), 10**6).sample(seed=seed)
        events = program.domain.decode(process.table_of(value), process.data.window)
        fit = stpp.fit(program, events, method, seed=seed, progress=False, **options)
        true, found = quantities(program, truth), quantities(fit.program, fit.draws)
        scalars = [name for name, item in true.items() if item.values.ndim == 1]
        rows.append({name: (found[name].values < true[name].values).mean() for name in scalars})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("method", choices=["svi", "nuts"])
    parser.add_argument("--replications", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", stpp.FitWarning)  # Short single chains warn by design.
    found = ranks(args.study, args.method, args.replications)
    low, high = np.array(stats.binom.interval(0.99, len(found), 0.9)) / len(found)
    print(f"{args.study} by {args.method}, {len(found)} replications")
    for name, shares in found.items():
        print(
            f"  {name}: 90% intervals cover {shares.between(0.05, 0.95).mean():.2f} (target "
            f"{low:.2f} to {high:.2f}); ranks uniform with p = "
            f"{stats.kstest(shares, 'uniform').pvalue:.2f}"
        )
