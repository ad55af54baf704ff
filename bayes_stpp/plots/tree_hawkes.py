"""A fitted Tree-Hawkes: its partition over the map, and its interaction matrix."""

from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LinearSegmentedColormap, PowerNorm, to_rgba

from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError
from bayes_stpp.infer.fit import Fit
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.models.tree_hawkes.model import TreeHawkes
from bayes_stpp.models.tree_hawkes.partition import DrawnPartitions
from bayes_stpp.ops.arrays import Floats, Ints
from bayes_stpp.plots import style
from bayes_stpp.predict.posterior import spread_out

_PIXELS, _DRAWS = 300, 100
#: Cells of a matrix up to this size carry their numbers.
_LABELLED = 8


def _tree(fit: Fit) -> tuple[TreeHawkes, Draws]:
    """Return the model and its first chain, since chains may number the leaves differently."""
    if not isinstance(fit.model, TreeHawkes):
        raise InputError(f"This figure needs a fit of tree-hawkes, not of {fit.model.name}.")
    return fit.model, {name: values[: fit.shape[1]] for name, values in fit.draws.items()}


def _part(model: TreeHawkes) -> str:
    return "leaf" if model.is_soft else "district"


def _soft_leaves(fit: Fit, xy: Floats) -> tuple[Ints, Floats | None]:
    """Return each place's likeliest leaf, and the share of draws that put it in another."""
    model, draws = _tree(fit)
    partition = model.partition(fit.program.domain)
    trees = DrawnPartitions(partition, spread_out(draws, _DRAWS))
    membership = partition.membership(xy)
    votes = np.zeros((len(xy), partition.leaves), dtype=np.int16)
    for planes in trees.planes:
        votes[np.arange(len(xy)), membership(planes).numpy().argmax(axis=1)] += 1
    doubt = 1 - votes.max(axis=1) / len(trees.planes)
    return votes.argmax(axis=1), None if fit.is_point else doubt


def _districts(fit: Fit, xy: Floats) -> tuple[Ints, Floats | None]:
    """Return each place's district, and the search's doubt about it if there is any."""
    districts = fit.program.design["districts"]
    doubt = districts.doubt[districts.tiling.locate(xy)]
    return districts.locate(xy), doubt if doubt.any() else None


def partition_map(fit: Fit, events: Events | None = None, *, ax: Axes | None = None) -> Axes:
    """Map each place's likeliest leaf, shaded by the chance that it lies in another.

    Leaves are numbered as in :func:`interaction_matrix`.

    Parameters
    ----------
    fit
        A fit of :class:`~bayes_stpp.TreeHawkes`.
    events
        Events to draw as dots.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.partition_map(stpp.fit(stpp.TreeHawkes(depth=1), train), train)
    """
    model, domain = _tree(fit)[0], fit.program.domain
    region, ax = domain.region, style.axes_or_new(ax, 6.5, 6)
    assert region is not None
    west, south, east, north = region.outline.bounds
    steps = (np.arange(_PIXELS) + 0.5) / _PIXELS
    x, y = np.meshgrid(west + steps * (east - west), south + steps * (north - south))
    pixels = np.column_stack([x.ravel(), y.ravel()])
    leaf, doubt = (_soft_leaves if model.is_soft else _districts)(
        fit, region.projection.to_km(pixels)
    )
    outline, inside = style.map_axes(ax, region), region.covers(pixels)
    image: dict[str, Any] = {"extent": (west, east, south, north), "origin": "lower"}
    image |= {"aspect": ax.get_aspect(), "interpolation": "nearest"}
    ax.imshow(colormaps["Set3"](leaf.reshape(x.shape) % 12), **image).set_clip_path(outline)
    if doubt is not None:
        shades = LinearSegmentedColormap.from_list("", [to_rgba(style.INK, a) for a in (0, 0.85)])
        shading = ax.imshow(doubt.reshape(x.shape), cmap=shades, vmin=0, vmax=0.5, **image)
        shading.set_clip_path(outline)
        label = f"chance of another {_part(model)}"
        ax.figure.colorbar(shading, ax=ax, label=label, shrink=0.8, extend="max")
    halo = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    for number in np.unique(leaf[inside]):
        own = pixels[inside & (leaf == number)]
        if (leaf != number).any():
            border = ax.contour(x, y, leaf.reshape(x.shape) == number, [0.5], colors=style.INK)
            border.set(linewidth=0.5, clip_path=outline)
        middle = own[((own - own.mean(axis=0)) ** 2).sum(axis=1).argmin()]
        ax.annotate(str(number), middle, ha="center", va="center", path_effects=halo, zorder=4)
    if events is not None:
        xy = domain.encode(events).scored.xy
        east_of, north_of = region.projection.align(region.projection.from_km(xy)).T
        opacity = min(0.6, 15 / np.sqrt(len(xy) + 1))
        ax.scatter(
            east_of, north_of, s=2, color=style.BLUE, alpha=opacity, linewidths=0, rasterized=True
        )
    parts = "Leaves" if model.is_soft else "Districts"
    ax.set_title(parts if doubt is None else f"{parts}, and doubt at borders")
    return ax


def interaction_matrix(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the posterior mean effect of an event in each leaf on each leaf.

    Up to eight leaves, each cell shows its mean ± its standard deviation.

    Parameters
    ----------
    fit
        A fit of :class:`~bayes_stpp.TreeHawkes` whose leaves excite each other.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.interaction_matrix(stpp.fit(stpp.TreeHawkes(depth=1), train))
    """
    model, draws = _tree(fit)
    matrices, ax = model.interaction(draws), style.axes_or_new(ax, 6.5, 5.5)
    mean, spread = matrices.mean(axis=0), matrices.std(axis=0)
    if model.link == "softplus":
        image, label = (
            ax.imshow(mean, style.DIVERGING, CenteredNorm()),
            "offspring gained or lost",
        )
    else:
        image, label = ax.imshow(mean, style.SEQUENTIAL, PowerNorm(0.5, 0)), "expected offspring"
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    ticks = range(0, len(mean), max(len(mean) // 16, 1))
    part = _part(model)
    ax.set(xlabel=f"target {part}", ylabel=f"source {part}", xticks=ticks, yticks=ticks)
    if len(mean) <= _LABELLED:
        dark = image.to_rgba(mean)[..., :3] @ [0.3, 0.6, 0.1] < 0.5
        for cell, value in np.ndenumerate(mean):
            text = f"{value:.2f}" + ("" if fit.is_point else f"\n±{spread[cell]:.2f}")
            colour = "white" if dark[cell] else style.INK
            ax.text(cell[1], cell[0], text, ha="center", va="center", color=colour, fontsize=9)
    return ax
