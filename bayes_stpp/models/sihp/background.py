"""The background of counts by pair: its priors and starting values, from the training counts."""

from typing import Any, NotRequired, TypedDict

import numpy as np

from bayes_stpp.core.parameter import REAL, Parameter
from bayes_stpp.core.priors import Prior
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.pairs import PairDomain, pair_domain
from bayes_stpp.models.poisson.calendar import Scalers
from bayes_stpp.models.sihp.cycles import Cycles, dates_of
from bayes_stpp.models.sihp.usual_week import on_odd_day, weekly_prior
from bayes_stpp.ops.arrays import Bools, Floats

#: The prior standard deviations of the network's curves, where the counts say nothing of them.
_NETWORK_SD = {"cycle": 1.5, "weekly_cycle": 0.5}
#: A node's own curve has the spread that the counts show, within these limits. Its weekly curve
#: has this share of that spread.
_NODE_SD, _WEEKLY_SHARE = (0.05, 1.0), 0.25
#: Recent counts explain part of what the background would, so a trip tells about this much.
_INFORMATION = 0.3


class PairDesign(TypedDict):
    """What SIHP works out from its training trips."""

    pair_trips: Floats
    bins: int
    cycles: Cycles
    curves: dict[str, dict[str, Any]]
    # These two need the graph prior.
    structure: NotRequired[Floats]
    factors: NotRequired[dict[str, Floats]]
    # Fits in formats 1 to 3 have none of these.
    holidays: NotRequired[tuple[str, ...]]
    covariates: NotRequired[Scalers | None]
    learns_adjacent: NotRequired[bool]
    # Nor has format 4 these dates, of training weekdays that had Sunday-like hours.
    odd_days: NotRequired[Floats]


def survey(data: Observation, cycles: Cycles, pooled: bool) -> PairDesign:
    """Count the training trips by pair, and if ``pooled`` fit the curves by one pass of ratios."""
    domain, window, table = pair_domain(data.domain), data.window, data.scored
    bins, nodes = domain.trips.bins, len(domain.trips.nodes)
    edges = bins.edges(window.start[0], window.end[0])
    recorded, slot = bins.clear_of(edges, window.gaps), bins.locate(edges, table.time)
    trips = table.tally(table.mark, len(domain.marks)).astype(float)
    found = PairDesign(pair_trips=trips, bins=int(recorded.sum()), cycles=cycles, curves={})
    seen = {"network": table.tally(slot, len(recorded))[None].astype(float)}
    for side, end in enumerate(("origin", "destination")):
        cell = domain.ends[table.mark, side] * len(recorded) + slot
        seen[end] = table.tally(cell, nodes * len(recorded)).reshape(nodes, -1).astype(float)
    shapes = {"network": recorded[None] / recorded.sum()}
    for name, curve in cycles.curves.items() if pooled else ():
        shape = shapes.get(curve.owner, shapes["network"])
        basis, own = curve.basis(bins.numbers(edges[:-1])).T, seen[curve.owner]
        expected = own.sum(axis=1, keepdims=True) * shape / shape.sum(axis=1, keepdims=True)
        actual, usual = own @ basis, expected @ basis
        if name in _NETWORK_SD:
            sd = _NETWORK_SD[name]
        elif "weekly" in name:
            sd = _WEEKLY_SHARE * found["curves"][f"{curve.owner}_cycle"]["sd"]
        else:
            excess = ((actual - usual) ** 2 - usual).sum() / (usual**2).sum()
            sd = float(np.clip(np.sqrt(np.log1p(max(excess, 0))), *_NODE_SD))
        start = np.log((actual + sd**-2) / (usual + sd**-2))
        shapes[curve.owner] = shape * np.exp(start @ basis.T)
        spread = (_INFORMATION * actual + sd**-2) ** -0.5
        found["curves"][name] = {"sd": sd, "start": start, "spread": spread}
    if "weekly_cycle" in found["curves"]:
        _add_usual_week(found, domain, edges, recorded, seen["network"][0])
    return found


def _add_usual_week(
    design: PairDesign, domain: PairDomain, edges: Floats, recorded: Bools, trips: Floats
) -> None:
    """Find the odd days, and centre the weekly curve's prior on the ordinary ones."""
    cycles = design["cycles"]
    dates = dates_of(domain.clock, edges)
    listed = domain.context["holidays"].days if "holidays" in domain.context else np.empty(0)
    kept = recorded & ~np.isin(dates, listed)
    numbers = domain.trips.bins.numbers(edges[:-1])[kept]
    is_odd = on_odd_day(cycles.slots, numbers, trips[kept])
    design["odd_days"] = np.unique(dates[kept][is_odd])
    ordinary = numbers[~is_odd], trips[kept][~is_odd]
    mean, sd = weekly_prior(cycles.curves["weekly_cycle"], *ordinary, _NETWORK_SD["weekly_cycle"])
    design["curves"]["weekly_cycle"] |= {"mean": mean, "sd": sd}


def information(trips: Floats | float) -> Any:
    """Guess the posterior standard deviation of a log rate that so many trips bear on."""
    return (1 + _INFORMATION * trips) ** -0.5


def background_parameters(
    kind: str, design: PairDesign, domain: PairDomain, share: float
) -> dict[str, Parameter]:
    """Declare a background, starting it at a ``share`` of each pair's mean count."""
    trips, cycles = design["pair_trips"], design["cycles"]
    mean, dims = (trips + 0.5) / design["bins"], {"pair": domain.marks}
    if kind == "none":
        return {}
    if kind != "pooled":
        if kind == "free":
            mean, trips = mean[:, None], trips[:, None] / cycles.slots
            dims["phase"] = range(cycles.slots)  # type: ignore[assignment]
        rate = Parameter(
            Prior("Gamma", 1.5, 1.5 / mean),
            share * mean,
            "background trips of each pair (θ₀)",
            "per bin",
            dims,
            headline=False,
            spread=information(trips),
        )
        return {"background_rate": rate}
    logs = np.log(mean)
    declared = {
        "pair_log_rate": Parameter(
            Prior("Normal", logs.mean(), max(logs.std(), 1.0)),
            logs + np.log(share),
            "log of each pair's background trips per bin",
            dims=dims,
            support=REAL,
            headline=False,
            spread=information(trips),
        )
    }
    for name, curve in cycles.curves.items():
        found, shared = design["curves"][name], curve.owner == "network"
        rows = 0 if shared else slice(None)
        declared[name] = Parameter(
            Prior("Normal", found.get("mean", 0), found["sd"]),
            found["start"][rows],
            f"log factor of {'the network' if shared else f'each {curve.owner}'} through the "
            + ("week" if "weekly" in name else "period"),
            dims=({} if shared else {"node": domain.trips.nodes}) | {curve.axis: range(curve.size)},
            support=REAL,
            headline=False,
            spread=found["spread"][rows],
            correlated=shared or None,
        )
    return declared
