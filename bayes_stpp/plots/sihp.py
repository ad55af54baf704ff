"""Trips between nodes: a fit's influence matrices, and a map of flows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import FancyArrowPatch

from bayes_stpp.data.pairs import pair_domain
from bayes_stpp.data.projection import is_angular
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.infer.fit import Fit
from bayes_stpp.plots import fonts, style
from bayes_stpp.predict.result import Forecast

#: With more nodes than this, their names would overlap.
_MAX_NAMES = 40


def influence_matrix(fit: Fit, name: str = "influence", *, ax: Axes | None = None) -> Axes:
    """Plot a quantity by origin and destination. Pairs that the fit does not hold are grey.

    Parameters
    ----------
    fit
        A fit of :class:`~bayes_stpp.SIHP`.
    name
        Any parameter with a value for each pair, shown as its mean over draws and over the period,
        such as ``"influence"`` (α₁) or ``"emission"`` (θ₁); or ``"structure"`` (B).
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> trips = stpp.read_events("trips-1.csv.gz", bin="6h")
    >>> ax = stpp.plots.influence_matrix(stpp.fit("sihp", trips))
    """
    program, domain = fit.program, pair_domain(fit.program.domain)
    known = [own for own, parameter in program.parameters.items() if "pair" in parameter.dims]
    if name in known:
        draws, meaning = fit.draws[name], program.parameters[name].meaning
        values = draws.reshape(len(draws), len(domain.marks), -1).mean(axis=(0, 2))
    elif name == "structure" and name in program.design:
        values, meaning = program.design[name], "how closely each pair is linked (B)"
    else:
        raise unknown("matrix", name, known + ["structure"] * ("structure" in program.design))
    nodes, ax = domain.trips.nodes, style.axes_or_new(ax, 6.5, 5.5)
    matrix = np.full((len(nodes), len(nodes)), np.nan)
    matrix[tuple(domain.ends.T)] = values
    ax.set_facecolor("#DDDDDD")
    image = ax.imshow(matrix, cmap=style.SEQUENTIAL, interpolation="nearest")
    ticks = range(0, len(nodes), -(-len(nodes) // _MAX_NAMES))
    names = [style.literal(nodes[tick]) for tick in ticks]
    ax.set_xticks(ticks, names, rotation=90, fontsize=7)
    ax.set_yticks(ticks, names, fontsize=7)
    ax.set(xlabel="destination", ylabel="origin", title=name)
    ax.figure.colorbar(image, ax=ax, label=meaning, shrink=0.8)
    return fonts.add_fallbacks(ax)


def flow_map(source: Forecast | Fit, *, most: int = 60, ax: Axes | None = None) -> Axes:
    """Map the ``most`` largest flows as arrows, and each node by the trips that leave it.

    Arrows bend to their right, so that the two directions lie apart.

    Parameters
    ----------
    source
        A forecast by pair, for the trips expected over its horizon; or a fit, for its training
        trips.
    most
        How many flows to show.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> trips = stpp.read_events("trips-1.csv.gz", bin="6h")
    >>> ax = stpp.plots.flow_map(stpp.fit("sihp", trips), most=10)
    """
    if isinstance(source, Forecast):
        domain, label = pair_domain(source.domain), "expected trips"
        if source.cells.labels != domain.marks:
            raise InputError("A flow map needs a forecast by pair. Give by='pair'.")
        flows = source.counts.sum(axis=1).mean(axis=0)
        title = " to ".join(source.clock.label(time) for time in source.edges[[0, -1]])
    else:
        domain, label = pair_domain(source.program.domain), "observed trips"
        table, title = source.program.data.scored, source.program.events.span
        flows = table.tally(table.mark, len(domain.marks))
    place, crs, (origin, destination) = domain.trips.place, domain.trips.crs, domain.ends.T
    if domain.xy is None:
        raise InputError("A flow map needs the nodes' coordinates. Fit with --nodes.")
    if most < 1:
        raise InputError(f"A flow map needs at least one flow, not {most}.")
    ax, moving = style.axes_or_new(ax, 6.5, 6), np.flatnonzero(origin != destination)
    shown = moving[np.argsort(flows[moving], kind="stable")[-most:]]
    norm = Normalize(0, flows[shown].max(initial=0) or 1)
    colours = ScalarMappable(
        norm, LinearSegmentedColormap.from_list("", ["#D6E8F3", style.BLUE, style.INK])
    )
    for pair in shown:
        arrow = FancyArrowPatch(
            tuple(place[origin[pair]]),
            tuple(place[destination[pair]]),
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.15",
            mutation_scale=9,
            linewidth=0.3 + 2.5 * float(norm(flows[pair])),
            color=tuple(colours.to_rgba(np.asarray(flows[pair]))),
            shrinkA=3,
            shrinkB=5,
        )
        ax.add_patch(arrow)
    leaving = np.bincount(origin, flows, len(place))
    sizes = 6 + 70 * leaving / (leaving.max() or 1)
    ax.scatter(
        place[:, 0],
        place[:, 1],
        sizes,
        color=style.ORANGE,
        edgecolor="white",
        linewidth=0.5,
        zorder=3,
    )
    for name, xy in zip(domain.trips.nodes, place, strict=True) if len(place) <= _MAX_NAMES else ():
        ax.annotate(style.literal(name), xy, (5, 5), textcoords="offset points", fontsize=7)
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=4)
    if is_angular(crs):
        ax.set(xlabel="longitude", ylabel="latitude")
        ax.set_aspect(1 / np.cos(np.radians(place[:, 1].mean())), adjustable="datalim")
    else:
        ax.set(xlabel=f"x ({crs})", ylabel=f"y ({crs})")
        ax.set_aspect(1, adjustable="datalim")
    ax.set_title(title)
    ax.figure.colorbar(colours, ax=ax, label=f"{label}, {len(shown)} largest flows", shrink=0.8)
    return fonts.add_fallbacks(ax)
