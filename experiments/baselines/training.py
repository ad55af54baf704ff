"""The training loop and the tuning of every neural baseline of Tree-Hawkes and SIHP."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

#: A network's mean loss on some rows of the data. It may use no target from the last argument on.
Loss = Callable[[nn.Module, Tensor, int], Tensor]

_LEARNING_RATE = 0.01
#: The validation loss is taken this many times in a run, on at most this many rows.
_CHECKS, _VALIDATION_ROWS = 8, 400


@dataclass(frozen=True)
class Effort:
    """What each candidate may spend: steps of Adam, and rows in a step."""

    steps: int
    batch: int
    seed: int = 0


def validation_start(end: int) -> int:
    """Return where the last fifth of the training rows begins."""
    return end - end // 5


def _train(
    build: Callable[[], nn.Module], loss: Loss, first: int, end: int, effort: Effort
) -> Iterator[tuple[int, nn.Module]]:
    """Yield the steps taken and a running average of the weights, at each check."""
    with torch.random.fork_rng():
        torch.manual_seed(effort.seed)
        network, batches = build(), torch.randint(first, end, (effort.steps, effort.batch))
    # Averaging does the work of a falling learning rate, and lets training stop at any check.
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(0.95))
    optimizer = torch.optim.Adam(network.parameters(), _LEARNING_RATE)
    for step, rows in enumerate(batches, 1):
        optimizer.zero_grad()
        loss(network, rows, end).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        average.update_parameters(network)
        if step % math.ceil(effort.steps / _CHECKS) == 0 or step == effort.steps:
            yield step, average.module


def tuned(
    candidates: Mapping[str, Callable[[], nn.Module]],
    loss: Loss,
    first: int,
    end: int,
    effort: Effort,
) -> tuple[nn.Module, str]:
    """Choose a network and its steps on the last fifth of the rows, then train it on them all.

    Returns the network, and the choice in words.
    """
    split = validation_start(end)
    rows = torch.arange(split, end, math.ceil((end - split) / _VALIDATION_ROWS))
    losses = {}
    for name, build in candidates.items():
        for step, network in _train(build, loss, first, split, effort):
            with torch.no_grad():
                losses[name, step] = float(loss(network, rows, end).nan_to_num(math.inf))
    name, steps = min(losses, key=losses.__getitem__)
    run = _train(candidates[name], loss, first, end, effort)
    network = next(network for step, network in run if step == steps)
    return network.requires_grad_(False), f"{name}, {steps} steps"
