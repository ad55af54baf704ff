"""nutpie's sampler, with its default adaptation, on the density that our NUTS is given."""

from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import torch
from measure import serve, timed
from nutpie.compiled_pyfunc import from_pyfunc
from run_jobs import judged, shootings

import bayes_stpp as stpp
from bayes_stpp.infer.objective import Objective
from bayes_stpp.ops.arrays import Floats

#: Chains start this far from our starting point, as nutpie's own starts can overflow.
_JITTER = 0.1


def nuts(
    path: str,
    region: str,
    start: str = "2022-01-01",
    chains: int = 4,
    warmup: int | None = None,
    draws: int = 400,
) -> dict[str, Any]:
    """Run as many chains and draws as ours does. Our density holds Python's lock, so one core."""
    model, train, test = shootings(path, region, start)
    torch.set_num_threads(1)

    def sample() -> stpp.Fit:
        objective = Objective(model.bind(train), batch_size=10**9)
        centre, size = objective.unconstrain(objective.program.starts()[0]), objective.size

        def density(point: Floats) -> tuple[float, Floats]:
            loss, gradient = objective(point)
            return -loss, -gradient

        def expanding(*_: int) -> Callable[[Floats], dict[str, Floats]]:
            return lambda point: {"point": point}

        def starting(seed: int) -> Floats:
            return np.random.default_rng(seed).normal(centre, _JITTER)

        outputs = [np.dtype(np.float64)], [(size,)], ["point"]
        given = from_pyfunc(
            size, lambda: density, expanding, *outputs, make_initial_point_fn=starting
        )
        options = {"chains": chains, "tune": warmup, "draws": draws, "cores": 1, "seed": 0}
        points = nutpie.sample(given, progress_bar=False, **options).posterior["point"].to_numpy()
        return stpp.Fit(objective.program, "external", 0, objective.constrain(points))

    seconds, fit = timed(sample)
    return {"seconds": seconds} | judged(fit, test)


if __name__ == "__main__":
    serve(nuts)
