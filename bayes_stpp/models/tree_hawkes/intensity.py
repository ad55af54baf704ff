"""A Hawkes process between the leaves of a soft tree, in its exact linear form.

    λ(t, s) = (1 - w) · background(t, s) + Σ_k ρ_k(s) · λ_k(t)
    λ_k(t) = w · background(t) · h_k / Σ_m h_m A_m
           + Σ_{t_j < t} Σ_m ρ_m(s_j) · Γ[m, k] · exp(-(t - t_j) / τ_k) / (τ_k A_k)

w is ``tree_weight``, h is ``leaf_height``, τ is ``time_scale`` and A_k = ∫ρ_k. The interaction
Γ[m, k] = branching_limit · fertility[m] · destination[m, k] is the expected offspring in leaf k of
an event in leaf m.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Intensity, Params, Split, SplitTerms, Term, Terms, joined
from bayes_stpp.intensities.compensator import RemainingCompensator, decayed_at
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import Launch, Paths, Step, params_at
from bayes_stpp.intensities.tiling import LevelCells
from bayes_stpp.models.hawkes.intensity import spectral_radius
from bayes_stpp.models.tree_hawkes.leaf_sums import leaf_sums
from bayes_stpp.models.tree_hawkes.partition import DrawnPartitions, Partition
from bayes_stpp.models.tree_hawkes.soft_tree import memberships
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor
from bayes_stpp.ops.caches import njit

#: Offspring are spread over at least about this share of the region, so a leaf that shrinks to
#: nothing receives none, and cannot become a spike too fine for the quadrature.
MIN_LEAF = 2e-4
#: Expected counts evaluate the leaves on a lattice with this many steps across the region.
_MESH_ACROSS = 128


def interaction(params: Any) -> Any:
    """Return Γ, ``[..., source, target]``, for one value or for draws."""
    limit = params["branching_limit"][..., None, None]
    if "destination" not in params:
        return limit
    return limit * params["fertility"][..., None] * params["destination"]


def _heights(params: Params, areas: Tensor) -> Tensor:
    """Scale the leaves' heights into a density."""
    return params["leaf_height"] / (params["leaf_height"] @ areas)


def _nothing(params: Params) -> Tensor:
    return tensor([])


class _Owed(NamedTuple):
    """Offspring ``[queries, leaves]``, places' memberships, and the place of each event in use."""

    by_leaf: Tensor
    weights: Tensor
    place: Ints


