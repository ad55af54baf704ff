"""Attention against known truths: python experiments/attention_simulated.py [STUDY...].

The studies are hawkes, self-correcting, one-peak, two-peaks, long, stream, space and network; by
default all.
"""

import sys
import time
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import shapely
from attention_truths import INCIDENT_EFFECT, RANGE, SYNTHETIC, freeway

import bayes_stpp as stpp
from bayes_stpp.data.window import Window
from bayes_stpp.predict.stream import Stream


def fit(model, events, method="map", **options):
    return stpp.fit(model, events, method, progress=False, **options)


def on_unit_window(frame):
    events = stpp.read_events(frame)
    return replace(events, window=Window.of(0, 1, count=len(events.window)), open_ended=False)


def with_finer_rule(fitted):
    model = stpp.load_model(fitted.model, quadrature=2 * fitted.model.quadrature)
    return replace(fitted, program=replace(fitted.program, model=model))


def synthetic(name):
    """One of Ding's four processes: 4,000 sequences to train on and 1,000 to score."""
    process = SYNTHETIC[name]
    rng = np.random.default_rng(0)
    train, frame = on_unit_window(process.frame(4000, rng)), process.frame(1000, rng)
    test, own = on_unit_window(frame), frame.groupby("sequence")["time"]
    truths = own.apply(lambda times: process.log_likelihood(times.to_numpy()))
    truths = truths[[int(label) for label in test.sequence.names]].to_numpy()
    truth, rate = truths.sum() / len(test), len(train) / len(train.window)
    constant = np.log(rate) - rate * len(test.window) / len(test)
    full = fit(stpp.load_model("attention", history="all"), train, adam_steps=300)
    scored = stpp.score(full, test)
    found, excess = scored.log_likelihood, scored.blocks["log_likelihood"] - truths
    error = excess.std() * np.sqrt(len(excess)) / len(test)
    moved = abs(stpp.score(with_finer_rule(full), test).log_likelihood - found)
    usual, online = (
        float(stpp.score(fit(stpp.load_model("attention", **o), train, adam_steps=300), test))
        for o in ({}, {"retain": 10})
    )
    print(f"{name}: constant {constant:.4f}, truth {truth:.4f}")
    for label, value in (("default", usual), ("whole history", found)):
        print(
            f"  {label} {value:.4f}: {(value - constant) / (truth - constant):.0%} of the gain,"
            f" {truth - value:.4f} short (target 90%, or 0.01)"
        )
    print(f"  whole history - truth: {(found - truth) / error:+.1f} standard errors (below +2)")
    print(f"  doubling the quadrature moves it by {moved:.1e} (at most 0.002)")
    print(f"  online {online:.4f}: {found - online:+.4f} behind (within 0.03)", flush=True)


def long():
    """One long Hawkes sequence, where position is no help and the heads must do the counting."""
    truth = stpp.Hawkes(priors={"rate": 0.5, "branching": 0.7, "time_scale": 0.5})
    train, test = stpp.simulate(truth, stpp.empty_events(0, 6000), seed=0).split(2000)
    constant, best = (float(stpp.score(fit(model, train), test)) for model in ("poisson", truth))
    print(f"long ({len(train):,} events): constant {constant:.4f}, truth {best:.4f}")
    for options in ({}, {"retain": 10}, {"form": "printed", "score": "lag"}):
        fitted = fit(stpp.load_model("attention", **options), train, adam_steps=200)
        print(f"  {options or 'default'}: {float(stpp.score(fitted, test)):.4f}")
    print("  target: retain=10 within 0.03 of the default")


def stream():
    """Memory over 100,000 streamed events."""
    truth = stpp.Hawkes(priors={"rate": 1.0, "branching": 0.5, "time_scale": 1.0})
    events = stpp.simulate(truth, stpp.empty_events(0, 55_000), seed=0)
    model = stpp.load_model("attention", retain=10)
    live = Stream(fit(model, events.between(end=1000), adam_steps=50))
    times, began = events.time[events.time >= 1000][:100_000], time.process_time()
    for number, moment in enumerate(times.tolist(), start=1):
        live.add(moment)
        if number == 90_000:
            print(f"stream: {number / (time.process_time() - began):,.0f} events per CPU second")
            tracemalloc.start()
        if number in (1000, 100_000):
            print(f"  state after {number:,} events: {live.nbytes:,} bytes (target: the same)")
    print(
        f"  Python's heap grew by {tracemalloc.get_traced_memory()[0]:,} bytes over the last 10,000"
    )
    tracemalloc.stop()


def space():
    """A two-type Hawkes process on a 10 km square."""
    values = {"rate": [3.0, 2.0], "branching": [[0.4, 0.2], [0.1, 0.4]]}
    values |= {"time_scale": 0.3, "space_scale": 0.3}
    truth = stpp.Hawkes(background="uniform", priors=values)
    empty = stpp.empty_events(0, 1500, region=shapely.box(0, 0, 10, 10), crs="km", marks=("a", "b"))
    train, test = stpp.simulate(truth, empty, seed=0).split(1200)
    models = (stpp.Poisson(background="uniform"), truth)
    constant, best = (float(stpp.score(fit(model, train), test)) for model in models)
    fitted = fit("attention", train, adam_steps=400)
    found = float(stpp.score(fitted, test))
    moved = abs(float(stpp.score(with_finer_rule(fitted), test)) - found)
    print(
        f"space ({len(train):,} events): constant {constant:.3f}, truth {best:.3f}, attention "
        f"{found:.3f}: {(found - constant) / (best - constant):.0%} of the gain (target 80%); "
        f"doubling the quadrature moves it by {moved:.1e}"
    )


def network():
    """Fourteen sensors with a confluence and incidents: 90 days to train on and 30 to score."""
    frame, options = freeway(120, np.random.default_rng(0))
    train, test = stpp.read_events(frame, **options).split("2024-03-31")
    for correlation in ("euclidean", "tail-up"):
        model = stpp.load_model("traffic-attention", correlation=correlation, level=False)
        fitted = fit(model, train)
        print(
            f"network ({len(train):,} events), {correlation}: {float(stpp.score(fitted, test)):.3f}"
        )
    print("  target: tail-up is higher")
    posterior = fit(model, train, "svi", init=fitted, adam_steps=100, steps=400, draws=400)
    for name, value in (("incident_effect", INCIDENT_EFFECT), ("correlation_range", RANGE)):
        low, high = np.quantile(posterior.draws[name], [0.05, 0.95])
        point = fitted.draws[name][0]
        print(f"  {name}: MAP {point:.2f}, SVI 90% {low:.2f} to {high:.2f} (truth {value:g})")


if __name__ == "__main__":
    studies = {name: partial(synthetic, name) for name in SYNTHETIC}
    studies |= {study.__name__: study for study in (long, stream, space, network)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
