"""Simulation-based calibration of a model with its default settings and method.

python -m experiments.calibration poisson --replications 100

The model is bound once to a pilot, which freezes its data-scaled priors and its surface. Each
replication draws parameters from those priors, simulates the pilot's window and fits it. If
inference is right, the truth's rank among the posterior draws is uniform (Talts et al., "Validating
Bayesian inference algorithms with simulation-based calibration").

Each replication is kept in a file of its own, so a run resumes. Delete them if the code changes.
"""

import argparse
import json
import warnings
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.distributions.process import Process
from bayes_stpp.infer import summary
from bayes_stpp.infer.groups import quantities
from bayes_stpp.intensities.paths import Launch, params_at
from bayes_stpp.io.output import atomic
from experiments.common.study import markdown

MODELS = ("poisson", "hawkes", "etas", "lgcp", "cox-hawkes", "tree-hawkes", "sihp")
START, DAYS, SIDE, PILOT_EVENTS = pd.Timestamp("2024-01-01"), 28, 5.0, 150
#: A simulation outside these multiples of the pilot's count is drawn again. That depends on the
#: data alone, so it leaves the ranks uniform.
FEWEST, MOST = 0.1, 8
EACH, AVERAGE = (0.79, 0.99), (0.86, 0.94)
MEAN_RATE = "mean_background_rate"


def pilot_events(magnitudes: bool) -> stpp.Events:
    """Four weeks in a square, with a hot spot, busy evenings and busy weekends."""
    rng, count = np.random.default_rng(0), PILOT_EVENTS
    weights = np.where(np.arange(DAYS) % 7 < 5, 1.0, 1.5)
    days = rng.choice(DAYS, count, p=weights / weights.sum())
    days = days + rng.vonmises(-1.5, 0.8, count) / (2 * np.pi) % 1
    is_hot = rng.random((count, 1)) < 0.5
    places = np.where(is_hot, rng.normal(2, 0.4, (count, 2)), rng.uniform(0, SIDE, (count, 2)))
    frame = pd.DataFrame(places, columns=["x", "y"])
    frame["time"] = START + pd.to_timedelta(days, unit="D")
    if magnitudes:
        frame["magnitude"] = 2 + rng.exponential(1 / np.log(10), count)
    end = START + pd.Timedelta(days=DAYS)
    return stpp.read_events(frame, crs="km", region=(0, 0, SIDE, SIDE), start=START, end=end)


def pilot_trips() -> stpp.Events:
    """Eight days of hourly trips among three nodes."""
    hours = pd.date_range(START, periods=8 * 24, freq="h")
    cells = pd.MultiIndex.from_product(
        [hours, list("abc"), list("abc")], names=["time", "origin", "destination"]
    ).to_frame(index=False)
    means = 3 * np.exp(np.sin(2 * np.pi * cells["time"].dt.hour / 24))
    cells["count"] = np.random.default_rng(0).poisson(means)
    nodes = pd.DataFrame({"node": list("abc"), "x": [0, 1, 2.5], "y": [0, 0.5, 0]})
    return stpp.read_events(cells, count="count", nodes=nodes, crs="km")


@cache
def frozen(name: str) -> stpp.Program:
    """Bind a model to its pilot."""
    if name == "sihp":  # Its graph prior cannot be drawn from.
        return stpp.SIHP(graph_weight=0).bind(pilot_trips())
    if name == "tree-hawkes":  # The pilot shows no districts, and with one the model is hawkes.
        return stpp.TreeHawkes(borders=[(0, 0)]).bind(pilot_events(magnitudes=False))
    return stpp.load_model(name).bind(pilot_events(magnitudes=name == "etas"))


class _WatchedLevel:
    """One path's level, which lists the background's integral under it in each block."""

    def __init__(self, levels: Any, integrals: list[float]) -> None:
        self._levels = levels
        self._integrals = integrals

    def draw(self, launch: Launch) -> np.ndarray:
        level = self._levels.draw(launch)
        self._factor = level * launch.factors.background
        return level

    def observe(self, counts: np.ndarray, integrals: np.ndarray, triggered: Any) -> None:
        self._integrals.append((self._factor * (integrals - triggered)).item())
        self._levels.observe(counts, integrals, triggered)


@dataclass(frozen=True, eq=False)
class _WatchedProcess(Process):
    """The true mean rate depends on the levels of the path, which no parameter holds."""

    integrals: list[float] = field(default_factory=list)

    def start_levels(self, *arguments: Any) -> Any:
        levels, ceiling = super().start_levels(*arguments)
        return _WatchedLevel(levels, self.integrals), ceiling


