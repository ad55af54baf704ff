"""Rates at the sites of a network, in one loop over the links of the remembered events' sites.

    m_hk = Σ_j score_jh · α(site_j, k),   u = m / (1 + m)
    λ_k = background_k · exp(Σ_h log_gain_h · u_hk) + Σ_h boost_h · u_hk

α is weight · exp(-distance / reach) along a link, and zero elsewhere. For the last head it is 1 at
the event's own site alone. If weights vary over the day, a site has links of its own in each hour,
and goes by the number hour · sites + site.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.models.neural.lag_network import plain_arrays
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.ops.caches import njit

_Sparse = tuple[np.ndarray, np.ndarray, Floats, Floats]
#: Sums may be reordered, but an overflow must still come out as not finite.
_compiled = njit(error_model="numpy", fastmath={"reassoc", "contract", "arcp"})


@dataclass(frozen=True, eq=False)
class Links:
    """Where each site's links begin, and each link's target, distance and weight."""

    arrays: _Sparse

    @classmethod
    def of(cls, distance: Floats, weight: Floats, factors: Floats | None = None) -> "Links":
        """Keep the entries of two ``[sites, sites]`` arrays that have any weight.

        In each hour a link's weight is multiplied by its target's factor over its source's.
        """
        factors = np.ones((1, len(weight))) if factors is None else factors
        source, target = np.nonzero(weight)
        weights = weight[source, target] * factors[:, target] / factors[:, source]
        distances = np.tile(distance[source, target], len(factors))
        source = (source + len(weight) * np.arange(len(factors))[:, None]).ravel()
        target = np.tile(target, len(factors))
        first = np.searchsorted(source, np.arange(factors.size + 1))
        # Unsigned indices spare the inner loops a test for negative ones.
        indices = first.astype(np.uint64), target.astype(np.uint64)
        return cls((*indices, distances, weights.ravel()))


def road_rates(
    links: Links,
    site: Tensor,
    scores: Tensor,
    background: Tensor,
    reach: Tensor,
    log_gain: Tensor,
    boost: Tensor,
) -> Tensor:
    """Return λ, ``[states, times, sites]``.

    ``site`` is ``[states, slots]``, ``scores`` ``[states, times, slots, heads]`` and ``background``
    ``[states, sites]``. ``reach`` broadcasts to ``[states]``, and the rest to ``[states, heads]``.
    """
    by_head = (value.expand(len(site), -1) for value in (log_gain, boost))
    return _RoadRates.apply(links, site, scores, background, reach.expand(len(site)), *by_head)


@_compiled
def _refresh(links: _Sparse, site: Ints, reach: float, alpha: Floats, known: Floats) -> None:
    """Bring α from these sites up to date; ``known`` holds the reach that each site's is for.

    Under one draw a site is worked out once, and under many only when it is asked about.
    """
    first, _, distance, weight = links
    for source in site:
        if known[source] != reach:
            known[source] = reach
            for link in range(first[source], first[source + 1]):
                alpha[link] = weight[link] * math.exp(-distance[link] / reach)


@_compiled
def _fill(
    links: _Sparse,
    site: Ints,
    scores: Floats,
    alpha: Floats,
    log_gain: Floats,
    share: Floats,
    factor: Floats,
) -> None:
    """Fill in u, ``[heads, sites]``, and the factor on each site's background."""
    first, target, (heads, sites) = links[0], links[1], share.shape
    for head in range(heads):
        for k in range(sites):
            share[head, k] = 0.0
    for slot in range(len(site)):
        source = site[slot]
        share[heads - 1, source % sites] += scores[slot, heads - 1]
        for head in range(heads - 1):
            score = scores[slot, head]
            for link in range(first[source], first[source + 1]):
                share[head, target[link]] += score * alpha[link]
    exponent = np.zeros(sites)
    for head in range(heads):
        own = log_gain[head]
        for k in range(sites):
            share[head, k] /= 1 + share[head, k]
            exponent[k] += share[head, k] * own
    # Most sites are out of reach. Given a plain test, the compiler would take their exp as well.
    reached, count = np.empty(sites, np.uint32), 0
    for k in range(sites):
        reached[count] = k
        count += exponent[k] != 0
        factor[k] = 1.0
    for k in reached[:count]:
        factor[k] = math.exp(exponent[k])


