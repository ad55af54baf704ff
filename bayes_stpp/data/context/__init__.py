"""What accompanies events: covariates, maps, notices, roads and trips."""

from dataclasses import replace
from typing import Any, TypedDict

from bayes_stpp.data.bins import Bins
from bayes_stpp.data.context.covariates import TimeCovariates, ZoneCovariates
from bayes_stpp.data.context.holidays import Holidays
from bayes_stpp.data.context.maps import MapImage
from bayes_stpp.data.context.notices import Notices
from bayes_stpp.data.context.roads import Incidents, RoadNetwork
from bayes_stpp.data.context.trips import Trips


class Context(TypedDict, total=False):
    """Whatever was given beside the events. The keys are part of the fit file's format."""

    time_covariates: TimeCovariates
    zone_covariates: ZoneCovariates
    holidays: Holidays
    map: MapImage
    notices: Notices
    network: RoadNetwork
    incidents: Incidents
    pairs: Trips


def bins_of(context: Context) -> Bins | None:
    """Return the bins that events with this context are counted in, if they are."""
    return context["pairs"].bins if "pairs" in context else None


def in_order_of(context: Context, earlier: Context) -> Context:
    """Pick covariates by name, in the order of an earlier context, if all of those are there."""
    arranged: Any = dict(context)
    for key in ("time_covariates", "zone_covariates"):
        new, old = arranged.get(key), earlier.get(key)
        if new is None or not isinstance(old, TimeCovariates | ZoneCovariates):
            continue
        if new.names != old.names and set(old.names) <= set(new.names):
            order = [new.names.index(name) for name in old.names]
            arranged[key] = replace(new, names=old.names, values=new.values[:, order])
    return arranged
