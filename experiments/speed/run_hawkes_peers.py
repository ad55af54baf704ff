"""intensify, hawkes-rs and tick on the exponential Hawkes process."""

from typing import Any

import numpy as np
from exponential import DECAY, load, truth
from measure import serve, timed


def _hawkes_rs(types: int) -> tuple[Any, Any]:
    from hawkes import multivariate, univariate

    rates, matrix = truth(types)
    if types == 1:
        return univariate, univariate.Parameters(rates[0], matrix[0, 0], DECAY)
    return multivariate, multivariate.Parameters(rates, matrix, DECAY)


def hawkes_rs(path: str, types: int) -> dict[str, Any]:
    """Time the gradient, the fit and a simulation."""
    (time, mark, span), (library, params) = load(path), _hawkes_rs(types)
    events = time if types == 1 else [time[mark == kind] for kind in range(types)]
    gradient = library.negative_log_likelihood_and_gradient
    step, (loss, _) = timed(lambda: gradient(params, events, span), 9)
    seconds, fit = timed(lambda: library.fit(events, span))
    simulation, path = timed(lambda: library.simulate(params, span, 1), 3)
    return {
        "gradient": step,
        "at_truth": -loss / len(time),
        "fit": seconds,
        "fitted": -fit.negative_log_likelihood / len(time),
        "simulation": simulation / (len(path) if types == 1 else sum(map(len, path))),
    }


def intensify(path: str, types: int) -> dict[str, Any]:
    """Time the compiled gradient, and the fit of one type.

    With several types a free decay means one for each pair, and the fit takes too long.
    """
    import intensify as library
    from intensify._libintensify import likelihood

    (time, mark, span), (rates, matrix) = load(path), truth(types)
    if types > 1:
        values = time, mark, span, types, rates, matrix.ravel(), np.full(types**2, DECAY)
        step, (loss, *_) = timed(lambda: likelihood.mv_exp_dense_neg_ll_with_grad(*values), 3)
        return {"gradient": step, "at_truth": -loss / len(time)}
    values = time, span, rates[0], matrix[0, 0], DECAY
    step, (loss, _) = timed(lambda: likelihood.uni_exp_neg_ll_with_grad(*values), 9)

    def fit() -> Any:
        kernel = library.ExponentialKernel(alpha=0.3, beta=1.0)
        return library.Hawkes(mu=1.0, kernel=kernel).fit(time, T=span)

    seconds, result = timed(fit, 3)
    figures = {"gradient": step, "at_truth": -loss / len(time), "fit": seconds}
    return figures | {"fitted": result.log_likelihood / len(time)}


def tick(path: str, types: int) -> dict[str, Any]:
    """Time a simulation."""
    from tick.hawkes import SimuHawkesExpKernels

    span, (rates, matrix) = load(path)[2], truth(types)

    def simulate() -> int:
        process = SimuHawkesExpKernels(
            matrix, DECAY, baseline=rates, end_time=span, seed=1, verbose=False
        )
        process.simulate()
        return sum(map(len, process.timestamps))

    seconds, count = timed(simulate, 3)
    return {"simulation": seconds / count}


if __name__ == "__main__":
    serve(hawkes_rs, intensify, tick)
