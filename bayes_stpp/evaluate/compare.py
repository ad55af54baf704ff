"""Several models on the same forward windows, beside a seasonal mean and a moving average."""

import itertools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_stpp.core.registry import load_model
from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.events import Events
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.evaluate import metrics
from bayes_stpp.evaluate.backtest import MOVING_AVERAGE, SEASONAL_MEAN, Backtest, backtest
from bayes_stpp.evaluate.score import Score, score
from bayes_stpp.evaluate.stacking import mix, stacking_weights
from bayes_stpp.infer.fit import Fit, load
from bayes_stpp.infer.fitting import fit
from bayes_stpp.io.cells import CellsLike
from bayes_stpp.io.output import aligned
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.forecast import forecast
from bayes_stpp.predict.result import Forecast
from bayes_stpp.progress import bar
from bayes_stpp.workers.pool import Workers, WorkersLike

BASELINE = SEASONAL_MEAN
_RIVALS = (MOVING_AVERAGE, SEASONAL_MEAN)
_RESAMPLES = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The candidates' fits, scores and backtests by name, and the table that ranks them.

    Attributes
    ----------
    fits, scores, backtests
        Each candidate's, by name.
    table
        Best first, by log-likelihood where that is comparable and else by CRPS. A column ending
        in ``_diff`` is the difference from the first row, and ``_se`` its block-bootstrap error.
        ``hot_spots`` is the share of events in the tenth of cells with the highest forecasts.
    weights
        The mixture of candidates with the lowest CRPS in the comparison.

    Examples
    --------
    >>> ranked = stpp.compare([fit, "poisson"], events, horizon="2d", draws=100)
    >>> winner = ranked.best
    >>> stacked = ranked.forecast(events, horizon="2d")
    """

    fits: dict[str, Fit]
    scores: dict[str, Score]
    backtests: dict[str, Backtest]
    table: pd.DataFrame
    weights: pd.Series

    @property
    def best(self) -> Fit:
        """The fit in the table's first row."""
        return self.fits[self.table.index[0]]

    def forecast(self, events: Events | None = None, **options: Any) -> Forecast:
        """Forecast with the stack of candidates. Options are those of ``bayes_stpp.forecast``."""
        used = self.weights[self.weights > 1e-3]
        parts = [forecast(self.fits[name], events, **options) for name in used.index]
        if any(not np.array_equal(part.edges, parts[0].edges) for part in parts):
            raise InputError("The fits end at different times, so give events or a start.")
        return mix(parts, (used / used.sum()).to_numpy(), options.get("seed", 0))

    def verdict(self) -> str:
        """Say which candidate is best, and which the data cannot tell from it."""
        models = self.table.drop(list(_RIVALS), errors="ignore")
        column = "log_likelihood" if models["log_likelihood"].notna().all() else "crps"
        rest = models.iloc[1:]
        tied = rest.index[~(rest[f"{column}_diff"].abs() > 2 * rest[f"{column}_se"])]
        ties = f", but within two standard errors of {', '.join(tied)}" if len(tied) else ""
        return f"{models.index[0]} is best{ties}."

    def __repr__(self) -> str:
        shown = aligned(
            self.table.dropna(axis=1, how="all"), lambda v: "" if v != v else f"{v:.3f}"
        )
        return f"{shown}\n\n{self.verdict()}"

    def _repr_html_(self) -> str:
        return self.table.to_html(na_rep="", float_format="{:.3f}".format)


