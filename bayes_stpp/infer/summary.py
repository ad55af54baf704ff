"""A fit in a table and in words."""

import itertools
from collections.abc import Container
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_stpp.errors import for_caller, listing
from bayes_stpp.infer.nuts import convergence
from bayes_stpp.infer.options import MAX_ROWS
from bayes_stpp.io.output import aligned

if TYPE_CHECKING:
    from bayes_stpp.infer.fit import Fit

#: A scale whose posterior lies within this factor of its limit is being held there.
_PRESSED = 1.1


def shown(fit: "Fit") -> list[str]:
    """Name the quantities of the usual summary."""
    parameters = fit.program.parameters
    return [
        name
        for name, item in fit.quantities.items()
        if item.values[0].size <= MAX_ROWS and (name not in parameters or parameters[name].headline)
    ]


def table(fit: "Fit", everything: bool) -> pd.DataFrame:
    """Tabulate the posterior's mean, sd and 90% interval, or the point estimate."""
    frames = []
    for name in fit.quantities if everything else shown(fit):
        item = fit.quantities[name]
        values = item.values.reshape(len(item.values), -1)
        columns = {"estimate": values[0]}
        if not fit.is_point:
            low, high = np.quantile(values, [0.05, 0.95], axis=0)
            columns = {"mean": values.mean(0), "sd": values.std(0, ddof=1), "5%": low, "95%": high}
        if fit.stats:
            chains = values.reshape(*fit.shape, -1)
            columns["r_hat"], columns["ess"] = convergence({name: chains})[name]
        keys = itertools.product(*item.dims.values())
        index = [f"{name}[{', '.join(map(str, key))}]" if key else name for key in keys]
        frames.append(pd.DataFrame(columns | {"unit": item.unit, "meaning": item.meaning}, index))
    return pd.concat(frames) if frames else pd.DataFrame(columns=["estimate", "unit", "meaning"])


def notes(fit: "Fit") -> list[str]:
    """Say what was assumed, and which scales are held back by a limit."""
    lines = fit.program.notes + unread(fit, fit.program.domain.context)
    for name, parameter in fit.program.parameters.items():
        middle = float(np.median(fit.draws[name]))
        if not parameter.fixed and 0 < middle < _PRESSED * parameter.floor:
            lines.append(f"{name} sits at the data's resolution, so it may be smaller in truth.")
        if middle > parameter.cap / _PRESSED:
            lines.append(f"{name} sits at the top of its default prior; set a prior to go higher.")
    held = [name for name, p in fit.program.parameters.items() if p.held and not p.fixed]
    is_normal = fit.method == "svi" and "hmc_steps" not in fit.diagnostics
    if held and is_normal:  # A normal guide cannot follow their funnel with the field.
        lines.append(f"SVI's intervals for {listing(held)} may be too narrow; nuts is surer.")
    return [for_caller(line) for line in lines]


def unread(fit: "Fit", given: Container[str]) -> list[str]:
    """Name the files of context that were given, but that the model has no use for."""
    reads = {*fit.model.reads(), *["holidays"] * ("holiday_effect" in fit.program.parameters)}
    return [
        f"--{name} was not used: this {fit.model.name} model does not read it."
        for name in ("holidays", "map", "notices", "incidents")
        if name in given and name not in reads
    ]


def heading(fit: "Fit") -> str:
    """Say what was fitted to what, and how."""
    chains, draws = fit.shape
    how = f"{chains} chains of {draws:,} draws" if chains > 1 else f"{draws:,} draws"
    if fit.is_point:
        how = "a point estimate, not a posterior"
    count = int(fit.program.data.scored.weights.sum())  # A model may leave out small events.
    return (
        f"{fit.model.name} fitted by {fit.inference} ({how}) to {count:,} events "
        f"from {fit.program.events.span}"
    )


def number(value: float) -> str:
    """Write a number to three figures, without an exponent where that reads better."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"


def text(fit: "Fit", warnings: bool) -> str:
    """Describe a fit for a terminal."""
    frame = table(fit, everything=False)
    lines = [heading(fit), "", aligned(frame, number), ""]
    verdict = "Convergence checks passed." if fit.checked else "Convergence was not checked."
    checks = [f"Warning: {problem}" for problem in fit.problems] or [verdict]
    if fit.problems and not warnings:
        checks = [f"Treat this fit with care: it gave {len(fit.problems)} warning(s)."]
    return "\n".join([*lines, *notes(fit), *map(for_caller, checks)])
