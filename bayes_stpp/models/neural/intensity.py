"""A network as an intensity, with an integral that the network cannot game.

When training asks for it, each gap between events is integrated on fresh random nodes, which is
unbiased whatever the rate does. Otherwise the gap is cut into panels of equal width in log lag,
each with Gauss-Legendre nodes that training never saw.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.distributions.quadrature import nodes_are_random
from bayes_stpp.intensities.base import Intensity, Params, Split, SplitTerms, Term, Terms, joined
from bayes_stpp.intensities.paths import Launch, Paths
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.models.neural.network import Network, State, take
from bayes_stpp.models.neural.thinning import Base, NetworkPaths, gauss_rule
from bayes_stpp.ops.arrays import Ints, search_within, tensor

#: Training visits every piece of the lead-in up to this share of the queries' number, or this many.
_LEAD_IN_SHARE, _MIN_LEAD_IN = 0.25, 40
#: Across one panel the lag grows by a factor of e at most.
_PANEL = 1.0
#: States are evaluated in chunks whose arrays hold about this many numbers, to stay in cache.
_CHUNK = 400_000


class NetworkIntensity(Intensity):
    """λ = background + network, with ``quadrature`` nodes on each panel when scoring."""

    def __init__(self, network: Network, background: Base | None, quadrature: int) -> None:
        self.network, self.background, self.quadrature = network, background, quadrature
        if background is not None:
            self.earliest = background.earliest
            self.is_divisible = network.is_divisible and background.is_divisible

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        return joined(self.split_terms(events, queries, segments))

    def split_terms(
        self, events: Table, queries: Table, segments: Segments, cells: LevelCells | None = None
    ) -> SplitTerms:
        plan = _Plan(self.network, events, queries, segments, self.quadrature, cells)
        base = None
        if self.background is not None:
            base = self.background.split_terms(events, queries, segments, cells)

        def split(params: Params) -> Split:
            rate, integral = plan(params)
            if base is None:
                return Split(rate.log(), integral)
            log_base, base_integral = base(params)[:2]
            return Split((rate + log_base.exp()).log(), integral + base_integral)

        return split

    def log_rate(self, events: Table, queries: Table) -> Term:
        plan = _Plan(self.network, events, queries, Segments.none(), self.quadrature)
        if self.background is None:
            return lambda params: plan(params)[0].log()
        base = self.background.log_rate(events, queries)
        return lambda params: (plan(params)[0] + base(params).exp()).log()

    def integral(self, events: Table, segments: Segments) -> Term:
        terms = self.terms(events, events[:0], segments)
        return lambda params: terms(params)[1]

    def total_rate(self, events: Table, queries: Table) -> Term:
        plan = _Plan(self.network, events, queries, Segments.none(), self.quadrature)
        if self.background is None:
            return plan.totals
        base = self.background.total_rate(events, queries)
        return lambda params: plan.totals(params) + base(params)

    def closed_form(self) -> Intensity | None:
        return None if self.background is None else self.background.closed_form()

    def paths(self, launch: Launch) -> Paths:
        return NetworkPaths(self.network, self.background, self.quadrature, launch)


def _pieces(network: Network, events: Table, segments: Segments) -> tuple[Segments, Ints]:
    """Divide segments wherever the state or the outside world changes."""
    if not len(segments):
        return segments, segments.sequence
    breaks = network.breaks(float(segments.start.min()), float(segments.end.max()))
    own = np.unique(segments.sequence)
    cuts = Table.of(np.tile(breaks, len(own)), sequence=own.repeat(len(breaks)))
    return segments.split(Table.join([events, cuts]))


class _Plan:
    """The states, nodes and weights for some queries and segments.

    A *row* is a piece of a segment or a query, pieces first. Rows that follow the same events
    share a state.
    """

    def __init__(
        self,
        network: Network,
        events: Table,
        queries: Table,
        segments: Segments,
        order: int,
        cells: LevelCells | None = None,
    ) -> None:
        self._network = network = network.on(events)
        self._order, self._segments = order, len(segments)
        pieces, parent = _pieces(network, events, segments)
        sequence = np.concatenate([pieces.sequence, queries.sequence])
        seen = np.concatenate([np.nextafter(pieces.start, np.inf), queries.time])
        first = np.searchsorted(events.sequence, sequence)
        stop = search_within(events.sequence, events.time, sequence, seen)
        keys, state = np.unique(first * (len(events) + 1) + stop, return_inverse=True)
        self._encoder = network.states(events, *np.divmod(keys, len(events) + 1))
        self._cost = network.cost * network.slots(int((stop - first).max(initial=0)))
        self._state, self._parent = torch.from_numpy(state), torch.from_numpy(parent)
        self._outside = network.outside(np.append((pieces.start + pieces.end) / 2, queries.time))
        self._point_rate = network.point_rate(events, queries)
        self._columns = 1 if cells is None else len(cells)
        self._by_tile = None
        if len(pieces) and cells is not None and cells.tiling is not None:
            self._by_tile = network.tile_areas(cells.tiling, events, pieces, parent)
        self._time, self._mark = tensor(queries.time), torch.from_numpy(queries.mark)
        self._pieces = count = len(pieces)
        # Lags are measured from the latest event, or from the piece's start if there is none.
        latest = np.append(events.time, 0)[stop[:count] - 1]
        lag = np.where((stop > first)[:count], pieces.start - latest, 0)
        self._start, self._width = pieces.start, pieces.end - pieces.start
        self._lag = lag + network.lags.floor
        self._rider = self._riders(pieces, queries, state)
        # The level factor asks for integrals over the history before a minibatch, which may be far
        # longer than the minibatch. Training samples that lead-in, more thinly the further back.
        lead_in = 0
        if count and len(queries) and pieces.sequence[0] == pieces.sequence[-1]:
            lead_in = int(np.searchsorted(pieces.end, queries.time.min()))
        whole = max(_LEAD_IN_SHARE * len(queries), _MIN_LEAD_IN)
        self._chance = tensor(whole / np.maximum(lead_in - np.arange(count), whole))

    def _riders(self, pieces: Segments, queries: Table, state: Ints) -> Ints:
        """Find for each piece a query at its end, which can share its work; -1 if there is none."""
        rider, count = np.full(len(pieces), -1), len(pieces)
        if count and self._point_rate is None:
            piece = search_within(pieces.sequence, pieces.end, queries.sequence, queries.time)
            piece = np.minimum(piece, count - 1)
            fits = (state[piece] == state[count:]) & (pieces.end[piece] == queries.time)
            for values in self._outside.values():
                fits &= (values[piece] == values[count:]).flatten(1).all(1).numpy()
            rider[piece[fits]] = np.flatnonzero(fits)
        # Riding adds a node to every piece, which is waste if most of them end with no query.
        return rider if (rider >= 0).sum() > count / 2 else np.full(count, -1)

    @cached_property
    def _panels(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each panel's piece, nodes and weights."""
        growth = np.log1p(self._width / self._lag)
        counts = np.maximum(np.ceil(growth / _PANEL - 1e-9), 1).astype(np.int64)
        piece = np.repeat(np.arange(self._pieces), counts)
        rank = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
        step, lag = (growth / counts)[piece], self._lag[piece]
        start = self._start[piece] + lag * np.expm1(rank * step)
        nodes, weights = gauss_rule(start, lag * np.exp(rank * step), step, self._order)
        return torch.from_numpy(piece), tensor(nodes), tensor(weights)

    def _random_nodes(self) -> tuple[Tensor, Tensor, Tensor]:
        """Draw pieces, and nodes evenly in the cube root of the lag: between linear and log."""
        lag, width = tensor(self._lag)[:, None], tensor(self._width)[:, None]
        growth = torch.expm1(torch.log1p(width / lag) / 3)
        count = self._network.random_nodes
        share = torch.rand(self._pieces, count, dtype=torch.float64)
        root = 1 + growth * (share + torch.arange(count)) / count
        nodes = tensor(self._start)[:, None] + lag * (root**3 - 1)
        weights = 3 * lag * root**2 * growth / count / self._chance[:, None]
        # Systematic sampling takes each piece with its chance, at nearly even intervals.
        ladder = self._chance.cumsum(0) + torch.rand((), dtype=torch.float64)
        piece = torch.nonzero((ladder % 1 < self._chance) | (self._chance == 1))[:, 0]
        return piece, nodes[piece], weights[piece]

    def _over(
        self, params: Params
    ) -> Callable[[Tensor, int, Callable[[State, slice], Tensor]], Tensor]:
        """Encode the events, and return a function that maps over rows in chunks."""
        pick = self._encoder(params)

        def over(rows: Tensor, times: int, work: Callable[[State, slice], Tensor]) -> Tensor:
            size = math.ceil(_CHUNK / (self._cost * times))
            parts = [slice(low, low + size) for low in range(0, len(rows), size)]
            found = [
                work(pick(self._state[rows[part]]) | take(self._outside, rows[part]), part)
                for part in parts
            ]
            return torch.cat(found) if found else tensor([])

        return over

    def totals(self, params: Params) -> Tensor:
        """Return the total rate at each query."""
        return self._over(params)(
            self._pieces + torch.arange(len(self._time)),
            1,
            lambda state, part: self._network.rates(params, state, self._time[part, None]).sum(
                (1, 2)
            ),
        )

    def __call__(self, params: Params) -> tuple[Tensor, Tensor]:
        """Return λ at each query, and its integral, ``[segments, cells]``."""
        over, network = self._over(params), self._network
        rate, alone = torch.zeros_like(self._time), np.ones(len(self._time), dtype=bool)
        integral = torch.zeros(self._segments, self._columns, dtype=torch.float64)
        if self._pieces:
            training = nodes_are_random()
            piece, nodes, weights = self._random_nodes() if training else self._panels
            rider = self._rider[piece.numpy()] if training else np.full(len(piece), -1)
            riders, mark = np.flatnonzero(rider >= 0), torch.zeros_like(piece)
            if len(riders):
                nodes = torch.cat([nodes, nodes[:, -1:]], 1)
                nodes[riders, -1], mark[riders] = (
                    self._time[rider[riders]],
                    self._mark[rider[riders]],
                )

            def both(state: State, part: slice) -> Tensor:
                if self._by_tile is not None:
                    return self._by_tile(params, state, piece[part], nodes[part], weights[part])
                rates = network.rates(params, state, nodes[part])
                by_cell = rates if self._columns > 1 else rates.sum(2, keepdim=True)
                area = (by_cell[:, : weights.shape[1]] * weights[part, :, None]).sum(1)
                if not len(riders):
                    return area
                return torch.cat([area, rates[:, -1].gather(1, mark[part, None])], 1)

            found = over(piece, nodes.shape[1], both)
            integral = integral.index_add(0, self._parent[piece], found[:, : self._columns])
            rate = rate.index_add(0, torch.from_numpy(rider[riders]), found[riders, -1])
            alone[rider[riders]] = False
        rest = torch.from_numpy(np.flatnonzero(alone))

        def at(state: State, part: slice) -> Tensor:
            rows = rest[part]
            if self._point_rate is not None:
                return self._point_rate(params, state, rows)
            rates = network.rates(params, state, self._time[rows, None])
            return rates[:, 0].gather(1, self._mark[rows, None])[:, 0]

        return rate.index_add(0, rest, over(self._pieces + rest, 1, at)), integral
