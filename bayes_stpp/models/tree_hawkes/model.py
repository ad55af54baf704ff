"""Tree-Hawkes: a decision tree divides the region into districts that excite each other."""

from typing import Any, ClassVar

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.model import Derived, Design
from bayes_stpp.core.parameter import Parameter
from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.distributions.protocol import ProcessLike
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.base import Intensity
from bayes_stpp.intensities.level import Level
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.tree_hawkes.districts.form import DistrictForm
from bayes_stpp.models.tree_hawkes.options import TreeOptions
from bayes_stpp.models.tree_hawkes.partition import Partition
from bayes_stpp.models.tree_hawkes.soft_form import SoftForm
from bayes_stpp.ops.arrays import Floats


class TreeHawkes(TreeOptions):
    r"""Learned districts, with their own hours, branching and delays, that excite each other.

    .. math::

        \lambda(t, s) = \text{level}(t) \left[ \mu(t, s) \frac{h_d(t)}{Z(t)}
        + c(t) \sum_{t_j < t} \left( n_{d_j} \, f(t - t_j; \tau_{d_j}) \, g(s - s_j)
        + \Gamma_{d_j d} \, \frac{e^{-(t - t_j) / \tau}}{\tau A_d} \right) \right]

    That is ``form="districts"``, which is the one to choose for a city's events.
    :math:`d` is the district of :math:`s`, with the area :math:`A_d`, and :math:`d_j` is that of
    event :math:`j`. Each has its own level and hours :math:`h`, branching :math:`n` and delay,
    which are shrunk towards those of :class:`Hawkes`. :math:`\Gamma` counts the offspring that fall
    anywhere in a district. If the events show no districts, the model is :class:`Hawkes`. See
    :doc:`/docs/models/tree-hawkes`.

    Parameters
    ----------
    depth
        The tree has at most 2 to this power leaves.
    form
        ``"districts"``, as above; or by default ``"soft"``, the paper's tree, whose borders are
        learned by gradient and whose offspring are all district-wide.
    borders
        For districts: each node's angle and offset, in place of a search. It selects that form.
    leaves
        The process in each leaf: ``"hawkes"``, ``"poisson"`` or, if soft, ``"self-correcting"``.
    link
        If soft: ``"linear"``, or the paper's ``"softplus"``, which lets leaves inhibit.
    grid
        If soft, the cells across the region in integrals: 75, or 24 with a softplus.
    memory
        With a softplus: forget events older than this, such as ``"30d"``.
    horizons
        With a softplus: train to forecast this far ahead. Several train in parallel.
    integration, integration_times
        With a softplus, the integral in training: ``"exact"``, or a ``"riemann"`` or
        ``"monte-carlo"`` sum over so many times.
    integral_weight
        With a softplus: the weight of the integral in training.
    background, seasonality, drift
        As for :class:`Hawkes`.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> halves = stpp.TreeHawkes(borders=[(0, 0)])
    >>> halves.bind(events).parameters["district_destination"].shape
    (2, 2)
    """

    name: ClassVar[str] = "tree-hawkes"

    @property
    def _form(self) -> DistrictForm | SoftForm:
        return SoftForm(self) if self.is_soft else DistrictForm(self)

    def has_level(self, domain: Domain) -> bool:
        return super().has_level(domain) and not self.is_trained

    def level_factor(self, data: Observation) -> Level | None:
        return super().level_factor(data) if self.is_soft else DistrictForm(self).level_factor(data)

    def fitting_for(self, program: Program | None) -> Fitting:
        inherited = super().fitting_for(program)
        return SoftForm(self).fitting(inherited) if self.is_soft else inherited

    def domain(self, events: Events) -> Domain:
        if events.place is None:
            raise InputError("tree-hawkes divides space, so it needs coordinates. Use --x and --y.")
        if events.mark is not None and self.is_soft:
            raise InputError(
                "The soft form of tree-hawkes has no marks. Use form=districts, leave out --mark, "
                "or keep one with --where."
            )
        return super().domain(events)

    def design(self, data: Observation) -> Design:
        return self._form.design(data)

    def parameters(self, design: Design, domain: Domain) -> dict[str, Parameter]:
        return self._form.parameters(design, domain)

    def starts(self, design: Design, domain: Domain) -> list[dict[str, Any]]:
        return self._form.starts(design, domain)

    def partition(self, domain: Domain) -> Partition:
        """Lay the soft tree over the region."""
        return SoftForm(self).partition(domain)

    def intensity(self, design: Design, domain: Domain) -> Intensity:
        return self._form.intensity(design, domain)

    def process(self, program: Program, data: Observation) -> ProcessLike:
        if self.is_trained:
            return SoftForm(self).trained_process(program, data)
        return super().process(program, data)

    def derived(self, program: Program, draws: Draws) -> dict[str, Derived]:
        return self._form.derived(program, draws)

    def interaction(self, draws: Draws) -> Floats:
        """Return the interaction matrix of each draw, ``[draws, source, target]``."""
        if self.leaves != "hawkes":
            raise InputError(
                f"{self.leaves.capitalize()} leaves do not interact. Use leaves=hawkes."
            )
        return self._form.interaction(draws)

    def notes(self, design: Design, domain: Domain) -> list[str]:
        if not self.is_soft:
            return DistrictForm(self).notes(design, domain)
        caution = "In the soft form, SVI leaves out rival trees: its 90% intervals cover about 75%."
        return [*super().notes(design, domain), *[caution] * (self.depth > 0)]

    def review(self, program: Program, draws: Draws) -> list[str]:
        return self._form.review(program, draws)
