"""A road network from a table of roads, and its sites' coordinates from a table of nodes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stpp.data.context import Context
from bayes_stpp.data.context.roads import RoadNetwork
from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import parse_crs
from bayes_stpp.errors import InputError, listing
from bayes_stpp.io.context.auxiliary import AuxiliaryTable
from bayes_stpp.io.formats.raw_table import is_blank, words
from bayes_stpp.io.options import ReadOptions
from bayes_stpp.ops.arrays import Floats

SITE_COLUMNS = ("site", "sensor", "sensor_id", "site_id", "node", "node_id", "station")
_VOLUME_COLUMNS = ("volume", "flow", "weight")
_KM = {"km": 1.0, "m": 0.001, "metres": 0.001, "meters": 0.001, "mi": 1.609344, "miles": 1.609344}


def read_network(events: Events, options: ReadOptions, notes: list[str]) -> Context:
    """Read ``from``, ``to``, ``length`` and any ``volume``, with traffic going from ``from``.

    Lengths are in km unless the column's name ends in another unit, as ``distance_m`` does.
    Columns such as ``volume_6`` and ``volume_16`` give the volume from that hour of the day on.
    """
    if events.mark is None or events.place is not None:
        raise InputError("A road network needs events at sites. Name their column with --site.")
    table = AuxiliaryTable(options.network, events, options, notes)
    ends = [
        site_names(table, table.column(*names))
        for names in (("from", "source", "from_id"), ("to", "target", "to_id"))
    ]
    column = table.column(*(f"{n}{u}" for u in ("", *_KM) for n in ("length", "distance")))
    lengths = table.numbers(column)
    table.refuse(
        ~(np.isfinite(lengths) & (lengths >= 0)), column, "a length cannot be negative or infinite"
    )
    unit = next((unit for unit in _KM if words(column)[-1] == unit), None)
    if unit is None:
        notes.append(f"Road lengths are taken as km. For metres, name the column {column}_m.")
    volumes = None
    if (hourly := _hourly_volumes(table, events, notes)) is not None:
        volumes = hourly.mean(axis=0)
    elif (volume := table.find(*_VOLUME_COLUMNS)) is not None:
        volumes = _volumes(table, volume)
    sites, places = pd.Index(sorted({*ends[0], *ends[1]})), None
    crs = events.crs if options.crs is None else parse_crs(options.crs)
    if options.nodes is not None:
        sites, places = _nodes(
            AuxiliaryTable(options.nodes, replace(events, crs=crs), options, notes), sites
        )
    roads = np.column_stack([sites.get_indexer(names) for names in ends]).astype(np.int64)
    lengths = lengths * _KM[unit or "km"]
    network = RoadNetwork(tuple(sites), roads, lengths, volumes, places, crs, hourly)
    network.numbers(events.mark.names, "events")
    notes.append(
        f"The network has {len(sites):,} sites and {len(roads):,} roads, in "
        f"{network.parts.max() + 1} connected part(s)."
    )
    return {"network": network}


def _volumes(table: AuxiliaryTable, column: str) -> Floats:
    volumes = table.numbers(column)
    table.refuse(~(np.isfinite(volumes) & (volumes > 0)), column, "a volume must be positive")
    return volumes


def _hourly_volumes(table: AuxiliaryTable, events: Events, notes: list[str]) -> Floats | None:
    """Read ``[24, roads]`` volumes. Each column holds until the next, the last past midnight."""
    columns = {
        hour: column
        for hour in range(24)
        for name in _VOLUME_COLUMNS[::-1]
        if (column := table.find(f"{name}{hour}", f"{name}{hour:02}")) is not None
    }
    if len(columns) == 1:
        notes.append(
            f"{listing(columns.values())} was not used: volumes by hour need two columns or more. "
            "Name a constant one volume."
        )
    if len(columns) < 2:
        return None
    if not events.clock.dated:
        raise InputError(
            f"{table.sheet.name} has volumes by hour of the day, but the events' times are plain "
            "numbers. Give dated events, or one column named volume."
        )
    notes.append(f"Road volumes change at the hours {listing(map(str, columns), 24)}.")
    volumes = np.array([_volumes(table, column) for column in columns.values()])
    return volumes[np.searchsorted(list(columns), np.arange(24), side="right") - 1]


def site_names(table: AuxiliaryTable, column: str) -> np.ndarray:
    """Read a column of sites, none of which may be blank."""
    names = table.text(column)
    table.refuse(is_blank(names).to_numpy(dtype=bool), column, "a site is needed")
    return names.to_numpy(dtype=object)


def _nodes(table: AuxiliaryTable, on_roads: pd.Index) -> tuple[pd.Index, Floats | None]:
    column = table.column(*SITE_COLUMNS, "id", "name")
    names, places = pd.Index(site_names(table, column)), table.places()
    table.refuse(names.duplicated(), column, "that site is listed twice")
    sites = on_roads.union(names)
    if places is None:
        return sites, None
    if len(lacking := on_roads.difference(names)):
        raise InputError(
            f"The network's site {lacking[0]} has no row in {table.sheet.name} "
            f"({len(lacking):,} site(s) in all). Add their coordinates."
        )
    return sites, places[names.get_indexer(sites)]
