"""The log rates near the mode, and the Fisher information that they hold.

For a point process that is ∫ ∇log λ ∇log λᵀ λ dx, a weighted sum over points. It is kept as a thin
matrix G, with GᵀG ≈ information. A row of G adds up a few points' gradients with random signs, so
it costs one backward pass over a small chunk. Under a level the stretches' totals get rows of their
own, which also hold all that is known about the level's parameters.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bayes_stpp.infer.laplace.parts import Part, parts_of
from bayes_stpp.infer.objective import Objective
from bayes_stpp.intensities.base import Params
from bayes_stpp.ops.arrays import Floats, Ints, tensor

#: The most rows for the stretches' totals. Each costs about two steps of training.
_TOTAL_ROWS = 64


class Information(NamedTuple):
    """G as the log ``rates`` give it, and as the ``likelihood`` does, whose level absorbs some."""

    rates: Floats
    likelihood: Floats


class LogRates:
    """The log rates at the events and about ``added`` more points, as the parameters move.

    Attributes
    ----------
    chunks
        The number of calls that one pass over the points takes.
    """

    def __init__(
        self,
        objective: Objective,
        mode: Floats,
        added: int,
        rng: np.random.Generator,
        advance: Callable[[], None],
    ) -> None:
        self._objective = objective
        self._mode = mode
        self._rng = rng
        self._advance = advance
        self._point = tensor(mode).requires_grad_()
        with torch.enable_grad():
            self._params = objective.params(self._point)
        self._parts = parts_of(objective, self._params, added, rng)
        self.chunks = sum(len(part.chunks) for part in self._parts)

    def _gradients(self, terms: Tensor, row: Ints, weights: Floats, count: int) -> Floats:
        """Return the gradient of each row's weighted sum of terms, ``[count, size]``."""
        gradients = np.zeros((count, len(self._mode)))
        for number in np.unique(row) if terms.requires_grad else ():
            cotangent = tensor(weights * (row == number))
            gradient = torch.autograd.grad(terms, self._point, cotangent, retain_graph=True)[0]
            gradients[number] = gradient.numpy()
            self._advance()
        return gradients

    def information(self, rows: int) -> Information:
        """Measure it with about so many rows for the points."""
        of_rates, of_likelihood = [], []
        with torch.enable_grad():
            for part in self._parts:
                point_rows, of_means = self._point_rows(part, rows * part.share)
                of_rates.append(point_rows)
                if part.stretch is not None:
                    total_rows = self._total_rows(part, min(_TOTAL_ROWS, rows) * part.share)
                    of_likelihood += [point_rows - of_means, total_rows]
        root = np.vstack(of_rates)
        return Information(root, np.vstack(of_likelihood) if of_likelihood else root)

    def _point_rows(self, part: Part, wanted: float) -> tuple[Floats, Floats | float]:
        """Return the rows, and what they would be if each point had its stretch's mean gradient."""
        size = len(part.weights)
        signs = self._rng.choice([-1.0, 1.0], size) * np.sqrt(part.weights)
        row = np.empty(size, dtype=np.int64)
        stretches = 0 if part.stretch is None else int(part.stretch[-1]) + 1
        sums = np.zeros((stretches, len(self._mode)))
        found: list[Floats] = []
        for points, log_rate in part.chunks:
            terms = log_rate(self._params)
            count = math.ceil(min(wanted / size, 1) * len(points))
            within = self._rng.permutation(len(points)) % count
            row[points] = within + sum(map(len, found))
            found.append(self._gradients(terms, within, signs[points], count))
            if part.stretch is not None:
                sums += self._gradients(
                    terms, part.stretch[points], part.weights[points], stretches
                )
        rows = np.vstack(found)
        if part.stretch is None:
            return rows, 0.0
        summed_signs = np.zeros((len(rows), stretches))
        np.add.at(summed_signs, (row, part.stretch), signs)
        return rows, summed_signs / np.bincount(part.stretch, part.weights) @ sums

    def _total_rows(self, part: Part, wanted: float) -> Floats:
        totals = part.totals(self._params)
        count = min(math.ceil(wanted), len(totals))
        signs = self._rng.choice([-1.0, 1.0], len(totals))
        return self._gradients(totals, np.arange(len(totals)) % count, signs, count)

    def _changes(self, centre: Floats, offsets: Floats, pairs: int) -> list[Floats]:
        """Return each part's log rates less the mode's, ``[2 · pairs, points]``.

        Each chunk picks its own ``pairs`` of the ``offsets``, and takes them to both sides.
        """

        @cache
        def both_sides(pair: int) -> list[Params]:
            points = centre + offsets[pair], centre - offsets[pair]
            return [self._objective.params(tensor(point)) for point in points]

        with torch.no_grad():
            found = []
            for part in self._parts:
                changes = np.empty((2 * pairs, len(part.weights)))
                for points, log_rate in part.chunks:
                    picked = self._rng.choice(len(offsets), pairs, replace=False)
                    rates = [log_rate(params) for pair in picked for params in both_sides(pair)]
                    changes[:, points] = (torch.stack(rates) - log_rate(self._params)).numpy()
                    self._advance()
                found.append(changes)
        return found

    def spread(self, offsets: Floats, pairs: int) -> float:
        """Return the mean square change in the log rate, summed with the points' weights.

        Where that is linear, a posterior's draws give the number of effective parameters.
        """
        changed = self._changes(self._mode, offsets, pairs)
        each = zip(self._parts, changed, strict=True)
        return sum(float((changes**2).mean(axis=0) @ part.weights) for part, changes in each)

    def bias_gradient(self, centre: Floats, offsets: Floats, pairs: int) -> Floats:
        """Return ∫ b ∇log λ · λ dx, where b is the log of the draws' mean rate over the mode's."""
        gradient = np.zeros(len(self._mode))
        changed = self._changes(centre, offsets, pairs)
        for part, changes in zip(self._parts, changed, strict=True):
            bias = special.logsumexp(changes, axis=0) - math.log(len(changes))
            bias = part.weights * bias
            for points, log_rate in part.chunks:
                with torch.enable_grad():
                    terms = log_rate(self._params)
                gradient += self._gradients(terms, np.zeros_like(points), bias[points], 1)[0]
        return gradient
