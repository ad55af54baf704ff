"""What the default tree's search finds on simulated truth.

python -m experiments.tree_hawkes.districts search
"""

import warnings

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from experiments.common import study
from experiments.common.study import Study
from experiments.tree_hawkes.truth import is_east, two_districts

#: Events, and the west's and the east's branching and delay in days.
TRUTHS = {
    "Alike, weak": (300, (0.3, 0.3), (1, 1)),
    "Alike": (1500, (0.5, 0.5), (1, 1)),
    "Alike, strong": (1500, (0.75, 0.75), (0.2, 0.2)),
    "Branching, few events": (400, (0.15, 0.6), (1, 1)),
    "Branching, slightly": (1000, (0.25, 0.5), (1, 1)),
    "Delay": (1000, (0.5, 0.5), (0.2, 2)),
    "Both": (800, (0.2, 0.6), (2, 0.3)),
}


def _events(name: str, seed: int) -> stpp.Events:
    with warnings.catch_warnings():  # Clusters leave long quiet spells.
        warnings.simplefilter("ignore", stpp.DataWarning)
        return two_districts(*TRUTHS[name], seed)


def search(run: Study) -> None:
    """Count the districts found, and the events that are on their district's side of the truth."""
    rows = {}
    for name, (events, branching, delay) in TRUTHS.items():
        counts, shares = [], []
        for seed in range(run.seed, run.seed + run.size(20, 1)):
            simulated = _events(name, seed)
            districts = stpp.TreeHawkes().bind(simulated).design["districts"]
            sides = pd.crosstab(districts.locate(simulated.place), is_east(simulated.place))
            counts.append(len(districts))
            shares.append(sides.max(axis=1).sum() / len(simulated))
        differ = len(set(branching)) + len(set(delay)) > 2
        rows[name] = {
            "Events": events,
            "Branching": "{}, {}".format(*branching),
            "Delay": "{}, {}".format(*delay),
            "One": counts.count(1),
            "Two": counts.count(2),
            "More": sum(count > 2 for count in counts),
            "On the right side": np.median(shares) if differ else np.nan,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Truth")
    run.table("search", "The seeds in which so many districts were found.", table, 2)


if __name__ == "__main__":
    study.main("districts", __doc__, {"search": search})
