"""What all figures share: colours, axes and saving."""

from pathlib import Path

import numpy as np
import shapely
from matplotlib import dates, patches, path
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bayes_stpp.data.clock import Clock
from bayes_stpp.data.projection import is_angular
from bayes_stpp.data.region import Region
from bayes_stpp.errors import InputError
from bayes_stpp.io.output import PathLike, atomic
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.plots.fonts import drawable

#: From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, INK, GREY = "#0072B2", "#D55E00", "#009E73", "#222222", "#888888"
#: For several curves in one panel.
SERIES = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", INK)
#: A scale that is ordered by lightness, and one that diverges from zero.
SEQUENTIAL, DIVERGING = "YlGnBu", "PuOr_r"


def new_axes(width: float = 8, height: float = 4) -> Axes:
    """Make axes on a figure that pyplot does not know, for saving without a display."""
    return Figure(figsize=(width, height), layout="constrained").add_subplot()


def axes_or_new(ax: Axes | None, width: float = 8, height: float = 4) -> Axes:
    """Return the user's axes, or new ones that a notebook or ``pyplot.show`` will display."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def divided(ax: Axes, count: int, columns: int) -> list[Axes]:
    """Replace axes by a grid of so many panels, unless one is wanted."""
    if count == 1:
        return [ax]
    figure, place = ax.figure, ax.get_subplotspec()
    if place is None:
        raise InputError("These axes cannot be divided. Give a subplot, or a component's name.")
    grid = place.subgridspec(-(-count // columns), columns)
    ax.remove()
    return [axes_or_new(figure.add_subplot(grid[index])) for index in range(count)]


def literal(text: object) -> str:
    """Keep a user's text from being typeset as mathematics, or drawn as empty boxes."""
    return drawable(str(text)).replace("$", r"\$")


def time_axis(ax: Axes, clock: Clock) -> None:
    """Label the horizontal axis with dates, or as plain time."""
    if clock.dated:
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")


def patch(shape: shapely.Geometry, **style: object) -> patches.PathPatch:
    """Turn polygons, holes and all, into one patch."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    paths = [path.Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
    return patches.PathPatch(path.Path.make_compound_path(*paths), **style)


def map_axes(ax: Axes, region: Region) -> patches.PathPatch:
    """Draw the region's outline true to shape, and return it for clipping."""
    outline = patch(region.outline, fill=False, edgecolor=INK, linewidth=0.8, zorder=3)
    ax.add_patch(outline)
    west, south, east, north = region.outline.bounds
    margin = 0.02 * max(east - west, north - south)
    ax.set(xlim=(west - margin, east + margin), ylim=(south - margin, north + margin))
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=4)
    if is_angular(region.crs):
        ax.set(xlabel="longitude", ylabel="latitude")
        ax.set_aspect(1 / np.cos(np.radians((south + north) / 2)))
    else:
        ax.set(xlabel=f"x ({region.crs})", ylabel=f"y ({region.crs})", aspect=1)
    return outline


def shade(
    ax: Axes,
    region: Region,
    shapes: list[shapely.Geometry],
    values: Floats,
    label: str,
    scale: str,
    norm: Normalize,
) -> Axes:
    """Colour shapes by their values within the region, with a labelled colour bar."""
    drawn = [index for index, shape in enumerate(shapes) if not shape.is_empty]
    cells = PatchCollection(
        [patch(shapes[index]) for index in drawn],
        cmap=scale,
        norm=norm,
        edgecolor="white",
        linewidth=0.3 if len(drawn) < 2000 else 0,
    )
    cells.set_array(values[drawn])
    ax.add_collection(cells)
    cells.set_clip_path(map_axes(ax, region))
    ax.figure.colorbar(cells, ax=ax, label=label, shrink=0.8)
    return ax


def legend_above(ax: Axes) -> None:
    """Put the legend in one row above the axes, where it hides nothing."""
    ax.legend(
        frameon=False,
        ncols=4,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0,
        columnspacing=1.2,
    )


def log_axis(ax: Axes) -> None:
    """Make the horizontal axis logarithmic, labelled with plain numbers."""
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")

    def minor_label(x: float, _: float) -> str:
        """Label the 2s and 5s too on an axis that may hold only one power of ten."""
        low, high = ax.get_xlim()
        return f"{x:g}" if high < 100 * low and f"{x:e}"[0] in "25" else ""

    ax.xaxis.set_minor_formatter(minor_label)


def root_figure(ax: Axes) -> Figure:
    """Return the whole figure, also of axes in a subfigure."""
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure


def save(ax: Axes, target: PathLike) -> None:
    """Write the axes' figure atomically, in the format that the file's ending names."""
    with atomic(target) as file:
        root_figure(ax).savefig(file, format=Path(target).suffix[1:] or "png", dpi=130)
