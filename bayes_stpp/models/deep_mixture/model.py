"""The deep mixture point process of Okawa et al."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.level import with_cells
from bayes_stpp.core.parameter import Parameter
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.distributions.minibatch import interleaved
from bayes_stpp.distributions.process import continuous
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import listing
from bayes_stpp.intensities.base import Intensity
from bayes_stpp.intensities.level import Level
from bayes_stpp.models.deep_mixture import alone, context, modulating
from bayes_stpp.models.deep_mixture.lattice import MixtureDesign, lattice_design
from bayes_stpp.models.deep_mixture.options import MixtureOptions

#: On more events than this the weights creep on for thousands of steps, so the mode counts as found
#: when ten steps gain less than the second number of nats an event.
_MANY_EVENTS, _TOLERANCE = 200_000, 1e-5


class DeepMixture(MixtureOptions):
    r"""Kernels on a lattice, weighted by networks that read time, place, a map and notices.

    .. math::

        \lambda(t, s) \propto \lambda_{\text{poisson}}(t, s) \sum_m \sum_l f(m, l) \,
        K(t - \tau_m, s - r_l)

    Kernels :math:`K` sit at evenly spaced times :math:`\tau_m` and places :math:`r_l`, and networks
    give their weights :math:`f`. Their sum multiplies the intensity of :class:`Poisson`, and so
    lets each place keep hours of its own. See :doc:`/docs/models/deep-mixture`.

    Parameters
    ----------
    background
        ``"smooth"`` is that of :class:`Poisson`. With ``"uniform"`` the mixture is the whole
        intensity, as in the paper. By default it is smooth if the kernel and the fusion allow.
    drift
        As for :class:`Poisson`, on a smooth background.
    kernel, radius
        ``"gaussian"``; or ``"compact"`` or ``"uniform"``, which end at a radius in lattice steps.
    points, spacing
        About how many places lie in the region, or the km between them.
    time_step
        The time between kernels.
    seasonality, absolute_time
        The cycles that the network reads, and whether it also reads time itself.
    fusion, patterns
        ``"product"`` sums so many products of a network of time and one of place. ``"joint"`` is
        the paper's one network of both.
    point_effects
        Whether each place has a learned weight of its own.
    units, layers, activation
        The fusion's hidden layers.
    image, text
        Whether to read the map, and the notices. By default, if the events have them.
    patch_size
        The side of a patch of the map, in km.
    image_units, attention_units
        Widths in the image network.
    notice_radius
        How far a notice acts, in km.
    words, vocabulary
        How many words of each notice are read, and how many of the commonest are known.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> pickups = stpp.read_events("pickups.csv", map="map.png", notices="notices.csv")
    >>> mixture = stpp.fit("deep-mixture", pickups)
    """

    name: ClassVar[str] = "deep-mixture"
    is_background: ClassVar[bool] = True
    fitting: ClassVar[Fitting] = Fitting(
        "laplace",
        ("map", "svi", "nuts", "laplace"),
        {"adam_steps": 500, "learning_rate": 0.03, "draws": 400},
    )
    former_defaults: ClassVar[Mapping[str, Any]] = {"background": "uniform"}

    def design(self, data: Observation) -> MixtureDesign:
        return (modulating.design if self.modulates else lattice_design)(self, data)

    def parameters(self, design: MixtureDesign, domain: Domain) -> dict[str, Parameter]:
        declare = modulating.parameters if "shared" in design else alone.parameters
        return declare(self, design, domain)

    def intensity(self, design: MixtureDesign, domain: Domain) -> Intensity:
        build = modulating.intensity if "shared" in design else alone.intensity
        return build(self, design, domain)

    def fitting_for(self, program: Program | None) -> Fitting:
        if not self.modulates:
            return replace(self.fitting, default="svi", options=alone.FIT_OPTIONS)
        if program is None or len(program.data.scored) <= _MANY_EVENTS:
            return self.fitting
        return self.fitting.with_options(tolerance=_TOLERANCE * len(program.data.scored))

    def level_factor(self, data: Observation) -> Level | None:
        level = super().level_factor(data)
        return with_cells(level, data) if self.modulates else level

    def reads(self) -> tuple[str, ...]:
        choices = {"map": self.image, "notices": self.text}
        return tuple(name for name, choice in choices.items() if choice is not False)

    def batches(self, program: Program, size: int) -> list[ProcessLike]:
        return [*interleaved(continuous(program.process), size)]

    def notes(self, design: MixtureDesign, domain: Domain) -> list[str]:
        grid, cycles = design["grid"], [c for c in design["cycles"] if c != "weekend"]
        notes = [
            f"Kernels sit at {len(grid):,} places {grid.spacing:.3g} km apart, once per "
            f"{domain.clock.length(design['time_step'])}."
        ]
        if "shared" in design:
            side = design["shared"]["squares"].tiling.side
            notes.append(f"They modulate the smooth background, in squares of {side:.3g} km.")
        if domain.clock.dated:
            notes.append(f"Seasonal cycles: {listing(cycles)}.")
        return notes + context.context_notes(design, domain)
