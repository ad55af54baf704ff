"""What accompanies events: covariates, maps, notices, roads and trips."""

from typing import TypedDict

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
