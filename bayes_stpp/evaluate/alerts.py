"""Bins and cells that ran above their forecast, with the false-discovery rate controlled."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_stpp.data.clock import DurationLike, TimeLike
from bayes_stpp.data.events import Events
from bayes_stpp.data.window import is_quiet
from bayes_stpp.errors import InputError, check_seed
from bayes_stpp.evaluate.backtest import count_from_origin
from bayes_stpp.io.cells import CellsLike, read_cells
from bayes_stpp.ops.arrays import Floats
from bayes_stpp.predict.counting import check_size
from bayes_stpp.predict.forecast import PARAMETER_DRAWS, at_origins, warn_about
from bayes_stpp.predict.posterior import Posterior, observe, spread_out, warn_if_seen
from bayes_stpp.predict.result import quantiles
from bayes_stpp.progress import bar
from bayes_stpp.workers.pool import Workers, WorkersLike

#: The tail is extended from this share of the draws: the highest.
_TAIL = 0.03


def alerts(
    fit: Posterior,
    events: Events,
    *,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    every: DurationLike = "1d",
    by: CellsLike = "total",
    rate: float = 0.05,
    min_magnitude: float | None = None,
    draws: int = 2000,
    seed: int = 0,
    max_events: int | None = None,
    progress: bool = True,
    workers: WorkersLike = None,
) -> pd.DataFrame:
    """List the bins and cells whose count was too high for the forecast made just before them.

    Rows are chosen by Benjamini and Hochberg's rule over all the bins and cells of the call.

    Parameters
    ----------
    fit
        A fitted model.
    events
        The record, with the events to check.
    start, end
        The span to check; by default from the end of training to that of the events.
    every, by, min_magnitude, draws, seed, max_events, workers
        As for :func:`forecast`.
    rate
        The false-discovery rate: a bound on the expected share of listed rows that are false
        alarms. If nothing unusual happened, it bounds the chance that anything is listed.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    pandas.DataFrame
        ``start, end, cell, observed, mean, p_value``, where ``p_value`` is the forecast's chance of
        at least the observed count. ``attrs["checked"]`` is the number of counts checked.

    Examples
    --------
    >>> flagged = stpp.alerts(fit, events, start="2021-03-19", by="grid:2x2")
    """
    if not 0 < rate < 1:
        raise InputError(f"--rate is a share between 0 and 1, such as 0.05, not {rate:g}.")
    program, data = observe(fit.program, events)
    clock, cells = program.domain.clock, read_cells(by, data, min_magnitude, events)
    edges = _edges(fit, events, start, end, every)
    check_size(1, len(edges) - 1, len(cells))
    warn_if_seen(fit, events, edges[0])
    observed = cells.count(data.table, edges)
    process = program.on(data.between(edges[0], edges[-2]))
    shared = spread_out(fit.draws, PARAMETER_DRAWS)
    seeds = np.random.default_rng(check_seed(seed)).integers(2**62, size=len(observed)).tolist()
    one_bin = partial(count_from_origin, program, data, cells, draws, max_events)
    mean, p_value, exhausted = np.zeros(observed.shape), np.ones(observed.shape), []
    with Workers.of(workers) as pool, bar("Checking bins", len(seeds), progress) as advance:
        params = at_origins(process, shared, edges[:-1], pool)
        tasks = zip(params, map(np.array, pairwise(edges)), seeds, strict=True)
        for index, part in enumerate(pool.map_short(one_bin, tasks)):
            mean[index] = part.counts[:, 0].mean(axis=0)
            p_value[index] = upper_tail(part.counts[:, 0], observed[index])
            exhausted.append(part.exhausted)
            advance()
    warn_about(fit, np.concatenate(exhausted))
    # A cell where nothing can happen, such as a square outside the region, is no test.
    checked = data.window.is_clear(edges)[:, None] & (mean + observed).any(axis=0)
    flagged = np.zeros_like(checked)
    flagged[checked] = stats.false_discovery_control(p_value[checked]) <= rate
    (row, cell), stamps = np.nonzero(flagged), clock.stamps(edges)
    table = pd.DataFrame(
        {
            "start": stamps[row],
            "end": stamps[row + 1],
            "cell": np.array(cells.labels)[cell],
            "observed": observed[flagged],
            "mean": mean[flagged],
            "p_value": p_value[flagged],
        }
    )
    table.attrs["checked"] = int(checked.sum())
    table.attrs["span"] = f"{clock.label(edges[0])} to {clock.label(edges[-1])}"
    return table


def upper_tail(draws: np.ndarray, observed: np.ndarray) -> Floats:
    """Estimate P(count ≥ observed) from ``[draws, cells]``, also far beyond the largest draw.

    A share of draws is never under 1 / draws, which is too coarse for many tests at once. So past
    a high quantile u the tail is taken as geometric, with a uniform prior on its ratio. If k draws
    reach u and exceed it by s in all, P(count ≥ u + j | count ≥ u) = B(s + 1 + j, k + 1) /
    B(s + 1, k + 1). That is heavier than a Poisson tail, and close to that of a cluster's size.
    """
    count, reached = len(draws), (draws >= observed).sum(axis=0)
    threshold = np.maximum(quantiles(draws, [1 - _TAIL])[0], 1)
    high = (draws >= threshold).sum(axis=0) + 1
    excess = np.maximum(draws - threshold, 0).sum(axis=0) + 1
    beyond = np.maximum(observed - threshold, 0)
    log_ratio = special.betaln(excess + beyond, high) - special.betaln(excess, high)
    extended = np.maximum(high * np.exp(log_ratio), reached)
    return np.where(beyond > 0, extended, reached + 1) / (count + 1)


def _edges(
    fit: Posterior,
    events: Events,
    start: TimeLike | None,
    end: TimeLike | None,
    every: DurationLike,
) -> Floats:
    """Return the bins to check. The last may be short, and is forecast as it is."""
    clock, trained = events.clock, fit.program.events
    if events.own_windows:
        raise InputError("Alerts need sequences that share one window.")
    first = max(events.start, trained.end) if start is None else clock.time(start)
    last = events.end if end is None else clock.time(end)
    since = min(events.window.since.min(), trained.window.since.min())
    unrecorded = last > events.end and not (events.open_ended and is_quiet(events.time, last))
    if first < since or unrecorded:
        raise InputError(
            f"Cannot check from {clock.label(first)} to {clock.label(last)}: the record runs from "
            f"{clock.label(since)} to {clock.label(events.end)}."
        )
    if first >= last:
        raise InputError(
            f"There is nothing to check from {clock.label(first)}, since the events end at "
            f"{clock.label(last)}. Give newer events, or an earlier --start."
        )
    return clock.bins(first, last, clock.period(every))
