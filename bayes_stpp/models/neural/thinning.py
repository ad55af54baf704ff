"""Exact simulation of a network's intensity, by thinning under bounds that follow the rate."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.table import Table
from bayes_stpp.intensities.background.separable import Background
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.modulated.intensity import ModulatedIntensity
from bayes_stpp.intensities.paths import Launch, Step, ThinnedPaths, params_at, thin
from bayes_stpp.models.neural.network import Network, State, take
from bayes_stpp.ops.arrays import Floats, Ints, choose, tensor

#: A bound looks ahead until the lag has grown by at most this much in logs.
_MAX_REACH = 3.0
#: The candidates that one bound should be worth. Longer spans have looser bounds.
_CANDIDATES = 1.5

_legendre = cache(np.polynomial.legendre.leggauss)
#: What a network may add its rate to.
Base = Background | ModulatedIntensity


def gauss_rule(start: Floats, lag: Floats, growth: Floats, order: int) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes and weights in log lag, ``[stretches, order]``.

    A stretch begins at ``start``, with this ``lag``, and ends when its log has grown by ``growth``.
    """
    nodes, weights = _legendre(order)
    lag, growth = lag[:, None], growth[:, None]
    offset = lag * np.expm1(growth * (nodes + 1) / 2)
    return start[:, None] + offset, (lag + offset) * growth * weights / 2


def each_draw(function: Callable[..., Any], params: Params, state: State, *given: Tensor) -> Any:
    """Call a method of a network on states that each have their own row of ``params``."""

    def alone(own: Params, one: State, *rest: Tensor) -> Any:
        found = function(own, {k: v[None] for k, v in one.items()}, *(v[None] for v in rest))
        return {k: v[0] for k, v in found.items()} if isinstance(found, dict) else found[0]

    return torch.vmap(alone)(dict(params), state, *given)


