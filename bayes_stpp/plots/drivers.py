"""The components of the rate, each with its band."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.plots import fonts, style
from bayes_stpp.predict.components import components as components_of
from bayes_stpp.predict.posterior import Posterior

TITLES = {
    "level": "Level, against its mean here",
    "daily": "Time of day",
    "weekly": "Day of the week",
    "yearly": "Time of year",
    "holidays": "Holidays",
    "covariates": "Covariates",
    "zone_covariates": "Covariates by zone, for one sd more",
    "excitation": "Share triggered by earlier events",
}
#: Of named effects, only so many of the strongest are drawn; and names are cut at this length.
_MAX_NAMES, _MAX_LETTERS = 14, 28


def components(
    source: Posterior | xr.Dataset,
    events: Events | None = None,
    *,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each component's median and 90% band, from a fit or :func:`bayes_stpp.components`.

    The band is the uncertainty of the parameters, so a point estimate has none.

    Parameters
    ----------
    source
        A fit, or its components.
    events
        With a fit, newer events to follow the level through.
    name
        One component to draw, such as ``"weekly"``; by default all.
    ax
        The axes to draw on, which are divided into a panel for each component.

    Returns
    -------
    matplotlib.axes.Axes
        The first panel. Its ``figure`` holds them all.

    Examples
    --------
    >>> ax = stpp.plots.components(fit, name="daily")
    """
    parts = source if isinstance(source, xr.Dataset) else components_of(source, events)
    if name is not None and name not in parts.data_vars:
        raise unknown("component", name, parts.data_vars)
    names = [name] if name else [str(own) for own in parts.data_vars]
    if not names:
        raise InputError("This fit has no level, cycles, holidays, covariates or excitation.")
    columns = min(len(names), 2)
    rows = -(-len(names) // columns)
    panels = style.divided(style.axes_or_new(ax, 5.5 * columns, 3 * rows), len(names), columns)
    for own, panel in zip(names, panels, strict=True):
        _panel(own, parts[own], panel)
    return panels[0]


def _panel(name: str, part: xr.DataArray, ax: Axes) -> None:
    ax.set_title(TITLES[name], loc="left")
    change = ticker.FuncFormatter(
        lambda v, _: f"{100 * (v - 1):+.3g}%" if abs(v - 1) > 1e-9 else "0"
    )
    line: Callable[..., Any] = ax.axhline
    if name == "level":  # Its scale trades off against the rate's, which would only widen the band.
        part = part / part.mean("time")
    if name in ("holidays", "zone_covariates"):
        _named_effects(part, ax)
        ax.xaxis.set_major_formatter(change)
        ax.locator_params(axis="x", nbins=4)
        line = ax.axvline
    else:
        _curves(part, ax)
        ax.yaxis.set_major_formatter(change)
    if name == "excitation":
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:.3g}%"))
        ax.set_ylim(bottom=0)
    else:
        line(1, color=style.GREY, linewidth=0.8, zorder=0)
    fonts.add_fallbacks(ax)


def _band(draws: np.ndarray) -> np.ndarray:
    return np.quantile(draws, [0.05, 0.5, 0.95], axis=0)


def _short(name: object) -> str:
    text = str(name)
    return style.literal(text if len(text) <= _MAX_LETTERS else f"{text[: _MAX_LETTERS - 1]}…")


def _curves(part: xr.DataArray, ax: Axes) -> None:
    along = str(part.dims[-1])
    x = part[along].to_numpy()
    curves = part.to_numpy().reshape(len(part), -1, len(x))
    lines = []
    for index in range(curves.shape[1]):
        (low, middle, high), colour = (
            _band(curves[:, index]),
            style.SERIES[index % len(style.SERIES)],
        )
        ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
        lines += ax.plot(x, middle, "o-" if len(x) < 10 else "-", color=colour, linewidth=1.3)
    if part.ndim == 3 and (len(lines) > 1 or along == "time"):
        ax.legend(lines, map(_short, part[part.dims[1]].values), frameon=False, fontsize="small")
    if x.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif along == "hour":
        ax.set_xticks(x[::4], [f"{hour}:00" for hour in x[::4]])
    elif along == "day_of_year":
        ax.set_xticks([1, 91, 182, 274], ["Jan", "Apr", "Jul", "Oct"])
    elif along == "time":
        ax.set_xlabel("time")


def _named_effects(part: xr.DataArray, ax: Axes) -> None:
    low, middle, high = _band(part.to_numpy())
    shown = np.argsort(-np.abs(np.log(middle)))[:_MAX_NAMES]
    shown = shown[np.argsort(middle[shown])]
    rows = np.arange(len(shown))
    ax.hlines(rows, low[shown], high[shown], color=style.BLUE, alpha=0.35, linewidth=5)
    ax.plot(middle[shown], rows, "o", color=style.BLUE, markersize=4)
    ax.set_yticks(rows, map(_short, part[part.dims[1]].values[shown]), fontsize="small")
    if len(shown) < len(middle):
        ax.set_xlabel(f"the {len(shown)} strongest of {len(middle)}")
