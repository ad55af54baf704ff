"""Tree-Hawkes: a soft decision tree divides the region, and its leaves excite each other."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, TypedDict

import numpy as np
import pydantic
from pydantic import Field
from scipy.spatial import KDTree

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.model import Derived, Design
from bayes_stpp.core.parameter import REAL, UNIT, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.base import Intensity
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.models.poisson.composed import OnBackground
from bayes_stpp.models.tree_hawkes.correcting import CorrectingTree
from bayes_stpp.models.tree_hawkes.intensity import TreeIntensity, interaction
from bayes_stpp.models.tree_hawkes.objective import TrainedProcess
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
_PRINTED = ("memory", "horizons", "integration", "integral_weight")


class TreeDesign(TypedDict):
    """What the model works out from its training events."""

    background: Design
    trees: list[dict[str, Floats]]
    events: float
    span: float
    duration: float
    origin: float | None


class TreeHawkes(OnBackground):
    """A learned partition of the region, whose parts have their own rates and excite each other."""

    name: ClassVar[str] = "tree-hawkes"

    depth: int = Field(3, ge=0, le=10, description="The tree has 2 to this power leaves.")
    leaves: Literal["hawkes", "poisson", "self-correcting"] = Field(
        "hawkes", description="The process in each leaf: hawkes, poisson or self-correcting."
    )
    link: Literal["linear", "softplus"] = Field(
        "linear", description="linear, or softplus as in the paper, which lets leaves inhibit."
    )
    grid: int | None = Field(
        None,
        ge=8,
        le=1000,
        description="Cells across the region in integrals: 75, or 24 if softplus.",
    )
    memory: str | float | None = Field(
        None, description="With softplus: forget events older than this, such as 30d."
    )
    horizons: tuple[str | float, ...] = Field(
        (),
        description="With softplus: train to forecast this far ahead. Several train in parallel.",
    )
    integration: Literal["exact", "riemann", "monte-carlo"] = Field(
        "exact",
        description="With softplus, the integral in training: exact, riemann or monte-carlo.",
    )
    integration_times: int = Field(
        1000, ge=2, description="The times in a Riemann or Monte Carlo sum."
    )
    integral_weight: float = Field(
        1.0, gt=0, description="With softplus: the weight of the integral in training."
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _usual_background(cls, options: dict[str, Any]) -> dict[str, Any]:
        if options.get("link") == "softplus" or options.get("leaves") == "self-correcting":
            return {"background": "uniform"} | options
        return options

    @pydantic.model_validator(mode="after")
    def _check_form(self) -> "TreeHawkes":
        fields = type(self).model_fields
        printed = [name for name in _PRINTED if getattr(self, name) != fields[name].default]
        if self.link == "linear" and printed:
            raise InputError(f"{listing(printed)} applies only to the printed form: link=softplus.")
        if self.link == "softplus" and self.leaves == "self-correcting":
            raise InputError("Self-correcting leaves are positive already. Use link=linear.")
        if not self._additive and self.background != "uniform":
            raise InputError(
                "With a softplus or self-correcting leaves the tree is the only pattern in space. "
                "Use background=uniform."
            )
        if self.level and self._trained:
            raise InputError(
                "The level factor needs the exact likelihood, with no horizons and no weight on "
                "the integral. Use level=false."
            )
        return self

    @property
    def _additive(self) -> bool:
        return self.link == "linear" and self.leaves != "self-correcting"

    @property
    def _trained(self) -> bool:
        """Whether the paper's objective stands in for the likelihood."""
        return bool(self.horizons) or self.integration != "exact" or self.integral_weight != 1

    @property
    def _across(self) -> int:
        return self.grid or _GRID[self.link]

    def _mixed(self, domain: Domain) -> bool:
        """Whether the background has a pattern in space that the leaves' is mixed with."""
        return self.background != "uniform" or "zone_covariates" in domain.context

    def has_level(self, domain: Domain) -> bool:
        return super().has_level(domain) and not self._trained

    def fitting_for(self, program: Program | None) -> Fitting:
        fitting = replace(super().fitting_for(program), dequantise=not self._additive)
        fitting = replace(fitting, many_modes=self.depth > 1)
        if self.depth > 2:
            # Borders creep along flat valleys for thousands of steps, to no visible effect.
            fitting = fitting.with_options(tolerance=2**self.depth / 50)
        if self.integration == "monte-carlo":
            fitting = fitting.with_options(optimizer="adam", learning_rate=0.03)
            fitting = replace(fitting, methods=("map", "svi"))
        if self.integral_weight != 1 or len(self.horizons) > 1:
            fitting = replace(fitting, default="map", methods=("map",))
        return fitting

    def domain(self, events: Events) -> Domain:
        if events.place is None:
            raise InputError("tree-hawkes divides space, so it needs coordinates. Use --x and --y.")
        if events.mark is not None:
            raise InputError(
                "tree-hawkes has no marks. Leave out --mark, or keep one with --where."
            )
        return super().domain(events)

    def design(self, data: Observation) -> TreeDesign:
        domain, window, region = data.domain, data.window, data.domain.region
        assert region is not None
        if self.leaves == "self-correcting" and len(window.gaps):
            raise InputError("Self-correcting leaves count every event, so they allow no gaps.")
        if not self._additive and "zone_covariates" in domain.context:
            raise InputError("Covariates by zone need link=linear, and Hawkes or Poisson leaves.")
        partition, cells = Partition(region, 0, _SEARCH_GRID), grid_nodes(region, _SEARCH_GRID)
        counts = np.bincount(KDTree(cells.xy).query(data.scored.xy)[1], minlength=len(cells.xy))
        places = (cells.xy - partition.centre) / partition.width
        trees = grow(
            places, cells.area / region.area, counts.astype(float), self.depth, _STARTING_TREES
        )
        events = max(len(data.scored), 1)
        return {
            "background": self.background_model.design(data),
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
        declared = self.background_model.parameters(design["background"], domain)
        leaf, start = {"leaf": range(2**self.depth)}, self._start(design["trees"][0])
        if self.depth:
            declared |= border_parameters(start, domain, self._across)
        height = Parameter(
            log_normal(1, 1.5), start["leaf_height"], "relative density", dims=leaf, headline=False
        )
        if self.link == "softplus":
            meaning = "relative density before the softplus"
            height = replace(height, prior=Prior("Normal", 0, 5), meaning=meaning, support=REAL)
        declared["leaf_height"] = height
        if not self._additive:  # The heights carry the scale.
            rate = declared["rate"]
            declared["rate"] = replace(rate, prior=float(rate.start), meaning="the unit of rates")
        elif self._mixed(domain):
            meaning = "share of the background that the leaves place"
            declared["tree_weight"] = Parameter(
                Prior("Beta", 1, 1), 0.3, meaning, support=UNIT, may_be_zero=True
            )
        if self.leaves == "hawkes":
            declared |= self._excitation(design, domain)
        elif self.leaves == "self-correcting":
            declared |= correction_parameters(design, domain, 2**self.depth)
        return with_spreads(declared, design, 2**self.depth)

    def _start(self, tree: Mapping[str, Floats]) -> dict[str, Floats]:
        height = tree["height"]
        if self.link == "softplus":
            height = height + np.log(-np.expm1(-height))
        return {
            "border_angle": tree["angle"],
            "border_offset": tree["offset"],
            "leaf_height": height,
        }

    def _excitation(self, design: TreeDesign, domain: Domain) -> dict[str, Parameter]:
        count, floor = 2**self.depth, domain.resolution.time
        leaf, pairs = {"leaf": range(count)}, {"source": range(count), "target": range(count)}
        if self.integration == "riemann":  # A briefer spike could hide between the sum's times.
            floor = max(floor, design["duration"] / self.integration_times)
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
        if self.link == "softplus":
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
        if self.depth:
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
        gap = min(2**self.depth / domain.rate, design["span"] / 4)
        return math.sqrt(gap * design["span"] / 10)

    def starts(self, design: TreeDesign, domain: Domain) -> list[dict[str, Any]]:
        starts: list[dict[str, Any]] = [self._start(tree) for tree in design["trees"][1:]]
        if self.leaves == "hawkes":  # Brief bursts are a rival to slow swells.
            floor = self._excitation(design, domain)["time_scale"].floor
            starts.append({"time_scale": 2 * floor + self._usual_delay(design, domain) / 20})
        return starts

    def partition(self, domain: Domain) -> Partition:
        """Lay the tree over the region."""
        assert domain.region is not None
        return Partition(domain.region, self.depth, self._across)

    def intensity(self, design: TreeDesign, domain: Domain) -> Intensity:
        background = self.background_model.intensity(design["background"], domain)
        partition, excited = self.partition(domain), self.leaves == "hawkes"
        if self._additive:
            return TreeIntensity(background, partition, excited, self._mixed(domain))
        assert isinstance(background, Background)
        if self.leaves == "self-correcting":
            return CorrectingTree(background, partition, design["origin"])
        memory = math.inf if self.memory is None else domain.clock.duration(self.memory)
        origins = self._origins(domain, design["origin"] or 0.0)[-1]
        return SoftplusTree(background, partition, excited, memory, origins)

    def _origins(self, domain: Domain, first: float) -> Horizons:
        lengths = sorted(domain.clock.duration(horizon) for horizon in self.horizons)
        return tuple(Origins(domain.clock, first, length) for length in lengths) or (None,)

    def process(self, program: Program, data: Observation) -> ProcessLike:
        if not self._trained:
            return super().process(program, data)
        tree = program.intensity
        assert isinstance(tree, SoftplusTree)
        origins = self._origins(program.domain, float(data.window.start.min()))
        settings = self.integration, self.integration_times, self.integral_weight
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
        if self.leaves != "hawkes":
            return found
        typical = np.exp((shares * np.log(draws["time_scale"])).sum(axis=1))
        unit = f"{program.domain.clock.unit}s"
        found["typical_time_scale"] = Derived(typical, "geometric mean over the area", unit)
        if self._additive:
            meaning = "growth per generation; below 1 is stable"
            found["spectral_radius"] = Derived(_radius(program, draws), meaning)
        return found

    def interaction(self, draws: Draws) -> Floats:
        """Return the interaction matrix of each draw, ``[draws, source, target]``."""
        if self.leaves != "hawkes":
            raise InputError(
                f"{self.leaves.capitalize()} leaves do not interact. Use leaves=hawkes."
            )
        return interaction(draws) if self._additive else draws["interaction"]

    def review(self, program: Program, draws: Draws) -> list[str]:
        problems, events = [], len(program.data.scored)
        if self.depth and events < _EVENTS_PER_LEAF * 2**self.depth:
            supported = max(int(math.log2(max(events, 1) / _EVENTS_PER_LEAF)), 0)
            problems.append(
                f"Depth {self.depth} gives {2**self.depth} leaves to {events:,} events, and a leaf "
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
