"""The intensity over the region at one moment, and its uncertainty."""

from typing import Literal

import numpy as np
import shapely
import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm

from bayes_stpp.data.clock import TimeLike
from bayes_stpp.data.events import Events
from bayes_stpp.data.region import Region
from bayes_stpp.data.table import Table
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import style
from bayes_stpp.predict.posterior import Posterior, observe, spread_out

_PIXELS, _DRAWS = 160, 200
_SHOWN = ("mean", "lower", "upper", "uncertainty")


def raster(region: Region, pixels: int) -> tuple[Floats, tuple[float, float, float, float]]:
    """Return the middles of pixels over a region's bounds, ``[rows · columns, 2]``, and the extent.

    Both are in the file's coordinates, and rows run from the south.
    """
    west, south, east, north = region.outline.bounds
    steps = (np.arange(pixels) + 0.5) / pixels
    x, y = np.meshgrid(west + (east - west) * steps, south + (north - south) * steps)
    return np.column_stack([x.ravel(), y.ravel()]), (west, east, south, north)


def intensity_map(
    fit: Posterior,
    time: TimeLike,
    events: Events | None = None,
    *,
    show: Literal["mean", "lower", "upper", "uncertainty"] = "mean",
    ax: Axes | None = None,
) -> Axes:
    """Map any model's intensity at ``time``, summed over marks and before the level factor.

    Parameters
    ----------
    fit
        A fit to events with coordinates.
    time
        The moment to show.
    events
        The history and context; by default the training events. Of several sequences, the first.
    show
        The posterior ``"mean"``; the ``"lower"`` or ``"upper"`` end of the 90% interval, on the
        same colours; or the ``"uncertainty"``, which is the standard deviation over the mean.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.intensity_map(fit, "2021-03-12 18:00")
    """
    if show not in _SHOWN:
        raise unknown("statistic", show, _SHOWN)
    if fit.is_point and show != "mean":
        raise InputError("A point estimate has no uncertainty to show. Fit by svi or nuts.")
    program, data = observe(fit.program, events)
    region, clock, kinds = program.domain.region, program.domain.clock, program.domain.kinds
    if region is None:
        raise InputError("A map of the intensity needs a fit to events with coordinates.")
    (places, extent), moment = raster(region, _PIXELS), clock.time(time)
    inside = shapely.intersects_xy(region.outline, *places.T)
    xy = np.tile(region.projection.to_km(places[inside]), (kinds, 1))
    queries = Table.of(np.full(len(xy), moment), xy, np.arange(kinds).repeat(inside.sum()))
    log_rate = program.intensity.log_rate(data.table[data.table.time < moment], queries)
    draws = spread_out(fit.draws, _DRAWS)
    with torch.no_grad():
        each = (log_rate(params_at(draws, i)).exp() for i in range(count_draws(draws)))
        rates = np.array([rate.view(kinds, -1).sum(0).numpy() for rate in each])
    lower, upper = np.quantile(rates, [0.05, 0.95], axis=0)
    found = {"mean": rates.mean(axis=0), "lower": lower, "upper": upper}
    found["uncertainty"] = rates.std(axis=0) / found["mean"]
    norm: Normalize = PowerNorm(0.5, 0, upper.max())
    label, colours = f"events per {clock.unit} per km²", style.SEQUENTIAL
    if show == "uncertainty":
        norm, label, colours = Normalize(0), "standard deviation / mean", "Purples"
    elif show != "mean":
        label += f", {show} end of the 90% interval"
    values, ax = np.full(len(places), np.nan), style.axes_or_new(ax, 6.5, 6)
    values[inside] = found[show]
    image = ax.imshow(values.reshape(_PIXELS, -1), colours, norm, origin="lower", extent=extent)
    image.set_clip_path(style.map_axes(ax, region))
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    ax.set_title(clock.label(moment))
    return ax
