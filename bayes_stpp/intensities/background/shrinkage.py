"""How strong the weekly and the yearly cycle may be, judged from the training counts.

A few weeks, or a year or two, show a cycle whether or not there is one. So each prior's scale is
set by empirical Bayes: it is the posterior mean, under a hyperprior that favours weak cycles.
"""

import math

import numpy as np
from scipy import ndimage, special

from bayes_stpp.data.domain import Observation
from bayes_stpp.intensities.background.calendar import CYCLES, weekday
from bayes_stpp.ops.arrays import Floats

#: The candidates, as multiples of the cycle's usual prior, and their log prior weights.
_SCALES = np.geomspace(0.02, 5, 25)
_LOG_PRIOR = -0.5 * np.log(_SCALES / 0.27) ** 2
#: Counts further than this many robust deviations from the rest are pulled in to there.
_WILD = 2.5
#: The yearly cycle is judged on totals of four weeks, and on no more than so many of them.
_STRETCH, _MOST_STRETCHES = 28, 130


def cycle_scales(data: Observation, cycles: tuple[str, ...]) -> dict[str, float]:
    """Return the factor on the prior of each cycle that has one."""
    if len(data.window) > 1 or not {"weekly", "yearly"} & set(cycles):
        return {}
    wall, counts = _daily_counts(data)
    evidence = {"weekly": _weekly, "yearly": _yearly}
    scales = {}
    for name in (name for name in cycles if name in evidence):
        log_weights = evidence[name](wall, counts) + _LOG_PRIOR
        weights = np.exp(log_weights - log_weights.max())
        scales[name] = float(weights @ _SCALES / weights.sum())
    return scales


def _daily_counts(data: Observation) -> tuple[Floats, Floats]:
    """Return noon on each whole recorded day, by the local clock, and its count."""
    clock, window = data.domain.clock, data.window
    first, last = clock.local(np.array([window.start[0], window.end[0]]))
    edges = np.arange(math.ceil(first - 1e-6), math.floor(last + 1e-6) + 1, dtype=float)
    if len(edges) < 2:
        return np.empty(0), np.empty(0)
    counts = np.histogram(clock.local(data.scored.time), edges)[0].astype(float)
    wall = edges[:-1] + 0.5
    recorded = window.recorded(clock.from_local(wall))
    return wall[recorded], counts[recorded]


def _weekly(wall: Floats, counts: Floats) -> Floats:
    """Return each scale's log evidence, by an analysis of variance about the running week."""
    day = weekday(wall)
    weeks = np.bincount(day, minlength=7)
    if weeks.min() < 2:
        return np.zeros(len(_SCALES))
    running = ndimage.uniform_filter1d(counts, 7, mode="reflect").clip(0)
    # Square roots steady Poisson noise, and leave small relative changes at half their size.
    swing = 2 * (np.sqrt((counts + 0.375) / (running + 0.375)) - 1)
    typical = np.array([np.median(swing[day == own]) for own in range(7)])[day]
    deviations = np.abs(swing - typical - np.median(swing - typical))
    reach = _WILD * max(np.median(deviations) / special.ndtri(0.75), 0.05)
    if counts.mean() > 3:
        swing = np.clip(swing, typical - reach, typical + reach)
    means = np.bincount(day, swing) / weeks
    within = ((swing - means[day]) ** 2).sum() / (len(day) - 7) * 7 / 6
    variance = (_SCALES * CYCLES["weekly"].spreads[0]) ** 2 + within / weeks.mean() + 1e-12
    return -3 * np.log(variance) - ((means - means.mean()) ** 2).sum() / (2 * variance)


def _yearly(wall: Floats, counts: Floats) -> Floats:
    """Return each scale's log evidence, against a random walk and noise of unknown sizes."""
    size = min(len(counts) // _STRETCH, _MOST_STRETCHES)
    if size < 4:
        return np.zeros(len(_SCALES))
    middle = wall[-size * _STRETCH :].reshape(size, -1).mean(axis=1)
    totals = counts[-size * _STRETCH :].reshape(size, -1).sum(axis=1) + 0.5
    waves = CYCLES["yearly"].features(middle) * CYCLES["yearly"].spreads
    logs, age = np.log(totals / totals.mean()), middle - middle[0]
    evidence = []
    for walk in np.geomspace(0.001, 0.05, 7):
        for noise in (0.01, 0.03, 0.1, 0.3):
            rest = 1 + walk**2 * np.minimum.outer(age, age) + np.diag(1 / totals + noise**2)
            solved = np.linalg.solve(rest, np.column_stack([waves, logs]))
            # The cycle's covariance is of low rank, so one decomposition serves every scale.
            strengths, axes = np.linalg.eigh(waves.T @ solved[:, :-1])
            pulls = axes.T @ (waves.T @ solved[:, -1])
            spread = 1 + np.outer(_SCALES**2, strengths)
            gained = (np.outer(_SCALES**2, pulls**2) / spread - np.log(spread)).sum(axis=1)
            evidence.append((gained - logs @ solved[:, -1] - np.linalg.slogdet(rest)[1]) / 2)
    return np.logaddexp.reduce(evidence)
