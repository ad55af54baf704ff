"""A forecast in time, as a fan chart, and in space, as a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from scipy.spatial.distance import cdist

from bayes_stpp.data.clock import MONTH, Months
from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import fonts, style
from bayes_stpp.predict.hotspots import Hotspots
from bayes_stpp.predict.result import Forecast, check_levels, quantiles

#: A cell shows if it has this share of a map's area. Labels clash within this share of its width.
_VISIBLE, _NEAR = 2e-4, 0.03


def fan_chart(
    forecast: Forecast,
    events: Events | None = None,
    *,
    cell: str | int | None = None,
    levels: Sequence[float] = (50, 90),
    ax: Axes | None = None,
) -> Axes:
    """Plot the median and intervals by bin, for one ``cell`` or summed over all.

    Parameters
    ----------
    forecast
        From :func:`~bayes_stpp.forecast`, or a backtest's ``forecast``.
    events
        Adds the counts observed before the forecast, and during it if they reach so far.
    cell
        A cell's label; by default the sum over all.
    levels
        The central intervals, in percent.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> week = stpp.forecast(fit, horizon="7d", every="1d", by="grid:2x2")
    >>> ax = stpp.plots.fan_chart(week, events, cell=0)
    """
    check_levels(levels)
    ax, clock, labels = style.axes_or_new(ax), forecast.clock, list(forecast.cells.labels)
    if cell is not None and cell not in labels:
        raise unknown("cell", cell, labels)
    chosen = slice(None) if cell is None else [labels.index(cell)]
    counts, edges = forecast.counts[:, :, chosen].sum(axis=2), netcdf_times(clock, forecast.edges)
    for rank, level in enumerate(sorted(levels, reverse=True)):
        low, high = quantiles(counts, [0.5 - level / 200, 0.5 + level / 200])
        low, high = np.append(low, low[-1]), np.append(high, high[-1])
        shade: dict[str, Any] = {"color": style.BLUE, "alpha": 0.18 + 0.12 * rank, "linewidth": 0}
        ax.fill_between(edges, low, high, step="post", label=f"{level:g}% interval", **shade)
    median = quantiles(counts, [0.5])[0]
    ax.step(edges, np.append(median, median[-1]), where="post", color=style.BLUE, label="median")
    seen_edges, seen = forecast.edges, forecast.observed
    if events is not None:
        seen_edges, seen = _observed(forecast, events)
    if seen is not None and len(seen):
        middles = netcdf_times(clock, (seen_edges[1:] + seen_edges[:-1]) / 2)
        dots: dict[str, Any] = {
            "color": style.INK,
            "markersize": 4 if len(seen) < 120 else 2,
            "label": "observed",
        }
        ax.plot(middles, seen[:, chosen].sum(axis=1), "o", **dots)
    style.time_axis(ax, clock)
    place = "" if cell is None else f" in {style.literal(cell)}"
    ax.set_ylabel(f"events per {clock.length(_step(forecast))}{place}")
    ax.set_ylim(bottom=0)
    style.legend_above(ax)
    return fonts.add_fallbacks(ax)


def _step(forecast: Forecast) -> float:
    """Return the length of the first bin, in months or whole days if the calendar gave it."""
    clock, edges = forecast.clock, forecast.edges
    step, days = (round(float(np.diff(ends)[0]), 9) for ends in (edges[:2], clock.local(edges[:2])))
    months = Months(round(step / MONTH))
    if (
        clock.dated
        and months.count
        and np.array_equal(clock.bins(edges[0], edges[-1], months), edges)
    ):
        return months if clock.shift(edges[0], months) == edges[1] else days
    return days if days >= 1 and days == round(days) else step


def _observed(forecast: Forecast, events: Events) -> tuple[Floats, np.ndarray]:
    """Count events in the forecast's bins and in twice as many before them, where recorded."""
    edges, clock = forecast.edges, forecast.clock
    step, before = _step(forecast), max(2 * (len(edges) - 1), 20)
    edges = np.append([clock.shift(edges[0], -k * step) for k in range(before, 0, -1)], edges)
    edges = edges[(edges >= events.window.since.min()) & (edges <= events.end)]
    if len(edges) < 2:
        return edges, np.empty((0, len(forecast.cells)))
    return edges, forecast.cells.count(forecast.domain.encode(events).table, edges)


