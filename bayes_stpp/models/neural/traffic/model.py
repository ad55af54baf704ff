"""Attention among the sites of a directed road network, with incidents."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field

from bayes_stpp.core.fitting import Fitting
from bayes_stpp.core.parameter import Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.core.program import Program
from bayes_stpp.data.context.roads import RoadNetwork
from bayes_stpp.data.domain import Domain, Observation
from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError, listing
from bayes_stpp.intensities.background.calendar import CYCLES, Calendar
from bayes_stpp.models.neural.attention.model import (
    NetworkDesign,
    position_of,
    printed_network,
    printed_parameters,
)
from bayes_stpp.models.neural.intensity import NetworkIntensity
from bayes_stpp.models.neural.model import Attending, Count, Weights
from bayes_stpp.models.neural.network import Lags
from bayes_stpp.models.neural.traffic.networks import CountingTraffic, PrintedTraffic, Roadside
from bayes_stpp.models.poisson.model import Seasonal
from bayes_stpp.ops.arrays import Floats, tensor

#: Rush hours and weekends move congestion this many times as far as the usual cycles' priors allow.
_CYCLE_WIDENING = 2.5
#: The printed form's value embedding only ever meets the output weights, so its size is immaterial.
_VALUE_WIDTH = 4


class TrafficDesign(NetworkDesign):
    """What the model works out from its training events."""

    network: RoadNetwork
    cycles: tuple[str, ...]
    profiles: int
    road: float
    incidents: Floats
    learns_incidents: bool


class TrafficAttention(Attending, Seasonal):
    r"""Congestion at sensors spreads upstream along roads, on top of rush hours and incidents.

    .. math::

        \lambda_k(t) = \mu_k(t) \prod_h g_h^{u_{hk}(t)} + \sum_h b_h \, u_{hk}(t)
        + \gamma \sum_i \alpha(s_i, k)

    At site :math:`k`, :math:`\mu_k` is the background, and :math:`u_{hk}`, between 0 and 1, is the
    attention of head :math:`h` to earlier events. :math:`g` is ``gain``, :math:`b` is ``boost`` and
    :math:`\gamma` is ``incident_effect``. The last sum is over the incidents in progress, whose
    effect :math:`\alpha` fades with the distance upstream. See
    :doc:`/docs/models/traffic-attention`.

    Parameters
    ----------
    correlation
        ``"tail-up"`` acts upstream along the roads, and ``"euclidean"`` in every direction.
    form
        ``"counting"``, as above, or the thesis's ``"printed"`` form.
    profiles
        The daily profiles that each site mixes, such as morning and evening.
    heads
        The number of heads. The last is for a site's own events.
    history
        How many of the latest events are attended to. They should span a rush hour on all roads.
    retain, score_width, score_layers, quadrature, weight_sd, seasonality
        As for :class:`Attention`.
    **options
        ``priors``, ``level``, ``level_block`` and ``min_scale``, as for :class:`Model`.

    Examples
    --------
    >>> jams = stpp.read_events("jams.csv", site="site", network="roads.csv")
    >>> traffic = stpp.fit("traffic-attention", jams)
    """

    name: ClassVar[str] = "traffic-attention"
    former_defaults: ClassVar[Mapping[str, Any]] = {"history": 16}
    fitting: ClassVar[Fitting] = Attending.fitting.with_options(
        batch_size=200, adam_steps=400, learning_rate=0.05
    )

    history: Count | Literal["all"] = Field(
        64, description='The latest events attended to. "all" has a quadratic cost.'
    )
    heads: int = Field(3, ge=2, description="Attention heads. The last is for a site's own events.")
    form: Literal["counting", "printed"] = Field(
        "counting", description="counting has a null slot and can inhibit; printed is the thesis's."
    )
    correlation: Literal["tail-up", "euclidean"] = Field(
        "tail-up",
        description="Upstream along the roads, or in every direction by straight distance.",
    )
    profiles: int = Field(
        2, ge=1, description="Daily profiles that each site mixes, such as morning and evening."
    )

    def reads(self) -> tuple[str, ...]:
        return ("incidents",)

    def domain(self, events: Events) -> Domain:
        network = events.context.get("network")
        if network is None or events.mark is None:
            raise InputError(
                "traffic-attention needs events at sites and the roads between them. Give --site "
                "and --network."
            )
        if {"time_covariates", "zone_covariates"} & set(events.context):
            raise InputError("traffic-attention takes no covariates. Leave out --covariates.")
        return replace(super().domain(events), marks=network.sites)

    def fitting_for(self, program: Program | None) -> Fitting:
        return replace(self.fitting, default="map") if self.form == "printed" else self.fitting

    def design(self, data: Observation) -> TrafficDesign:
        network, cycles = data.domain.context["network"], self.cycles(data)
        if self.correlation == "euclidean":
            network.straight_distances()
        incidents = _incidents(data.domain, network)
        start, end = data.window.start.min(), data.window.end.max()
        lengths = network.lengths[network.lengths > 0]
        return {
            "network": network,
            "cycles": cycles,
            "profiles": self.profiles if "daily" in cycles else 1,
            "lags": Lags.of(data),
            "position": position_of(data),
            "road": float(np.median(lengths)) if len(lengths) else 1.0,
            "incidents": incidents[incidents[:, 0] < end],
            "learns_incidents": bool(((incidents[:, 0] < end) & (incidents[:, 1] > start)).any()),
        }

    def parameters(self, design: TrafficDesign, domain: Domain) -> dict[str, Parameter]:
        per_site, unit = domain.rate / domain.kinds, f"per {domain.clock.unit}"
        reach = 2 * design["road"]
        declared = self._background(design, domain)
        declared["correlation_range"] = Parameter(
            log_normal(reach, 1), reach, "distance over which a disturbance fades", "km"
        )
        if design["learns_incidents"] or "incident_effect" in self.priors:
            declared["incident_effect"] = Parameter(
                log_normal(5 * per_site, 2),
                5 * per_site,
                "rate that an incident adds at its own site",
                unit,
                may_be_zero=True,
            )
        if self.form == "printed":
            return declared | printed_parameters(self, "lag", _VALUE_WIDTH, domain)
        weights = Weights(self.weight_sd, domain, **self.score_axes())
        weights.add("score_lag", ("head", "score_unit"), 1, "score network's weights on log lag")
        self.score_weights(weights)
        weights.bias("score_output_bias", ("head",), "score network's last bias", -1.0)
        # The road heads see a site's own events too, and take up their quick effects. So the last
        # head starts slow, and switched on: at a gain of 1 its decay would have no gradient.
        decays = np.append(np.linspace(1.5, 0.5, self.heads - 1), 0.0)
        gains = np.append(np.ones(self.heads - 1), 2.0)
        weights.bias("decay", ("head",), "power by which a score falls with lag", 1.0, start=decays)
        heads = weights.dims("head")
        # A light upper tail, since gains compound and feed on the events that they cause.
        meaning = "most that a head multiplies the background by"
        declared["gain"] = Parameter(Prior("Gamma", 2, 2), gains, meaning, dims=heads)
        declared["boost"] = Parameter(
            log_normal(per_site, 1.5),
            per_site,
            "most that a head adds",
            unit,
            heads,
            may_be_zero=True,
        )
        return declared | weights.declared

    def _background(self, design: TrafficDesign, domain: Domain) -> dict[str, Parameter]:
        count, cycles = design["profiles"], design["cycles"]
        terms = {f"{name}_term": CYCLES[name].labels for name in cycles}
        parts = int(design["network"].parts.max()) + 1
        weights = Weights(1, domain, profile=count, site=domain.marks, part=parts, **terms)
        weights.bias("site_effect", ("site",), "a site's log share of the background", sd=1.0)
        weights.bias("site_profile", ("profile", "site"), "a site's leaning to a profile", sd=1.2)
        weights.bias("part_profile", ("profile", "part"), "the same for a connected part", sd=0.7)
        for name in cycles:
            axes = (*(("profile",) if name == "daily" else ()), f"{name}_term")
            start = None
            if name == "daily" and count > 1:
                # Profiles begin with peaks spread around the clock, or they would stay alike.
                peak, start = 2 * np.pi * (np.arange(count) + 0.5) / count, np.zeros((count, 12))
                start[:, 0], start[:, 1] = np.cos(peak), np.sin(peak)
            spread = _CYCLE_WIDENING * CYCLES[name].spreads
            weights.bias(name, axes, f"coefficients of the {name} cycle", sd=spread, start=start)
        rate = Parameter(
            log_normal(domain.rate / count, 1),
            domain.rate / count,
            "a profile's mean background over all sites",
            f"per {domain.clock.unit}",
            weights.dims("profile"),
        )
        plain = {name: replace(p, is_weight=False) for name, p in weights.declared.items()}
        return {"rate": rate} | plain

    def intensity(self, design: TrafficDesign, domain: Domain) -> NetworkIntensity:
        roads = design["network"]
        if self.correlation == "tail-up":
            distance, weight = roads.tail_up()
        else:
            distance = roads.straight_distances()
            weight = np.ones_like(distance)
        incidents = known_incidents(design, domain)
        if not (design["learns_incidents"] or "incident_effect" in self.priors):
            if len(incidents) > len(design["incidents"]):
                raise InputError(
                    "No incident fell in the training window, so their effect is unknown. Refit "
                    "with --incidents, or state it with --set priors.incident_effect=RATE."
                )
            incidents = incidents[:0]
        roadside = Roadside(
            tensor(distance),
            tensor(weight),
            torch.from_numpy(roads.parts),
            Calendar(domain.clock, domain.origin, design["cycles"]),
            incidents[:, :2],
            incidents[:, 2].astype(np.int64),
            roads.hourly_factors() if self.correlation == "tail-up" else None,
        )
        if self.form == "counting":
            counting = CountingTraffic(design["lags"], self.memory, roadside)
            return NetworkIntensity(counting, None, self.quadrature)
        printed = printed_network(self, "lag", design, domain, PrintedTraffic)
        printed.roadside, printed.correlation = roadside, roadside.correlation
        return NetworkIntensity(printed, None, self.quadrature)

    def notes(self, design: TrafficDesign, domain: Domain) -> list[str]:
        notes = []
        if domain.clock.dated:
            notes = [f"Seasonal cycles: {listing(c for c in design['cycles'] if c != 'weekend')}."]
        if design["learns_incidents"]:
            notes.append("Times with no incident listed are taken to have had none.")
        return notes


def _incidents(domain: Domain, network: RoadNetwork) -> Floats:
    incidents = domain.context.get("incidents")
    return np.empty((0, 3)) if incidents is None else incidents.on(network)


def known_incidents(design: TrafficDesign, domain: Domain) -> Floats:
    """Join the incidents of training with newer ones, as rows of start, end and site's number.

    A newer row with the start and site of an old one replaces it, so a file may repeat them.
    """
    old, new = design["incidents"], _incidents(domain, design["network"])
    repeated = np.isin(old[:, 0] + 1j * old[:, 2], new[:, 0] + 1j * new[:, 2])
    return np.vstack([old[~repeated], new])
