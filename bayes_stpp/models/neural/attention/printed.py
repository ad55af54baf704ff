"""Attention as its papers print it.

    λ(x) = background(x) + scale · softplus(Σ_h Σ_j w_h(x, x_j) · x_j W_h · W + b)

x is an event's time, place and mark, standardised; the weights w are scores that sum to one over
the history, and with no history the sum is zero. The query's own place and mark enter the score,
so the total rate is a sum over marks and a quadrature over the region.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import shapely
import torch
from torch import Tensor

from bayes_stpp.data.region import Region, UniformSampler
from bayes_stpp.data.table import Table
from bayes_stpp.distributions.quadrature import nodes_are_random
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.paths import thin
from bayes_stpp.models.neural.attention.counting import standard_places
from bayes_stpp.models.neural.interval import softplus
from bayes_stpp.models.neural.memory import Memory, Remembering
from bayes_stpp.models.neural.network import Lags, PointRate, State
from bayes_stpp.models.neural.scores import dot_product, key_scores, pair_scores
from bayes_stpp.ops.arrays import Floats, Ints, tensor

if TYPE_CHECKING:
    from bayes_stpp.models.neural.thinning import NetworkPaths

#: Random places at which training meets the region, for each gap between events.
_RANDOM_PLACES = 4
#: The scoring grid has this many squares along a side for each node of the rule in time.
_SQUARES = 3


@dataclass(eq=False)
class PrintedAttention(Remembering):
    """Times are counted from ``origin`` (or from each sequence's first event) in ``span``s.

    ``scale`` is the usual rate of one mark. ``correlation`` gives α from some marks to others;
    without it, α is 1 between equal marks, and falls with distance if there is a region.
    """

    lags: Lags
    memory: Memory
    score: str
    scale: float
    kinds: int
    origin: float | None
    span: float
    region: Region | None
    quadrature: int
    cost: int
    correlation: Callable[[Params, Tensor, Tensor, Tensor | None], Tensor] | None = None
    null: float = 0.0

    def __post_init__(self) -> None:
        self.cost *= self.kinds * (1 if self.region is None else _RANDOM_PLACES)

    def _linear(self, weight: Tensor, elapsed: Tensor, xy: Tensor, mark: Tensor) -> Tensor:
        """Multiply x by a matrix whose rows are for time, then any x and y, then each mark."""
        weight = weight.flatten(1)
        found = (elapsed / self.span)[..., None] * weight[0] + weight[-self.kinds :][mark]
        if self.region is None:
            return found
        return found + standard_places(self.region, xy) @ weight[1:3]

    def _side(self, params: Params, name: str, *point: Tensor) -> Tensor:
        """Embed a point as a key, and carry it into the score's first layer as ``name``."""
        weight = params["key"]
        if self.score == "network":
            weight = (weight[:, :, :, None] * params[name]).sum(2)
        return self._linear(weight, *point)

    def embed(self, params: Params, events: State) -> State:
        elapsed = events["elapsed"] if self.origin is None else events["time"] - self.origin
        point = elapsed, events["xy"], events["mark"]
        found = {name: events[name] for name in ("time", "xy", "mark")}
        found["value"] = self._linear((params["value"] * params["output"]).sum(2), *point)
        if self.score != "lag":
            found["key"] = self._side(params, "score_key", *point)
        return found

    def _scores(
        self, params: Params, held: State, time: Tensor, elapsed: Tensor, xy: Tensor, mark: Tensor
    ) -> Tensor:
        """Return ν for ``[states, points]`` queries, ``[states, points, slots, heads]``."""
        # Candidates for eviction are not yet in slots, and every head scores them.
        own_slots = self.memory.online and "filled" in held
        if self.score == "lag":
            if self.correlation is not None:
                source, target = held["mark"][:, None], mark[:, :, None]
                alpha = self.correlation(params, source, target, held.get("hour"))
            else:
                alpha = tensor(mark[:, :, None] == held["mark"][:, None])
            if self.region is not None:
                distance = (xy[:, :, None] - held["xy"][:, None]).square().sum(3).sqrt()
                alpha = alpha * torch.exp(-distance / params["correlation_range"])
            lag = (time[:, :, None] - held["time"][:, None]).clamp(min=0) / self.lags.longest
            alpha = alpha * params["correlation_scale"]
            return softplus(pair_scores(params, lag, alpha, own_slots))
        query, key = self._side(params, "score_query", elapsed, xy, mark), held["key"]
        if self.score == "network":
            return softplus(key_scores(params, query, key, own_slots))
        products = dot_product(query[:, :, None], key[:, None], self.memory.heads)
        # The limit keeps exp finite on times far beyond those of training.
        return products.clamp(-300, 300).exp()

    def arrival_scores(self, params: Params, held: State, new: State) -> Tensor:
        elapsed = new["elapsed"] if self.origin is None else new["time"] - self.origin
        return self._scores(params, held, new["time"], elapsed, new["xy"], new["mark"])

    def _at(self, params: Params, state: State, time: Tensor, xy: Tensor, mark: Tensor) -> Tensor:
        """Return λ times the region's area at ``[states, points]``."""
        elapsed = time - (state["began"][:, None] if self.origin is None else self.origin)
        scores = self._scores(params, state, time, elapsed, xy, mark) * self.memory.held(state)
        heads = (scores * state["value"][:, None]).sum(2) / scores.sum(2).clamp(min=1e-150)
        return self.scale * softplus(heads.sum(2) + params["output_bias"])

    def _top(self, params: Params, state: State) -> Tensor:
        """Bound ``_at`` everywhere: each head is a convex mix of the values that it holds."""
        best = torch.where(self.memory.held(state)[:, 0], state["value"], -math.inf).amax(1)
        summed = torch.where(state["count"] > 0, best.sum(1), 0.0)
        return self.scale * softplus(summed + params["output_bias"])

    def bound(self, params: Params, state: State, start: Tensor, end: Tensor) -> Tensor:
        return self.kinds * self._top(params, state)

    @cached_property
    def _uniform(self) -> UniformSampler:
        assert self.region is not None
        return UniformSampler([self.region.shape])

    @cached_property
    def _grid(self) -> tuple[Tensor, Tensor]:
        """The centroids of a grid's squares, cut by the region, and their shares of its area."""
        if self.region is None:
            return tensor([[0.0, 0.0]]), tensor([1.0])
        west, south, east, north = self.region.shape.bounds
        count = _SQUARES * self.quadrature + 1
        x, y = np.meshgrid(np.linspace(west, east, count), np.linspace(south, north, count))
        pieces = shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]).ravel()
        pieces = shapely.intersection(pieces, self.region.shape)
        pieces = pieces[shapely.area(pieces) > 0]
        areas = shapely.area(pieces)
        return tensor(shapely.get_coordinates(shapely.centroid(pieces))), tensor(
            areas / areas.sum()
        )

    def rates(self, params: Params, state: State, time: Tensor) -> Tensor:
        count, (places, shares) = len(time), self._grid
        places = places.expand(count, -1, -1)
        if self.region is not None and nodes_are_random():
            rng = np.random.default_rng(int(torch.randint(2**62, ())))
            drawn = self._uniform(np.zeros(count * _RANDOM_PLACES, dtype=np.int64), rng)
            places = tensor(drawn).view(count, -1, 2)
            shares = tensor(np.full(_RANDOM_PLACES, 1 / _RANDOM_PLACES))
        total, size = tensor(0.0), 8 * _RANDOM_PLACES
        for xy, share in zip(places.split(size, 1), shares.split(size), strict=True):
            shape = (count, time.shape[1], self.kinds, len(share))
            found = self._at(
                params,
                state,
                time[:, :, None, None].expand(shape).flatten(1),
                xy[:, None, None].expand(*shape, 2).flatten(1, 3),
                torch.arange(self.kinds)[:, None].expand(shape).flatten(1),
            )
            total = total + found.view(shape) @ share
        return total

    def point_rate(self, events: Table, queries: Table) -> PointRate | None:
        if self.region is None:
            return None
        point = tensor(queries.time), tensor(queries.xy), torch.from_numpy(queries.mark)
        area = self.region.area
        return lambda params, state, rows: (
            self._at(params, state, *(values[rows, None] for values in point))[:, 0] / area
        )

    def draw_places(self, paths: "NetworkPaths", path: Ints, time: Floats, mark: Ints) -> Floats:
        places, rng = np.zeros((len(path), 2)), paths.launch.rng
        if self.region is None:
            return places
        pending, top = np.arange(len(path)), paths.call(self._top, path).numpy()
        while len(pending):
            places[pending] = self._uniform(np.zeros_like(pending), rng)
            point = (values[pending, None] for values in (time, places, mark))
            rate = paths.call(self._at, path[pending], *point)[:, 0].numpy()
            pending = pending[~thin(rate, top[pending], rng)]
        return places
