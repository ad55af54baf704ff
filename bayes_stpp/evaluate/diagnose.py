"""All the checks of a fit, in one call."""

import numpy as np

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.distributions.process import continuous
from bayes_stpp.errors import InputError, check_seed
from bayes_stpp.evaluate.advice import suited
from bayes_stpp.evaluate.backtest import Backtest
from bayes_stpp.evaluate.calibration import calibration_check
from bayes_stpp.evaluate.check import Check, Diagnosis
from bayes_stpp.evaluate.predictive import Replicates, predictive_check, spatial_check
from bayes_stpp.evaluate.residuals import Compensator, calendar_checks, rescaling_check
from bayes_stpp.infer.fit import Fit
from bayes_stpp.predict.posterior import observe, spread_out

_REPLICATES, _RESIDUAL_DRAWS = 50, 10
#: The checks use the window's latest rows, up to so many: plenty to see a flaw that matters.
_MAX_SIMULATED, _MAX_RESIDUALS, _MAX_SEQUENCES = 10_000, 100_000, 40
#: The most events and sequences for a stepwise model; and for any, the multiple of the observed
#: events at which a path from the prior is stopped, being plainly too many.
_STEPWISE, _EXCESS = (250, 8), 3


def diagnose(
    fit: Fit, events: Events | None = None, *, backtest: Backtest | None = None, seed: int = 0
) -> Diagnosis:
    """Check a fit's convergence, and its agreement with events.

    Parameters
    ----------
    fit
        A fitted model.
    events
        By default the training events. Held-out ones make a sterner test.
    backtest
        Adds a check that its intervals hold.
    seed
        The same seed gives the same result.

    Returns
    -------
    bayes_stpp.evaluate.check.Diagnosis
        A mapping from names to checks, each with ``passed``, a ``sentence`` and ``statistics``. Its
        ``failed`` lists the names of those that did not pass.

    Examples
    --------
    >>> checks = stpp.diagnose(fit)
    >>> advice = [checks[name].sentence for name in checks.failed]
    """
    program, data = observe(fit.program, events)
    if not len(data.scored):
        raise InputError("There are no events in the window to check the fit against.")
    checks = [convergence_check(fit)] if fit.checked or fit.problems else []
    rng = np.random.default_rng(check_seed(seed))
    if program.domain.bins is None:
        process = program.on(_latest(data, _MAX_RESIDUALS, len(data.window)))
        few = spread_out(fit.draws, _RESIDUAL_DRAWS)
        compensator = Compensator(continuous(process), few, rng, program.rounding.tick > 0)
        checks += [rescaling_check(compensator), *calendar_checks(compensator)]
    stepwise = program.model.stepwise
    limits = _STEPWISE if stepwise else (_MAX_SIMULATED, _MAX_SEQUENCES)
    process = program.on(_latest(data, *limits))
    scored = process.data.scored
    most = _EXCESS * int(scored.tally(scored.sequence, len(process.data.window)).max()) + 10
    rows = np.arange(_REPLICATES) * fit.shape[0] * fit.shape[1] // _REPLICATES
    draws = {name: values[rows] for name, values in fit.draws.items()}
    # A stepwise path costs a call for each event, so a bad fit must not run on to the usual budget.
    posterior = Replicates(process, draws, seed, most if stepwise else None)
    prior = Replicates(process, program.prior_draws(_REPLICATES, seed), seed, most)
    checks += spatial_check(posterior)
    checks += [predictive_check(prior, "prior"), predictive_check(posterior, "posterior")]
    if backtest is not None:
        checks.append(calibration_check(backtest))
    return Diagnosis([suited(check, program) for check in checks])


def _latest(data: Observation, most: int, sequences: int) -> Observation:
    data = data.select(0, min(sequences, len(data.window)))
    if len(data.scored) <= most:
        return data
    start = np.sort(data.scored.time)[-most]
    return data.between(np.clip(start, data.window.start, data.window.end), data.window.end)


def convergence_check(fit: Fit) -> Check:
    """Restate the fit's own checks: R-hat, ESS and divergences, or the guide's quality."""
    found = {name: value for name, value in fit.diagnostics.items() if name != "seconds"}
    sentence = "The optimiser converged, but a point estimate has no uncertainty; try svi."
    if "r_hat" in found:
        sentence = (
            f"The chains agree (R-hat at most {found['r_hat']:.3f}, effective sample size at "
            f"least {found['ess']:,.0f}) with no divergences."
        )
    elif "pareto_k" in found:
        sentence = f"The approximation converged and is close (Pareto k {found['pareto_k']:.2f})."
        if not found["pareto_k"] < 0.7:
            sentence = (
                "The approximation converged, though it misses some of the posterior's tails "
                f"(Pareto k {found['pareto_k']:.2f}); use nuts if the parameters' own intervals "
                "matter."
            )
    return Check("convergence", not fit.problems, " ".join(fit.problems) or sentence, found)
