"""Forecast cells from their description."""

import os
import re
from dataclasses import replace

from bayes_stpp.data import cells
from bayes_stpp.data.cells import Cells
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.pairs import pair_domain
from bayes_stpp.errors import InputError
from bayes_stpp.io.districts import district_cells
from bayes_stpp.io.formats.shapes import read_zones, split_suffix

CellsLike = str | os.PathLike[str] | Cells
_FORMS = (
    "total, grid:10x10, grid:3km, FILE.geojson[:PROPERTY], column:NAME, mark, site, sequence, "
    "pair, origin or destination"
)


def read_cells(
    by: CellsLike,
    data: Observation,
    min_magnitude: float | None = None,
    events: Events | None = None,
) -> Cells:
    """Build the cells that ``by`` describes, for events of at least ``min_magnitude``.

    ``column:NAME`` is read from the table that the ``events`` came from.
    """
    if min_magnitude is not None:
        if (least := data.domain.least_magnitude) is None:
            raise InputError("A least magnitude needs a model with magnitudes, such as etas.")
        if not min_magnitude >= least:
            raise InputError(
                f"The fit knows only of magnitudes from {least:g} up, not {min_magnitude:g}."
            )
        return read_cells(by, data, None, events).at_least(min_magnitude)
    if isinstance(by, Cells):
        return by
    text, region = str(by), data.domain.region
    if text == "total":
        return cells.total_cell()
    if text.startswith("column:"):
        return district_cells(text.removeprefix("column:"), events, data.domain)
    if text in ("mark", "site", "sequence"):
        labels = data.sequences if text == "sequence" else data.domain.marks
        if not labels:
            raise InputError(f"Cannot count by {text}: the fit was made without --{text}.")
        if text == "sequence":
            return cells.numbered_cells("sequence", labels)
        network = data.domain.context.get("network")
        points = None if network is None else network.points(labels)
        return replace(cells.numbered_cells("mark", labels), points=points)
    if text in ("pair", "origin", "destination"):
        if data.domain.bins is None:
            raise InputError(f"Cannot count by {text}: the fit was made without --origin.")
        return pair_domain(data.domain).cells(text)
    shape = re.fullmatch(r"grid:(\d+)[x×](\d+)", text.lower())
    side = re.fullmatch(r"grid:(\d*\.?\d+) ?(km|m)", text.lower())
    path, name = split_suffix(text)
    if (side and float(side[1]) == 0) or not (shape or side or "." in path):
        raise InputError(f"Cannot read {text!r} as cells. Use {_FORMS}.")
    if region is None:
        raise InputError(f"Cannot count by {text}: the fit is in time alone, with no coordinates.")
    if shape:
        return cells.grid_cells(region, int(shape[1]), int(shape[2]))
    if side:
        return cells.square_cells(region, float(side[1]) / (1000 if side[2] == "m" else 1))
    return cells.zone_cells(region, read_zones(path, region.crs), name)
