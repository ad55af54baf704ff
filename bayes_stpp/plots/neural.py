"""What a fitted network attends to, its intensity in time, and a map of sensors by time."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from bayes_stpp.core.program import Program
from bayes_stpp.data.clock import TimeLike
from bayes_stpp.data.context.roads import RoadNetwork
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.data.table import Table
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.intensities.base import Term
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.io.output import netcdf_times
from bayes_stpp.models.neural.traffic.model import known_incidents
from bayes_stpp.models.neural.weights import attention_weights, one_sequence
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots import fonts, style
from bayes_stpp.predict.posterior import Posterior, spread_out

#: Moments at which a curve is drawn, and a heat map's columns.
_POINTS, _COLUMNS = 1000, 240
#: By default a figure spans about this many events.
_EVENTS = 100


def score_matrix(
    fit: Posterior,
    events: Events | None = None,
    *,
    sequence: str | None = None,
    head: int | None = None,
    count: int = 30,
    ax: Axes | None = None,
) -> Axes:
    """Plot the weight that each of the window's first ``count`` events gives each earlier one.

    Parameters
    ----------
    fit, events, sequence, count
        As for :func:`~bayes_stpp.attention_weights`.
    head
        A head's number; by default the mean of all.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> marked = stpp.read_events("marked.csv")
    >>> ax = stpp.plots.score_matrix(stpp.fit("attention", marked), head=0)
    """
    weights = attention_weights(fit, events, sequence=sequence, count=count)
    if head is not None and head not in range(len(weights)):
        raise unknown("head", head, range(len(weights)))
    shown = weights.mean(axis=0) if head is None else weights[head]
    ax, size = style.axes_or_new(ax, 6, 5), len(shown)
    image = ax.imshow(
        np.where(np.tri(size, k=-1), shown, np.nan),
        cmap=style.SEQUENTIAL,
        norm=PowerNorm(0.5, vmin=0),
        extent=(0.5, size + 0.5, size + 0.5, 0.5),
    )
    label = "weight, mean of the heads" if head is None else f"weight in head {head}"
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    ax.locator_params(integer=True)
    ax.set(xlabel="earlier event", ylabel="attending event")
    return ax


def intensity_curve(
    fit: Posterior,
    events: Events | None = None,
    *,
    sequence: str | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    truth: Callable[[Floats], Floats] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot any model's total rate given the earlier events, before any level factor.

    A posterior is drawn as its mean and a 90% interval.

    Parameters
    ----------
    fit
        A fitted model.
    events
        By default the training events.
    sequence
        The name of one sequence; by default the first.
    start, end
        The span; by default that of the window's first 100 events.
    truth
        A function from times, as numbers, to a known rate.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.intensity_curve(fit, start="2021-03-08", end="2021-03-10")
    """
    program, data = one_sequence(fit, events, sequence)
    low, high, seen = _span(data, start, end)
    # The rate jumps at events, so both sides of each are drawn.
    times = np.linspace(low, high, _POINTS, endpoint=False)
    times = np.union1d(times, np.append(seen.time, np.nextafter(seen.time, np.inf)))
    rates = _by_draw(fit, program.intensity.total_rate(data.table, Table.of(times)), 50)
    ax, clock = style.axes_or_new(ax), data.domain.clock
    along = netcdf_times(clock, times)
    if truth is not None:
        ax.plot(along, truth(times), color=style.GREY, linewidth=2.5, label="truth")
    if len(rates) > 1:
        shade: dict[str, Any] = {
            "color": style.BLUE,
            "alpha": 0.2,
            "linewidth": 0,
            "label": "90% interval",
        }
        ax.fill_between(along, *np.quantile(rates, [0.05, 0.95], axis=0), **shade)
    ax.plot(along, rates.mean(axis=0), color=style.BLUE, linewidth=1.2, label="fitted")
    rug: dict[str, Any] = {"color": style.INK, "clip_on": False, "label": "events"}
    ax.plot(netcdf_times(clock, seen.time), np.zeros(len(seen)), "|", **rug)
    style.time_axis(ax, clock)
    ax.set_ylabel(f"events per {clock.unit}")
    ax.set_ylim(bottom=0)
    style.legend_above(ax)
    return ax


