"""Where the districts' offspring are expected to fall."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.base import Params, Term
from bayes_stpp.intensities.expected.offspring import offspring_pattern
from bayes_stpp.intensities.expected.outlook import Outlook, each_draw
from bayes_stpp.ops.arrays import Floats

if TYPE_CHECKING:
    from bayes_stpp.models.tree_hawkes.districts.intensity import DistrictIntensity

#: The districts' shares of all offspring are averaged over this many parameter draws.
_SHARE_DRAWS = 20
_Prepare = Callable[..., Term]


def district_pattern(intensity: "DistrictIntensity", outlook: Outlook) -> Floats | None:
    """Return each column's share of a bin's offspring; ``None`` if a kernel cannot be read."""
    simulated, districts, local = outlook.simulated, intensity.districts, intensity.local
    assert simulated is not None
    spilled = _at(intensity.spillover_by_district, lambda params: intensity.by_district(params)[1])
    counts = outlook.by_bin(_due(spilled, outlook).T).T @ _spillover_shares(intensity, outlook)
    in_history, in_paths = (districts.locate(own.xy) for own in (outlook.history, simulated.events))
    for district in np.union1d(in_history, in_paths).tolist():

        def values(params: Params, district: int = district) -> Params:
            return intensity.by_district(params)[0][district]

        integral = _at(local._triggered_integral, values)
        paths = simulated._replace(events=simulated.events[in_paths == district])
        part = replace(outlook, history=outlook.history[in_history == district], simulated=paths)
        totals = _due(integral, part).T
        if not totals.any():
            continue
        part = replace(part, simulated=paths._replace(totals=totals))
        if (pattern := offspring_pattern(_at(local.excitation, values), integral, part)) is None:
            return None
        counts += outlook.by_bin(totals).T * pattern
    totals = outlook.by_bin(_due(intensity._triggered_integral, outlook).T).T
    return counts / np.maximum(totals, 1e-300)


def _at(prepare: _Prepare, values: Callable[[Params], Params]) -> _Prepare:
    """Make a plain model's term one of the whole model's parameters."""

    def prepared(events: Table, where: Table | Segments) -> Term:
        term = prepare(events, where)
        return lambda params: term(values(params))

    return prepared


def _due(integral: _Prepare, outlook: Outlook) -> Floats:
    """Return the mean offspring of the history and of a path, ``[segments, columns]``."""
    simulated = outlook.simulated
    assert simulated is not None
    # Offspring add up over parents, so all the paths' events can stand in one sequence.
    inherited, later = (
        each_draw(integral(parents, outlook.segments), outlook.draws, _SHARE_DRAWS).mean(axis=0)
        for parents in (outlook.history, simulated.events.in_sequence(0))
    )
    due = (inherited + later / len(simulated.draw)).reshape(len(outlook.segments), -1)
    return due.clip(0) * simulated.level.mean(axis=0)[:, None]


def _spillover_shares(intensity: "DistrictIntensity", outlook: Outlook) -> Floats:
    """Return the share of each district's spillover in each column."""
    districts = intensity.districts
    if not outlook.cover.is_spatial:
        rates = outlook.draws["rate"].reshape(-1, len(outlook.cover))
        shares = (rates / rates.sum(axis=1, keepdims=True)).mean(axis=0)
        return np.tile(shares, (len(districts), 1))
    pieces = outlook.cover.pieces(districts.tiling.boxes())
    areas = np.eye(len(districts))[districts.locate(pieces.middles)].T @ pieces.uniform()
    return areas[:, :-1] / areas[:, -1:]
