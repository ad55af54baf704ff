"""The fitted kernel of a Hawkes process or of ETAS, in time and in space."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from bayes_stpp.errors import InputError, unknown
from bayes_stpp.infer.fit import Fit
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.kernels import Kernel
from bayes_stpp.intensities.kernels.scaled import Scaled
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.models.etas import intensity as etas
from bayes_stpp.models.etas.model import ETAS
from bayes_stpp.models.hawkes.model import Hawkes
from bayes_stpp.ops.arrays import Floats, tensor
from bayes_stpp.plots import style
from bayes_stpp.predict.posterior import spread_out

TITLES = {"time": "Delay of an offspring", "space": "Distance of an offspring"}
_DRAWS, _POINTS = 200, 150
#: Curves leave out this share of offspring at either end. Their ends are sought on this grid.
_OMITTED, _SEARCH = 0.005, np.geomspace(1e-12, 1e12, 1000)
#: ETAS is drawn for parents this far above the least magnitude.
_EXCESSES = (0.0, 2.0)

#: A kernel's density at delays or distances, for one value of the parameters.
_Density = Callable[[Tensor, Params], Tensor]


def kernel(fit: Fit, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot the density of an offspring's delay and of its distance, with 90% bands.

    Both axes are logarithmic, so a power law is a straight line. There is a curve for each mark
    with scales of its own, and for ETAS for two magnitudes.

    Parameters
    ----------
    fit
        A fit of :class:`~bayes_stpp.Hawkes`, :class:`~bayes_stpp.CoxHawkes` or
        :class:`~bayes_stpp.ETAS`.
    name
        ``"time"`` or ``"space"``; by default both.
    ax
        The axes to draw on, which are divided if there are two kernels.

    Returns
    -------
    matplotlib.axes.Axes
        The first panel. Its ``figure`` holds both.

    Examples
    --------
    >>> ax = stpp.plots.kernel(fit)
    """
    curves = densities(fit)
    if not curves:
        raise InputError(f"This figure needs a fit of hawkes or etas, not of {fit.model.name}.")
    if name is not None and name not in curves:
        raise unknown("kernel of this fit:", name, curves)
    names = [name] if name else list(curves)
    panels = style.divided(style.axes_or_new(ax, 5 * len(names), 3.6), len(names), len(names))
    for axis, panel in zip(names, panels, strict=True):
        _panel(fit, axis, curves[axis], panel)
    return panels[0]


def densities(fit: Fit) -> dict[str, dict[str, _Density]]:
    """Return the fit's kernels by axis and by label; none, if its model has none."""
    model, design, domain = fit.model, fit.program.design, fit.program.domain
    curves: dict[str, dict[str, _Density]] = {}
    if isinstance(model, Hawkes):
        for law in filter(None, model.kernels(design, domain)):
            labels = domain.marks if law.by_mark else [""]
            by_mark = {str(label): partial(_density, law, i) for i, label in enumerate(labels)}
            curves[law.kernel.axis] = dict(by_mark)
    if isinstance(model, ETAS):
        laws = {"time": etas.delay_density, "space": etas.offset_density}
        for axis in ["time"] if domain.region is None else laws:
            curves[axis] = {
                f"magnitude {design['magnitudes'].least + x:.3g}": partial(laws[axis], excess=x)
                for x in _EXCESSES
            }
    return curves


def _density(law: Scaled[Kernel], mark: int, x: Tensor, params: Params) -> Tensor:
    return law.kernel.density(x, law.at(params, mark))


@torch.no_grad()
def _panel(fit: Fit, axis: str, curves: dict[str, _Density], ax: Axes) -> None:
    draws = spread_out(fit.draws, _DRAWS)
    each = [params_at(draws, index) for index in range(count_draws(draws))]
    centre = {name: tensor(np.median(values, axis=0)) for name, values in draws.items()}
    lowest = np.inf
    for index, (label, density) in enumerate(curves.items()):
        first, last = _extent(density(tensor(_SEARCH), centre).numpy(), axis)
        x = np.geomspace(first, last, _POINTS)
        values = np.array([density(tensor(x), params).numpy() for params in each])
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
        colour, lowest = style.SERIES[index % len(style.SERIES)], min(lowest, middle.min())
        ax.plot(x, middle, color=colour, label=style.literal(label))
        if not fit.is_point:
            ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
    unit = fit.program.domain.clock.unit
    labels = (f"delay ({unit}s)", f"per {unit}") if axis == "time" else ("distance (km)", "per km²")
    ax.set(xlabel=labels[0], ylabel=f"density {labels[1]}", yscale="log")
    ax.set_ylim(bottom=max(lowest / 3, ax.get_ylim()[0]))
    ax.set_title(TITLES[axis], loc="left")
    style.log_axis(ax)
    if len(curves) > 1:
        ax.legend(frameon=False, loc="lower left", title="parent", alignment="left")


def _extent(density: Floats, axis: str) -> Floats:
    """Find the stretch that holds nearly all offspring, from the density on the search grid."""
    mass = np.cumsum(np.nan_to_num(density, posinf=0) * _SEARCH ** (1 if axis == "time" else 2))
    return _SEARCH[np.searchsorted(mass / mass[-1], [_OMITTED, 1 - _OMITTED])]
