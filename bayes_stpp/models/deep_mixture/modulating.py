"""The mixture as a factor on the shared background, which is the default."""

from bayes_stpp.core.parameter import Parameter
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.intensities.base import Intensity
from bayes_stpp.models.deep_mixture.lattice import (
    MixtureDesign,
    board_of,
    fusion_of,
    lattice_design,
    lattice_parameters,
    times_of,
)
from bayes_stpp.models.deep_mixture.modulated import shared
from bayes_stpp.models.deep_mixture.modulated.modulation import MixtureModulation
from bayes_stpp.models.deep_mixture.modulated.patterns import PatternNetworks
from bayes_stpp.models.deep_mixture.options import MixtureOptions
from bayes_stpp.models.poisson.model import Poisson


def design(model: MixtureOptions, data: Observation) -> MixtureDesign:
    """Design the lattice, and the background beneath it."""
    own = lattice_design(model, data)
    times = times_of(own, data.domain)
    own["shared"] = shared.design(_poisson(model), data, own["grid"], times, model.point_effects)
    return own


def parameters(
    model: MixtureOptions, design: MixtureDesign, domain: Domain
) -> dict[str, Parameter]:
    """Declare the background's parameters, and the lattice's."""
    declared = shared.parameters(_poisson(model), design["shared"], domain)
    declared |= lattice_parameters(model, design, domain, design["shared"]["point_sd"], 0.0)
    if "weekend" in design["cycles"]:
        declared["week_effect"] = shared.week_effect(model.patterns or design["patterns"])
    return shared.with_spreads(declared, design["shared"])


def intensity(model: MixtureOptions, design: MixtureDesign, domain: Domain) -> Intensity:
    """Build the background, and modulate it."""
    squares = design["shared"]["squares"]
    networks = fusion_of(model, design, domain)
    assert isinstance(networks, PatternNetworks)
    board = board_of(design, domain, squares.grid)
    times = times_of(design, domain)
    modulation = MixtureModulation(squares, times, design["grid"], networks, board)
    return shared.intensity(_poisson(model), design["shared"], domain, modulation)


def _poisson(model: MixtureOptions) -> Poisson:
    return Poisson(seasonality=model.seasonality, level=model.level, drift=model.drift)
