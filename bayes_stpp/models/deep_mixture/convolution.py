"""Sums of Gaussian kernels that sit on the nodes of a lattice, with their gradients.

Positions and widths are in steps of the lattice. Kernels peak at 1, and are summed to five
standard deviations along each axis, past which they hold 6e-7 of their mass.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.ops.arrays import Floats, Ints, tensor
from bayes_stpp.ops.caches import njit
from bayes_stpp.ops.pairs import count_below

_DEVIATIONS = 5.0


class Nodes(NamedTuple):
    """Some nodes of a lattice in time and space, sorted by time and then by cell.

    Those of time ``m`` are ``starts[m]`` up to ``starts[m + 1]``; a cell is column · rows + row.
    """

    starts: Ints
    cells: Ints
    columns: int
    rows: int


def lattice_sum(values: Tensor, width: Tensor, positions: Floats, cut: float = math.inf) -> Tensor:
    """Smooth ``[columns, rows, channels]`` values at ``[n, 2]`` positions, as ``[n, channels]``.

    The kernel is zero past ``cut`` along either axis.
    """
    return _LatticeSum.apply(values, width, positions, cut)


def node_sum(
    values: Tensor, widths: Tensor, nodes: Nodes, positions: Floats, cut: float, radius: float
) -> Tensor:
    """Sum the kernels of listed nodes at ``[n, 3]`` positions: time, column and row.

    ``widths`` holds the standard deviations in time and in space. The kernel is zero past ``cut``
    in time, and outside a ball of ``radius``.
    """
    return _NodeSum.apply(values, widths, nodes, positions, cut, radius)


def _reach(width: float, cut: float) -> float:
    # However narrow the kernel, the nodes on either side count.
    return min(_DEVIATIONS * width, cut, 1e6) if _DEVIATIONS * width > 1 else min(1.0, cut)


@njit(inline="always")
def _window(position: float, reach: float, size: int) -> tuple[int, int]:
    return max(math.ceil(position - reach), 0), min(math.floor(position + reach) + 1, size)


@njit(error_model="numpy", fastmath={"reassoc", "contract"})
def _lattice(
    values: Floats, width: float, reach: float, positions: Floats, sums: Floats, slopes: Floats
) -> float:
    """Fill ``sums``; or, given ``slopes`` to fill, take ``sums`` as the pull and go backward."""
    columns, rows, channels = values.shape
    # Within a column, the rows near a query are one run of memory, so the loops over it vectorise.
    flat, flat_slopes = values.reshape(-1), slopes.reshape(-1)
    plain, bent = np.empty(rows * channels), np.empty(rows * channels)
    bend, by_width = -0.5 / width**2, 0.0
    for query in range(len(positions)):
        x, y = positions[query, 0], positions[query, 1]
        (left, right), (bottom, top) = _window(x, reach, columns), _window(y, reach, rows)
        size = np.uint64(max(top - bottom, 0) * channels)
        if len(slopes):
            for row in range(top - bottom):
                up = (bottom + row - y) ** 2
                weight = math.exp(bend * up)
                for k in range(channels):
                    plain[row * channels + k] = weight * sums[query, k]
                    bent[row * channels + k] = up * weight * sums[query, k]
        else:
            plain[:size] = 0.0
        for column in range(left, right):
            across, base = (column - x) ** 2, np.uint64((column * rows + bottom) * channels)
            weight, dot = math.exp(bend * across), 0.0
            if len(slopes):
                for j in range(size):
                    dot += flat[base + j] * (across * plain[j] + bent[j])
                    flat_slopes[base + j] += weight * plain[j]
                by_width += weight * dot
            else:
                for j in range(size):
                    plain[j] += weight * flat[base + j]
        for row in range(0 if len(slopes) else top - bottom):
            weight = math.exp(bend * (bottom + row - y) ** 2)
            for k in range(channels):
                sums[query, k] += weight * plain[row * channels + k]
    return by_width / width**3


class _LatticeSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, width: Tensor, positions: Floats, cut: float) -> Tensor:
        flat, reach = values.contiguous().numpy(), _reach(float(width), cut)
        ctx.run, ctx.shape = partial(_lattice, flat, float(width), reach, positions), flat.shape
        sums = np.zeros((len(positions), values.shape[2]))
        ctx.run(sums, np.empty((0, 0, 0)))
        return torch.from_numpy(sums)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, Tensor, None, None]:
        slopes = np.zeros(ctx.shape)
        by_width = ctx.run(pull.contiguous().numpy(), slopes)
        return torch.from_numpy(slopes), tensor(by_width), None, None


@njit(error_model="numpy")
def _listed(
    values: Floats,
    widths: Floats,
    reaches: Floats,
    radius: float,
    nodes: Nodes,
    positions: Floats,
    sums: Floats,
    slopes: Floats,
) -> Floats:
    """Fill ``sums``; or, given ``slopes`` to fill, take ``sums`` as the pull and go backward."""
    starts, cells, columns, rows = nodes
    by_widths, bends = np.zeros(2), -0.5 / widths**2
    for query in range(len(positions)):
        t, x, y = positions[query, 0], positions[query, 1], positions[query, 2]
        first, stop = _window(t, reaches[0], len(starts) - 1)
        (left, right), (bottom, top) = _window(x, reaches[1], columns), _window(y, reaches[1], rows)
        for time in range(first, stop):
            node, last, lag = starts[time], starts[time + 1], (time - t) ** 2
            for column in range(left, right if node < last else left):
                node = count_below(cells, node, last, column * rows + bottom)
                while node < last and cells[node] < column * rows + top:
                    offset = (column - x) ** 2 + (cells[node] - column * rows - y) ** 2
                    if lag + offset < radius**2:
                        weight = math.exp(bends[0] * lag + bends[1] * offset)
                        if len(slopes):
                            slopes[node] += weight * sums[query]
                            by_widths[0] += weight * sums[query] * values[node] * lag
                            by_widths[1] += weight * sums[query] * values[node] * offset
                        else:
                            sums[query] += weight * values[node]
                    node += 1
    return by_widths / widths**3


class _NodeSum(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        values: Tensor,
        widths: Tensor,
        nodes: Nodes,
        positions: Floats,
        cut: float,
        radius: float,
    ) -> Tensor:
        reaches = np.array([_reach(float(widths[0]), cut), _reach(float(widths[1]), radius)])
        flat, ctx.shape = values.contiguous().numpy(), values.shape
        ctx.run = partial(_listed, flat, widths.numpy(), reaches, radius, nodes, positions)
        sums = np.zeros(len(positions))
        ctx.run(sums, np.empty(0))
        return torch.from_numpy(sums)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        slopes = np.zeros(ctx.shape)
        by_widths = ctx.run(pull.contiguous().numpy(), slopes)
        return torch.from_numpy(slopes), torch.from_numpy(by_widths), None, None, None, None
