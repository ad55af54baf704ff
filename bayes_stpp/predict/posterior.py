"""What prediction needs of a fit, and how new events join the history that a fit holds."""

import warnings
from typing import Protocol

import numpy as np
import pandas as pd

from bayes_stpp.core.program import Program
from bayes_stpp.data.domain import Observation
from bayes_stpp.data.events import Events
from bayes_stpp.errors import DataWarning, InputError
from bayes_stpp.intensities.paths import Draws, count_draws


class Posterior(Protocol):
    """A program and draws of its parameters."""

    @property
    def program(self) -> Program: ...

    @property
    def draws(self) -> Draws: ...

    @property
    def is_point(self) -> bool: ...


def spread_out(draws: Draws, most: int) -> Draws:
    """Keep at most ``most`` draws, evenly spaced so that every chain is represented."""
    count = count_draws(draws)
    rows = np.arange(min(most, count)) * count // min(most, count)
    return {name: values[rows] for name, values in draws.items()}


def observe(program: Program, events: Events | None) -> tuple[Program, Observation]:
    """Express events in a program's terms, with their context and the program's own history."""
    if events is None:
        return program, program.data
    if not isinstance(events, Events):
        raise InputError(f"Expected events from read_events, not a {type(events).__name__}.")
    program = program.with_context(events.context)
    program.domain.check(events)
    return program, program.domain.encode(events.after(program.events))


def _repeats(trained: Events, events: Events, start: float) -> bool:
    overlap = trained.time[(trained.time >= start) & (trained.time < events.end)]
    return bool(len(overlap) and pd.Index(overlap).isin(events.time).mean() > 0.9)


def after_training(fit: Posterior, events: Events) -> Events:
    """Start the window where training ended, if the events hold the training ones and go on."""
    trained = fit.program.events
    if not _repeats(trained, events, events.start):
        return events
    return events.within(trained.end if trained.end < events.end else trained.start, None)


def warn_if_seen(fit: Posterior, events: Events, start: float, stacklevel: int = 3) -> None:
    """Warn if a prediction from ``start`` covers events that the fit was trained on."""
    trained = fit.program.events
    if _repeats(trained, events, start):
        warnings.warn(
            f"The fit was trained on events up to {trained.clock.label(trained.end)}, some of "
            "which are predicted here, so the result flatters it.",
            DataWarning,
            stacklevel=stacklevel,
        )
