"""The 10-node simulation of Wang, Xian and Li: recovery, the regulariser, and ADMM against MAP.

As printed the process explodes, so θ₁ is a twentieth of the paper's. The counts come from the loop
below, which shares no code with the library. The paper's samples are consecutive periods here.

python experiments/sihp_simulation.py [recovery] [admm]
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.intensities.paths import params_at

PRINTED = Path(__file__).parents[1] / "models" / "sihp-printed.toml"
NODES, EPOCHS, PERIODS, DECAY, SHRINK = 10, 15, 100, 3.0, 0.05
SPAN = EPOCHS * PERIODS
#: The graph weight that `recovery` finds best on the validation periods.
WEIGHT = 1000

rng = np.random.default_rng(0)
value, group = rng.uniform(size=NODES), np.repeat([0, 1, 2], [3, 4, 3])
place, apart = 10 * group + value, (value[:, None] - value) ** 2
background, recurrence = 20 * np.exp(-0.1 * apart), 0.5 * np.exp(-0.25 * apart)
emission, influence = SHRINK * 2 * np.exp(-0.5 * apart), 1.0 * (group[:, None] == group)
distance = np.abs(place[:, None] - place)
near = np.exp(-distance) * (distance <= np.sort(distance)[:, 2:3])
near /= near.sum(axis=1, keepdims=True)


def gather(sent):
    """Sum what reaches each pair from neighbours of its two ends, and from arrivals."""
    return near @ sent + sent @ near.T + sent.mean(axis=0)[:, None]


def simulate(periods):
    rates, counts = np.zeros((2, periods, EPOCHS, NODES, NODES))
    before = np.zeros((EPOCHS, NODES, NODES))
    for period in range(periods):
        decayed = np.zeros((NODES, NODES))
        for epoch in range(EPOCHS):
            rate = background + influence * gather(emission * decayed) + recurrence * before[epoch]
            rates[period, epoch], counts[period, epoch] = rate, rng.poisson(rate)
            before[epoch], decayed = decayed, np.exp(-1 / DECAY) * (decayed + counts[period, epoch])
    return rates.reshape(-1, NODES**2), counts.ravel()


true_rates, counts = simulate(3 * PERIODS)
when, origin, destination = np.indices((3 * SPAN, NODES, NODES)).reshape(3, -1)
events = stpp.read_events(
    pd.DataFrame({"time": when, "origin": origin, "destination": destination, "count": counts}),
    count="count",
    nodes=pd.DataFrame({"node": range(NODES), "x": place, "y": 0.0}),
    crs="km",
)


def fitted(method="map", periods=PERIODS, **options):
    settings = {"background": "constant", "period": EPOCHS, "previous_periods": 1, "rank": 3}
    model = stpp.load_model(PRINTED, structure=influence.tolist(), **settings | options)
    return stpp.fit(model, events.between(end=EPOCHS * periods), method, progress=False)


def rates(fit, part):
    """Return the fitted rates on the training (0), validation (1) or test (2) periods."""
    data = fit.program.domain.encode(events.between(part * SPAN, (part + 1) * SPAN))
    return fit.program.on(data).expected(params_at(fit.draws, 0))


def error(fit, part):
    return np.abs(rates(fit, part) - true_rates[part * SPAN : (part + 1) * SPAN]).mean()


def recovery():
    print(f"true rates: mean {true_rates.mean():.0f}, highest {true_rates.max():.0f}")
    fits = {weight: fitted(graph_weight=weight) for weight in (8, 100, 1000)}
    weight = min(fits, key=lambda weight: error(fits[weight], 1))
    print(f"graph_weight chosen on the validation periods: {weight}")
    found = {name: values[0] for name, values in fits[weight].draws.items()}
    square = {name: v.reshape(NODES, NODES) for name, v in found.items() if v.size == NODES**2}
    linked, gain = influence > 0, square["influence"] * gather(square["emission"])
    ratios = {
        "background θ₀": square["background_rate"] / background,
        "recurrence α₂": square["recurrence"] / recurrence,
        "decay δ": found["time_scale"] / DECAY,
        "total jump α₁ Σ w θ₁": gain[linked] / gather(emission)[linked],
        "own jump α₁ θ₁": (square["influence"] * square["emission"] / emission)[linked],
    }
    errors = {name: np.abs(ratio - 1).ravel() for name, ratio in ratios.items()}
    for name, values in errors.items():
        print(f"  {name:<22} {values.mean():.1%} over {len(values)}")
    spurious = gain[~linked].mean() / gain[linked].mean()
    print(f"  total jump where it is truly 0: {spurious:.1%} of the rest")
    print(f"mean relative error: {np.concatenate(list(errors.values())).mean():.1%} (target 10%)")
    for periods, fit in ((PERIODS, fits[weight]), (10, fitted(periods=10, graph_weight=weight))):
        print(
            f"test error of the rate after {periods} periods: {error(fit, 2):.3f} with the "
            f"regulariser (target: lower), {error(fitted('map', periods, graph_weight=0), 2):.3f} "
            "without"
        )


def admm():
    fits = []
    for method in ("map", "admm"):
        began = time.process_time()
        fits.append(fitted(method, graph_weight=WEIGHT))
        print(f"{method}: {fits[-1].diagnostics}, {time.process_time() - began:.0f} CPU s")
    gaps = np.abs(rates(fits[1], 0) / rates(fits[0], 0) - 1)
    print(f"rates differ by {gaps.mean():.4%}, and at most {gaps.max():.3%} (target 1%)")
    gap = abs(fits[1].diagnostics["log_posterior"] - fits[0].diagnostics["log_posterior"])
    print(f"objectives differ by {gap / gaps.size:.1e} nats a cell (target 1e-3)")


if __name__ == "__main__":
    studies = {"recovery": recovery, "admm": admm}
    for name in sys.argv[1:] or studies:
        studies[name]()
