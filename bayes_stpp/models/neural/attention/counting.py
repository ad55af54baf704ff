"""Attention that can count, and whose intensity in space needs no quadrature.

    ν_hj(t) = exp(ψ_h(log(t - t_j), e_j, e_latest) - decay_h · log(t - t_j))
    head_h(t) = Σ_j ν_hj · value(e_j) / (1 + Σ_j ν_hj)
    r_k(t) = scale_k · exp(network(heads, log(1 + Σ_j ν_hj), e_latest, t - t_latest, position))
    λ(t, s, k) = background(t, s, k) + r_k(t) · density(s | t, k)

e_j embeds event j's mark, place and preceding gap, never its absolute time. The density mixes a
uniform with a Gaussian on each remembered event, cut off at the region, in proportion to ν_hj
times a weight for the head and for the pair of marks. It also mixes in the narrow Gaussians of
:mod:`nearby` on many more events, with weights that the network's hidden layer sets.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.region import Region, UniformSampler
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.models.neural.attention.by_tile import TileShares
from bayes_stpp.models.neural.attention.nearby import WIDTHS, Nearby, Trail
from bayes_stpp.models.neural.memory import Memory, Remembering
from bayes_stpp.models.neural.network import Lags, PointRate, State, TileAreas, Values, since_latest
from bayes_stpp.models.neural.scores import dot_product, lag_scores
from bayes_stpp.ops.arrays import Floats, Ints, choose, search_within, tensor
from bayes_stpp.ops.polygon import MassTable

if TYPE_CHECKING:
    from bayes_stpp.models.neural.thinning import NetworkPaths

#: A sequence's span is described by this many smooth steps.
POSITION_STEPS = 8
#: Time and count run over this range, so that weights of size one make them matter.
_POSITION_RANGE = 4.0


@storable("position")
@dataclass(frozen=True)
class Position:
    """How far along its sequence a moment lies, in time and in events, up to the training limits.

    ``origin`` is ``None`` if each sequence starts at its own first event.
    """

    origin: float | None
    span: float
    usual_count: float
    most_count: float

    def inputs(self, state: State, time: Values) -> tuple[Values, Values, Tensor]:
        """Return the height among the steps, and the trends in time and in count."""
        if self.origin is None:
            elapsed = (time - state["began"][:, None]) * (state["count"] > 0)[:, None]
        else:
            elapsed = time - self.origin
        share = (elapsed / self.span).clamp(0, 1)
        count = tensor(state["count"][:, None]).clamp(max=self.most_count) / self.usual_count
        trends = (share - 0.5) * _POSITION_RANGE, (count - 0.5) * _POSITION_RANGE
        return share * (POSITION_STEPS - 1), *trends

    def effect(self, params: Params, state: State, time: Values) -> Values:
        """Return the position's input to the hidden layer, ``[states, times, width]``."""
        height, in_time, in_count = (part[..., None] for part in self.inputs(state, time))
        steps = (height - torch.arange(POSITION_STEPS)).tanh()
        linear = params["position_linear"]
        return steps @ params["position_steps"] + in_time * linear[0] + in_count * linear[1]


def standard_places(region: Region, xy: Tensor) -> Tensor:
    """Centre places on the region, and scale them by half its width."""
    return (xy - tensor(region.shape.centroid.coords[0])) * (2 / math.sqrt(region.area))


