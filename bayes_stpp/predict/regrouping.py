"""Which of a forecast's bins and cells make up longer and larger ones."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely

from bayes_stpp.data.cells import Cells, total_cell, zone_cells
from bayes_stpp.data.clock import Clock, DurationLike
from bayes_stpp.data.domain import Domain
from bayes_stpp.data.events import Labels
from bayes_stpp.data.table import Table
from bayes_stpp.errors import DataWarning, InputError, listing
from bayes_stpp.io.formats.shapes import read_zones, split_suffix
from bayes_stpp.ops.arrays import Bools, Floats, Ints

Groups: TypeAlias = str | os.PathLike[str] | Mapping[Any, Any] | pd.Series


def longer_bins(edges: Floats, clock: Clock, every: DurationLike) -> Ints:
    """Return the numbers of the edges that remain."""
    wanted = clock.bins(edges[0], edges[-1], clock.period(every))
    slack = 1e-6 * np.diff(edges).min()
    kept = np.searchsorted(edges, wanted - slack)
    if (cuts := edges[kept] - wanted > slack).any():
        raise InputError(
            f"Bins of {every} would cut one of the forecast's own at "
            f"{clock.label(wanted[cuts][0])}. Give a whole number of its bins, or forecast again."
        )
    return kept


def larger_cells(cells: Cells, domain: Domain, by: Groups, used: Bools) -> tuple[Cells, Ints]:
    """Return the new cells, and the one that each old cell joins; -1 if it joins none.

    ``used`` marks the old cells that hold events, which are not left out in silence.
    """
    if isinstance(by, str) and by == "total":
        labels, group = total_cell().labels, np.zeros(len(cells), np.int64)
    elif isinstance(by, str | os.PathLike):
        labels, group = _by_zones(cells, domain, str(by), used)
    else:
        labels, group = _by_mapping(cells, dict(by.items()), used)
    joins, outlines = np.append(group, -1), cells.shapes

    def shapes() -> list[shapely.Geometry]:
        assert outlines is not None
        parts = np.array(outlines())
        return [shapely.union_all(parts[group == own]) for own in range(len(labels))]

    drawn = None if outlines is None else shapes
    return Cells(labels, lambda events: joins[cells.assign(events)], drawn), group


def _by_mapping(cells: Cells, districts: dict[Any, Any], used: Bools) -> tuple[tuple, Ints]:
    # A table that was read from a file may hold the number of a cell as text, or the reverse.
    named = {str(cell): name for cell, name in districts.items() if not pd.isna(name)}
    old = np.array([str(label) for label in cells.labels], dtype=object)
    known = np.array([label in named for label in old])
    if (missing := ~known & (used | ~known.any())).any():
        raise InputError(
            f"The cell(s) {listing(old[missing], 10)} have no district. Give each one, such as "
            "'other'."
        )
    labels = Labels.of([str(named[label]) for label in old[known]])
    group = np.full(len(cells), -1)
    group[known] = labels.codes
    return labels.names, group


def _by_zones(cells: Cells, domain: Domain, by: str, used: Bools) -> tuple[tuple, Ints]:
    path, name = split_suffix(by)
    region = domain.region
    if cells.shapes is None or region is None or "." not in path:
        raise InputError(
            f"Cannot regroup by {by!r}. Give 'total', a mapping from cells to districts, or, if "
            "the cells are places, FILE.geojson[:PROPERTY]."
        )
    zones = zone_cells(region, read_zones(path, region.crs), name)
    inside = np.array([region.projection.shape_to_km(s) & region.shape for s in cells.shapes()])
    middles, index = shapely.get_coordinates(shapely.point_on_surface(inside), return_index=True)
    group = np.full(len(cells), -1)
    group[index] = zones.assign(Table.of(np.zeros(len(middles)), middles))
    if lost := int((used & (group < 0)).sum()):
        warnings.warn(
            f"Left out {lost:,} cell(s) with events, whose middle is in none of the zones.",
            DataWarning,
            stacklevel=4,
        )
    return zones.labels, group
