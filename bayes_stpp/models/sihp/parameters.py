"""The priors, starting values and likely spreads of the parameters of ``sihp``."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_stpp.core.parameter import UNIT, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.pairs import PairDomain
from bayes_stpp.models.sihp.background import PairDesign, background_parameters, information
from bayes_stpp.models.sihp.calendar import calendar_parameters

if TYPE_CHECKING:
    from bayes_stpp.models.sihp.model import SIHP

#: The prior correlation of the terms' log weights. Terms overlap, so the counts tell their sum far
#: better than their ratios. Independent weights would leave a curved ridge that SVI cannot follow.
_TERMS_ALIKE = 0.85


def declare(
    model: "SIHP", design: PairDesign, domain: PairDomain, periods: int
) -> dict[str, Parameter]:
    """Declare the parameters of the rates and counts, when so many previous ``periods`` act."""
    relative = model.excitation == "relative"
    width = domain.trips.bins.width
    share = 1.0 if relative or not (model.terms or periods) else 0.5
    declared = background_parameters(model.background, design, domain, share)
    declared |= calendar_parameters(design)
    # Parameters that all pairs share are pinned down by all the trips, but far less than rates.
    shared = information(design["pair_trips"].sum() / 300)
    if model.terms or (periods and not relative):
        declared["time_scale"] = Parameter(
            log_normal(width, 1),
            width,
            "time over which excitation decays (δ)",
            f"{domain.clock.unit}s",
            spread=shared,
        )
    if model.terms:
        declared |= _pair_terms(model, design, domain)
    if model.terms and relative:
        declared["term_weight"] = Parameter(
            Prior("CorrelatedLogNormal", np.log([0.5] * len(model.terms)), 1.5, _TERMS_ALIKE),
            0.5,
            "weight of a term against the background",
            dims={"term": model.terms},
            spread=3 * shared,
        )
        declared["pseudo_count"] = Parameter(
            log_normal(3, 1), 3, "trips added to both sides of each ratio", spread=3 * shared
        )
    if periods and relative:
        declared["recurrence"] = Parameter(
            log_normal(0.05, 1.5),
            0.05,
            "weight of one trip in previous periods (α₂)",
            spread=shared,
        )
        if design.get("learns_adjacent"):
            declared["adjacent_weight"] = Parameter(
                Prior("Beta", 2, 2),
                0.5,
                "weight there of the bins on either side",
                support=UNIT,
                may_be_zero=True,
                spread=3 * shared,
                absent=design["cycles"].side,
            )
    elif periods:
        declared["recurrence"] = Parameter(
            Prior("Gamma", 1.5, 5),
            0.2,
            "trips added by one in previous periods (α₂)",
            dims={"pair": domain.marks},
            headline=False,
            spread=information(design["pair_trips"] / 20),
        )
    if model.counts == "negative-binomial":
        declared["dispersion"] = Parameter(
            log_normal(0.3, 1.5), 0.3, "excess of variance over mean, per trip", spread=shared
        )
    return declared


def _pair_terms(model: "SIHP", design: PairDesign, domain: PairDomain) -> dict[str, Parameter]:
    relative, dims = model.excitation == "relative", {"pair": domain.marks}
    start = np.maximum(design.get("structure", 1.0), 0.2)
    pull = 2 * model.graph_weight * start**2 if "structure" in design else 0.0
    trips = design["pair_trips"] * (0.002 if relative else 0.03)
    # Relative emissions only weigh the members of a pool, so they are kept near 1.
    shape, mean = (20.0, 1.0) if relative else (2.0, 0.3 / len(model.terms))
    return {
        "influence": Parameter(
            Prior("Gamma", 2, 1),
            start,
            "how strongly other pairs act on each (α₁)",
            dims=dims,
            headline=False,
            spread=(2 + pull + trips) ** -0.5,
        ),
        "emission": Parameter(
            Prior("Gamma", shape, shape / mean),
            mean,
            "how strongly each pair acts on others (θ₁)",
            dims=dims,
            headline=False,
            spread=(shape + trips) ** -0.5,
        ),
    }
