"""The soft form of Tree-Hawkes: borders learned by gradient, and leaves that excite each other."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
from scipy.spatial import KDTree

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.model import Derived, Design
from bayes_stpp.core.parameter import REAL, UNIT, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.base import Intensity
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.models.tree_hawkes.correcting import CorrectingTree
from bayes_stpp.models.tree_hawkes.intensity import TreeIntensity, interaction
from bayes_stpp.models.tree_hawkes.objective import TrainedProcess
from bayes_stpp.models.tree_hawkes.options import TreeOptions
from bayes_stpp.models.tree_hawkes.parameters import (
    border_parameters,
    correction_parameters,
    with_spreads,
)
from bayes_stpp.models.tree_hawkes.partition import DrawnPartitions, Partition, grid_nodes
from bayes_stpp.models.tree_hawkes.softplus import Horizons, Origins, SoftplusTree
from bayes_stpp.models.tree_hawkes.splits import grow
from bayes_stpp.ops.arrays import Floats

#: A leaf has a border, a height, a decay and a row of interactions: about this many events' worth.
_EVENTS_PER_LEAF = 50
#: Starting trees are grown on a grid this many cells wide, from this many different first cuts.
_SEARCH_GRID, _STARTING_TREES = 40, 3
#: The default grids. Through a softplus every time needs a sum over the grid, so it is coarser.
_GRID = {"linear": 75, "softplus": 24}


class TreeDesign(TypedDict):
    """What the model works out from its training events."""

    background: Design
    trees: list[dict[str, Floats]]
    events: float
    span: float
    duration: float
    origin: float | None


class SoftForm:
    """The hooks of a model whose leaves are the paper's, linear or through a softplus."""

    def __init__(self, options: TreeOptions) -> None:
        self._options = options

    @property
    def _across(self) -> int:
        return self._options.grid or _GRID[self._options.link]

    def _mixed(self, domain: Domain) -> bool:
        """Whether the background has a pattern in space that the leaves' is mixed with."""
        return self._options.background != "uniform" or "zone_covariates" in domain.context

    def fitting(self, inherited: Fitting) -> Fitting:
        """Adapt the background's way of fitting."""
        fitting = replace(inherited, dequantise=not self._options.is_additive)
        fitting = replace(fitting, many_modes=self._options.depth > 1)
        if self._options.depth > 2:
            # Borders creep along flat valleys for thousands of steps, to no visible effect.
            fitting = fitting.with_options(tolerance=2**self._options.depth / 50)
        if self._options.integration == "monte-carlo":
            fitting = fitting.with_options(optimizer="adam", learning_rate=0.03)
            fitting = replace(fitting, methods=("map", "svi"))
        if self._options.integral_weight != 1 or len(self._options.horizons) > 1:
            fitting = replace(fitting, default="map", methods=("map",))
        return fitting

    def design(self, data: Observation) -> TreeDesign:
        """Grow the starting trees."""
        domain, window, region = data.domain, data.window, data.domain.region
        assert region is not None
        if self._options.leaves == "self-correcting" and len(window.gaps):
            raise InputError("Self-correcting leaves count every event, so they allow no gaps.")
        if not self._options.is_additive and "zone_covariates" in domain.context:
            raise InputError("Covariates by zone need link=linear, and Hawkes or Poisson leaves.")
        partition, cells = Partition(region, 0, _SEARCH_GRID), grid_nodes(region, _SEARCH_GRID)
        counts = np.bincount(KDTree(cells.xy).query(data.scored.xy)[1], minlength=len(cells.xy))
        places = (cells.xy - partition.centre) / partition.width
        trees = grow(
            places,
            cells.area / region.area,
            counts.astype(float),
            self._options.depth,
            _STARTING_TREES,
        )
        events = max(len(data.scored), 1)
        return {
            "background": self._options.background_model.design(data),
            "trees": [
                {"angle": tree.angle, "offset": tree.offset, "height": tree.density / events}
                for tree in trees
            ],
            "events": events / len(window),
            "span": float((window.end - window.start).max()),
            "duration": window.duration,
            "origin": None if domain.own_windows else float(window.start.min()),
        }

    def parameters(self, design: TreeDesign, domain: Domain) -> dict[str, Parameter]:
        """Declare the borders, the leaves and their processes."""
        declared = self._options.background_model.parameters(design["background"], domain)
        leaf, start = {"leaf": range(2**self._options.depth)}, self._start(design["trees"][0])
        if self._options.depth:
            declared |= border_parameters(start, domain, self._across)
        height = Parameter(
            log_normal(1, 1.5), start["leaf_height"], "relative density", dims=leaf, headline=False
        )
        if self._options.link == "softplus":
            meaning = "relative density before the softplus"
            height = replace(height, prior=Prior("Normal", 0, 5), meaning=meaning, support=REAL)
        declared["leaf_height"] = height
        if not self._options.is_additive:  # The heights carry the scale.
            rate = declared["rate"]
            declared["rate"] = replace(rate, prior=float(rate.start), meaning="the unit of rates")
        elif self._mixed(domain):
            meaning = "share of the background that the leaves place"
            declared["tree_weight"] = Parameter(
                Prior("Beta", 1, 1), 0.3, meaning, support=UNIT, may_be_zero=True
            )
        if self._options.leaves == "hawkes":
            declared |= self._excitation(design, domain)
        elif self._options.leaves == "self-correcting":
            declared |= correction_parameters(design, domain, 2**self._options.depth)
        return with_spreads(declared, design, 2**self._options.depth)

    def _start(self, tree: Mapping[str, Floats]) -> dict[str, Floats]:
        height = tree["height"]
        if self._options.link == "softplus":
            height = height + np.log(-np.expm1(-height))
        return {
            "border_angle": tree["angle"],
            "border_offset": tree["offset"],
            "leaf_height": height,
        }

    def _excitation(self, design: TreeDesign, domain: Domain) -> dict[str, Parameter]:
        count, floor = 2**self._options.depth, domain.resolution.time
        leaf, pairs = {"leaf": range(count)}, {"source": range(count), "target": range(count)}
        if (
            self._options.integration == "riemann"
        ):  # A briefer spike could hide between the sum's times.
            floor = max(floor, design["duration"] / self._options.integration_times)
        usual = max(self._usual_delay(design, domain), 2 * floor)
        declared = {
            "time_scale": Parameter(
                log_normal(usual, 1.5),
                usual,
                "mean delay of an offspring in each leaf",
                f"{domain.clock.unit}s",
                leaf,
                floor=floor,
                cap=max(design["span"] / 2, 4 * usual),
                headline=False,
                retried=True,
            )
        }
        if self._options.link == "softplus":
            prior = Prior("Normal", 0, np.where(np.eye(count), 0.3, 0.3 / math.sqrt(count)))
            meaning = "offspring gained or lost in the target, were it of average size"
            declared["interaction"] = Parameter(
                prior, 0.0, meaning, "", pairs, REAL, headline=False
            )
            return declared
        # One shared limit lets the data switch all excitation off at little cost in prior density.
        # With a prior for each leaf alone, it is cheaper to shrink the level and raise the rate.
        meaning = "offspring of an event at full fertility"
        declared["branching_limit"] = Parameter(Prior("Beta", 1, 1), 0.3, meaning, may_be_zero=True)
        if self._options.depth:
            declared["fertility"] = Parameter(
                Prior("Beta", 2, 2),
                0.5,
                "each leaf's share of that limit",
                dims=leaf,
                support=UNIT,
                may_be_zero=True,
                headline=False,
            )
            # Half of the offspring stay in their leaf a priori. A concentration above 1 keeps the
            # mode off the simplex's edge, which an optimiser would never reach.
            concentration = 1.2 * (1 + (count - 1) * np.eye(count))
            declared["destination"] = Parameter(
                Prior("Dirichlet", concentration),
                concentration / concentration[0].sum(),
                "share of a source's offspring in each target",
                dims=pairs,
                support=UNIT,
                simplex=True,
                may_be_zero=True,
                headline=False,
            )
        return declared

    def _usual_delay(self, design: TreeDesign, domain: Domain) -> float:
        """Return the geometric mean of the gap between a leaf's events and a tenth of the span."""
        gap = min(2**self._options.depth / domain.rate, design["span"] / 4)
        return math.sqrt(gap * design["span"] / 10)

    def starts(self, design: TreeDesign, domain: Domain) -> list[dict[str, Any]]:
        """Offer the other starting trees."""
        starts: list[dict[str, Any]] = [self._start(tree) for tree in design["trees"][1:]]
        if self._options.leaves == "hawkes":  # Brief bursts are a rival to slow swells.
            floor = self._excitation(design, domain)["time_scale"].floor
            starts.append({"time_scale": 2 * floor + self._usual_delay(design, domain) / 20})
        return starts

    def partition(self, domain: Domain) -> Partition:
        """Lay the tree over the region."""
        assert domain.region is not None
        return Partition(domain.region, self._options.depth, self._across)

    def intensity(self, design: TreeDesign, domain: Domain) -> Intensity:
        """Build the intensity of the link and the leaves."""
        background = self._options.background_model.intensity(design["background"], domain)
        partition, excited = self.partition(domain), self._options.leaves == "hawkes"
        if self._options.is_additive:
            return TreeIntensity(background, partition, excited, self._mixed(domain))
        assert isinstance(background, Background)
        if self._options.leaves == "self-correcting":
            return CorrectingTree(background, partition, design["origin"])
        memory = (
            math.inf
            if self._options.memory is None
            else domain.clock.duration(self._options.memory)
        )
        origins = self._origins(domain, design["origin"] or 0.0)[-1]
        return SoftplusTree(background, partition, excited, memory, origins)

    def _origins(self, domain: Domain, first: float) -> Horizons:
        lengths = sorted(domain.clock.duration(horizon) for horizon in self._options.horizons)
        return tuple(Origins(domain.clock, first, length) for length in lengths) or (None,)

    def trained_process(self, program: Program, data: Observation) -> ProcessLike:
        """Return the process that the paper's objective trains."""
        tree = program.intensity
        assert isinstance(tree, SoftplusTree)
        origins = self._origins(program.domain, float(data.window.start.min()))
        settings = (
            self._options.integration,
            self._options.integration_times,
            self._options.integral_weight,
        )
        return TrainedProcess(replace(tree, origins=origins[-1]), None, data, origins, *settings)

    def derived(self, program: Program, draws: Draws) -> dict[str, Derived]:
        """Summarise the tree in ways that do not depend on how its leaves are numbered."""
        trees = DrawnPartitions(program.intensity.partition, draws)  # type: ignore[attr-defined]
        shares = trees.areas / program.domain.area
        found = {
            "effective_leaves": Derived(
                1 / (shares**2).sum(axis=1), "leaves of equal area it is like"
            )
        }
        if self._options.leaves != "hawkes":
            return found
        typical = np.exp((shares * np.log(draws["time_scale"])).sum(axis=1))
        unit = f"{program.domain.clock.unit}s"
        found["typical_time_scale"] = Derived(typical, "geometric mean over the area", unit)
        if self._options.is_additive:
            meaning = "growth per generation; below 1 is stable"
            found["spectral_radius"] = Derived(_radius(program, draws), meaning)
        return found

    def interaction(self, draws: Draws) -> Floats:
        """Return the interaction matrix of each draw, ``[draws, source, target]``."""
        return interaction(draws) if self._options.is_additive else draws["interaction"]

    def review(self, program: Program, draws: Draws) -> list[str]:
        """Warn of too many leaves, or of a supercritical process."""
        depth = self._options.depth
        problems, events = [], len(program.data.scored)
        if depth and events < _EVENTS_PER_LEAF * 2**depth:
            supported = max(int(math.log2(max(events, 1) / _EVENTS_PER_LEAF)), 0)
            problems.append(
                f"Depth {depth} gives {2**depth} leaves to {events:,} events, and a leaf "
                f"needs about {_EVENTS_PER_LEAF}, so borders and interactions mostly reflect noise "
                f"and the priors. Use depth={supported}."
            )
        # The radius is at most the greatest row sum, which spares working it out.
        if "branching_limit" in draws and draws["branching_limit"].max() >= 1:
            chance = (_radius(program, draws) >= 1).mean()
            if chance > 0:
                problems.append(
                    f"The process is supercritical in {chance:.1%} of draws: each generation of "
                    "events outnumbers the last, so long forecasts explode."
                )
        return problems


def _radius(program: Program, draws: Draws) -> Floats:
    growth = program.intensity.growth
    return np.array([growth(params_at(draws, i)) for i in range(count_draws(draws))], dtype=float)
