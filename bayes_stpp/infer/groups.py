"""A fit as ArviZ's groups. The data appears as ``events``, by block of time."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from bayes_stpp.core.model import Derived
from bayes_stpp.core.program import Program
from bayes_stpp.data.cells import numbered_cells, total_cell
from bayes_stpp.data.stored import without_caches
from bayes_stpp.infer.options import EXTERNAL, affordable_draws
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.ops.arrays import Bools, Floats, Ints, tensor
from bayes_stpp.ops.caches import import_arviz
from bayes_stpp.predict.counting import count_paths
from bayes_stpp.workers.pool import Workers, WorkersLike

if TYPE_CHECKING:
    from bayes_stpp.infer.fit import Fit


class _Allowance(NamedTuple):
    """As many draws as make about so many ``events`` in all, within limits."""

    events: int
    fewest: int
    most: int


#: The prior predictive group simulates the training window. The log-likelihood is far cheaper.
_PREDICTIVE = _Allowance(events=30_000, fewest=20, most=50)
_LIKELIHOOD = _Allowance(events=100_000_000, fewest=100, most=1_000_000)
_STEPWISE_LIKELIHOOD = _Allowance(events=500_000, fewest=20, most=100)
_PRIOR_DRAWS = 500
#: Sequences are simulated one after another, so only the first so many are.
_MAX_SEQUENCES = 100
#: A stepwise model has a prior predictive only up to this many training events, and its paths stop
#: (counted in ``exhausted_paths``) at the second number times those events.
_MAX_STEPWISE, _EXCESS = 1000, 4
#: Raised when the groups or their meanings change, so that those of older files are rebuilt.
_LAYOUT = "2"
#: Keeps the replicates' random stream apart from the fit's.
_REPLICATES = 1
#: Draws are evaluated in batches of this many, each with a random stream of its own.
_BATCH = 20
#: Stands for the prior's task, among the first draws of the batches.
_PRIOR = -1
#: One draw's log-likelihood by block, and a replicate count for each.
_Replicate = tuple[Floats, Ints | None]


def quantities(
    program: Program, draws: Draws, seed: int = 0, prior: bool = False
) -> dict[str, Derived]:
    """Gather the draws in a user's terms, the learned parameters, and what the model derives."""
    learned = {
        name: Derived(draws[name], p.meaning, p.unit, p.dims)
        for name, p in program.parameters.items()
        if not p.fixed
    }
    model = program.model
    restated = model.restated(program, draws, seed, prior) if learned else {}
    return restated | learned | model.derived(program, draws)


def build(fit: "Fit", workers: WorkersLike = None) -> dict[str, xr.Dataset]:
    """Compute every group."""
    program = fit.program
    chains, length = fit.shape
    observed = program.process.likelihood.blocks.counts(program.data.scored)
    coords = {"block": _block_labels(program)}
    groups = {"observed_data": xr.Dataset({"events": ("block", observed)}, coords)}
    estimates = _labelled(fit.quantities, fit.shape).assign_attrs(_provenance(fit))
    if fit.is_point:
        return groups | {"point_estimate": estimates.isel(chain=0, draw=0, drop=True)}
    groups["posterior"] = estimates
    groups |= _costly_groups(fit, workers)
    if fit.stats:
        stats = {name: (("chain", "draw"), values) for name, values in fit.stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, {"chain": range(chains), "draw": range(length)})
    return groups


def are_current(groups: Mapping[str, xr.Dataset]) -> bool:
    """Tell whether stored groups are of today's layout."""
    estimates = groups["posterior" if "posterior" in groups else "point_estimate"]
    return estimates.attrs.get("layout") == _LAYOUT


def readable(fit: "Fit", names: list[str]) -> dict[str, xr.Dataset]:
    """Keep some quantities, and the draws that every group of the posterior has."""
    groups = dict(fit.groups)
    for name in groups.keys() & {"posterior", "prior", "point_estimate"}:
        groups[name] = groups[name][names]
    if fit.is_point:
        point = groups["point_estimate"].expand_dims(chain=[0], draw=[0])
        return groups | {"posterior": point}
    shared = groups["log_likelihood"]["draw"]
    for name in groups.keys() & {"posterior", "log_prior", "sample_stats"}:
        groups[name] = groups[name].sel(draw=shared)
    return groups