def simulate(program: stpp.Program, seed: int) -> tuple[dict[str, np.ndarray], stpp.Events]:
    """Draw the true quantities from the priors, and events from them."""
    rng = np.random.default_rng(seed)
    usual = int(program.data.scored.weights.sum())
    while True:
        prior_seed, path_seed = rng.integers(2**62, size=2).tolist()
        draws, process = program.prior_draws(1, prior_seed), program.process
        if isinstance(process, Process):
            process = _WatchedProcess(process.intensity, process.level, process.data)
        try:
            value = process.distribution(params_at(draws, 0), MOST * usual).sample(seed=path_seed)
        except stpp.FitError:  # It passed the budget.
            continue
        table = process.table_of(value)
        if table.weights.sum() >= FEWEST * usual:
            break
    truth = {name: item.values[0] for name, item in quantities(program, draws, prior=True).items()}
    if MEAN_RATE in truth and program.level is not None:
        truth[MEAN_RATE] = np.array(sum(process.integrals) / process.data.window.duration)
    return truth, program.domain.decode(table, process.data.window)


def replicate(name: str, settings: dict[str, Any], folder: Path, seed: int) -> dict[str, Any]:
    """Return the share of draws under the truth for each row of the summary, and any warnings."""
    if (path := folder / f"{seed}.json").exists():
        return json.loads(path.read_text())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The fit keeps its own.
        program = frozen(name)
        truth, events = simulate(program, seed)
        fit = stpp.fit(program, events, seed=seed, progress=False, **settings)
    ranks = {}
    for quantity in summary.shown(fit):
        below = (fit.quantities[quantity].values < truth[quantity]).mean(axis=0)
        if below.ndim == 0:
            ranks[quantity] = float(below)
        else:
            ranks |= {f"{quantity}[{index}]": rank for index, rank in enumerate(below.ravel())}
    result = {"ranks": ranks, "problems": fit.problems, "events": len(events), **fit.diagnostics}
    with atomic(path) as file:
        file.write(json.dumps(result).encode())
    return result


def report(results: list[dict[str, Any]]) -> str:
    """Tabulate the coverage of 90% intervals beside its limits."""
    ranks = pd.DataFrame([result["ranks"] for result in results]).rename_axis(columns="quantity")
    coverage = ((ranks >= 0.05) & (ranks <= 0.95)).mean()
    table = pd.DataFrame({"coverage": coverage, "mean rank": ranks.mean()})
    table["p, uniform ranks"] = ranks.apply(lambda own: stats.kstest(own, "uniform").pvalue)
    misses = ", ".join(coverage.index[~coverage.between(*EACH)]) or "none"
    events = np.median([result["events"] for result in results])
    warned = sum(bool(result["problems"]) for result in results)
    return (
        f"{markdown(table, 2)}\n\n{len(results)} replications with a median of {events:.0f} "
        f"events; {warned} warned.\nMean coverage {coverage.mean():.3f} (target {AVERAGE[0]} to "
        f"{AVERAGE[1]}).\nOutside {EACH[0]} to {EACH[1]}, the limits at 100: {misses}."
    )


def main(arguments: list[str] | None = None) -> None:
    """Run the replications that the command line asks for, and that no earlier run has done."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("--replications", type=int, default=100, metavar="N", help="default: 100")
    parser.add_argument("--seed", type=int, default=0, help="the first seed; raise it for a rerun")
    parser.add_argument("--method", choices=["svi", "nuts"], help="default: the model's own")
    parser.add_argument("--chains", type=int, help="for NUTS; one is cheaper, and as hard a test")
    parser.add_argument("--out", type=Path, default=Path("results/calibration"), help="a folder")
    parser.add_argument("--jobs", type=int, default=2, help="processes (default: 2)")
    args = parser.parse_args(arguments)
    if args.replications < 1 or args.seed < 0:
        parser.error("give at least one replication, and a seed from 0 up")
    settings = {name: value for name in ("method", "chains") if (value := getattr(args, name))}
    folder = args.out / "-".join(map(str, [args.model, *(settings.values() or ["default"])]))
    folder.mkdir(parents=True, exist_ok=True)
    seeds = [(args.seed + number,) for number in range(args.replications)]
    with stpp.Workers(args.jobs) as workers:
        results = list(workers.map(partial(replicate, args.model, settings, folder), seeds))
    print(report(results))


if __name__ == "__main__":
    # Workers find a cached function by its module's name, which here would be __main__.
    from experiments import calibration

    calibration.main()
