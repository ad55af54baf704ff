"""A fit as ArviZ's groups. The data appears as ``events``, by block of time."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
import xarray as xr

from bayes_stpp.core.model import Derived
from bayes_stpp.core.program import Program
from bayes_stpp.data.cells import numbered_cells, total_cell
from bayes_stpp.infer.options import EXTERNAL, affordable_draws
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.ops.arrays import Bools, Ints
from bayes_stpp.ops.caches import import_arviz
from bayes_stpp.predict.counting import count_paths

if TYPE_CHECKING:
    from bayes_stpp.infer.fit import Fit


class _Allowance(NamedTuple):
    """As many draws as make about so many ``events`` in all, within limits."""

    events: int
    fewest: int
    most: int


#: Predictive groups simulate the training window. The log-likelihood is far cheaper.
_PREDICTIVE = _Allowance(events=100_000, fewest=20, most=100)
_LIKELIHOOD = _Allowance(events=100_000_000, fewest=100, most=1_000_000)
_PRIOR_DRAWS = 500
#: Sequences are simulated one after another, so only the first so many are.
_MAX_SEQUENCES = 100
#: A stepwise model has predictive groups only up to this many training events, and its paths stop
#: (counted in ``exhausted_paths``) at the second number times those events.
_MAX_STEPWISE, _EXCESS = 1000, 4


def quantities(program: Program, draws: Draws) -> dict[str, Derived]:
    """Gather the learned parameters and what the model derives from them."""
    learned = {
        name: Derived(draws[name], p.meaning, p.unit, p.dims)
        for name, p in program.parameters.items()
        if not p.fixed
    }
    return learned | program.model.derived(program, draws)


def build(fit: "Fit") -> dict[str, xr.Dataset]:
    """Compute every group."""
    program = fit.program
    chains, length = fit.shape
    blocks = program.process.likelihood.blocks
    if len(program.data.window) > 1:
        labels = np.array(program.data.sequences)[blocks.sequence]
    else:
        labels = netcdf_times(program.domain.clock, blocks.start)
    observed = blocks.counts(program.data.scored)
    groups = {"observed_data": xr.Dataset({"events": ("block", observed)}, {"block": labels})}
    estimates = _labelled(program, fit.draws, chains)
    if fit.is_point:
        return groups | {"point_estimate": estimates.isel(chain=0, draw=0, drop=True)}

    def affordable(allowance: _Allowance) -> int:
        if fit.options.get("optimizer") == "adam":  # A network costs far more for each event.
            return allowance.fewest
        draws = allowance.events // max(observed.sum(), 1)
        return int(np.clip(draws, allowance.fewest, allowance.most))

    def by_block(values: np.ndarray, numbers: Ints, meaning: str, **attrs: int) -> xr.Dataset:
        values = values.reshape(-1, len(numbers), values.shape[-1])
        array = xr.Variable(("chain", "draw", "block"), values, {"long_name": meaning, **attrs})
        coords = {"chain": range(len(values)), "draw": numbers, "block": labels[: values.shape[-1]]}
        return xr.Dataset({"events": array}, coords)

    size = sum(values[0].size for values in fit.draws.values())
    prior = program.prior_draws(affordable_draws(_PRIOR_DRAWS, size), fit.seed)
    numbers, thinned = _thinned(fit.draws, chains, affordable(_LIKELIHOOD))
    meaning = "log-likelihood given all earlier events"
    groups |= {
        "posterior": estimates.assign_attrs(_provenance(fit)),
        "log_likelihood": by_block(_log_likelihood(program, thinned), numbers, meaning),
    }
    # A user's own model may have had other priors than the program's.
    knows_prior = fit.method != EXTERNAL
    if knows_prior:
        groups["prior"] = _labelled(program, prior, 1)
    if fit.stats:
        stats = {name: (("chain", "draw"), values) for name, values in fit.stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, {"chain": range(chains), "draw": range(length)})
    if program.model.stepwise and observed.sum() > _MAX_STEPWISE:
        return groups
    # Both sets of paths advance as one batch, since a step costs much the same however wide.
    numbers, thinned = _thinned(fit.draws, chains, affordable(_PREDICTIVE))
    split = count_draws(thinned)
    stages = [("posterior", numbers, slice(split))]
    if knows_prior:
        prior_numbers, prior_thinned = _thinned(prior, 1, affordable(_PREDICTIVE))
        thinned = {name: np.concatenate([thinned[name], prior_thinned[name]]) for name in thinned}
        stages.append(("prior", prior_numbers, slice(split, None)))
    counts, exhausted = _predictive(program, thinned, fit.seed)
    for stage, draws, rows in stages:
        stopped = int(exhausted[rows].sum())
        groups[f"{stage}_predictive"] = by_block(
            counts[rows], draws, "simulated count", exhausted_paths=stopped
        )
    return groups


def _provenance(fit: "Fit") -> dict[str, str]:
    """Say what made the draws. The built-in SVI is not Pyro's, though the NUTS is."""
    attributes = {"method": fit.method}
    if fit.guide is not None:
        attributes["guide"] = fit.guide
    if fit.method != EXTERNAL:
        by_pyro = fit.method == "nuts" or fit.guide is not None
        attributes["inference_library"] = "pyro" if by_pyro else "bayes_stpp"
    return attributes


def _labelled(program: Program, draws: Draws, chains: int) -> xr.Dataset:
    length = count_draws(draws) // chains
    arrays = {
        name: xr.DataArray(
            item.values.reshape(chains, length, *item.values.shape[1:]),
            {dim: np.array(labels) for dim, labels in item.dims.items()},
            ("chain", "draw", *item.dims),
            attrs={"long_name": item.meaning, "unit": item.unit},
        )
        for name, item in quantities(program, draws).items()
    }
    return xr.Dataset(arrays, {"chain": range(chains), "draw": range(length)})


def _thinned(draws: Draws, chains: int, most: int) -> tuple[Ints, Draws]:
    """Keep the same evenly spaced draws of every chain; return their numbers and values."""
    length = count_draws(draws) // chains
    each = min(max(most // chains, 1), length)
    numbers = np.arange(each) * length // each
    rows = (np.arange(chains)[:, None] * length + numbers).ravel()
    return numbers, {name: values[rows] for name, values in draws.items()}


def _log_likelihood(program: Program, draws: Draws) -> np.ndarray:
    likelihood = program.process.likelihood
    with torch.no_grad():
        rows = [likelihood.by_block(params_at(draws, i)) for i in range(count_draws(draws))]
    return torch.stack(rows).numpy()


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
            return az.InferenceData(**copies)
    return xr.DataTree.from_dict(copies)
