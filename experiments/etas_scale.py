"""The cost of an ETAS likelihood with gradient, at ten times the events and the span.

python experiments/etas_scale.py
"""

import time

import numpy as np
from speed.measure import peak_gb

import bayes_stpp as stpp
from bayes_stpp.infer.objective import Objective
from bayes_stpp.ops.arrays import Floats

MODEL = stpp.ETAS(background="uniform", level=False, completeness=2.0, magnitude_step=0.1)
TRUTH = {
    "rate": 2.0,
    "branching": 0.6,
    "productivity": 1.1,
    "b_value": 1.0,
    "omori_offset": 0.01,
    "omori_exponent": 1.1,
    "omori_taper": 30.0,
    "space_scale": 0.5,
    "space_growth": 0.8,
    "space_tail": 0.7,
}
_REPEATS = 10


def measure(days: int) -> Floats:
    """Return the events, the CPU seconds of the first and of a later gradient, and the peak MB."""
    frame = stpp.empty_events(0, days, region="0,0,100,100", crs="km")
    events = stpp.simulate(stpp.load_model(MODEL, priors=TRUTH), frame, seed=0)
    stamps = [time.process_time()]
    objective = Objective(MODEL.bind(events), batch_size=10**9)
    free = objective.unconstrain(objective.program.starts()[0])
    for _ in range(1 + _REPEATS):
        objective(free)
        stamps.append(time.process_time())
    peak = 1000 * peak_gb()
    return np.array([len(events), stamps[1] - stamps[0], np.median(np.diff(stamps)[1:]), peak])


if __name__ == "__main__":
    loaded = measure(40)[3]  # Imports and compiled code are not the likelihood's.
    small, large = (measure(days) - [0, 0, 0, loaded] for days in (400, 4000))
    names = "events", "set-up and first gradient (s)", "later gradient (s)", "memory (MB)"
    for name, first, second in zip(names, small, large, strict=True):
        print(f"{name}: {first:.5g}, {second:.5g}: {second / first:.1f} times (target 12)")
