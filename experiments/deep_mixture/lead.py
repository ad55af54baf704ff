"""The default deep mixture's lead over ``poisson`` in held-out score, on sparse events.

python -m experiments.deep_mixture.lead [assaults] [TASK...] [--arena FOLDER]

The assaults are Chicago's first 12 weeks of 2016, and then 4. A task of an arena is a name in that
folder's ``tasks.json``, which gives its windows and box, with its events in ``data/NAME.csv.gz``.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path

import bayes_stpp as stpp
from bayes_stpp.data.window import Window
from experiments.common.study import data
from experiments.deep_mixture.trials import Ratio


def assaults() -> tuple[stpp.Events, stpp.Events]:
    """Read 16 weeks with no history, and split them."""
    region = data("chicago", "community_areas.geojson")
    window = {"start": "2016-01-01", "end": "2016-04-22"}
    events = stpp.read_events(data("chicago", "assaults.csv.gz"), region=region, **window)
    events = replace(events.take(events.scored), window=Window.of(events.start, events.end))
    return events.split("2016-03-25")


def arena_task(folder: Path, name: str) -> tuple[stpp.Events, stpp.Events]:
    """Read a task's training and test windows."""
    task = json.loads((folder / "tasks.json").read_text())[name]
    window = {"start": task["train_start"], "end": task["test_end"]}
    file = folder / "data" / f"{name}.csv.gz"
    return stpp.read_events(file, region=tuple(task["region"]), **window).split(task["train_end"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=["assaults"])
    parser.add_argument("--arena", type=Path)
    args = parser.parse_args()
    if args.arena is None and set(args.tasks) != {"assaults"}:
        parser.error("Tasks other than assaults need --arena.")
    for task in args.tasks:
        train, test = assaults() if task == "assaults" else arena_task(args.arena, task)
        scores = []
        for model in ("poisson", "deep-mixture"):
            began = time.process_time()
            fit = stpp.fit(model, train, progress=False)
            took = time.process_time() - began
            scores.append(Ratio.of(stpp.score(fit, test)))
            print(f"{task}, {model}: {float(scores[-1]):.4f}; {len(train):,} events, {took:.0f} s")
        print(f"  lead {scores[1].minus(scores[0]).with_error()}", *fit.problems, flush=True)


if __name__ == "__main__":
    main()