class NetworkPaths(ThinnedPaths):
    """Paths that each hold a state of the network."""

    def __init__(
        self, network: Network, background: Base | None, quadrature: int, launch: Launch
    ) -> None:
        super().__init__(launch)
        self._network, self._order = network, 2 * quadrature
        self._params = {name: tensor(values) for name, values in launch.draws.items()}
        # Checks repeat a point estimate for each path, and one draw is far cheaper than many.
        alike = all((values == values[0]).all() for values in launch.draws.values())
        self._only = params_at(launch.draws, 0) if alike else None
        used, own = np.unique(launch.draw * (not alike), return_inverse=True)
        after = network.after(launch.history)
        with torch.no_grad():
            states = [after(params_at(launch.draws, draw)) for draw in used]
        joined = {name: torch.cat([state[name] for state in states]) for name in states[0]}
        self.state = take(joined, torch.from_numpy(own))
        self.trail = network.trail(launch.history, len(launch))
        self._breaks = np.append(network.breaks(launch.start, launch.end), np.inf)
        self._background = None if background is None else background.paths(launch)
        if self._background is not None:
            self._totals = self._background.totals()
            self._breaks = np.union1d(self._breaks, self._background.slots.edges)
        self._outside = network.outside(np.append(launch.start, self._breaks[:-1]))
        self._stretch = np.zeros(len(launch), dtype=np.int64)
        self._reach, self._base = np.ones(len(launch)), np.zeros(len(launch))
        self._found: tuple[Ints, Floats] = np.empty(0, dtype=np.int64), np.empty(0)
        self._asked = np.full(len(launch), np.nan)

    def call(self, function: Callable[..., Any], path: Ints, *given: Any) -> Any:
        """Call ``function(params, state, *given)`` with each path's parameters and state."""
        state = take(self.state, torch.from_numpy(path))
        state |= take(self._outside, torch.from_numpy(self._stretch[path]))
        tensors = [torch.from_numpy(np.ascontiguousarray(values)) for values in given]
        if self._only is not None:
            return function(self._only, state, *tensors)
        params = take(self._params, torch.from_numpy(self.launch.draw[path]))
        return each_draw(function, params, state, *tensors)

    def advance(self, start: float, end: float, level: Floats) -> Step:
        # Events come at the highest of the cells' own factors, and are thinned once placed.
        return super().advance(start, end, level * self.launch.factors.peak())

    def _lag(self, path: Ints, time: Floats) -> Floats:
        count, latest = (self.state[name].numpy()[path] for name in ("count", "latest"))
        return time - np.where(count > 0, latest, self.launch.start) + self._network.lags.floor

    def bound(self, path: Ints, now: Floats, end: float) -> tuple[Floats, Floats]:
        self._stretch[path] = np.searchsorted(self._breaks, now, side="right")
        lag = self._lag(path, now)
        ahead = np.maximum(now + lag * np.expm1(self._reach[path]), np.nextafter(now, np.inf))
        until = np.minimum(ahead, np.minimum(self._breaks[self._stretch[path]], end))
        if self._background is not None:
            slot = self._background.slots.index(now)
            self._base[path] = self._totals[self.launch.draw[path], slot]
        bound = self.call(self._network.bound, path, now, until).numpy() + self._base[path]
        # The reach only decides how tight the next bound is, so any rule for it is exact.
        worth = np.nan_to_num(bound, nan=np.inf) / _CANDIDATES * (ahead - now)
        change = np.clip(worth, 1 / 4, 9) ** -0.5
        self._reach[path] = np.minimum(self._reach[path] * change, _MAX_REACH)
        return bound, until

    def _rates(self, path: Ints, times: Floats) -> Floats:
        """Return the network's total at ``[paths, times]``, and keep the last rates by mark."""
        rates = self.call(self._network.rates, path, times)
        self._found, self._asked[path] = (path, rates[:, -1].numpy()), times[:, -1]
        return rates.sum(2).numpy()

    def _latest(self, path: Ints) -> Floats:
        """Return the background and then each mark's rate, at the last time asked about."""
        asked, rates = self._found
        return np.column_stack([self._base[path], rates[np.searchsorted(asked, path)]])

    def rate(self, path: Ints, time: Floats) -> Floats:
        # If the level is tracked, the area up to these times has just been taken, rates and all.
        if not (self._asked[path] == time).all():
            self._rates(path, time[:, None])
        return self._latest(path).sum(axis=1)

    def area(self, path: Ints, start: Floats, end: Floats) -> Floats:
        lag = self._lag(path, start)
        nodes, weights = gauss_rule(start, lag, np.log1p((end - start) / lag), self._order)
        totals = self._rates(path, np.column_stack([nodes, end]))[:, :-1]
        return (totals * weights).sum(axis=1) + self._base[path] * (end - start)

    def emit(self, path: Ints, time: Floats) -> Table:
        mark = choose(self._latest(path), np.arange(len(path)), self.launch.rng) - 1
        xy, own = np.zeros((len(path), 2)), mark >= 0
        if own.any():
            xy[own] = self._network.draw_places(self, path[own], time[own], mark[own])
        if self._background is not None and not own.all():
            dressed = self._background.dress(path[~own], time[~own])
            xy[~own], mark[~own] = dressed.xy, dressed.mark
        if (factors := self.launch.factors).local is not None:
            local = factors.at(Table.of(time, xy, mark, sequence=path))
            kept = thin(np.asarray(local), factors.local.max(axis=1)[path], self.launch.rng)
            self.launch.budget.left[path[~kept]] += 1
            path, time, xy, mark = path[kept], time[kept], xy[kept], mark[kept]
            if not len(path):
                return Table.of([])
        if self.trail is not None:
            self.trail.add(path, xy, mark)
        self.state = self._network.with_room(self.state)
        changed = self.call(self._network.absorb, path, time, xy, mark)
        for name, values in self.state.items():
            values[path] = changed[name]
        return Table.of(time, xy, mark, sequence=path)
