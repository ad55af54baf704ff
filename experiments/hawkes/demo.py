"""How often do the demo's 90% intervals hold the truth?

python -m experiments.hawkes.demo
"""

import warnings

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.models.hawkes import city
from experiments.common.study import Study, main


def covers(seed: int) -> dict[str, bool]:
    """Simulate, export, read and fit the city, as the demo does."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        events = stpp.read_events(city.as_export(city.simulate_city(seed)), region=city.outline())
        train, _ = events.split(city.LAST_FORTNIGHT)
        fit = stpp.fit(stpp.Hawkes(), train, seed=seed, progress=False)
    intervals = {name: np.quantile(fit.draws[name], [0.05, 0.95]) for name in city.TRUTH}
    held = {name: low <= city.TRUTH[name] <= high for name, (low, high) in intervals.items()}
    return held | {"the fit warns": bool(fit.problems)}


def coverage(study: Study) -> None:
    """Count the seeds in which each interval holds."""
    seeds = [(seed,) for seed in range(study.seed, study.seed + study.size(20, 1))]
    counts = pd.DataFrame(study.each(covers, seeds)).sum().to_frame("seeds")
    study.table("coverage", f"Out of {len(seeds)} seeds.", counts)


if __name__ == "__main__":
    main("demo", __doc__, {"coverage": coverage})
