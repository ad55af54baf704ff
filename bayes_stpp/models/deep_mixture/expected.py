"""Expected counts from the deep mixture's integral, with no simulation."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.events import Events
from bayes_stpp.data.projection import polygons
from bayes_stpp.data.region import Region
from bayes_stpp.distributions.process import Process, continuous
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.paths import Draws, count_draws, params_at
from bayes_stpp.io.formats.shapes import read_region
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.models.deep_mixture.intensity import MixtureIntensity
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.forecast import PARAMETER_DRAWS, Future
from bayes_stpp.predict.posterior import Posterior, spread_out


def expected_counts(
    fit: Posterior,
    events: Events | None = None,
    *,
    horizon: DurationLike,
    start: TimeLike | None = None,
    every: DurationLike | None = None,
    within: Any = None,
) -> xr.DataArray:
    """Integrate a ``deep-mixture`` fit over bins of time and a box or polygon.

    The result has a row for each parameter draw, ``(draw, time)``, and includes the expected
    level. Its mean over draws is the forecast's mean; its spread leaves out the counts' own noise.

    Parameters
    ----------
    within
        ``"W,S,E,N"``, a polygon or a file of them, in the events' coordinates; by default the
        region. The other arguments are those of :func:`bayes_stpp.forecast`.
    """
    future = Future.of(fit, events, start, horizon)
    process, domain = continuous(future.process), future.process.data.domain
    if not isinstance(mixture := process.intensity, MixtureIntensity):
        raise InputError(
            f"Only deep-mixture gives expected counts without simulation. For "
            f"{fit.program.model.name}, use forecast."
        )
    if future.offsets is not None:
        raise InputError("These sequences end at different times, so give a start.")
    shape = mixture.region.shape
    if within is not None:
        shape = polygons(shape & _kilometres(within, mixture.region))
        if shape.is_empty:
            raise InputError("That box or polygon lies outside the fit's region.")
    step = domain.clock.period(horizon if every is None else every)
    edges, draws = domain.clock.bins(future.start, future.end, step), fit.draws
    draws = spread_out(draws, PARAMETER_DRAWS)
    counts = sum(
        _one_sequence(process, mixture, sequence, shape, edges, draws)
        for sequence in range(len(process.data.window))
    )
    times = {"time": netcdf_times(domain.clock, edges[:-1])}
    return xr.DataArray(counts, times, ("draw", "time"), "expected_count")


def _kilometres(within: Any, region: Region) -> Any:
    outline = read_region(within, region.crs).outline
    return region.projection.shape_to_km(outline)


def _one_sequence(
    process: Process,
    mixture: MixtureIntensity,
    sequence: int,
    shape: Any,
    edges: Floats,
    draws: Draws,
) -> Floats:
    data, level = process.data.select(sequence, sequence + 1), process.level
    window, count = data.window, count_draws(draws)
    blocks = np.empty(0) if level is None else level.edges(window.start[0], window.end[0])
    segments = window.segments(np.unique(np.concatenate([edges, blocks, window.gaps.ravel()])))
    terms = mixture.integral_within(shape, segments), mixture.integral(data.table, segments)
    with torch.no_grad():
        part, whole = np.array([[t(params_at(draws, i)) for i in range(count)] for t in terms])
    if level is not None:
        # The level's mean is linear in earlier counts, so their means can stand in for them.
        levels = process.start_levels(level, data, draws, np.arange(count))[0]
        block = level.index(segments.start)
        for own in (block == index for index in np.unique(block)):
            mean, integral = levels.mean(), whole[:, own].sum(axis=1)
            part[:, own] *= mean[:, None]
            levels.observe(mean * integral, integral)
    bins = np.searchsorted(edges, segments.start, side="right") - 1
    return part * window.recorded(segments.start) @ (bins[:, None] == np.arange(len(edges) - 1))
