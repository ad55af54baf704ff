"""The benchmark's rows on fits, gradients and simulation: against peers, and on growing data."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.common.study import data
from experiments.speed.bench import OURS, Bench, Row, faster, shown
from experiments.speed.measure import median

#: The most that ten times the events may cost, in time or memory.
_GROWTH = 12


def chicago(name: str) -> dict[str, Path]:
    """Return the paths of one of Chicago's files, and of its region."""
    return {"path": data("chicago", name), "region": data("chicago", "community_areas.geojson")}


def cox_hawkes(bench: Bench) -> Iterator[Row]:
    """Fit the shootings of 2022 by SVI, and score 2023."""
    files, samples = chicago("shootings.csv"), bench.scratch / "samples.npz"
    peer = bench.run("bstpp", "bstpp", "fit", steps=bench.size(4000, 2), samples=samples, **files)
    score = bench.run("bstpp-score", "bstpp", "score", samples=samples, **files)["score"]
    short = {"steps": bench.size(100, 3)}
    for label, options in (("to convergence", bench.size({}, short)), ("100 steps", short)):
        ours = bench.run(OURS, "ours", "cox_hawkes", **files, **options)
        notes = f", score {ours['score']:.3f}", f" (BSTPP), score {score:.3f}"
        row = faster(f"Cox-Hawkes fit, {label}", ours["seconds"], peer["seconds"], 20, notes)
        yield row._replace(met=row.met and ours["score"] >= score)
    sizes, share = (f"{side['gb']:.2f} GB" for side in (ours, peer)), ours["gb"] / peer["gb"]
    yield Row("Its peak memory", *sizes, f"{share:.2f} of it", "", "0.5 at most", share <= 0.5)


def svi_step(bench: Bench) -> Iterator[Row]:
    """Take steps on three years: copies of the shootings of 2022, then as many real assaults."""
    files, year = chicago("shootings.csv"), pd.Timedelta(days=365)
    frame = pd.read_csv(files["path"], parse_dates=["time"]).query("time < '2023-01-01'")
    copies = pd.concat(frame.assign(time=frame["time"] + n * year) for n in range(3))
    real = pd.read_csv(data("chicago", "assaults.csv.gz"), parse_dates=["date"])
    # BSTPP's script reads from 2022 on.
    real["time"] = real.pop("date") + (pd.Timestamp("2022") - pd.Timestamp("2017"))
    real = real[real["time"].between("2022", pd.Timestamp("2022") + 3 * year, "left")]
    real = real[list(copies)].dropna().sample(len(copies), random_state=0)
    for label, events in (("shootings, one year thrice", copies), ("assaults", real)):
        files["path"] = bench.scratch / f"{label.partition(',')[0]}.csv"
        events[:: bench.size(1, 40)].to_csv(files["path"], index=False)
        ours = bench.run(OURS, "ours", "step", steps=bench.size(300, 20), **files)
        peer = bench.run("bstpp", "bstpp", "step", years=3, **files)
        notes = f", {ours['gb']:.1f} GB", f" (BSTPP), {peer['gb']:.1f} GB"
        work = f"One SVI step, {ours['events']:,} {label}"
        yield faster(work, ours["seconds"], peer["seconds"], 50, notes)


def exponential(bench: Bench) -> Iterator[Row]:
    """Differentiate, fit and simulate a million events in time."""
    for types in (1, 10):
        options = {"path": bench.scratch / f"{types} types.npz", "types": types}
        ours = bench.run(OURS, "ours", "exponential", span=bench.size(1e6, 1e3), **options)
        peers = {
            name: bench.run("hawkes", "hawkes_peers", name.replace("-", "_"), **options)
            for name in ("intensify", "hawkes-rs", "tick")
        }
        about = f"10⁶ events, {types} type{'s' * (types > 1)}"
        for key, label, value in (
            ("gradient", "Gradient", "at_truth"),
            ("fit", "Whole fit", "fitted"),
        ):
            name = min((n for n in peers if key in peers[n]), key=lambda n: peers[n][key].wall)
            best = peers[name]
            notes = tuple(f", {side[value]:.6f} nats, {side['gb']:.2f} GB" for side in (ours, best))
            row = faster(
                f"{label}, {about}", ours[key], best[key], 1, (notes[0], f" ({name}){notes[1]}")
            )
            yield row._replace(met=row.met and ours[value] > best[value] - 1e-5)
        for name, least in (("tick", 1), ("hawkes-rs", 0.8 if types == 1 else None)):
            seconds = (side["simulation"] / 1e-6 for side in (ours, peers[name]))
            yield faster(f"Simulation, {about}", *seconds, least, ("", f" ({name})"))