@_compiled
def _forward(
    links: _Sparse,
    site: Ints,
    scores: Floats,
    background: Floats,
    reach: Floats,
    log_gain: Floats,
    boost: Floats,
) -> Floats:
    (count, times, _, heads), sites = scores.shape, background.shape[1]
    alpha, known = np.empty(len(links[1])), np.full(len(links[0]), np.nan)
    share, factor = np.empty((heads, sites)), np.empty(sites)
    result = np.empty((count, times, sites))
    for state in range(count):
        _refresh(links, site[state], reach[state], alpha, known)
        for time in range(times):
            _fill(links, site[state], scores[state, time], alpha, log_gain[state], share, factor)
            for k in range(sites):
                result[state, time, k] = background[state, k] * factor[k]
            for head in range(heads):
                own = boost[state, head]
                for k in range(sites):
                    result[state, time, k] += share[head, k] * own
    return result


@_compiled
def _backward(
    links: _Sparse,
    site: Ints,
    scores: Floats,
    background: Floats,
    reach: Floats,
    log_gain: Floats,
    boost: Floats,
    pull: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    (count, times, _, heads), sites = scores.shape, background.shape[1]
    first, target, distance, _ = links
    alpha, known = np.empty(len(target)), np.full(len(first), np.nan)
    share, factor, by_mass = np.empty((heads, sites)), np.empty(sites), np.empty(sites)
    by_scores, by_background = np.empty_like(scores), np.zeros_like(background)
    by_reach, by_gain, by_boost = np.zeros(count), np.zeros_like(boost), np.zeros_like(boost)
    for state in range(count):
        _refresh(links, site[state], reach[state], alpha, known)
        for time in range(times):
            _fill(links, site[state], scores[state, time], alpha, log_gain[state], share, factor)
            for k in range(sites):
                by_background[state, k] += pull[state, time, k] * factor[k]
                factor[k] *= background[state, k]
            for head in range(heads):
                gain, added, on_gain, on_boost = log_gain[state, head], boost[state, head], 0.0, 0.0
                for k in range(sites):
                    own, u = pull[state, time, k], share[head, k]
                    on_gain += own * u * factor[k]
                    on_boost += own * u
                    by_mass[k] = own * (factor[k] * gain + added) * (1 - u) * (1 - u)
                by_gain[state, head] += on_gain
                by_boost[state, head] += on_boost
                for slot in range(site.shape[1]):
                    source, near, far = site[state, slot], 0.0, 0.0
                    if head == heads - 1:
                        near = by_mass[source % sites]
                    else:
                        for link in range(first[source], first[source + 1]):
                            felt = by_mass[target[link]] * alpha[link]
                            near += felt
                            far += felt * distance[link]
                    by_scores[state, time, slot, head] = near
                    by_reach[state] += far * scores[state, time, slot, head]
        by_reach[state] /= reach[state] ** 2
    return by_scores, by_background, by_reach, by_gain, by_boost


class _RoadRates(torch.autograd.Function):
    @staticmethod
    def forward(links: Links, *inputs: Tensor) -> Tensor:
        return torch.from_numpy(_forward(links.arrays, *plain_arrays(*inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.links = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        found = _backward(ctx.links.arrays, *plain_arrays(*ctx.saved_tensors, pull))
        return None, None, *map(torch.from_numpy, found)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], links: Links, *inputs: Tensor
    ) -> tuple[Tensor, int]:
        # Each state has parameters of its own already, so a batch is just more states.
        stacked = (
            part.expand(info.batch_size, *part.shape) if dim is None else part.movedim(dim, 0)
            for part, dim in zip(inputs, in_dims[1:], strict=True)
        )
        found = _RoadRates.apply(links, *(part.flatten(0, 1) for part in stacked))
        return found.unflatten(0, (info.batch_size, -1)), 0
