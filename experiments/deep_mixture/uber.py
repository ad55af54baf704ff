"""The deep mixture on New York's Uber pick-ups: one week ahead, in 12-hour bins on a 10 × 10 grid.

python -m experiments.deep_mixture.uber [uber] [uber-all] [--rivals] [--origin 2014-06-24]

Settings were chosen on the weeks before the test week, as with --origin 2014-06-10.
"""

import argparse
import time

import pandas as pd

import bayes_stpp as stpp
from experiments.common.paired import Ratio
from experiments.common.study import data
from experiments.speed.measure import peak_gb

#: The paths of a forecast. Each of the larger task's holds 130,000 events.
PATHS = {"uber": 1000, "uber-all": 300}
#: The models that are compared by their scores, all fitted by MAP.
RIVALS = {
    "its own MAP": stpp.DeepMixture(),
    "no hours by place": stpp.DeepMixture(priors={"pattern_sd": 0}),
    "poisson": stpp.Poisson(),
    "hawkes": stpp.Hawkes(),
}


def report(task: str, train: stpp.Events, test: stpp.Events) -> Ratio:
    """Fit the default model, judge one forecast, and return the score."""
    began = time.process_time()
    fit = stpp.fit("deep-mixture", train, progress=False)
    took = time.process_time() - began
    print(f"{task}: fit {took:.0f} s of CPU; peak {peak_gb():.1f} GB")
    print(f"  {fit.diagnostics}", *fit.problems, sep="\n  ", flush=True)
    cells = {"horizon": "7d", "every": "12h", "by": "grid:10x10"}
    found = stpp.backtest(fit, test, draws=PATHS[task], progress=False, **cells)
    score = Ratio.of(stpp.score(fit, test))
    figures = ", ".join(f"{name} {value:.3f}" for name, value in found.metrics.items())
    print(f"{task}: score {float(score):.4f}, {figures}; {PATHS[task]} paths")
    print(f"  seasonal mean with Poisson counts: crps {found.baseline_metrics['crps']:.3f}")
    print(f"  peak with the forecast {peak_gb():.1f} GB", flush=True)
    return score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=list(PATHS))
    parser.add_argument("--rivals", action="store_true", help="compare scores with other models")
    parser.add_argument("--origin", default="2014-06-24")
    args = parser.parse_args()
    files = sorted(data("nyc").glob("uber_*.csv.gz"))
    end = pd.Timestamp(args.origin) + pd.Timedelta(days=7)
    for task in args.tasks:
        where = None if task == "uber-all" else "Base=B02512"
        events = stpp.read_events(files, region="-74.02,40.70,-73.93,40.80", where=where)
        train, test = events.between(None, end).split(args.origin)
        score = report(task, train, test)
        for name, model in RIVALS.items() if args.rivals else ():
            rival = Ratio.of(stpp.score(stpp.fit(model, train, "map", progress=False), test))
            lead = score.minus(rival).with_error()
            print(f"  {name}: score {float(rival):.4f}, lead {lead}", flush=True)


if __name__ == "__main__":
    main()
