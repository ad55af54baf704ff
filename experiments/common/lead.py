"""A default model's lead over plain ones in held-out score.

python -m experiments.common.lead MODEL [assaults] [pickups] [TASK...] [--arena FOLDER]

The assaults are Chicago's first 12 weeks of 2016, and then 4. The pick-ups are Uber's in New York.
A task of an arena is a name in that folder's ``tasks.json``, which gives its windows and box, with
its events in ``data/NAME.csv.gz``.

Each fit's score is kept in a file of its own, so a run resumes. Delete them if the code changes.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import bayes_stpp as stpp
from bayes_stpp.data.window import Window
from bayes_stpp.io.output import atomic
from experiments.common.paired import Ratio
from experiments.common.study import data

#: Validation scores this last share of the training window, after a fit to the rest.
_VALIDATED = 0.25


def assaults() -> tuple[stpp.Events, stpp.Events]:
    """Read 16 weeks with no history, and split them."""
    region = data("chicago", "community_areas.geojson")
    window = {"start": "2016-01-01", "end": "2016-04-22"}
    events = stpp.read_events(data("chicago", "assaults.csv.gz"), region=region, **window)
    return _split(events, "2016-03-25")


def pickups() -> tuple[stpp.Events, stpp.Events]:
    """Read one base's pick-ups in Manhattan: four weeks with no history, and then two."""
    files = sorted(data("nyc").glob("uber_2014-0[56].csv.gz"))
    window = {"start": "2014-05-20", "end": "2014-07-01"}
    box = "-74.02,40.70,-73.93,40.80"
    return _split(stpp.read_events(files, region=box, where="Base=B02512", **window), "2014-06-17")


def _split(events: stpp.Events, origin: str) -> tuple[stpp.Events, stpp.Events]:
    events = replace(events.take(events.scored), window=Window.of(events.start, events.end))
    return events.split(origin)


TASKS = {"assaults": assaults, "pickups": pickups}


def arena_task(folder: Path, name: str) -> tuple[stpp.Events, stpp.Events]:
    """Read a task's training and test windows."""
    task = json.loads((folder / "tasks.json").read_text())[name]
    window = {"start": task["train_start"], "end": task["test_end"]}
    file = folder / "data" / f"{name}.csv.gz"
    return stpp.read_events(file, region=tuple(task["region"]), **window).split(task["train_end"])


def _outcome(model: str, task: str, args: argparse.Namespace) -> dict[str, Any]:
    """Fit and score one model, unless an earlier run has."""
    window = "validation" if args.validate else "test"
    path = args.out / f"{task}-{window}-{model}-{args.method or 'default'}.json"
    if path.exists():
        return json.loads(path.read_text())
    train, test = TASKS[task]() if task in TASKS else arena_task(args.arena, task)
    if args.validate:
        cut = train.clock.floor(train.end - _VALIDATED * (train.end - train.start))
        train, test = train.within(None, cut), train.within(cut, None)
    began = time.process_time()
    fit = stpp.fit(model, train, args.method, progress=False)
    took = time.process_time() - began
    score = Ratio.of(stpp.score(fit, test))
    outcome = {
        "days": [score.totals.tolist(), score.counts.tolist()],
        "about": f"{len(train):,} events, {took:.0f} s",
        "problems": fit.problems,
    }
    with atomic(path) as file:
        file.write(json.dumps(outcome).encode())
    return outcome


def main() -> None:
    """Print each model's score on each task, and the lead over every rival."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", choices=stpp.model_names())
    parser.add_argument("tasks", nargs="*", default=["assaults"], help="default: assaults")
    parser.add_argument("--arena", type=Path, help="the folder of any other tasks")
    parser.add_argument("--rivals", nargs="+", default=["poisson"], help="default: poisson")
    parser.add_argument("--method", help="default: each model's own")
    parser.add_argument(
        "--validate", action="store_true", help="score the last quarter of the training window"
    )
    parser.add_argument("--out", type=Path, default=Path("results/lead"), help="a folder")
    args = parser.parse_args()
    if args.arena is None and set(args.tasks) - set(TASKS):
        parser.error("Tasks other than assaults and pickups need --arena.")
    args.out.mkdir(parents=True, exist_ok=True)
    for task in args.tasks:
        scores = {}
        for model in (*args.rivals, args.model):
            outcome = _outcome(model, task, args)
            scores[model] = Ratio(*np.array(outcome["days"]))
            figures = f"{float(scores[model]):.4f}; {outcome['about']}"
            print(f"{task}, {model}: {figures}", *outcome["problems"], flush=True)
        for rival in args.rivals:
            print(f"  lead over {rival} {scores[args.model].minus(scores[rival]).with_error()}")


if __name__ == "__main__":
    main()