def forecast_map(
    forecast: Forecast, *, exceed: float | None = None, ax: Axes | None = None
) -> Axes:
    """Map each cell's expected count over the horizon, or its chance of more than ``exceed``.

    Parameters
    ----------
    forecast
        A forecast by grid or by zones.
    exceed
        A count over the whole horizon.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> week = stpp.forecast(fit, horizon="7d", every="1d", by="grid:2x2")
    >>> ax = stpp.plots.forecast_map(week, exceed=10)
    """
    region = forecast.domain.region
    if forecast.cells.shapes is None or region is None:
        raise InputError("A map needs a forecast by grid or by zones, such as by='grid:10x10'.")
    ax, totals = style.axes_or_new(ax, 6.5, 6), forecast.counts.sum(axis=1)
    values, label, norm = totals.mean(axis=0), "expected events", PowerNorm(0.5, vmin=0)
    if exceed is not None:
        values, norm = (totals > exceed).mean(axis=0), PowerNorm(1, 0, 1)
        label = f"chance of more than {exceed:g} events"
    style.shade(ax, region, forecast.cells.shapes(), values, label, style.SEQUENTIAL, norm)
    ax.set_title(" to ".join(forecast.clock.label(time) for time in forecast.edges[[0, -1]]))
    return ax


def hotspot_map(hotspots: Hotspots, *, labelled: int = 5, ax: Axes | None = None) -> Axes:
    """Map hot spots by their expected counts, with the ranks of the first ``labelled``.

    Parameters
    ----------
    hotspots
        From :func:`~bayes_stpp.hotspots`, by grid or by zones.
    labelled
        How many to number.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.hotspot_map(stpp.hotspots(fit, horizon="7d", by="grid:500m", top=3))
    """
    domain, shapes = hotspots.outlines()
    region = domain.region
    assert region is not None
    ax, means = style.axes_or_new(ax, 6.5, 6), hotspots["mean"].to_numpy()
    norm = PowerNorm(0.5, 0, means.max())
    style.shade(ax, region, shapes, means, "expected events", style.SEQUENTIAL, norm)
    middles = shapely.get_coordinates(shapely.point_on_surface(shapes))
    # Cells too small to see get a dot, with the highest on top.
    small = np.flatnonzero(shapely.area(shapes) < _VISIBLE * region.outline.envelope.area)[::-1]
    dots: dict[str, Any] = {"cmap": style.SEQUENTIAL, "norm": norm, "edgecolors": style.INK}
    x, y = middles[small].T
    ax.scatter(x, y, s=22, c=means[small], linewidths=0.3, zorder=4, **dots)
    # Neighbours share a label, or theirs would be printed over each other.
    middles, ranks = middles[:labelled], hotspots["rank"].to_numpy()[:labelled]
    is_near = cdist(middles, middles) < _NEAR * region.outline.envelope.area**0.5
    leader = np.array([row.argmax() for row in is_near], dtype=int)
    for first in np.unique(leader[leader]):
        text = ", ".join(map(str, ranks[leader[leader] == first]))
        place: dict[str, Any] = {"xytext": (4, 4), "textcoords": "offset points", "zorder": 5}
        ax.annotate(text, middles[first], color=style.ORANGE, weight="bold", **place)
    ends = (
        domain.clock.label(domain.clock.time(hotspots[end].iloc[0])) for end in ("start", "end")
    )
    ax.set_title(f"Top {len(hotspots):,} cells, {' to '.join(ends)}")
    return ax