def attention(bench: Bench) -> Iterator[Row]:
    """Train on the taxi sequences."""
    folder = data("sequences", "taxi")
    ours = bench.run(OURS, "ours", "attention", folder=folder, **bench.size({}, {"steps": 3}))
    small = {"hidden_size": 16, "time_emb_size": 4, "loss_integral_num_sample_per_step": 10}
    for name, settings, least in (("AttNHP", {}, 20), ("AttNHP at half size", small, None)):
        options: dict[str, Any] = {"batches": bench.size(None, 1), "settings": settings}
        peer = bench.run("easytpp", "easytpp", "train", folder=folder, **options)
        own, other = (
            f", {side['gb']:.1f} GB; score {side['score']:.3f} after {side.get('epochs', 1):.0f} "
            f"epoch(s) in {shown(side['seconds'])}"
            for side in (ours, peer)
        )
        seconds = (side["per_event"] / 1e-3 for side in (ours, peer))
        yield faster("`attention`, 1,000 events", *seconds, least, (own, f" ({name}){other}"))


def scaling(bench: Bench, name: str) -> Iterator[Row]:
    """Set a model up and differentiate it, on ten times the events over ten times the span."""
    figures = bench.run(OURS, "scaling", "growth", name=name, days=bench.size(100, 3))
    small, large = figures["small"], figures["large"]
    work = f"`{name}`, {small['events']:,} to {large['events']:,} events"
    # A simulated catalogue need not hold exactly ten times the events.
    to_tenfold = 10 * small["events"] / large["events"] if name.endswith("clustered") else 1
    memory = to_tenfold * large["bytes"] / small["bytes"]
    for key in ("set-up", "gradient"):
        wall = to_tenfold * large[key].wall / small[key].wall
        by_cpu = to_tenfold * large[key].cpu / small[key].cpu
        ours, ratio, met = f"{shown(small[key])} to {shown(large[key])}", f"{wall:.1f}× time", wall
        if key == "set-up":
            ratio, met = f"{ratio}, {memory:.1f}× memory", max(wall, memory)
        target = f"{_GROWTH}× at most"
        yield Row(f"{work}: {key}", ours, "", ratio, f"{by_cpu:.1f}×", target, met <= _GROWTH)


def million(bench: Bench) -> Iterator[Row]:
    """Fit a million events in space and time."""
    options = bench.size({"events": 1_000_000}, {"events": 3000, "steps": 3, "draws": 8})
    ours = bench.run(OURS, "ours", "million", **options)
    figures = f"{shown(ours['seconds'])}, {ours['gb']:.1f} GB; {ours['note']}"
    met = ours["seconds"].wall <= 600 and ours["gb"] <= 4
    work = f"`hawkes` by SVI, {ours['events']:,} events in space"
    yield Row(work, figures, "", "", "", "600 s, 4 GB", met)


def latency(bench: Bench) -> Iterator[Row]:
    """Time what a user waits for most often."""
    options = bench.size({"start": "2018-01-01", "steps": 100}, {"start": "2018-12-20", "steps": 3})
    cost = bench.run(OURS, "ours", "paths", **options, **chicago("assaults.csv.gz"))["seconds"]
    yield Row("1,000 paths of a week of assaults", shown(cost), "", "", "", "2 s", cost.wall <= 2)
    cost = median([bench.call(OURS, "-m", "bayes_stpp", "--help")[0] for _ in range(5)])
    yield Row("`bayes-stpp --help`", shown(cost), "", "", "", "500 ms", cost.wall <= 0.5)
