"""Chains of the No-U-Turn sampler, in coordinates where a quickly fitted guide is standard."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from bayes_stpp.core.program import Program
from bayes_stpp.infer.checkpoint import Checkpoint
from bayes_stpp.infer.mode import find_mode
from bayes_stpp.infer.no_u_turn import Sampler, Statistics
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.options import Options, Result
from bayes_stpp.infer.variational.normal_guide import NormalGuide
from bayes_stpp.infer.variational.standardised import Standardised
from bayes_stpp.infer.variational.training import Training
from bayes_stpp.infer.warp import Warp
from bayes_stpp.infer.whitening import Whitening
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.ops.caches import import_arviz
from bayes_stpp.progress import bar

_DRAWS = 400
#: The guide takes at most so many steps for each of a chain's warm-up.
_GUIDE_STEPS = 2
#: A start at which the density vanishes is brought halfway to the centre, so many times at most.
_HALVINGS = 30
_STATS: dict[str, type] = Statistics.__annotations__
_CHAIN_KEY = b"chain"
#: Vehtari et al., "Rank-normalization, folding, and localization", ask for R-hat under 1.01. Among
#: dozens of parameters one passes that by chance, so the alarm is set a little higher.
HIGHEST_R_HAT, MIN_ESS_PER_CHAIN = 1.02, 50


def run(
    objective: Objective,
    starts: list[Floats],
    options: Options,
    rng: np.random.Generator,
    progress: bool,
) -> Result:
    """Run the chains, each from its own dispersed start."""
    mode = find_mode(objective, starts, options, rng, progress)
    whitening = Whitening.at(objective, mode.point, rng, progress)
    if options.optimizer == "lbfgs":
        objective = whitening.unskewed(objective)
    training = Training(objective, whitening, rng)
    with bar("Fitting a guide", None, progress) as advance:
        training.run(_GUIDE_STEPS * options.warmup, advance)
    draws = options.draws or _DRAWS
    coordinates = objective.warp, whitening, training.guide
    chain = partial(_chain, objective.program, *coordinates, options, draws)
    tasks = [(generator,) for generator in rng.spawn(options.chains)]
    steps = options.warmup + draws
    workers = objective.workers
    checkpoint = objective.checkpoint
    with bar("Sampling", options.chains * steps, progress) as advance:
        if workers.is_here(len(tasks)):
            chain = partial(chain, checkpoint=checkpoint, advance=advance)
            chains = list(workers.map(chain, tasks))
        else:
            chains = _logged_chains(checkpoint, draws, objective.size)
            advance(steps * len(chains))
            for rows in workers.map(chain, tasks[len(chains) :]):
                chains.append(rows)
                advance(steps)
                if checkpoint:
                    checkpoint.record(_CHAIN_KEY, rows)
    table = np.array(chains)
    points = table[..., len(_STATS) :]
    stats: dict[str, np.ndarray] = {
        name: table[..., column].astype(kind) for column, (name, kind) in enumerate(_STATS.items())
    }
    diagnostics, problems = judge_chains(objective.constrain(points), stats)
    points = objective.unwarped(points)
    return Result(points, stats=stats, diagnostics=diagnostics, problems=problems)


def _logged_chains(checkpoint: Checkpoint | None, draws: int, size: int) -> list[Floats]:
    """Return the chains that workers had finished before the fit was interrupted."""
    chains = []
    numbers = draws * (len(_STATS) + size)
    while checkpoint and (rows := checkpoint.recall(_CHAIN_KEY, numbers)) is not None:
        chains.append(rows.reshape(draws, -1))
    return chains


def _chain(
    program: Program,
    warp: Warp | None,
    whitening: Whitening,
    guide: NormalGuide,
    options: Options,
    draws: int,
    rng: np.random.Generator,
    checkpoint: Checkpoint | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Floats:
    """Return a row for each draw: its statistics, then its unconstrained parameters."""
    # A copy has no caches, so that the chain cannot depend on what this process did before.
    objective = Objective(copy.copy(program), options.batch_size, checkpoint).warped(warp)
    target = Standardised(objective, whitening, guide)
    start = 1.5 * rng.standard_normal(objective.size)
    for _ in range(_HALVINGS):
        if target.energy(start)[0] < np.inf:
            break
        start /= 2
    else:
        raise objective.failure(target.to_unconstrained(start))
    sampler = Sampler(target.energy, start, rng)
    sampler.warm_up(options.warmup, options.target_accept, advance)
    stats = []
    points = []
    for _ in range(draws):
        stats.append(sampler.transition())
        points.append(sampler.state.point)
        advance()
    return np.hstack([stats, target.to_unconstrained(np.array(points))])


def convergence(samples: Mapping[str, Floats]) -> dict[str, tuple[Floats, Floats]]:
    """Return each parameter's rank-normalised R-hat and bulk effective sample size."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ 0.23 announces its successor on import.
        az = import_arviz()

        def named(name: str, values: Floats) -> xr.DataArray:
            if len(values) == 1:  # A lone chain is judged by its halves.
                values = np.stack(np.split(values[0, : values.shape[1] // 2 * 2], 2))
            extra = [f"{name}_{axis}" for axis in range(values.ndim - 2)]
            return xr.DataArray(values, dims=["chain", "draw", *extra])

        data = xr.Dataset({name: named(name, values) for name, values in samples.items()})
        r_hat = az.rhat(data)
        ess = az.ess(data)
    return {name: (r_hat[name].to_numpy(), ess[name].to_numpy()) for name in samples}


def worst_convergence(samples: Mapping[str, Floats]) -> tuple[dict[str, float], dict[str, float]]:
    """Return each parameter's worst R-hat and least effective size."""
    health = convergence(samples).items()
    r_hat = {name: float(np.nan_to_num(value, nan=np.inf).max()) for name, (value, _) in health}
    return r_hat, {name: float(np.nan_to_num(value).min()) for name, (_, value) in health}


def judge_chains(
    samples: Mapping[str, Floats], stats: Mapping[str, np.ndarray]
) -> tuple[dict[str, float], list[str]]:
    """Summarise the chains' health, and name what is wrong with it."""
    r_hats, sizes = worst_convergence(samples)
    r_hat, worst = max((value, name) for name, value in r_hats.items())
    ess, slowest = min((value, name) for name, value in sizes.items())
    divergences = int(stats["diverging"].sum())
    problems = []
    if divergences:
        problems.append(
            f"{divergences:,} transition(s) diverged, so part of the posterior may be missing. "
            "Raise --target-accept, or tighten the priors."
        )
    if r_hat > HIGHEST_R_HAT:
        problems.append(
            f"The chains disagree: R-hat is {r_hat:.3f} for {worst}. Raise --warmup and --draws."
        )
    if ess < MIN_ESS_PER_CHAIN * max(len(stats["diverging"]), 2):
        problems.append(
            f"The effective sample size is only {ess:.0f} for {slowest}. Raise --draws."
        )
    return {"r_hat": float(r_hat), "ess": float(ess), "divergences": divergences}, problems