def _costly_groups(fit: "Fit", workers: WorkersLike) -> dict[str, xr.Dataset]:
    """Evaluate the draws in batches, and the prior beside them."""
    program = fit.program
    numbers, draws = _thinned(fit.draws, fit.shape[0], _affordable(fit, _LIKELIHOOD))
    tasks = [(first,) for first in range(0, count_draws(draws), _BATCH)]
    # The prior's is the longest task, so it comes as soon as the first has set the pace.
    tasks.insert(1, (_PRIOR,))
    with Workers.of(workers) as pool:
        results = list(pool.map_short(_Work(fit, draws), tasks))
    prior = results.pop(1)
    return _pointwise(program, numbers, [row for rows in results for row in rows]) | prior


@dataclass(frozen=True, eq=False)
class _Work:
    """Gives the prior's groups, or the replicates of the batch of ``draws`` from a given one."""

    fit: "Fit"
    draws: Draws

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached_property
    def _replicate(self) -> Callable[[int, np.random.Generator], _Replicate]:
        return _replicator(self.fit.program, self.draws)

    def __call__(self, first: int) -> Any:
        if first == _PRIOR:
            return _prior_groups(self.fit)
        rng = np.random.default_rng([self.fit.seed, _REPLICATES, first])
        batch = range(count_draws(self.draws))[first : first + _BATCH]
        return [self._replicate(index, rng) for index in batch]


def _replicator(program: Program, draws: Draws) -> Callable[[int, np.random.Generator], _Replicate]:
    """Return a function of a draw's number, which evaluates each block given all earlier events."""
    likelihood = program.process.likelihood
    if hasattr(likelihood, "replicates"):
        return likelihood.replicates(draws)
    # The likelihood of a user's own kind of process may not offer replicates.
    at_params = getattr(likelihood, "replicate", lambda at, _: (likelihood.by_block(at), None))

    def replicate(index: int, rng: np.random.Generator) -> _Replicate:
        with torch.no_grad():
            logs, counts = at_params(params_at(draws, index), rng)
        return logs.numpy(), counts

    return replicate


def _pointwise(program: Program, numbers: Ints, rows: list[_Replicate]) -> dict[str, xr.Dataset]:
    logs, counts = zip(*rows, strict=True)
    meaning = "log-likelihood given all earlier events"
    groups = {"log_likelihood": _by_block(program, np.stack(logs), numbers, meaning)}
    if counts[0] is not None:
        meaning = "count at the rate that earlier events imply"
        replicates = _by_block(program, np.array(counts), numbers, meaning, exhausted_paths=0)
        groups["posterior_predictive"] = replicates
    return groups


def _log_prior(fit: "Fit") -> xr.Dataset:
    """Evaluate each learned parameter's prior, on its own scale and summed over its entries."""
    program = fit.program
    with torch.no_grad():
        terms = {
            name: parameter.distribution.log_prob(tensor(fit.draws[name]))
            for name, parameter in program.parameters.items()
            if not parameter.fixed
        }
        if program.coupling is not None:
            rows = (params_at(fit.draws, index) for index in range(count_draws(fit.draws)))
            terms["coupling"] = torch.stack([program.coupling(params) for params in rows])
    chains, length = fit.shape
    arrays = {name: (("chain", "draw"), t.numpy().reshape(fit.shape)) for name, t in terms.items()}
    return xr.Dataset(arrays, {"chain": range(chains), "draw": range(length)})


def _prior_groups(fit: "Fit") -> dict[str, xr.Dataset]:
    if fit.method == EXTERNAL:  # A user's own model may have had other priors than the program's.
        return {}
    program = fit.program
    size = sum(values[0].size for values in fit.draws.values())
    draws = program.prior_draws(affordable_draws(_PRIOR_DRAWS, size), fit.seed)
    items = quantities(program, draws, fit.seed, prior=True)
    groups = {"log_prior": _log_prior(fit), "prior": _labelled(items, (1, count_draws(draws)))}
    # Simulating a network's prior would take longer than Laplace's method did.
    is_costly = fit.method == "laplace" or len(program.data.scored) > _MAX_STEPWISE
    if program.model.stepwise and is_costly:
        return groups
    numbers, thinned = _thinned(draws, 1, _affordable(fit, _PREDICTIVE))
    counts, exhausted = _predictive(program, thinned, fit.seed)
    stopped = int(exhausted.sum())
    simulated = _by_block(program, counts, numbers, "simulated count", exhausted_paths=stopped)
    return groups | {"prior_predictive": simulated}