class TreeIntensity(Intensity):
    """Leaves on any ``background``, whose course in time they share; Poisson unless ``excited``.

    Unless ``mixed``, w is 1 and the background's own pattern in space is not used.
    """

    def __init__(
        self, background: Intensity, partition: Partition, excited: bool, mixed: bool
    ) -> None:
        self.background, self.partition, self.excited = background, partition, excited
        self.earliest, self._mixed = background.earliest, mixed

    def spread(self, areas: Any) -> Any:
        """Return the areas over which the leaves' offspring are spread."""
        return (areas**2 + (MIN_LEAF * self.partition.region.area) ** 2) ** 0.5

    def _base(self, events: Table, queries: Table) -> Callable[[Params, Tensor], Tensor]:
        """Return the untriggered rate, given the leaves' density at each query."""
        total, own = self.background.total_rate(events, queries), None
        if self._mixed:
            own = self.background.log_rate(events, queries)

        def base(params: Params, density: Tensor) -> Tensor:
            rate = total(params) * density
            return (
                rate if own is None else torch.lerp(own(params).exp(), rate, params["tree_weight"])
            )

        return base

    def log_background(self, events: Table, queries: Table) -> Term:
        base, membership = self._base(events, queries), self.partition.membership(queries.xy)

        def term(params: Params) -> Tensor:
            planes = self.partition.planes(params)
            heights = _heights(params, self.partition.areas(planes))
            return base(params, membership(planes) @ heights).log()

        return term

    def owed(self, events: Table, queries: Table) -> Callable[[Params, Tensor], _Owed]:
        """Prepare the offspring that each leaf is still owed at each query's time."""
        sums = decayed_at(events, queries)
        # Places repeat, so each is routed once. They are listed from the most recently used, so
        # that those of forgotten events are a tail to leave off.
        place, _ = pd.factorize((events.xy @ np.array([1, 1j]))[::-1])
        needed = np.append(np.maximum.accumulate(place)[::-1] + 1, 0)
        place = place[::-1].astype(np.int64)
        rows = np.empty((needed[0], 3))
        rows[place] = self.partition.rows(events.xy)

        def owed(params: Params, planes: Tensor) -> _Owed:
            rate = 1 / params["time_scale"]
            first = sums.forgotten(rate)
            weights = memberships(rows[: needed[first]], planes)
            found = sums(weights @ interaction(params), rate, place)
            return _Owed(found, weights, place[first:])

        return owed

    def log_rate(self, events: Table, queries: Table) -> Term:
        terms = self.terms(events, queries, Segments.none())
        return lambda params: terms(params)[0]

    def integral(self, events: Table, segments: Segments) -> Term:
        if not self.excited:
            return self.background.integral(events, segments)
        terms = self.terms(events, events[:0], segments)
        return lambda params: terms(params)[1]

    def total_rate(self, events: Table, queries: Table) -> Term:
        base = self.background.total_rate(events, queries)
        if not self.excited:
            return base
        owed = self.owed(events, queries)

        def term(params: Params) -> Tensor:
            planes = self.partition.planes(params)
            areas = self.partition.areas(planes)
            rates = areas / self.spread(areas) / params["time_scale"]
            return base(params) + owed(params, planes).by_leaf @ rates

        return term

    def background_rate(self, events: Table, queries: Table) -> Term:
        return self.background.total_rate(events, queries)

    def terms(self, events: Table, queries: Table, segments: Segments) -> Terms:
        return joined(self.split_terms(events, queries, segments))

    def split_terms(
        self, events: Table, queries: Table, segments: Segments, cells: LevelCells | None = None
    ) -> SplitTerms:
        untriggered = self.background.integral(events, segments) if len(segments) else _nothing
        if not self.excited:
            log_rate = self.log_background(events, queries)
            return lambda params: Split(log_rate(params), untriggered(params)[:, None])
        base = self._base(events, queries) if len(queries) else lambda _, density: density
        leftover, count = RemainingCompensator(events, segments), len(queries)
        owed = self.owed(events, Table.join([queries, leftover.edges]))
        membership = self.partition.membership(queries.xy)
        # In a likelihood the queries are the latest events, whose memberships are at hand.
        latest = count and np.array_equal(events.values[-count:], queries.values)

        def split(params: Params) -> Split:
            planes = self.partition.planes(params)
            areas, (by_leaf, weights, place) = self.partition.areas(planes), owed(params, planes)
            spread, heights = self.spread(areas), _heights(params, areas)
            own = (weights, place[-count:]) if latest else (membership(planes), np.arange(count))
            density, excited = leaf_sums(
                *own, heights, by_leaf, 1 / (params["time_scale"] * spread)
            )
            born = weights @ (interaction(params) @ (areas / spread))
            triggered = leftover.integral(
                by_leaf[count:] @ (areas / spread), born.index_select(0, torch.from_numpy(place))
            )
            log_base = base(params, density).log()
            return Split(log_base, untriggered(params)[:, None], excited, triggered[:, None])

        return split

    def generation(self, params: Params) -> Tensor:
        """Return the offspring in each leaf of one offspring in each, borders' overlap included."""
        weights = self.partition.at_nodes(self.partition.planes(params))
        overlap = (weights.T * torch.from_numpy(self.partition.nodes.area)) @ weights
        return overlap / self.spread(overlap.sum(1))[:, None] @ interaction(params)

    def growth(self, params: Params) -> Tensor | None:
        return spectral_radius(self.generation(params)) if self.excited else None

    def delay(self, params: Params) -> Tensor | None:
        return params["time_scale"].min() if self.excited else None

    def closed_form(self) -> Intensity | None:
        if self.background.closed_form() is None:
            return None
        # Never itself, since the background's drift learns from the leaves' simulated events.
        return TreeIntensity(self.background, self.partition, False, self._mixed)

    def expected_counts(self, outlook: Outlook) -> Floats:
        totals = outlook.totals(self.background.integral(outlook.history, outlook.segments))
        if not outlook.cover.is_spatial:
            return outlook.rows(totals)[:, :, None]
        weight = outlook.draws.get("tree_weight", np.ones(len(totals)))[:, None]
        mesh = outlook.cover.any_pieces().mesh(self.partition.region.area**0.5 / _MESH_ACROSS)
        membership = self.partition.membership(mesh.nodes)

        def in_leaves(draw: int, params: Params) -> Floats:
            density = membership(self.partition.planes(params)) @ params["leaf_height"]
            return np.outer(weight[draw] * totals[draw], mesh.shares(density.numpy()))

        counts = outlook.gather(in_leaves)
        if self._mixed:
            rest = replace(outlook, level=outlook.level * (1 - weight))
            if (simulated := outlook.simulated) is not None:
                others = 1 - (1 - simulated.share) * (1 - weight.mean())
                rest = replace(rest, simulated=simulated._replace(share=others))
            counts += self.background.expected_counts(rest)
        return counts

    def paths(self, launch: Launch) -> Paths:
        return TreePaths(self, launch)


