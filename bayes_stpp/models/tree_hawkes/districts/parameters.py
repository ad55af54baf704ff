"""The districts' parameters. With the departures and ``spillover`` at zero, they do nothing."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_stpp.core.parameter import REAL, UNIT, Parameter, log_normal
from bayes_stpp.core.priors import Prior
from bayes_stpp.models.tree_hawkes.districts.evidence import BRANCHING_SPREAD, DELAY_SPREAD
from bayes_stpp.models.tree_hawkes.districts.phases import Phases

#: The prior sd of a district's log level, on a smooth surface and on a flat one.
_LEVEL_SPREAD, _FLAT_LEVEL_SPREAD = 0.5, 1.5
#: The prior median of spillover, and the sd of a district's log odds ratio. Where there is none, a
#: beta prior would leave a tail of log odds that no normal guide can follow; a log-normal does not.
_SPILLOVER, _SPILLOVER_SPREAD = 0.03, 0.5


def _departure(count: int, spread: Any, meaning: str, **dims: Any) -> Parameter:
    dims = {"district": range(count), **dims}
    return Parameter(Prior("Normal", 0, spread), 0.0, meaning, "", dims, REAL, headline=False)


def background_parameters(
    count: int, phases: Phases, cycle_scale: float, is_flat: bool
) -> dict[str, Parameter]:
    """Declare the level and the hours of ``count`` districts."""
    spread = _FLAT_LEVEL_SPREAD if is_flat else _LEVEL_SPREAD
    declared = {"district_level": _departure(count, spread, "log factor on the background")}
    if phases.labels:
        declared["district_cycle"] = _departure(
            count,
            cycle_scale * phases.spreads,
            "log factor by hour and kind of day",
            district_feature=phases.labels,
        )
    return declared


def offspring_parameters(count: int, plain: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """Declare the offspring of ``count`` districts, about the ``plain`` model's parameters."""
    delay = plain["time_scale"]
    # Half of the spillover stays in its district a priori.
    concentration = 2 * (1 + (count - 2) * np.eye(count))
    return {
        "district_branching": _departure(count, BRANCHING_SPREAD, "log odds ratio of branching"),
        "district_delay": _departure(count, DELAY_SPREAD, "log ratio of time_scale"),
        "spillover": Parameter(
            log_normal(_SPILLOVER, 1),
            _SPILLOVER,
            "district-wide offspring, as a share of 1 - branching",
            support=UNIT,
            cap=1.0,
            may_be_zero=True,
        ),
        "spillover_delay": replace(
            delay, prior=log_normal(delay.start, 1), meaning="their mean delay"
        ),
        "district_spillover": _departure(count, _SPILLOVER_SPREAD, "log odds ratio of spillover"),
        "district_destination": Parameter(
            Prior("Dirichlet", concentration),
            concentration / concentration[0].sum(),
            "share of a district's spillover in each district",
            dims={"from_district": range(count), "to_district": range(count)},
            support=UNIT,
            simplex=True,
            may_be_zero=True,
            headline=False,
        ),
    }
