"""Fit rival models to one data set, and judge the differences between them against their noise."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_stpp as stpp
from bayes_stpp.ops.arrays import Floats
from experiments.common.study import Study, markdown
from experiments.common.training import Schedule, flat, verdict

SPECS = Path(__file__).parents[2] / "models"
#: A difference counts when it is this many standard errors.
CLEAR = 2
#: The online form loses little if it is within this many nats an event of the full one.
LITTLE = 0.03
#: The learning rates that validation chooses between.
_SLOW, _FAST = 0.03, 0.15


def spec(name: str, **options: Any) -> stpp.Model:
    """Load a ready spec."""
    return stpp.load_model(SPECS / f"{name}.toml", **options)


def rivals() -> dict[str, stpp.Model]:
    """Return the point processes that both papers compare with."""
    networks = {name.upper(): spec(name) for name in ("rmtpp", "nhp", "sahp")}
    return {"Hawkes": spec("hawkes-classic")} | networks


def quadrature_error(fit: stpp.Fit, test: stpp.Events) -> float:
    """Return how far a network's score moves when its quadrature is doubled."""
    model = stpp.load_model(fit.model, quadrature=2 * fit.model.quadrature)
    finer = replace(fit, program=replace(fit.program, model=model))
    return abs(float(stpp.score(finer, test)) - float(stpp.score(fit, test)))


@dataclass(frozen=True)
class Entry:
    """A held-out figure in parts: the sum over each block, and the events in all of them."""

    blocks: Floats
    events: int
    #: What the contest's ``look`` made of the fit.
    seen: Any = None
    #: How a network was tuned and trained.
    training: str = ""

    @property
    def mean(self) -> float:
        """The figure per event."""
        return float(self.blocks.sum() / self.events)

    def lead(self, other: "Entry") -> tuple[float, float]:
        """Return the lead per event and its standard error, pairing the blocks."""
        gaps = self.blocks - other.blocks
        return self.mean - other.mean, float(gaps.std(ddof=1) * np.sqrt(len(gaps)) / self.events)


@dataclass(frozen=True)
class Contest:
    """Training and test events, the fit options of every network, and what to keep of a fit.

    Under a ``schedule`` each network's prior, learning rate and steps are chosen on the last fifth
    of the training events.
    """

    train: stpp.Events
    test: stpp.Events
    budget: Mapping[str, Any]
    look: Callable[[stpp.Fit, stpp.Events], Any] | None = None
    schedule: Schedule | None = None

    def enter(self, model: stpp.Model, seed: int) -> Entry:
        """Fit one model by MAP and score it."""
        fit, training = self._fit(model, seed)
        score = stpp.score(fit, self.test)
        seen = self.look and self.look(fit, self.test)
        return Entry(score.blocks["log_likelihood"].to_numpy(), score.events, seen, training)

    def _fit(self, model: stpp.Model, seed: int) -> tuple[stpp.Fit, str]:
        if model.stepwise and self.schedule is not None:
            wide = flat(model, self.train)
            candidates = {
                "flat prior": (wide, {**self.budget, "learning_rate": _SLOW}),
                "flat prior, fast": (wide, {**self.budget, "learning_rate": _FAST}),
                "own prior": (model, {**self.budget, "learning_rate": _SLOW}),
            }
            # The default form is judged with the prior that a user gets.
            if getattr(model, "form", None) == "counting":
                candidates = {"own prior": candidates["own prior"]}
            return self.schedule.train(candidates, self.train, last_fifth(self.train), seed)
        options = self.budget if model.stepwise else {}
        with warnings.catch_warnings():  # A fixed budget stops networks before they settle.
            warnings.simplefilter("ignore", stpp.FitWarning)
            return stpp.fit(model, self.train, "map", seed=seed, progress=False, **options), ""


def last_fifth(events: stpp.Events) -> tuple[stpp.Events, stpp.Events]:
    """Hold back the last fifth of the sequences, or of the time in one."""
    if events.sequence is None:
        cut = events.start + 0.8 * (events.end - events.start)
        return events.within(None, cut), events.within(cut, None)
    count = len(events.window)
    cut = round(0.8 * count)
    return _sequences(events, 0, cut), _sequences(events, cut, count)


def _sequences(events: stpp.Events, first: int, stop: int) -> stpp.Events:
    own = events.take((events.sequence_codes >= first) & (events.sequence_codes < stop))
    labels = replace(
        own.sequence, codes=own.sequence.codes - first, names=own.sequence.names[first:stop]
    )
    edges = {name: getattr(own.window, name)[first:stop] for name in ("since", "start", "end")}
    return replace(own, sequence=labels, window=replace(own.window, **edges))


def schedule(study: Study) -> Schedule:
    """Return the training that each network of the papers' experiments gets."""
    return study.size(Schedule(100, 8), Schedule(2, 0))


def tell_training(study: Study, results: Mapping[str, Mapping[str, Entry]]) -> None:
    """Write what validation chose for each network."""
    table = pd.DataFrame(
        {key: {m: e.training for m, e in own.items() if e.training} for key, own in results.items()}
    )
    study.say(f"What validation chose.\n\n{markdown(table.rename_axis('Network'))}")


def run(
    study: Study, fields: Mapping[str, tuple[Contest, Mapping[str, stpp.Model]]]
) -> dict[str, dict[str, Entry]]:
    """Enter each contest's models, and return their entries by contest and by model."""
    tasks = [(own, m, study.seed) for own, models in fields.values() for m in models.values()]
    entries = iter(study.each(Contest.enter, tasks))
    return {key: {name: next(entries) for name in models} for key, (_, models) in fields.items()}


def _evidence(where: str, lead: float, error: float) -> str:
    return f"{where} {lead:+.3f} ± {error:.3f}".replace(" -", " −").strip()


def claim_lead(
    study: Study,
    text: str,
    results: Mapping[str, Mapping[str, Entry]],
    model: str,
    others: list[str],
) -> None:
    """Judge whether a model is clearly ahead of every one of some others, in every contest."""
    margins, evidence = [], []
    for key, entries in results.items():
        leads = {other: entries[model].lead(entries[other]) for other in others}
        margins += [(lead, CLEAR * error) for lead, error in leads.values()]
        best = min(leads, key=lambda other: leads[other][0])
        evidence.append(_evidence(key, *leads[best]) + (f" on {best}" if len(others) > 1 else ""))
    study.claim(text, verdict(margins), "; ".join(evidence))


def claim_close(
    study: Study, text: str, results: Mapping[str, Mapping[str, Entry]], model: str, other: str
) -> None:
    """Judge whether a model is at most a little behind another, in every contest."""
    leads = {key: entries[model].lead(entries[other]) for key, entries in results.items()}
    held = verdict((lead + LITTLE, CLEAR * error) for lead, error in leads.values())
    study.claim(text, held, "; ".join(_evidence(key, *lead) for key, lead in leads.items()))