class TreePaths(Paths):
    """A cascade whose whole past is the offspring still owed to each leaf, ``[paths, leaves]``."""

    def __init__(self, intensity: TreeIntensity, launch: Launch) -> None:
        super().__init__(launch)
        self._background, self._excited = intensity.background.paths(launch), intensity.excited
        self._trees = trees = DrawnPartitions(intensity.partition, launch.draws)
        self._shares = launch.draws["leaf_height"] * trees.areas
        self._owed = np.zeros((len(launch), intensity.partition.leaves))
        if not self._excited:
            return
        inside = trees.areas / intensity.spread(trees.areas)
        self._matrix = interaction(launch.draws) * inside[:, None]
        self._scale = launch.draws["time_scale"][launch.draw]
        owed = intensity.owed(launch.history, Table.of([launch.start]))
        for draw, planes in enumerate(trees.planes):
            found = owed(params_at(launch.draws, draw), planes).by_leaf.numpy()
            self._owed[launch.draw == draw] = found * inside[draw]

    def _placed(self, path: Ints, time: Floats, leaf: Ints) -> Table:
        xy = self._trees.place(leaf, self.launch.draw[path], self.launch)
        return Table.of(time, xy, sequence=path)

    def _immigrants(self, events: Table) -> Table:
        """Move the tree's share of the background's events into its leaves."""
        launch, draw = self.launch, self.launch.draw[events.sequence]
        weight = launch.draws["tree_weight"][draw] if "tree_weight" in launch.draws else 1.0
        moved = launch.rng.random(len(events)) < weight
        leaf = choose(self._shares, draw[moved], launch.rng)
        placed = self._placed(events.sequence[moved], events.time[moved], leaf)
        return Table.join([events[~moved], placed])

    def _offspring(
        self, path: Ints, since: Floats, owed: Floats, end: float, level: Floats
    ) -> tuple[Table, Floats]:
        """Pay what is due before ``end`` and carry the rest; also return each path's integral."""
        launch, rng, scale = self.launch, self.launch.rng, self._scale[path]
        reach = -np.expm1((since - end)[:, None] / scale)
        due = owed * reach
        np.add.at(self._owed, path, owed - due)
        totals = due.sum(axis=1)
        integral = np.bincount(path, totals, len(launch)).astype(np.float64)
        factor = level * launch.budget.affordable(level * integral)
        parent = np.arange(len(path)).repeat(rng.poisson(totals * factor[path]))
        parent = parent[launch.budget.spend(path[parent])]
        leaf = choose(due[parent], np.arange(len(parent)), rng)
        lag = -scale[parent, leaf] * np.log1p(-reach[parent, leaf] * rng.random(len(leaf)))
        time = np.maximum(since[parent] + lag, np.nextafter(since[parent], np.inf))
        time = np.minimum(time, np.nextafter(end, -np.inf))
        return self._placed(path[parent], time, leaf), integral

    def advance(self, start: float, end: float, level: Floats) -> Step:
        events, integral, _ = self._background.advance(
            start, end, level * self.launch.factors.background
        )
        found = [self._immigrants(events)]
        if not self._excited:
            return Step(found[0], integral)
        owed, self._owed = self._owed, np.zeros_like(self._owed)
        path = np.arange(len(owed))
        inherited, triggered = self._offspring(path, np.full(len(path), start), owed, end, level)
        found = [Table.join([*found, inherited])]
        while len(parents := found[-1]):
            draw = self.launch.draw[parents.sequence]
            owed = _by_draw(self._trees.membership(parents.xy, draw), self._matrix, draw)
            children, area = self._offspring(parents.sequence, parents.time, owed, end, level)
            found.append(children)
            triggered = triggered + area
        return Step(Table.join(found), integral + triggered, triggered)


@njit()
def _by_draw(rows: Floats, matrices: Floats, draw: Ints) -> Floats:
    """Multiply each row by its own draw's matrix, with no copy of that for each row."""
    products = np.zeros(rows.shape)
    for row, own in enumerate(draw):
        for source in range(rows.shape[1]):
            for target in range(rows.shape[1]):
                products[row, target] += rows[row, source] * matrices[own, source, target]
    return products
