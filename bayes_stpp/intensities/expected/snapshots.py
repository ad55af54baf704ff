"""Where any intensity expects its events: its rate on a lattice, at moments of simulated paths."""

import math

import numpy as np
import torch

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.base import Intensity
from bayes_stpp.intensities.expected.outlook import Outlook
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.ops.arrays import Floats

#: The rate is evaluated at about this many points, on this many paths, at most this often on each.
_POINTS, _PATHS, _MAX_MOMENTS = 100_000, 24, 64
#: The lattice has this many steps across the region, for cells and for marks.
_ACROSS, _ACROSS_FOR_MARKS = 40, 10


def snapshot_pattern(intensity: Intensity, outlook: Outlook) -> Floats:
    """Return the shares, ``[bins, columns]``, of the part of λ that has no closed form."""
    cover, simulated = outlook.cover, outlook.simulated
    assert simulated is not None
    region, kinds = cover.domain.region, cover.domain.kinds
    nodes = np.zeros((1, 2))
    if region is not None:
        across = _ACROSS if cover.is_spatial else _ACROSS_FOR_MARKS
        mesh = cover.any_pieces().mesh(math.sqrt(region.area) / across)
        nodes = mesh.nodes if cover.is_spatial else mesh.nodes[region.contains_km(mesh.nodes)]
    count = min(math.ceil(_PATHS / cover.sequences), len(simulated.draw))
    moments = _POINTS // (count * cover.sequences * len(nodes) * kinds)
    moments = min(max(moments, 1), _MAX_MOMENTS)
    sums = np.zeros((outlook.bins, len(nodes) if cover.is_spatial else kinds))
    for index in range(count):
        shares = (np.arange(moments) + (index + 0.5) / count) / moments
        times = outlook.edges[0] + shares * (outlook.edges[-1] - outlook.edges[0])
        rates = _rates(intensity, outlook, index * len(simulated.draw) // count, times, nodes)
        bins = np.searchsorted(outlook.edges, times, side="right") - 1
        np.add.at(sums, bins, rates.sum(axis=2 if cover.is_spatial else 1))
    # Each bin also gets one average snapshot, for it may have had none of its own.
    sums += sums.sum(axis=0) / (count * moments) + np.finfo(float).tiny
    sums /= sums.sum(axis=1, keepdims=True)
    return np.array([mesh.shares(row) for row in sums]) if cover.is_spatial else sums


def _rates(intensity: Intensity, outlook: Outlook, path: int, times: Floats, xy: Floats) -> Floats:
    """Evaluate that part along one path, ``[times, places, marks]``."""
    simulated, shape = outlook.simulated, (len(times), len(xy), outlook.cover.domain.kinds)
    assert simulated is not None
    own = simulated.events[simulated.events.sequence == path].in_sequence(0)
    events = Table.join([outlook.history, own])
    time, place, mark = np.indices(shape).reshape(3, -1)
    queries = Table.of(times[time], xy[place], mark)
    params = params_at(outlook.draws, int(simulated.draw[path]))
    with torch.no_grad():
        rates = intensity.log_rate(events, queries)(params).exp()
        if (part := intensity.closed_form()) is not None:
            rates -= part.log_rate(events, queries)(params).exp()
    return np.nan_to_num(rates.numpy(), posinf=0.0).clip(0).reshape(shape)
