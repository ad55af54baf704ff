"""Train a network as its paper did: by maximum likelihood, tuned and stopped on validation data."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import bayes_stpp as stpp

#: Training goes on while a round raises the validation score by this many nats an event.
_MIN_GAIN = 0.003

#: A model, and the options of its fit.
Candidate = tuple[stpp.Model, Mapping[str, Any]]


def flat(model: stpp.Model, events: stpp.Events) -> stpp.Model:
    """Give every weight of a network a prior so wide that the mode is the maximum likelihood."""
    parameters = model.bind(events).parameters.items()
    wide = {name: "Normal(0, 300)" for name, parameter in parameters if parameter.is_weight}
    return stpp.load_model(model, priors=wide | dict(model.priors))


def verdict(leads: Iterable[tuple[float, float]]) -> bool | None:
    """Judge leads against their margins: all clearly ahead, one clearly behind, or neither."""
    pairs = list(leads)
    if all(lead > margin for lead, margin in pairs):
        return True
    return False if any(lead < -margin for lead, margin in pairs) else None


@dataclass(frozen=True)
class Schedule:
    """Rounds of so many ``steps`` of Adam, each from where the last one ended.

    With no ``rounds`` the first candidate is trained once, and nothing is validated.
    """

    steps: int
    rounds: int

    def train(
        self,
        candidates: Mapping[str, Candidate],
        events: stpp.Events,
        parts: tuple[stpp.Events, stpp.Events],
        seed: int,
    ) -> tuple[stpp.Fit, str]:
        """Return the fit to the ``events``, and an account of its training.

        Each candidate has a round on the first of their two ``parts``. The best on the second goes
        on until it stops gaining there, and then has a last round on all the events.
        """
        if not self.rounds:
            name = next(iter(candidates))
            return self._round(candidates[name], events, None, seed), name
        earlier, later = parts
        # Inputs are scaled by all the events, so that weights mean the same in the last round.
        candidates = {name: (own.bind(events), rest) for name, (own, rest) in candidates.items()}
        fits = {name: self._round(own, earlier, None, seed) for name, own in candidates.items()}
        scores = {name: float(stpp.score(fit, later)) for name, fit in fits.items()}
        name = max(scores, key=scores.__getitem__)
        best, score, rounds = fits[name], scores[name], 1
        while rounds < self.rounds:
            fit = self._round(candidates[name], earlier, best, seed + rounds)
            gain = float(stpp.score(fit, later)) - score
            if not gain > _MIN_GAIN:
                break
            best, score, rounds = fit, score + gain, rounds + 1
        account = f"{name}; {(rounds + 1) * self.steps:,} steps"
        account += ", still gaining" if rounds == self.rounds else ""
        return self._round(candidates[name], events, best, seed), account

    def _round(
        self,
        candidate: tuple[Any, Mapping[str, Any]],
        events: stpp.Events,
        init: stpp.Fit | None,
        seed: int,
    ) -> stpp.Fit:
        model, options = candidate
        with warnings.catch_warnings():  # The validation data judge convergence.
            warnings.simplefilter("ignore", stpp.FitWarning)
            settings = {"steps": self.steps, "seed": seed, "progress": False, **options}
            return stpp.fit(model, events, "map", init=init, **settings)
