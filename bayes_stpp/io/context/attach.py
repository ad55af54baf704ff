"""Attach to events the context that their options name."""

from collections.abc import Callable
from dataclasses import replace

from bayes_stpp.data.context import Context, in_order_of
from bayes_stpp.data.events import Events
from bayes_stpp.errors import for_caller
from bayes_stpp.io.context.covariates import read_covariates
from bayes_stpp.io.context.holidays import read_holidays
from bayes_stpp.io.context.incidents import read_incidents
from bayes_stpp.io.context.maps import read_map
from bayes_stpp.io.context.network import read_network
from bayes_stpp.io.context.notices import read_notices
from bayes_stpp.io.options import ReadOptions

#: Each option's reader. It takes the events with their context so far, the options and a list for
#: notes, and returns entries of context.
_READERS: dict[str, Callable[[Events, ReadOptions, list[str]], Context]] = {
    "covariates": read_covariates,
    "holidays": read_holidays,
    "map": read_map,
    "notices": read_notices,
    "network": read_network,
    "incidents": read_incidents,
}
CONTEXT_OPTIONS = (*_READERS, "incident_duration")


def with_context(events: Events, options: ReadOptions, like: Events | None = None) -> Events:
    """Read every file of context in ``options``, with covariates in the order of ``like``."""
    notes = list(events.reading.notes)
    for option, read in _READERS.items():
        if getattr(options, option) is not None:
            events = replace(events, context={**events.context, **read(events, options, notes)})
    if like is not None:
        events = replace(events, context=in_order_of(events.context, like.context))
    return replace(events, reading=replace(events.reading, notes=tuple(map(for_caller, notes))))
