"""Training a normal guide in whitened coordinates.

Gradients of the ELBO use antithetic pairs of draws and drop the score term (Roeder, Wu and
Duvenaud, "Sticking the landing"), so they vanish as the guide becomes exact.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from bayes_stpp.infer.adam import Adam, shuffled
from bayes_stpp.infer.objective import Objective
from bayes_stpp.infer.options import affordable_draws
from bayes_stpp.infer.variational.normal_guide import NormalGuide
from bayes_stpp.infer.whitening import Whitening
from bayes_stpp.ops.arrays import Floats

_LEARNING_RATE = 0.05
#: The guide is averaged over rounds of this many steps.
_ROUND = 100
#: It has converged when, from one round to the next, means (in standard deviations) and log
#: standard deviations move by less than this in the root mean square, and thrice it at most.
_TOLERANCE = 0.07
#: The fit fails after this many steps in a row at which the density vanishes.
_MAX_FAILURES = 10
#: The margins are judged by the gradients of the last two rounds.
_KEPT_GRADIENTS = 4 * _ROUND


class Training:
    """The guide, its optimiser, and the negative ELBO at each step so far."""

    def __init__(
        self, objective: Objective, whitening: Whitening, rng: np.random.Generator
    ) -> None:
        self._objective = objective
        self._whitening = whitening
        self._rng = rng
        self.guide = NormalGuide(objective.size, whitening.dense)
        self.losses: list[float] = []
        #: The steps at which the density vanished.
        self.failures = 0
        #: The latest whitened points, each with the energy and its gradient.
        self.visits: deque[tuple[Floats, float, Floats]] = deque(
            maxlen=affordable_draws(_KEPT_GRADIENTS, objective.size)
        )
        self._optimizer = Adam(self.guide.values)
        count = len(objective.batches)
        self._batches = shuffled(count, rng)
        # A control variate: a minibatch's loss differs from the whole mostly by a linear term.
        # Taking away that term, as measured at the mode, leaves the estimate unbiased.
        at_mode = [objective(whitening.centre, batch) for batch in range(count)]
        losses = np.array([evaluation.loss for evaluation in at_mode])
        gradients = np.array([evaluation.gradient for evaluation in at_mode])
        self._loss_offsets = losses - losses.mean()
        self._gradient_offsets = gradients - gradients.mean(axis=0)

    def run(self, steps: int, advance: Callable[[], None]) -> bool:
        """Train in rounds, each of which ends at its own average. Tell whether it converged."""
        guide = self.guide
        count = len(self._objective.batches)
        round_length = count * math.ceil(_ROUND / count)
        averages: list[Floats] = []
        converged = False
        while len(self.losses) < steps and not converged:
            length = min(round_length, steps - len(self.losses))
            learning_rate = guide.step_sizes * _LEARNING_RATE / math.sqrt(1 + len(averages))
            total = np.zeros_like(guide.values)
            for _ in range(length):
                self._step(learning_rate)
                total += guide.values
                advance()
            averages.append(total / length)
            guide.values[:] = averages[-1]
            # Two rounds can agree before any draw has found a long tail.
            converged = len(averages) > 2 and guide.distance(averages[-2]) < _TOLERANCE
        guide.values[:] = np.mean(averages[-2:], axis=0)
        return converged

    def _step(self, learning_rate: Floats) -> None:
        guide = self.guide
        noise = self._rng.standard_normal(self._objective.size)
        batch = next(self._batches)
        whitened = guide.draw(np.stack([noise, -noise]))
        antithetic = self._whitening.to_unconstrained(whitened)
        plus, minus = (self._objective(point, batch) for point in antithetic)
        energy = (plus.loss + minus.loss) / 2 - self._loss_offsets[batch]
        self.losses.append(energy - guide.log_diagonal.sum() - noise @ noise / 2)
        if math.isfinite(energy):
            gradients = np.stack([plus.gradient, minus.gradient]) - self._gradient_offsets[batch]
            gradients = self._whitening.times(gradients)
            self.visits.extend(zip(whitened, (plus.loss, minus.loss), gradients, strict=True))
            gradient = guide.gradient(noise, *gradients)
            self._optimizer.step(gradient, learning_rate)
        elif np.isinf(self.losses[-_MAX_FAILURES:]).sum() == _MAX_FAILURES:
            raise self._objective.failure(antithetic[int(minus.loss > plus.loss)])
        else:
            self.failures += 1
            guide.log_diagonal[:] -= 0.1  # The guide reaches where the density vanishes.
