"""The held-out score: the posterior predictive log density per event."""

import math
from dataclasses import dataclass, field

import pandas as pd
import torch
from scipy import special

from bayes_stpp.data.clock import TimeLike
from bayes_stpp.data.events import Events
from bayes_stpp.errors import InputError
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.predict.posterior import Posterior, observe, spread_out, warn_if_seen

#: More draws than this move a score by far less than its sampling error.
_DRAWS = 400


@dataclass(frozen=True, eq=False)
class Score:
    """A log predictive density in nats per event, of events per day per km². Higher is better.

    Attributes
    ----------
    events
        The number of events that were scored.
    log_likelihood
        The score, which ``float`` also gives.
    temporal, spatial
        The part due to the times, and the rest: places and any marks. Only for events in space.
    magnitude
        The log density of the magnitudes, which is no part of ``log_likelihood``.
    blocks
        The events and total log density of each block, from which errors can be estimated.

    Examples
    --------
    >>> list(stpp.score(fit, test).to_dict())
    ['events', 'log_likelihood', 'temporal', 'spatial']
    """

    events: int
    log_likelihood: float
    temporal: float | None
    spatial: float | None
    magnitude: float | None
    blocks: pd.DataFrame = field(repr=False)

    def to_dict(self) -> dict[str, float]:
        """Return the figures that apply."""
        names = ("events", "log_likelihood", "temporal", "spatial", "magnitude")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def __float__(self) -> float:
        return self.log_likelihood


def score(
    fit: Posterior, events: Events, *, start: TimeLike | None = None, end: TimeLike | None = None
) -> Score:
    """Score the events in their window, or in ``[start, end)``, given all earlier ones.

    Each block of time scores the log of its likelihood's mean over the posterior. For a point
    estimate that is the plug-in value.

    Parameters
    ----------
    fit
        A fitted model.
    events
        The events to score, with their history.
    start, end
        Another window than the events' own.

    Returns
    -------
    Score
        The log predictive density in nats per event. Scores compare only within one region.

    Examples
    --------
    >>> stpp.score(fit, test).events == len(test)
    True
    """
    if start is not None or end is not None:
        events = events.between(start, end)
    program, data = observe(fit.program, events)
    count, spatial = int(data.scored.weights.sum()), data.domain.region is not None
    if not count:
        raise InputError(f"There are no events to score in the fit's region from {events.span}.")
    warn_if_seen(fit, events, events.start)
    likelihood, draws = program.on(data).likelihood, spread_out(fit.draws, _DRAWS)
    with torch.no_grad():
        rows = [
            likelihood.by_block(params_at(draws, i), spatial) for i in range(count_draws(draws))
        ]
    by_block = torch.atleast_2d(torch.stack(rows).logsumexp(0) - math.log(len(rows))).numpy()
    totals, blocks, stamps = (
        by_block.sum(axis=1) / count,
        likelihood.blocks,
        data.domain.clock.stamps,
    )
    frame = pd.DataFrame(
        {
            "start": stamps(blocks.start),
            "end": stamps(blocks.end),
            "events": blocks.counts(data.scored),
            "log_likelihood": by_block[0],
        }
    )
    temporal, rest = (float(totals[1]), float(totals[0] - totals[1])) if spatial else (None, None)
    magnitude = None
    if data.domain.magnitudes:
        each = [float(likelihood.magnitudes(params_at(draws, i))) for i in range(len(rows))]
        magnitude = (float(special.logsumexp(each)) - math.log(len(each))) / count
    return Score(count, float(totals[0]), temporal, rest, magnitude, frame)
