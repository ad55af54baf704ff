"""The self-correcting process, whose events are more regular than Poisson's."""

from dataclasses import replace
from typing import ClassVar

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.parameter import Parameter, log_normal
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.errors import InputError
from bayes_stpp.models.poisson.model import Separable, SeparableDesign
from bayes_stpp.models.self_correcting.intensity import SelfCorrectingIntensity


class CorrectingDesign(SeparableDesign):
    """What the model works out from its training events."""

    origin: float | None
    events: float


class SelfCorrecting(Separable):
    r"""The rate builds up with time and drops at each event, which makes events regular.

    .. math::

        \lambda(t, s, k) = \text{level}(t) \, \mu(t, s, k) \,
        \exp\left( \alpha \, [\rho \, (t - t_0) - N(t)] \right)

    :math:`\mu` is the background, :math:`\alpha` is ``correction`` and :math:`\rho` is ``pace``,
    the long-run rate. :math:`N(t)` counts the events since the start :math:`t_0`. See
    :doc:`/docs/models/self-correcting`.

    Parameters
    ----------
    background, seasonality, drift
        As for :class:`Poisson`.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> truth = stpp.SelfCorrecting(priors={"rate": 1, "pace": 1, "correction": 0.5})
    >>> regular = stpp.simulate(truth, stpp.empty_events(0, 100))
    """

    name: ClassVar[str] = "self-correcting"
    fitting: ClassVar[Fitting] = Fitting(dequantise=True)

    def design(self, data: Observation) -> CorrectingDesign:
        if len(data.window.gaps):
            raise InputError("A self-correcting process counts every event, so it allows no gaps.")
        origin = None if data.domain.own_windows else float(data.window.start.min())
        events = max(len(data.scored), 1) / len(data.window)
        return {**self.separable_design(data), "origin": origin, "events": events}

    def parameters(self, design: CorrectingDesign, domain: Domain) -> dict[str, Parameter]:
        declared = self.separable_parameters(design, domain)
        declared["rate"] = replace(declared["rate"], meaning="rate when the count is on schedule")
        unit = f"per {domain.clock.unit}"
        # A count can stray from its schedule by a good share of itself, so start gently enough
        # for the exponential of that to be finite.
        gentle = min(1 / design["events"], 0.5)
        return declared | {
            "pace": Parameter(log_normal(domain.rate, 1), domain.rate, "long-run rate", unit),
            "correction": Parameter(log_normal(0.1, 2), gentle, "drop in log rate at each event"),
        }

    def intensity(self, design: CorrectingDesign, domain: Domain) -> SelfCorrectingIntensity:
        return SelfCorrectingIntensity(self.separable(design, domain), design["origin"])
