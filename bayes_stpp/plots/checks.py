"""The figures of diagnostics, and priors against posteriors."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from bayes_stpp.errors import InputError, unknown
from bayes_stpp.evaluate.check import Check
from bayes_stpp.infer.fit import Fit
from bayes_stpp.plots import fonts, style

_STATISTICS = {
    "count": "events",
    "spread": "spread of counts",
    "clustering": "share with a neighbour",
}


def qq_plot(check: Check, *, ax: Axes | None = None) -> Axes:
    """Plot the ``time rescaling`` check: under the true model the curve stays in the band.

    Parameters
    ----------
    check
        That entry of the result of :func:`~bayes_stpp.diagnose`.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.qq_plot(stpp.diagnose(fit)["time rescaling"])
    """
    ax, uniforms = style.axes_or_new(ax, 4.5, 4), check.data["uniforms"]
    step = max(len(uniforms) // 500, 1)
    expected, band = (
        (np.arange(len(uniforms))[::step] + 0.5) / len(uniforms),
        1.36 / len(uniforms) ** 0.5,
    )
    ax.fill_between(
        [0, 1],
        [-band, 1 - band],
        [band, 1 + band],
        color=style.GREY,
        alpha=0.3,
        lw=0,
        label="95% band",
    )
    ax.plot(expected, uniforms[::step], color=style.BLUE, label="rescaled waits")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="expected quantile", ylabel="observed quantile")
    ax.legend(frameon=False, loc="upper left")
    return ax


def cycle_plot(check: Check, *, ax: Axes | None = None) -> Axes:
    """Plot the ``daily cycle`` or ``weekly cycle`` check.

    Parameters
    ----------
    check
        That entry of the result of :func:`~bayes_stpp.diagnose`.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.cycle_plot(stpp.diagnose(fit)["daily cycle"])
    """
    ax, labels = style.axes_or_new(ax, 5, 3.5), check.data["labels"]
    slots, step = np.arange(len(labels)), 1 if len(labels) < 10 else 4
    ax.bar(slots, check.data["expected"], color=style.BLUE, alpha=0.35, label="expected")
    ax.plot(slots, check.data["observed"], "o", color=style.INK, markersize=4, label="observed")
    ax.set_xticks(slots[::step], labels[::step])
    ax.set_ylabel("events")
    style.legend_above(ax)
    return ax


def residual_map(check: Check, *, ax: Axes | None = None) -> Axes:
    """Plot the ``spatial residuals`` or ``mark residuals`` check, in standard deviations.

    Parameters
    ----------
    check
        That entry of the result of :func:`~bayes_stpp.diagnose`.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.residual_map(stpp.diagnose(fit)["spatial residuals"])
    """
    cells, residuals, label = (
        check.data["cells"],
        check.data["residuals"],
        "observed - expected (sd)",
    )
    if cells.shapes is not None:
        norm = CenteredNorm(0, max(4, np.nanmax(np.abs(residuals))))
        ax = style.axes_or_new(ax, 5.5, 5)
        return style.shade(
            ax, check.data["region"], cells.shapes(), residuals, label, style.DIVERGING, norm
        )
    ax = style.axes_or_new(ax, 5, 3.5)
    ax.axhspan(-2, 2, color=style.GREY, alpha=0.3, linewidth=0)
    ax.plot(residuals, "o", color=style.BLUE, markersize=4)
    if len(cells) <= 15:
        ax.set_xticks(
            range(len(cells)),
            [style.literal(name) for name in cells.labels],
            rotation=45,
            ha="right",
        )
    ax.set(xlabel="mark", ylabel=label)
    return fonts.add_fallbacks(ax)


def predictive_plot(check: Check, *, ax: Axes | None = None) -> Axes:
    """Plot a ``prior predictive`` or ``posterior predictive`` check, relative to the data.

    Parameters
    ----------
    check
        That entry of the result of :func:`~bayes_stpp.diagnose`.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.predictive_plot(stpp.diagnose(fit)["posterior predictive"])
    """
    ax, observed = style.axes_or_new(ax, 5, 3), check.data["observed"]
    for row, (name, value) in enumerate(observed.items()):
        ratios = (check.data["simulated"][name] + 1e-3) / (value + 1e-3)
        rows = row + np.linspace(-0.2, 0.2, len(ratios))
        ax.plot(ratios, rows, ".", color=style.BLUE, alpha=0.6, label=None if row else "simulated")
    ax.axvline(1, color=style.INK, label="observed")
    ax.set_yticks(range(len(observed)), [_STATISTICS[name] for name in observed])
    ax.set(xlabel="simulated ÷ observed")
    if ax.get_xlim()[1] > 4:
        style.log_axis(ax)
    style.legend_above(ax)
    return ax


def pit_plot(check: Check, *, ax: Axes | None = None) -> Axes:
    """Plot the PIT histogram of the ``interval coverage`` check. A U shape means too narrow.

    Parameters
    ----------
    check
        That entry of the result of :func:`~bayes_stpp.diagnose`, given a backtest.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> trial = stpp.backtest(fit, events, horizon="2d", every="1d", draws=100)
    >>> ax = stpp.plots.pit_plot(stpp.diagnose(fit, backtest=trial)["interval coverage"])
    """
    ax, shares = style.axes_or_new(ax, 5, 3.5), check.data["pit"]
    ax.bar(
        (np.arange(len(shares)) + 0.5) / len(shares),
        shares,
        0.95 / len(shares),
        color=style.BLUE,
        alpha=0.6,
    )
    ax.axhline(1 / len(shares), color=style.INK, linestyle="--", label="a true forecast")
    ax.set(xlabel="where the outcome fell in its forecast (PIT)", ylabel="share of outcomes")
    style.legend_above(ax)
    return ax


def coverage_plot(check: Check, *, ax: Axes | None = None) -> Axes:
    """Plot the ``interval coverage`` check by level and lead time, with each level dashed.

    Parameters
    ----------
    check
        That entry of the result of :func:`~bayes_stpp.diagnose`, given a backtest.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> trial = stpp.backtest(fit, events, horizon="2d", every="1d", draws=100)
    >>> ax = stpp.plots.coverage_plot(stpp.diagnose(fit, backtest=trial)["interval coverage"])
    """
    ax, table = style.axes_or_new(ax, 5, 3.5), check.data["coverage"]
    for level, colour, marker in zip(
        table, (style.GREY, style.GREEN, style.BLUE, style.ORANGE), "s^oD", strict=True
    ):
        ax.plot(
            table.index,
            100 * table[level],
            marker=marker,
            markersize=4,
            color=colour,
            label=f"{level}%",
        )
        ax.axhline(level, color=colour, linestyle="--", linewidth=0.8)
    ax.set(xlabel="bins ahead", ylabel="outcomes in the interval (%)", ylim=(0, 102))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    style.legend_above(ax)
    return ax


#: The figures of each check, by its name.
FIGURES: dict[str, tuple[Callable[..., Axes], ...]] = {
    "time rescaling": (qq_plot,),
    "daily cycle": (cycle_plot,),
    "weekly cycle": (cycle_plot,),
    "spatial residuals": (residual_map,),
    "mark residuals": (residual_map,),
    "prior predictive": (predictive_plot,),
    "posterior predictive": (predictive_plot,),
    "interval coverage": (pit_plot, coverage_plot),
}


def prior_posterior(fit: Fit, name: str, *, ax: Axes | None = None) -> Axes:
    """Plot a scalar parameter's prior and posterior, each scaled to its own peak.

    Parameters
    ----------
    fit
        A fit with a posterior.
    name
        The parameter.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> ax = stpp.plots.prior_posterior(fit, "branching")
    """
    scalars = [key for key, values in fit.samples.items() if values.ndim == 2]
    if name not in scalars:
        raise unknown("scalar parameter", name, scalars)
    if fit.is_point:
        raise InputError("A point estimate has no posterior. Fit by svi or nuts.")
    ax, parameter = style.axes_or_new(ax, 4, 2.5), fit.program.parameters[name]
    prior, posterior = parameter.draw(5000, seed=0).numpy(), fit.draws[name]
    low, high = np.quantile(prior, [0.02, 0.98])
    low, high = min(low, posterior.min()), max(high, posterior.max())
    logarithmic = low > 0 and high / low > 20 and high > 1
    forward, back = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    for draws, colour, label in (
        (prior, style.GREY, "prior"),
        (posterior, style.BLUE, "posterior"),
    ):
        heights, edges = np.histogram(forward(draws[(draws >= low) & (draws <= high)]), 25)
        ax.stairs(
            heights / heights.max(), back(edges), fill=True, color=colour, alpha=0.6, label=label
        )
    if logarithmic:
        style.log_axis(ax)
    ax.set(xlabel=f"{name} ({parameter.unit})" if parameter.unit else name, yticks=[])
    ax.spines["left"].set_visible(False)
    style.legend_above(ax)
    return ax
