"""The result of fitting a model."""

import html
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stpp.core.model import Derived, Model
from bayes_stpp.core.program import Program
from bayes_stpp.errors import FitWarning
from bayes_stpp.infer import fit_file, groups, summary
from bayes_stpp.infer.options import EXTERNAL
from bayes_stpp.infer.stock.draws import read_draws
from bayes_stpp.intensities.paths import Draws
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.workers.pool import WorkersLike
from bayes_stpp.workers.task import one_thread


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model's training events, with draws of its parameters.

    :func:`fit`, :func:`load` and :meth:`from_draws` make one. It prints as its summary and checks.

    Attributes
    ----------
    program
        The model, bound to the training events.
    method
        ``"map"``, ``"svi"``, ``"nuts"``, ``"laplace"``, a family's own, or ``"external"`` for a
        user's draws.
    seed, options
        Those that it was fitted with.
    samples
        The learned parameters by name, ``[chains, draws, *shape]``.
    is_point
        Whether ``samples`` holds a single estimate and not a posterior.
    stats
        The sampler's statistics, ``[chains, draws]``.
    diagnostics
        Numbers that describe the whole run, such as ``"seconds"``.
    problems
        The reasons not to trust the fit; empty if the checks that ran all passed.
    losses
        The optimiser's loss at each step.
    guide
        The guide that ``pyro.infer.SVI`` trained, if that is what ran.

    Examples
    --------
    >>> table = fit.summary()
    >>> chance = (fit.draws["branching"] > 0.5).mean()
    >>> fit.save("fit.nc")
    """

    program: Program
    method: str
    seed: int
    samples: dict[str, Floats]
    is_point: bool = False
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, float] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    losses: Floats | None = None
    guide: str | None = None

    @classmethod
    def from_draws(cls, program: Program, draws: Mapping[str, Any], *, chains: int = 1) -> "Fit":
        """Make a fit from the draws of any inference. No check of convergence is run.

        Parameters
        ----------
        program
            ``model.bind(events)``.
        draws
            An array or tensor ``[draws, *shape]`` for each learned parameter. Other names are
            ignored. A single draw makes a point estimate.
        chains
            The number of chains of equal length that lie end to end in the draws.

        Returns
        -------
        Fit
            A fit that forecasts, scores and saves like any other.
        """
        samples = read_draws(program, draws, chains)
        fit = cls(program, EXTERNAL, 0, samples)
        problems = tuple(program.model.review(program, fit.draws))
        for problem in problems:
            warnings.warn(problem, FitWarning, stacklevel=2)
        return replace(fit, is_point=fit.shape == (1, 1), problems=problems)

    @property
    def inference(self) -> str:
        """What made the draws, in words."""
        if self.guide is not None:
            return f"Pyro's SVI with {self.guide}"
        if "hmc_steps" in self.diagnostics:
            return "SVI and HMC"
        if self.method == "laplace":
            return "Laplace's method"
        return "external inference" if self.method == EXTERNAL else self.method.upper()

    @property
    def checked(self) -> bool:
        """Whether the library checked that the inference converged."""
        return self.method != EXTERNAL

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.program.model

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return next((values.shape[:2] for values in self.samples.values()), (1, 1))

    @cached_property
    def draws(self) -> Draws:
        """Every parameter, fixed ones too, as ``[draws, *shape]`` with the chains joined."""
        count = self.shape[0] * self.shape[1]
        return {
            name: parameter.draw(count, seed=0).numpy()
            if parameter.fixed
            else self.samples[name].reshape(count, *parameter.shape)
            for name, parameter in self.program.parameters.items()
        }

    @cached_property
    def quantities(self) -> dict[str, Derived]:
        """The learned parameters and all that is worked out from them, with their meanings."""
        with one_thread():
            return groups.quantities(self.program, self.draws, self.seed)

    @cached_property
    def groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups by name, computed when first needed."""
        return groups.build(self)

    def to_arviz(self, everything: bool = True) -> Any:
        """Return ArviZ's container: ``InferenceData`` before ArviZ 1.0, and a ``DataTree`` since.

        A point estimate is in the group ``point_estimate``, and has no ``posterior``.

        Parameters
        ----------
        everything
            If false, keep only the quantities of :meth:`summary`, and the draws that all groups
            share. A point estimate then also stands as a ``posterior`` of one draw, with a warning.
        """
        if everything:
            return groups.container(self.groups)
        if self.is_point:
            warnings.warn(
                f"This {self.inference} fit is a point estimate, not a posterior. ArviZ sees one "
                "draw: read its mean as the estimate, and ignore every spread and interval.",
                FitWarning,
                stacklevel=2,
            )
        # ArviZ refuses an empty group, and a bare network's summary has no rows.
        names = summary.shown(self) or list(self.quantities)
        return groups.container(groups.readable(self, names))

    def summary(self, everything: bool = False) -> pd.DataFrame:
        """Tabulate the main parameters, or ``everything``, in days and kilometres.

        Parameters
        ----------
        everything
            Whether to include every parameter, such as the cycles' coefficients.

        Returns
        -------
        pandas.DataFrame
            The posterior mean, sd and 5% and 95% quantiles, or the point estimate. For NUTS it has
            R-hat and the effective sample size too.
        """
        return summary.table(self, everything)

    def save(self, path: str | os.PathLike[str], *, workers: WorkersLike = None) -> None:
        """Write one netCDF file that :func:`load` and ``arviz.from_netcdf`` both open.

        Parameters
        ----------
        path
            The file. It holds the training events, so treat it as you would the data.
        workers
            Where ArviZ's groups are computed, if they have not been yet: as for :func:`forecast`.
        """
        if "groups" not in vars(self):
            vars(self)["groups"] = groups.build(self, workers)
        record = {name: getattr(self, name) for name in _RECORDED}
        fit_file.write(path, self.program, record, self.groups)

    def describe(self, warnings: bool = True) -> str:
        """Write the summary, what was assumed, and the ``warnings`` or only their number."""
        return summary.text(self, warnings)

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        lines = [summary.heading(self), *summary.notes(self), *self.problems]
        first, *rest = (f"<p>{html.escape(line)}</p>" for line in lines)
        return "".join([first, self.summary().to_html(float_format=summary.number), *rest])


_RECORDED = ("method", "seed", "is_point", "diagnostics", "problems", "options", "losses", "guide")


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that :meth:`Fit.save` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path
        The file, from this release or an earlier one.

    Returns
    -------
    Fit
        The fit, with its training events.

    Examples
    --------
    >>> stpp.load("fit.nc").model.name
    'hawkes'
    """
    program, record, stored = fit_file.read(path)
    learned = [name for name, parameter in program.parameters.items() if not parameter.fixed]
    if record["is_point"]:
        samples = {name: stored["point_estimate"][name].to_numpy()[None, None] for name in learned}
    else:
        samples = {name: stored["posterior"][name].to_numpy() for name in learned}
    stats = {
        str(name): values.to_numpy() for name, values in stored.get("sample_stats", {}).items()
    }
    fit = Fit(program, samples=samples, stats=stats, **record)
    if groups.are_current(stored):  # Those of an older file are computed again when needed.
        fit.__dict__["groups"] = stored
    return fit
