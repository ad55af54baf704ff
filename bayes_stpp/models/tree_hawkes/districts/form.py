"""The default form of Tree-Hawkes: the plain model, in districts wherever the events show any."""

from typing import Any

import numpy as np

from bayes_stpp.core.model import Derived, Design
from bayes_stpp.core.parameter import Parameter
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.base import Intensity
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.models.hawkes.model import Hawkes, spectral_radii
from bayes_stpp.models.poisson.layers import layer_sets
from bayes_stpp.models.tree_hawkes.districts import evidence
from bayes_stpp.models.tree_hawkes.districts.background import DistrictBackground
from bayes_stpp.models.tree_hawkes.districts.dynamics import Dynamics
from bayes_stpp.models.tree_hawkes.districts.intensity import DistrictIntensity
from bayes_stpp.models.tree_hawkes.districts.layout import Districts, tile_areas, within_borders
from bayes_stpp.models.tree_hawkes.districts.parameters import (
    background_parameters,
    offspring_parameters,
)
from bayes_stpp.models.tree_hawkes.districts.phases import Phases
from bayes_stpp.models.tree_hawkes.districts.search import MIN_EVENTS, find_districts
from bayes_stpp.models.tree_hawkes.options import TreeOptions
from bayes_stpp.ops.arrays import Floats

#: The prior sd of a district's first harmonic, where the events are too few to judge it.
_DEFAULT_CYCLE_SCALE = 0.3
_SHARED = ("background", "seasonality", "drift", "level", "level_block", "min_scale")