@dataclass(eq=False)
class CountingAttention(Remembering):
    """The default attention. ``scale`` is the usual rate of each mark."""

    lags: Lags
    memory: Memory
    score: str
    scale: Tensor
    region: Region | None
    position: Position | None
    cost: int
    nearby: Nearby | None = None
    is_divisible = True

    def embed(self, params: Params, events: State) -> State:
        gap = self.lags.ladder(events["gap"]) * (events["index"] > 0)[:, None]
        summed = params["mark_embedding"][events["mark"]] + gap @ params["gap_embedding"]
        found = {"time": events["time"]}
        if self.region is not None:
            summed = summed + standard_places(self.region, events["xy"]) @ params["place_embedding"]
            found |= {"xy": events["xy"], "mark": events["mark"]}
        embedding = summed.tanh()
        if self.score != "lag":
            found["key"] = embedding @ params["key"].flatten(1)
            found["latest_query"] = embedding @ params["query"].flatten(1)
        found["latest_effect"] = embedding @ params["hidden_latest"]
        return found | {"value": embedding @ params["value"]}

    def _scores(self, params: Params, held: State, time: Values, query: Tensor | None) -> Values:
        """Return ν at ``[states, times]`` for queries ``[states, times or 1, heads · width]``."""
        lag = self.lags.log(time[:, :, None] - held["time"][:, None])
        if query is not None and self.score == "dot":
            raw = dot_product(query[:, :, None], held["key"][:, None], self.memory.heads)
            raw = raw + params["score_output_bias"]
        else:
            fixed = params["score_bias"].reshape(1, 1, 1, -1)
            if query is not None:
                fixed = held["key"][:, None] + (query[:, :, None] + fixed)
            raw = lag_scores(params, lag, fixed)
        return (raw - lag[..., None] @ params["decay"][None]).exp()

    def arrival_scores(self, params: Params, held: State, new: State) -> Tensor:
        return self._scores(params, held, new["time"], new.get("latest_query"))

    def _held_scores(self, params: Params, state: State, time: Values) -> Values:
        query = None if self.score == "lag" else state["latest_query"][:, None]
        return self._scores(params, state, time, query) * self.memory.held(state)

    def _hidden(self, params: Params, state: State, time: Values, scores: Values) -> Values:
        scores = scores.transpose(2, 3)
        mass = scores.sum(3)
        heads = (scores.flatten(1, 2) @ state["value"]).unflatten(1, mass.shape[1:])
        heads = (heads / (1 + mass)[..., None]).flatten(2)
        ladder = self.lags.ladder(since_latest(state, time)) * (state["count"] > 0)[:, None, None]
        hidden = (
            heads @ params["hidden_heads"].flatten(0, 1)
            + mass.log1p() @ params["hidden_mass"]
            + ladder @ params["hidden_lag"]
            + (state["latest_effect"] + params["hidden_bias"])[:, None]
        )
        if self.position is not None:
            hidden = hidden + self.position.effect(params, state, time)
        return hidden.tanh()

    def _rates(self, params: Params, hidden: Values) -> Values:
        return (hidden @ params["output"] + params["output_bias"]).exp() * self.scale

    def attend(self, params: Params, state: State, time: Values) -> tuple[Values, Values]:
        """Return ν, ``[states, times, slots, heads]``, and the hidden layer."""
        scores = self._held_scores(params, state, time)
        return scores, self._hidden(params, state, time, scores)

    def rates(self, params: Params, state: State, time: Values) -> Values:
        return self._rates(params, self.attend(params, state, time)[1])

    def with_slots(self, state: State) -> State:
        """Return the states with the ``row``, ``xy`` and ``mark`` of the event in each slot."""
        return state

    def _slot_shares(self, params: Params, state: State, scores: Tensor, mark: Tensor) -> Tensor:
        """Return the weights of the slots' kernels, by slot and head. The uniform's is 1."""
        pair = params["place_marks"][state["mark"], mark[:, None]]
        return (scores[:, 0] * (pair[:, :, None] + params["place_heads"]).exp()).flatten(1)

    def _window_shares(self, params: Params, hidden: Tensor, mark: Tensor) -> Tensor:
        """Return a full window's weights, ``[states, own mark or other, windows, widths]``."""
        gate = (hidden[:, 0] @ params["nearby_gate"].flatten(1)).unflatten(1, (-1, WIDTHS))
        own = gate + params["nearby_heads"]
        other = own + params["nearby_marks"][mark][:, None, None]
        return torch.stack([own, other], 1).exp()

    def point_rate(self, events: Table, queries: Table) -> PointRate | None:
        if (region := self.region) is None:
            return None
        time, xy, mark = tensor(queries.time), tensor(queries.xy), torch.from_numpy(queries.mark)
        centres = np.vstack([events.xy, region.shape.representative_point().coords[0]])
        # No head holds the rows before ``low``, so their masses are not worked out.
        stop = search_within(events.sequence, events.time, queries.sequence, queries.time)
        low = 0
        if self.memory.size is not None and not self.memory.online:
            low = max(int(stop.min(initial=len(events))) - self.memory.size, 0)
        high = max(int(stop.max(initial=0)), low)
        tables = [
            MassTable(region.boundary, centres[low : high + 1]) for _ in range(self.memory.heads)
        ]
        nearby = None if self.nearby is None else [*map(tensor, self.nearby.sums(events, queries))]

        def rate(params: Params, state: State, rows: Tensor) -> Tensor:
            scales, own = params["space_scale"], mark[rows]
            scores, hidden = self.attend(params, state, time[rows, None])
            state = self.with_slots(state)
            held = state["row"].clamp(low, high) - low
            mass = torch.stack([t(s)[held] for t, s in zip(tables, scales, strict=True)], 2)
            squares = (xy[rows, None] - state["xy"]).square().sum(2, keepdim=True)
            kernels = torch.exp(squares / (-2 * scales**2)) / (2 * math.pi * scales**2 * mass)
            shares = self._slot_shares(params, state, scores, own)
            density = 1 / region.area + (shares * kernels.flatten(1)).sum(1)
            whole = 1 + shares.sum(1)
            if nearby is not None:
                sums, counts = nearby
                shares = self._window_shares(params, hidden, own)
                density = density + (shares * sums[rows]).sum((1, 2, 3))
                whole = whole + (shares.sum(3) * counts[rows]).sum((1, 2))
            return self._rates(params, hidden)[:, 0].gather(1, own[:, None])[:, 0] * density / whole

        return rate

    def tile_areas(
        self, tiling: Tiling, events: Table, pieces: Segments, parent: Ints
    ) -> TileAreas:
        assert self.region is not None
        divide = TileShares(self.region, tiling, self.nearby, events, pieces, parent)

        def areas(
            params: Params, state: State, piece: Tensor, nodes: Tensor, weights: Tensor
        ) -> Tensor:
            # A level has tiles only if there are no marks.
            scores, hidden = self.attend(params, state, nodes)
            slots = scores * (params["place_marks"][0, 0] + params["place_heads"]).exp()
            windows = hidden[..., :0]
            if self.nearby is not None:
                gates = hidden @ params["nearby_gate"].flatten(1) + params["nearby_heads"].flatten()
                windows = gates.exp() * self.nearby.filled(state["count"])[:, None]
            whole = 1 + slots.sum((2, 3)) + windows.sum(2)
            unit = self._rates(params, hidden)[..., 0] * weights / whole
            of_slots = (unit[..., None, None] * slots).sum(1)
            parts = unit.sum(1), of_slots, (unit[..., None] * windows).sum(1)
            return divide(params, piece, self.with_slots(state)["row"], parts)

        return areas

    @cached_property
    def _uniform(self) -> UniformSampler:
        assert self.region is not None
        return UniformSampler([self.region.shape])

    def trail(self, history: Table, paths: int) -> Trail | None:
        return None if self.nearby is None else Trail(history, paths, int(self.nearby.windows[-1]))

    def draw_places(self, paths: "NetworkPaths", path: Ints, time: Floats, mark: Ints) -> Floats:
        if self.region is None:
            return np.zeros((len(path), 2))
        rng = paths.launch.rng
        centres, scales = self._draw_kernels(paths, path, time, mark)
        places = self._uniform(np.zeros(len(path), dtype=np.int64), rng)
        pending = np.flatnonzero(scales > 0)
        while len(pending):
            places[pending] = rng.normal(centres[pending], scales[pending, None])
            pending = pending[~self.region.contains_km(places[pending])]
        return places

    def _proposals(self, params: Params, state: State, time: Tensor, mark: Tensor) -> Tensor:
        """Weigh the uniform, the slots' kernels, and the windows' as if all marks were the best."""
        scores, hidden = self.attend(params, state, time)
        shares = self._slot_shares(params, state, scores, mark)
        parts = [torch.ones_like(shares[:, :1]), shares]
        if self.nearby is not None:
            best = self._window_shares(params, hidden, mark).amax(1)
            parts.append(best.flatten(1) * self.nearby.filled(state["count"]))
        weights = torch.cat(parts, 1)
        return weights / weights.sum(1, keepdim=True)

    def _draw_kernels(
        self, paths: "NetworkPaths", path: Ints, time: Floats, mark: Ints
    ) -> tuple[Floats, Floats]:
        """Draw the centre and width of each event's kernel. The uniform has the width zero."""
        launch, held = paths.launch, paths.state["xy"].numpy()
        weights = paths.call(self._proposals, path, time[:, None], mark).numpy()
        of_slots = held.shape[1] * self.memory.heads
        centres, scales = np.zeros((len(path), 2)), np.zeros(len(path))
        pending = np.arange(len(path))
        while len(pending):
            part = choose(weights, pending, launch.rng) - 1
            scales[pending] = 0
            is_slot = (part >= 0) & (part < of_slots)
            rows = pending[is_slot]
            slot, head = np.divmod(part[is_slot], self.memory.heads)
            centres[rows] = held[path[rows], slot]
            scales[rows] = launch.draws["space_scale"][launch.draw[path[rows]], head]
            pending = pending[part >= of_slots]
            if self.nearby is None or paths.trail is None:
                break
            window, step = np.divmod(part[part >= of_slots] - of_slots, WIDTHS)
            count = paths.state["count"].numpy()[path[pending]]
            age = launch.rng.integers(np.minimum(count, self.nearby.windows[window]))
            centres[pending], source = paths.trail.look_back(path[pending], age)
            scales[pending] = self.nearby.widths[window, step]
            other = launch.draws["nearby_marks"][launch.draw[path[pending]], mark[pending]]
            chance = np.exp(other * (source != mark[pending]) - np.maximum(other, 0))
            pending = pending[launch.rng.random(len(pending)) >= chance]
        return centres, scales