def sensor_heat_map(
    fit: Posterior,
    events: Events | None = None,
    *,
    sequence: str | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    sites: Iterable[object] | int = 30,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rate at each site over time, with the events and any incidents.

    Parameters
    ----------
    fit
        A fit to events at sites.
    events, sequence, start, end
        As for :func:`intensity_curve`.
    sites
        The names of the rows; or how many of the busiest to show, in the traffic's direction.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> jams = stpp.read_events("jams.csv", site="site", network="roads.csv")
    >>> ax = stpp.plots.sensor_heat_map(stpp.fit("traffic-attention", jams))
    """
    program, data = one_sequence(fit, events, sequence)
    names, clock = data.domain.marks, data.domain.clock
    if not names or data.domain.region is not None:
        raise InputError("A heat map needs events at sites. Name their column with --site.")
    (low, high, seen), rows = _span(data, start, end), _rows(program, data, sites)
    edges = np.linspace(low, high, _COLUMNS + 1)
    queries = Table.of(
        ((edges[1:] + edges[:-1]) / 2).repeat(len(rows)), mark=np.tile(rows, _COLUMNS)
    )
    rates = np.exp(_by_draw(fit, program.intensity.log_rate(data.table, queries), 10)).mean(axis=0)
    ax = style.axes_or_new(ax, 9, 1.8 + 0.18 * len(rows))
    mesh = ax.pcolormesh(
        netcdf_times(clock, edges),
        np.arange(len(rows) + 1) - 0.5,
        rates.reshape(_COLUMNS, -1).T,
        cmap=style.SEQUENTIAL,
        norm=PowerNorm(0.5, vmin=0),
    )
    ax.figure.colorbar(mesh, ax=ax, label=f"events per {clock.unit}", shrink=0.8)
    row_of = np.full(len(names), -1)
    row_of[rows] = np.arange(len(rows))
    seen = seen[row_of[seen.mark] >= 0]
    dots: dict[str, Any] = {
        "color": style.INK,
        "markeredgecolor": "white",
        "markersize": 4.5,
        "label": "event",
    }
    ax.plot(netcdf_times(clock, seen.time), row_of[seen.mark], "o", **dots)
    if "incidents" in program.design:
        first, last, site = known_incidents(program.design, program.domain).T
        row = row_of[site.astype(int)]
        if (shown := (row >= 0) & (first < high) & (last > low)).any():
            left, right = (
                netcdf_times(clock, np.clip(at[shown], low, high)) for at in (first, last)
            )
            ax.hlines(
                row[shown] - 0.35, left, right, color=style.ORANGE, linewidth=3, label="incident"
            )
    style.time_axis(ax, clock)
    ax.set_yticks(range(len(rows)), [style.literal(names[row]) for row in rows], fontsize=8)
    ax.set(ylabel="site", ylim=(len(rows) - 0.5, -0.5))
    style.legend_above(ax)
    return fonts.add_fallbacks(ax)


def _rows(program: Program, data: Observation, sites: Iterable[object] | int) -> np.ndarray:
    names = data.domain.marks
    if not isinstance(sites, int):
        wanted = [str(site) for site in sites]
        if wrong := [site for site in wanted if site not in names]:
            raise unknown("site", wrong[0], names)
        rows = np.array([names.index(site) for site in wanted], dtype=int)
    else:
        counts = np.bincount(data.table.mark, minlength=len(names))
        rows = np.sort(np.argsort(-counts, kind="stable")[: max(sites, 0)])
        if isinstance(network := program.domain.context.get("network"), RoadNetwork):
            upstream = np.isfinite(network.road_distances).sum(axis=0)
            rows = rows[np.lexsort((upstream[rows], network.parts[rows]))]
    if not len(rows):
        raise InputError("A heat map needs at least one site.")
    return rows


def _span(
    data: Observation, start: TimeLike | None, end: TimeLike | None
) -> tuple[float, float, Table]:
    clock, time = data.domain.clock, data.table.time
    low = float(data.window.start[0]) if start is None else clock.time(start)
    high = float(np.append(time[time > low][_EVENTS:], data.window.end[0])[0])
    high = high if end is None else clock.time(end)
    if not low < high:
        raise InputError(f"There is no time from {clock.label(low)} to {clock.label(high)}.")
    return low, high, data.table[(time >= low) & (time < high)]


def _by_draw(fit: Posterior, term: Term, most: int) -> Floats:
    draws = spread_out(fit.draws, most)
    with torch.no_grad():
        return np.array([term(params_at(draws, i)).numpy() for i in range(count_draws(draws))])