def _affordable(fit: "Fit", allowance: _Allowance) -> int:
    if fit.model.stepwise and allowance is _LIKELIHOOD:
        allowance = _STEPWISE_LIKELIHOOD
    elif fit.options.get("optimizer") == "adam":  # A network costs far more for each event.
        return allowance.fewest
    draws = allowance.events // max(fit.program.data.scored.weights.sum(), 1)
    return int(np.clip(draws, allowance.fewest, allowance.most))


def _block_labels(program: Program) -> np.ndarray:
    blocks = program.process.likelihood.blocks
    if len(program.data.window) > 1:
        return np.array(program.data.sequences)[blocks.sequence]
    return netcdf_times(program.domain.clock, blocks.start)


def _by_block(
    program: Program, values: np.ndarray, numbers: Ints, meaning: str, **attrs: int
) -> xr.Dataset:
    values = values.reshape(-1, len(numbers), values.shape[-1])
    array = xr.Variable(("chain", "draw", "block"), values, {"long_name": meaning, **attrs})
    labels = _block_labels(program)[: values.shape[-1]]
    coords = {"chain": range(len(values)), "draw": numbers, "block": labels}
    return xr.Dataset({"events": array}, coords)


def _provenance(fit: "Fit") -> dict[str, str]:
    """Say what made the draws. The built-in SVI and NUTS are not Pyro's."""
    attributes = {"method": fit.method, "layout": _LAYOUT}
    if fit.is_point:
        attributes["note"] = "a point estimate, not a posterior"
    if fit.guide is not None:
        attributes["guide"] = fit.guide
    if fit.method != EXTERNAL:
        attributes["inference_library"] = "bayes_stpp" if fit.guide is None else "pyro"
    return attributes


def _labelled(items: Mapping[str, Derived], shape: tuple[int, int]) -> xr.Dataset:
    chains, length = shape
    arrays = {
        name: xr.DataArray(
            item.values.reshape(chains, length, *item.values.shape[1:]),
            {dim: np.array(labels) for dim, labels in item.dims.items()},
            ("chain", "draw", *item.dims),
            attrs={"long_name": item.meaning, "unit": item.unit},
        )
        for name, item in items.items()
    }
    return xr.Dataset(arrays, {"chain": range(chains), "draw": range(length)})


def _thinned(draws: Draws, chains: int, most: int) -> tuple[Ints, Draws]:
    """Keep the same evenly spaced draws of every chain; return their numbers and values."""
    length = count_draws(draws) // chains
    each = min(max(most // chains, 1), length)
    numbers = np.arange(each) * length // each
    rows = (np.arange(chains)[:, None] * length + numbers).ravel()
    return numbers, {name: values[rows] for name, values in draws.items()}


def _predictive(program: Program, draws: Draws, seed: int) -> tuple[np.ndarray, Bools]:
    """Simulate the training window; return counts ``[draws, blocks]`` and the exhausted paths."""
    process = program.process
    paths = count_draws(draws)
    blocks = process.likelihood.blocks
    most = _EXCESS * len(process.data.scored) if program.model.stepwise else None
    if len(process.data.window) == 1:
        edges = np.append(blocks.start, blocks.end[-1])
        counts, exhausted = count_paths(process, draws, paths, edges, total_cell(), seed, most)
        return counts[:, :, 0], exhausted
    sequences = blocks.sequence[:_MAX_SEQUENCES]
    data = process.data.select(0, sequences[-1] + 1)
    edges = np.array([-np.inf, np.inf])
    cells = numbered_cells("sequence", data.sequences)
    counts, exhausted = count_paths(program.on(data), draws, paths, edges, cells, seed, most)
    return counts[:, 0, sequences], exhausted


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """Wrap groups in the container of the installed ArviZ."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ 0.23 announces its successor, and custom groups.
        az = import_arviz()

        copies: dict[str, Any] = {name: group.copy(deep=True) for name, group in groups.items()}
        if az.__version__.startswith("0."):
            # Its loo_pit smooths whole numbers across blocks, which mixes up busy and quiet ones.
            for name in copies.keys() & {"observed_data", "posterior_predictive"}:
                copies[name] = copies[name].astype(float)
            return az.InferenceData(**copies)
    return xr.DataTree.from_dict(copies)
