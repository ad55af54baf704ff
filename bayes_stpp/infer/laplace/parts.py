"""The training data in parts, as the terms whose gradients measure information.

A level takes up part of each block's total, so under one the events tell only how a total is
shared out. Their log rates are then measured from the mean in their *stretch*, a run of blocks.
"""

import math
from contextlib import nullcontext
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.domain import Observation
from bayes_stpp.distributions.process import Process, continuous
from bayes_stpp.distributions.quadrature import random_nodes
from bayes_stpp.infer.laplace.points import weighted_points
from bayes_stpp.infer.objective import Objective
from bayes_stpp.intensities.base import Params
from bayes_stpp.ops.arrays import Ints

#: Points are evaluated in about this many chunks, unless each would hold under 100.
_MAX_CHUNKS, _MIN_CHUNK = 128, 100
#: A stretch holds at least this many events, and there are about this many stretches at most.
_MIN_STRETCH, _MAX_STRETCHES = 8, 500


class Part:
    """A part of the training data, small enough to differentiate at once.

    Attributes
    ----------
    share
        Its share of the events.
    weights
        Those of its points: the events, and some more where events are rare.
    chunks
        Runs of its points, each with the function that gives their log rates.
    stretch
        The stretch of each point, if there is a level.
    """

    def __init__(
        self,
        objective: Objective,
        process: Process,
        params: Params,
        added: int,
        rng: np.random.Generator,
    ) -> None:
        self._process = process
        self._is_random = objective.random_quadrature
        table, scored = process.data.table, process.data.scored
        all_events = len(objective.program.data.scored)
        self.share = len(scored) / all_events
        points, self.weights = weighted_points(process, params, math.ceil(added * self.share), rng)
        count = math.ceil(min(len(points) / _MIN_CHUNK, _MAX_CHUNKS * self.share))
        self.chunks = [
            (rows, process.intensity.log_rate(table, points[rows]))
            for rows in np.array_split(np.arange(len(points)), count)
        ]
        self.stretch: Ints | None = None
        if process.level is not None:
            blocks = process.likelihood.blocks
            least = max(_MIN_STRETCH, all_events / _MAX_STRETCHES)
            self._of_block = _stretches(blocks.counts(scored), least)
            self.stretch = self._of_block[blocks.locate(points)]

    def totals(self, params: Params) -> Tensor:
        """Return the log-likelihood of each stretch's total, under a level."""
        process, likelihood = self._process, self._process.likelihood
        terms = process.intensity.terms(process.data.table, process.data.scored, likelihood.blocks)
        with random_nodes(0) if self._is_random else nullcontext():
            whole = likelihood.by_block(params)
        with random_nodes(0) if self._is_random else nullcontext():
            log_rate, integrals = terms(params)
        of_block = torch.from_numpy(self._of_block)
        of_event = of_block[likelihood.blocks.locate(process.data.scored)]
        zeros = whole.new_zeros(int(of_block[-1]) + 1)
        # Given its total, a stretch's events fall with the density λ / ∫ λ.
        within = log_rate - zeros.index_add(0, of_block, integrals).log()[of_event]
        return zeros.index_add(0, of_block, whole).index_add(0, of_event, -within)


def parts_of(
    objective: Objective, params: Params, added: int, rng: np.random.Generator
) -> list[Part]:
    """Divide the training data into about as many parts as it has minibatches."""
    program = objective.program
    processes = (
        program.process if data is program.data else program.on(data)
        for data in _divide(program.data, len(objective.batches))
    )
    return [
        Part(objective, continuous(process), params, added, rng)
        for process in processes
        if len(process.data.scored)
    ]


def _divide(data: Observation, count: int) -> list[Observation]:
    """Divide the data, keeping the blocks of one long record whole."""
    if count == 1 or len(data.window) > 1:
        return data.batches(math.ceil(len(data.scored) / count))
    start, end = float(data.window.start[0]), float(data.window.end[0])
    edges = np.union1d(data.domain.blocks(start, end).clip(start, end), [end])
    times = data.scored.time[np.arange(1, count) * len(data.scored) // count]
    cuts = np.unique([start, *edges[np.searchsorted(edges, times)], end])
    return [data.between(low, high) for low, high in pairwise(cuts)]


def _stretches(counts: Ints, least: float) -> Ints:
    """Number runs of blocks that each hold at least so many events; the last takes any left."""
    stretch = np.empty(len(counts), dtype=np.int64)
    number = held = 0
    for block, count in enumerate(counts):
        stretch[block] = number
        held += count
        if held >= least:
            number += 1
            held = 0
    return np.minimum(stretch, max(number - 1, 0))