class DistrictForm:
    """A model's hooks. Its design is the plain one's, with ``districts`` and ``cycle_scale``."""

    def __init__(self, options: TreeOptions) -> None:
        self._options, self._background = options, options.background_model
        self._is_excited = options.leaves == "hawkes"
        shared = {name: getattr(options, name) for name in _SHARED}
        self._hawkes = Hawkes(**shared).model_copy(update={"priors": options.priors})

    def level_factor(self, data: Observation) -> Level | None:
        """Return the plain model's."""
        if self._is_excited:
            return self._hawkes.level_factor(data)
        own = {name: getattr(self._options, name) for name in ("level", "level_block")}
        return self._background.model_copy(update=own).level_factor(data)

    def design(self, data: Observation) -> Design:
        """Design the plain model, and find or lay out the districts."""
        options, domain, region = self._options, data.domain, data.domain.region
        assert region is not None
        design: Design = (
            self._hawkes.design(data)
            if self._is_excited
            else {"background": self._background.design(data)}
        )
        places = design["background"].get("places")
        tiling = places.tiling if places else Tiling.over(region, len(data.scored))
        phases = Phases(domain.clock, design["background"]["cycles"])
        is_judged = len(data.scored) >= 2 * MIN_EVENTS
        hours = evidence.Hours(data, tiling, phases) if is_judged and phases.labels else None
        if options.borders:
            districts = within_borders(tiling, region, options.borders)
        else:
            depth = options.depth if is_judged else 0
            districts = self._search(data, design, tiling, hours, depth)
        scale = _DEFAULT_CYCLE_SCALE if hours is None else hours.scale(districts.of_tile)
        return design | {"districts": districts, "cycle_scale": scale}

    def _search(
        self,
        data: Observation,
        design: Design,
        tiling: Tiling,
        hours: evidence.Hours | None,
        depth: int,
    ) -> Districts:
        assert data.domain.region is not None
        tile, areas = tiling.locate(data.scored.xy), tile_areas(tiling, data.domain.region)
        kinds: list[evidence.Evidence] = [] if hours is None else [hours]
        if depth and self._is_excited:
            kinds.append(evidence.Dynamics(data, tiling))
        if _is_flat(design):
            kinds.append(evidence.Density(tile, areas))
        return find_districts(tiling, areas, np.bincount(tile, minlength=len(tiling)), kinds, depth)

    def parameters(self, design: Design, domain: Domain) -> dict[str, Parameter]:
        """Declare the plain model's parameters, and the districts' if there are several."""
        if self._is_excited:
            declared = self._hawkes.parameters(design, domain)
        else:
            declared = self._background.parameters(design["background"], domain)
        if (count := len(design["districts"])) == 1:
            if own := [n for n in self._options.priors if n.startswith(("district_", "spillover"))]:
                raise InputError(
                    f"A prior on {listing(own)} needs several districts, and there is one. Leave "
                    "it out, or give the option borders."
                )
            return declared
        phases = Phases(domain.clock, design["background"]["cycles"])
        declared |= background_parameters(count, phases, design["cycle_scale"], _is_flat(design))
        return declared | (offspring_parameters(count, declared) if self._is_excited else {})

    def starts(self, design: Design, domain: Domain) -> list[dict[str, Any]]:
        """Offer the plain model's starts."""
        return self._hawkes.starts(design, domain) if self._is_excited else []

    def intensity(self, design: Design, domain: Domain) -> Intensity:
        """Build the plain model's intensity, and put it in districts if there are several."""
        local = self._hawkes.intensity(design, domain) if self._is_excited else None
        shared = (
            local.background if local else self._background.intensity(design["background"], domain)
        )
        if len(design["districts"]) == 1:
            return local or shared
        assert isinstance(shared, Background)
        background = DistrictBackground(shared, design["districts"], domain.kinds)
        if local is None:
            return background
        time, space = self._hawkes.kernels(design, domain)
        assert space is not None
        return DistrictIntensity(background, local, time, space)

    def derived(self, program: Program, draws: Draws) -> dict[str, Derived]:
        """Give each district's branching and delay, and their summaries for the whole region."""
        if not self._is_excited:
            return {}
        districts, unit = program.design["districts"], f"{program.domain.clock.unit}s"
        derived, typical = {}, draws["time_scale"]
        if len(districts) > 1:
            dynamics = Dynamics.drawn(draws, program.design["time"][0])
            branching, delays = dynamics.branching.numpy(), dynamics.time_scale.numpy()
            dims = {"district": range(len(districts))}
            derived["branching_in"] = Derived(branching, "local offspring in a district", "", dims)
            derived["time_scale_in"] = Derived(delays, "their mean delay", unit, dims)
            typical = np.exp(np.log(delays) @ districts.areas / districts.areas.sum())
        radius = spectral_radii(self.interaction(draws))
        return derived | {
            "typical_time_scale": Derived(typical, "geometric mean over the area", unit),
            "spectral_radius": Derived(radius, "growth per generation; below 1 is stable"),
        }

    def interaction(self, draws: Draws) -> Floats:
        """Return the offspring in each district of an event in each, for every draw."""
        if "spillover" not in draws:
            return spectral_radii(draws["branching"])[:, None, None]
        return Dynamics.drawn(draws, 0.0).interaction.numpy()

    def notes(self, design: Design, domain: Domain) -> list[str]:
        """Add what the search found to the plain model's notes."""
        if self._is_excited:
            notes = self._hawkes.notes(design, domain)
        else:
            notes = self._background.notes(design["background"], domain)
        districts = design["districts"]
        if len(districts) == 1:
            was_sought = self._options.depth and not self._options.borders
            cause = "No districts were found that differ" if was_sought else "There is one district"
            return [*notes, f"{cause}, so this is the plain {self._options.leaves} model."]
        source = "given" if self._options.borders else "found"
        return [
            *notes,
            f"{len(districts)} districts were {source}, on tiles {districts.tiling.side:.3g} km "
            "wide. Intervals take their borders as known.",
        ]

    def review(self, program: Program, draws: Draws) -> list[str]:
        """Return the plain model's complaints."""
        return (self._hawkes if self._is_excited else self._background).review(program, draws)


def _is_flat(design: Design) -> bool:
    return not layer_sets(design["background"])
