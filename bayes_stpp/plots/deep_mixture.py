"""A deep mixture's attention over its map, and over the words of its notices."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba
from scipy.spatial import KDTree

from bayes_stpp.errors import InputError
from bayes_stpp.models.deep_mixture.attention import map_attention, word_attention
from bayes_stpp.plots import fonts, style
from bayes_stpp.plots.surfaces import raster
from bayes_stpp.predict.posterior import Posterior

_PIXELS = 600
_GLOW = LinearSegmentedColormap.from_list("", [to_rgba(style.ORANGE, 0), to_rgba(style.ORANGE, 1)])


def attention_map(fit: Posterior, *, ax: Axes | None = None) -> Axes:
    """Draw the map in grey, coloured where the image network looks more than evenly.

    Parameters
    ----------
    fit
        A fit of :class:`~bayes_stpp.DeepMixture` to events that were read with a ``map``.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> pickups = stpp.read_events("pickups.csv", map="map.png", notices="notices.csv")
    >>> ax = stpp.plots.attention_map(stpp.fit("deep-mixture", pickups))
    """
    found, domain = map_attention(fit), fit.program.domain
    region, pixel = domain.region, found.side / found.weights.shape[1]
    assert region is not None
    places, extent = raster(region, _PIXELS)
    colours, covered = domain.context["map"].colours(places, region.crs)
    grey = np.where(covered, colours.mean(axis=1), np.nan)
    # Patches may overlap or leave gaps: average the pixels that cover each place.
    tree, km = KDTree(found.places.reshape(-1, 2)), region.projection.to_km(places)
    distance, nearest = tree.query(km, k=9, p=np.inf, distance_upper_bound=0.501 * pixel)
    total = np.append(found.weights.ravel(), 0)[nearest].sum(axis=1)
    weights = total / np.maximum(np.isfinite(distance).sum(axis=1), 1)
    ax, norm = style.axes_or_new(ax, 6.5, 6), Normalize(1, max(np.quantile(weights, 0.998), 1.1))
    layers = [
        ax.imshow(values.reshape(_PIXELS, -1), scale, own, origin="lower", extent=extent)
        for values, scale, own in ((grey, "gray", Normalize(-150, 255)), (weights, _GLOW, norm))
    ]
    outline = style.map_axes(ax, region)
    for layer in layers:
        layer.set_clip_path(outline)
    label = "attention, as a multiple of even attention"
    ax.figure.colorbar(ScalarMappable(norm, _GLOW), ax=ax, label=label, shrink=0.8)
    return ax


def attention_words(fit: Posterior, *, most: int = 15, ax: Axes | None = None) -> Axes:
    """Plot the ``most`` words with the highest attention, and their 90% intervals.

    Parameters
    ----------
    fit
        A fit of :class:`~bayes_stpp.DeepMixture` to events that were read with ``notices``.
    most
        How many words to show.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> pickups = stpp.read_events("pickups.csv", map="map.png", notices="notices.csv")
    >>> ax = stpp.plots.attention_words(stpp.fit("deep-mixture", pickups), most=10)
    """
    if most < 1:
        raise InputError(f"The number of words must be at least 1, not {most}.")
    words = word_attention(fit).head(most)[::-1]
    if words.empty:
        raise InputError("No word occurs in two training notices, so there is none to rank.")
    ax, rows = style.axes_or_new(ax, 6, 1.2 + 0.25 * len(words)), np.arange(len(words))
    ax.axvline(1, color=style.GREY, linewidth=0.8)
    ax.hlines(rows, words["lower"], words["upper"], color=style.BLUE, alpha=0.4, linewidth=3)
    ax.plot(words["attention"], rows, "o", color=style.BLUE)
    labels = [f"{style.literal(word)} ({count:,})" for word, count in words["notices"].items()]
    ax.set_yticks(rows, labels)
    ax.set(xlabel="attention, as a multiple of an even share", ylabel="word (times used)")
    ax.set_xlim(left=0)
    return fonts.add_fallbacks(ax)
