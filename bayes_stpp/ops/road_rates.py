"""Rates at the sites of a network, visiting only the sites that a remembered event can reach.

    m_hk = Σ_j score_jh · α(site_j, k),   u = m / (1 + m)
    λ_k = background_k · exp(Σ_h log_gain_h · u_hk) + Σ_h boost_h · u_hk

α is weight · exp(-distance / reach) along a link, and zero elsewhere. For the last head it is 1 at
the event's own site alone.
"""

import math
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats, Ints

_Sparse = tuple[np.ndarray, np.ndarray, Floats, Floats]
#: Sums may be reordered, but an overflow must still come out as not finite.
_compiled = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp"})


@dataclass(frozen=True, eq=False)
class Links:
    """Where each site's links begin, and each link's target, distance and weight."""

    arrays: _Sparse

    @classmethod
    def of(cls, distance: Floats, weight: Floats) -> "Links":
        """Keep the entries of two ``[sites, sites]`` arrays that have any weight."""
        source, target = np.nonzero(weight)
        first = np.searchsorted(source, np.arange(len(weight) + 1))
        # Unsigned indices spare the inner loops a test for negative ones.
        indices = first.astype(np.uint64), target.astype(np.uint64)
        return cls((*indices, distance[source, target], weight[source, target]))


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
def _reached(links: _Sparse, site: Ints, reach: float, alpha: Floats, known: Floats) -> np.ndarray:
    """List the sites that these reach, and bring their α up to date with ``reach``.

    ``known`` holds the reach for which each site's α was last worked out. Under one draw that
    happens once, and under many it happens only for the sites that are asked about.
    """
    first, target, distance, weight = links
    touched = np.zeros(len(known), dtype=np.bool_)
    for source in site:
        touched[source] = True
        for link in range(first[source], first[source + 1]):
            touched[target[link]] = True
        if known[source] != reach:
            for link in range(first[source], first[source + 1]):
                alpha[link] = weight[link] * math.exp(-distance[link] / reach)
        known[source] = reach
    return np.flatnonzero(touched).astype(np.uint64)


@_compiled
def _masses(links: _Sparse, site: Ints, scores: Floats, alpha: Floats, mass: Floats) -> None:
    first, target, last = links[0], links[1], len(mass) - 1
    mass[:] = 0
    for slot, source in enumerate(site):
        mass[last, source] += scores[slot, last]
        for head in range(last):
            score = scores[slot, head]
            for link in range(first[source], first[source + 1]):
                mass[head, target[link]] += score * alpha[link]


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
    alpha, known = np.empty(len(links[1])), np.full(sites, np.nan)
    result, mass = np.empty((count, times, sites)), np.empty((heads, sites))
    for state in range(count):
        reached = _reached(links, site[state], reach[state], alpha, known)
        for time in range(times):
            _masses(links, site[state], scores[state, time], alpha, mass)
            for k in range(sites):
                result[state, time, k] = background[state, k]
            for k in reached:
                exponent = added = 0.0
                for head in range(heads):
                    share = mass[head, k] / (1 + mass[head, k])
                    exponent += share * log_gain[state, head]
                    added += share * boost[state, head]
                result[state, time, k] = background[state, k] * math.exp(exponent) + added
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
    alpha, known, mass = np.empty(len(target)), np.full(sites, np.nan), np.empty((heads, sites))
    by_scores, by_background = np.empty_like(scores), np.zeros_like(background)
    by_reach, by_gain, by_boost = np.zeros(count), np.zeros_like(boost), np.zeros_like(boost)
    by_mass, rest = np.empty((heads, sites)), np.empty(heads)
    for state in range(count):
        reached = _reached(links, site[state], reach[state], alpha, known)
        for time in range(times):
            _masses(links, site[state], scores[state, time], alpha, mass)
            for k in range(sites):
                by_background[state, k] += pull[state, time, k]
            for k in reached:
                own, exponent = pull[state, time, k], 0.0
                for head in range(heads):
                    rest[head] = 1 / (1 + mass[head, k])
                    exponent += mass[head, k] * rest[head] * log_gain[state, head]
                scaled = own * math.exp(exponent)
                by_background[state, k] += scaled - own
                scaled *= background[state, k]
                for head in range(heads):
                    by_gain[state, head] += scaled * mass[head, k] * rest[head]
                    by_boost[state, head] += own * mass[head, k] * rest[head]
                    by_share = scaled * log_gain[state, head] + own * boost[state, head]
                    by_mass[head, k] = by_share * rest[head] ** 2
            for slot, source in enumerate(site[state]):
                by_scores[state, time, slot, heads - 1] = by_mass[heads - 1, source]
                for head in range(heads - 1):
                    near = far = 0.0
                    for link in range(first[source], first[source + 1]):
                        felt = by_mass[head, target[link]] * alpha[link]
                        near += felt
                        far += felt * distance[link]
                    by_scores[state, time, slot, head] = near
                    by_reach[state] += far * scores[state, time, slot, head] / reach[state] ** 2
    return by_scores, by_background, by_reach, by_gain, by_boost


def _arrays(*tensors: Tensor) -> list[Any]:
    return [part.detach().contiguous().numpy() for part in tensors]


class _RoadRates(torch.autograd.Function):
    @staticmethod
    def forward(links: Links, *inputs: Tensor) -> Tensor:
        return torch.from_numpy(_forward(links.arrays, *_arrays(*inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.links = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        found = _backward(ctx.links.arrays, *_arrays(*ctx.saved_tensors, pull))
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
