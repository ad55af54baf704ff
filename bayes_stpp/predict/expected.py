"""Expected counts in bins and cells, with far less noise than the mean of a forecast."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_stpp.data.cells import Cells, zone_cells
from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.domain import Domain
from bayes_stpp.data.events import Events
from bayes_stpp.data.region import Zones
from bayes_stpp.errors import InputError, check_seed
from bayes_stpp.intensities.expected.cover import Cover
from bayes_stpp.intensities.paths import count_draws
from bayes_stpp.io.cells import CellsLike, read_cells
from bayes_stpp.io.formats.shapes import read_region
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.predict.counting import check_size, check_span, warn_if_finer_than_the_record
from bayes_stpp.predict.expectation import Expectation
from bayes_stpp.predict.forecast import PARAMETER_DRAWS, Future, warn_if_exhausted
from bayes_stpp.predict.posterior import Posterior, spread_out

#: The most entries in an array of draws × bins × cells: 1.6 GB.
_MAX_ENTRIES = 200_000_000


def expected_counts(
    fit: Posterior,
    events: Events | None = None,
    *,
    horizon: DurationLike,
    start: TimeLike | None = None,
    every: DurationLike | None = None,
    by: CellsLike | None = None,
    within: Any = None,
    draws: int = 1000,
    seed: int = 0,
    max_events: int | None = None,
) -> xr.DataArray:
    """Return the expected count in each bin and cell, ``(draw, time, cell)``.

    The background's part is integrated. What events trigger is averaged over simulated paths and
    then shared among the cells by the intensity. In small cells that is far less noisy than the
    mean of a forecast.

    Parameters
    ----------
    fit, events, horizon, start, every, seed, max_events
        As for :func:`forecast`.
    by
        The cells, as for a forecast. With none, the result is ``(draw, time)``.
    within
        In place of cells, one area: ``"W,S,E,N"``, a polygon or a file of them, in the events'
        coordinates. By default the whole region.
    draws
        The number of paths, if the model needs any, and the most rows.

    Returns
    -------
    xarray.DataArray
        A row for each of up to 200 parameter draws. The rows' mean is the forecast's mean. Their
        spread leaves out the noise of the counts and of the level to come, and includes that of
        each draw's few paths.

    Examples
    --------
    >>> counts = stpp.expected_counts(fit, horizon="7d", every="1d", by="grid:1km")
    >>> counts.dims
    ('draw', 'time', 'cell')
    """
    if by is not None and within is not None:
        raise InputError("Give by or within, not both.")
    future = Future.of(fit, events, start, horizon)
    future.warn_about(fit, events)
    data = future.process.data
    cells = _area(within, data.domain)
    if cells is None:
        record = fit.program.events if events is None else events
        cells = read_cells("total" if by is None else by, data, None, record)
    step = horizon if every is None else every
    expectation = expect(fit, future, cells, step, draws, seed, max_events, False)
    counts = expectation.counts
    warn_if_exhausted(expectation.exhausted)
    coords = {"time": netcdf_times(data.domain.clock, expectation.edges[:-1])}
    if by is None:
        return xr.DataArray(counts[:, :, 0], coords, ("draw", "time"), "expected_count")
    coords["cell"] = np.array(cells.labels)
    return xr.DataArray(counts, coords, ("draw", "time", "cell"), "expected_count")


def expect(
    fit: Posterior,
    future: Future,
    cells: Cells,
    every: DurationLike,
    paths: int,
    seed: int,
    max_events: int | None,
    pooled: bool,
) -> Expectation:
    """Check a request, and prepare its expected counts."""
    process, domain = future.process, future.process.data.domain
    if cells.least_magnitude is not None:
        raise InputError("Expected counts are of all magnitudes. For larger ones, use forecast.")
    edges = domain.clock.bins(future.start, future.end, domain.clock.period(every))
    process.check_bins(edges)
    check_size(min(paths, 1), len(edges) - 1, len(cells))
    check_span(process.data, 1)
    draws = spread_out(fit.draws, min(PARAMETER_DRAWS, paths))
    if not pooled and count_draws(draws) * (len(edges) - 1) * len(cells) > _MAX_ENTRIES:
        raise InputError(
            f"{count_draws(draws):,} draws × {len(edges) - 1:,} bins × {len(cells):,} cells is "
            f"past the limit of {_MAX_ENTRIES:,} expected counts. Use fewer draws, longer bins or "
            "larger cells."
        )
    warn_if_finer_than_the_record(domain, edges)
    draws = process.at_origins(draws, process.data.window.start[:1])[0]
    cover = Cover(cells, domain, len(process.data.window))
    return Expectation(future, edges, cover, draws, paths, check_seed(seed), max_events, pooled)


def _area(within: Any, domain: Domain) -> Cells | None:
    if within is None:
        return None
    if (region := domain.region) is None:
        raise InputError("The fit is in time alone, so it has no counts within a box or polygon.")
    outline = read_region(within, region.crs).outline
    if not (region.shape & region.projection.shape_to_km(outline)).area:
        raise InputError("That box or polygon lies outside the fit's region.")
    return zone_cells(region, Zones((outline,), region.crs), None)