def compare(
    candidates: Sequence[Any] | Mapping[str, Any],
    events: Events,
    *,
    horizon: DurationLike,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    every: DurationLike | None = None,
    by: CellsLike = "total",
    grid: Mapping[str, Sequence[Any]] | None = None,
    method: str | None = None,
    draws: int = 500,
    seed: int = 0,
    progress: bool = True,
    workers: WorkersLike = None,
) -> Comparison:
    """Score and backtest candidates on ``[start, end)``.

    Parameters
    ----------
    candidates
        Fits, fit files, models, names or specs; a mapping gives them names. Those that are not
        fitted yet are fitted to the events of the window before ``start``.
    events
        The whole record.
    horizon, every, by, draws, seed
        As for :func:`forecast`.
    start, end
        By default from where the fits end, or else from where the last fifth of the window begins,
        to the end of the events.
    grid
        Values to try for some options, as in ``{"depth": [2, 3, 4]}``. Each unfitted candidate is
        tried with every combination. What is chosen so is flattered by this window, so keep a
        later one for the final test.
    method
        How to fit the candidates; by default each one's own choice.
    progress
        Whether to show progress on standard error.
    workers
        Where the candidates run: a number of processes, or a Dask scheduler's address.

    Returns
    -------
    Comparison
        The ranking, with each candidate's fit.

    Examples
    --------
    >>> ranked = stpp.compare([fit, "poisson"], events, horizon="2d", draws=100)
    >>> sorted(ranked.fits)
    ['hawkes', 'poisson']
    """
    named = _candidates(candidates, grid or {})
    fitted = [item for item in named.values() if isinstance(item, Fit)]
    clock, length = events.clock, events.clock.period(horizon)
    if start is None:
        last = events.end if end is None else clock.time(end)
        held_out = length * max(int((last - events.start) / 5 // length), 1)
        first = max((f.program.events.end for f in fitted), default=clock.shift(last, -held_out))
        start = clock.stamps(np.array([first]))[0]
    if events.region is None and fitted and (region := fitted[0].program.domain.region):
        events = events.inside(region)
    test, train = events.between(start, end), None
    if len(fitted) < len(named):
        train = events.between(end=start)
    options = {"start": start, "horizon": horizon, "every": every, "by": by, "draws": draws}
    fits, scores, backtests = {}, {}, {}
    with Workers.of(workers) as pool:
        here = pool.is_here(len(named))
        trial = partial(_trial, train, test, method, seed, options, progress and here)
        results = pool.map(trial, [(item,) for item in named.values()])
        with bar("Comparing", len(named), progress and not here) as advance:
            for name, result in zip(named, results, strict=True):
                fits[name], backtests[name], scores[name] = result
                advance()
    if len({(b.observed.shape, b.observed.tobytes()) for b in backtests.values()}) > 1:
        raise InputError(
            "The candidates count different events, so they cannot be compared. Fit them with the "
            "same --region and data options."
        )
    table = _table(fits, scores, backtests, np.random.default_rng(seed))
    weights = pd.Series(stacking_weights(list(backtests.values())), list(fits))
    return Comparison(fits, scores, backtests, table.assign(weight=weights), weights)


def _trial(
    train: Events | None,
    test: Events,
    method: str | None,
    seed: int,
    options: dict[str, Any],
    progress: bool,
    item: Any,
) -> tuple[Fit, Backtest, Score]:
    if train is not None and not isinstance(item, Fit):
        item = fit(item, train, method, seed=seed, progress=progress)
    return (
        item,
        backtest(item, test, seed=seed, progress=progress, top=0, **options),
        score(item, test),
    )


def _candidates(candidates: Any, grid: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    if not len(candidates) or not all(len(values) for values in grid.values()):
        raise InputError("There is nothing to compare. Give at least one fit, model or spec.")
    given = (
        candidates.items() if isinstance(candidates, Mapping) else [(None, c) for c in candidates]
    )
    named: dict[str, Any] = {}
    for label, item in given:
        if isinstance(item, str | os.PathLike):
            label = label or Path(item).name
            item = load(item) if Path(item).suffix not in ("", ".toml") else item
        variants: list[tuple[dict[str, Any], Any]] = [({}, item)]
        if not isinstance(item, Fit):
            settings = [dict(zip(grid, v, strict=True)) for v in itertools.product(*grid.values())]
            variants = [(own, load_model(item, **own)) for own in settings]
        for own, variant in variants:
            model = variant.model if isinstance(variant, Fit) else variant
            name = " ".join([label or model.name, *(f"{k}={v}" for k, v in own.items())])
            copies = (name, *(f"{name} ({number})" for number in range(2, len(named) + 3)))
            named[next(n for n in copies if n not in named and n not in _RIVALS)] = variant
    return named


def bootstrap_error(totals: Floats, sizes: Floats, rng: np.random.Generator) -> float:
    """Return the standard error of Σ totals / Σ sizes, resampling runs of consecutive blocks."""
    count = len(totals)
    if count < 2:
        return math.nan
    run = max(round(count ** (1 / 3)), 1)
    firsts = rng.integers(count, size=(_RESAMPLES, -(-count // run), 1))
    rows = ((firsts + np.arange(run)) % count).reshape(_RESAMPLES, -1)[:, :count]
    return float(np.std(totals[rows].sum(axis=1) / np.maximum(sizes[rows].sum(axis=1), 1)))


def _table(
    fits: dict[str, Fit],
    scores: dict[str, Score],
    backtests: dict[str, Backtest],
    rng: np.random.Generator,
) -> pd.DataFrame:
    kinds = {
        (
            f.program.domain.bins is None,
            round(f.program.domain.area, 6),
            f.program.domain.marks,
            scores[n].events,
        )
        for n, f in fits.items()
    }
    if len(kinds) > 1:
        warnings.warn(
            "The candidates differ in region, marks or binning, so their log-likelihoods are not "
            "comparable and are left out.",
            DataWarning,
            stacklevel=3,
        )
        scores = {}
    first = next(iter(backtests.values()))
    tests = backtests | first.rivals
    crps = {name: metrics.crps(*test.scored()).mean(axis=1) for name, test in tests.items()}
    order = sorted(fits, key=lambda name: -float(scores[name]) if scores else crps[name].mean())
    origin = first.origin[first.recorded]
    # Bins of one origin share their errors, so they are resampled together if origins are enough.
    group = origin if origin[-1] >= 7 else np.arange(len(origin))
    rows = {}
    for name in (*order, *_RIVALS):
        row = dict.fromkeys(
            ("log_likelihood", "log_likelihood_diff", "log_likelihood_se"), math.nan
        )
        if name in scores:
            own, best = _aligned_blocks(scores[name], scores[order[0]])
            row["log_likelihood"] = float(scores[name])
            row["log_likelihood_diff"] = float(scores[name]) - float(scores[order[0]])
            row["log_likelihood_se"] = bootstrap_error(own[0] - best[0], own[1], rng)
        gap = crps[name] - crps[order[0]]
        sums, sizes = np.bincount(group, gap), np.bincount(group)
        rows[name] = row | {
            "crps": crps[name].mean(),
            "crps_diff": gap.mean(),
            "crps_se": bootstrap_error(sums.astype(float), sizes.astype(float), rng),
            "coverage": tests[name].metrics["coverage"],
            "hot_spots": metrics.hot_spot_capture(*tests[name].scored()),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _aligned_blocks(first: Score, second: Score) -> tuple[Floats, Floats]:
    """Return two scores' totals and event counts, ``[2, blocks]``, on blocks that both share.

    Fits to different windows have different blocks, which are then matched by the events so far.
    """
    running = [
        s.blocks[["log_likelihood", "events"]].to_numpy().cumsum(axis=0) for s in (first, second)
    ]
    if not first.blocks["end"].equals(second.blocks["end"]):
        marks = min((own[:, 1] for own in running), key=len)
        running = [
            np.column_stack([np.interp(marks, own[:, 1], own[:, 0]), marks]) for own in running
        ]
    one, other = (np.diff(own, axis=0, prepend=0).T for own in running)
    return one, other
