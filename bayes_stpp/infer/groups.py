"""A fit as ArviZ's groups. The data appears as ``events``, by block of time."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import xarray as xr

from bayes_stpp.data.cells import numbered_cells, total_cell
from bayes_stpp.infer.options import affordable_draws
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.models.base import Derived
from bayes_stpp.models.program import Program
from bayes_stpp.predict.counting import count_paths

if TYPE_CHECKING:
    from bayes_stpp.infer.fit import Fit

#: Predictive groups simulate the training window, for as many draws as make about this many
#: events, within these limits. The log-likelihood is far cheaper, and is thinned only past its own.
_PREDICTIVE = (250_000, 20, 100)
_LIKELIHOOD = (100_000_000, 100, 1_000_000)
_PRIOR_DRAWS = 500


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
    program, (chains, length) = fit.program, fit.shape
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

    def by_block(
        draws: Draws, chains: int, limits: tuple[int, int, int], compute: Any
    ) -> xr.Dataset:
        length = count_draws(draws) // chains
        wanted = np.clip(limits[0] // max(observed.sum(), 1), *limits[1:]) // chains
        kept = np.unique(np.arange(max(wanted, 1)) * length // max(wanted, 1))
        rows = (np.arange(chains)[:, None] * length + kept).ravel()
        values, attrs = compute(fit, {name: array[rows] for name, array in draws.items()})
        array = xr.Variable(
            ("chain", "draw", "block"), values.reshape(chains, len(kept), -1), attrs
        )
        return xr.Dataset(
            {"events": array}, {"chain": range(chains), "draw": kept, "block": labels}
        )

    size = sum(values[0].size for values in fit.draws.values())
    prior = program.prior_draws(affordable_draws(_PRIOR_DRAWS, size), fit.seed)
    groups |= {
        "posterior": estimates.assign_attrs(inference_library="pyro", method=fit.method),
        "log_likelihood": by_block(fit.draws, chains, _LIKELIHOOD, _log_likelihood),
        "posterior_predictive": by_block(fit.draws, chains, _PREDICTIVE, _predictive),
        "prior": _labelled(program, prior, 1),
        "prior_predictive": by_block(prior, 1, _PREDICTIVE, _predictive),
    }
    if fit.stats:
        stats = {name: (("chain", "draw"), values) for name, values in fit.stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, {"chain": range(chains), "draw": range(length)})
    return groups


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


def _log_likelihood(fit: "Fit", draws: Draws) -> tuple[np.ndarray, dict[str, Any]]:
    likelihood = fit.program.process.likelihood
    with torch.no_grad():
        rows = [likelihood.by_block(params_at(draws, i)) for i in range(count_draws(draws))]
    return torch.stack(rows).numpy(), {"long_name": "log-likelihood given all earlier events"}


def _predictive(fit: "Fit", draws: Draws) -> tuple[np.ndarray, dict[str, Any]]:
    process = fit.program.process
    blocks, several = process.likelihood.blocks, len(process.data.window) > 1
    edges = np.array([-np.inf, np.inf]) if several else np.append(blocks.start, blocks.end[-1])
    cells = numbered_cells("sequence", process.data.sequences) if several else total_cell()
    counts, exhausted = count_paths(process, draws, count_draws(draws), edges, cells, fit.seed)
    counts = counts[:, 0, blocks.sequence] if several else counts[:, :, 0]
    return counts, {"long_name": "simulated count", "exhausted_paths": int(exhausted.sum())}


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """Wrap groups in the container of the installed ArviZ."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ 0.23 announces its successor, and custom groups.
        import arviz as az

        copies: dict[str, Any] = {name: group.copy(deep=True) for name, group in groups.items()}
        if az.__version__.startswith("0."):
            return az.InferenceData(**copies)
    return xr.DataTree.from_dict(copies)
