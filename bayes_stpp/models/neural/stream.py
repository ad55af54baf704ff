"""A fitted network that takes in events one at a time, in constant memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bayes_stpp.data.clock import TimeLike
from bayes_stpp.data.events import Events
from bayes_stpp.data.table import Table
from bayes_stpp.errors import InputError, unknown
from bayes_stpp.intensities.paths import count_draws, params_at
from bayes_stpp.models.neural.intensity import NetworkIntensity
from bayes_stpp.models.neural.memory import Remembering
from bayes_stpp.models.neural.network import State
from bayes_stpp.models.neural.thinning import each_draw
from bayes_stpp.ops.arrays import tensor
from bayes_stpp.predict.posterior import Posterior, observe, spread_out


class Stream:
    """One sequence of events as it happens, under a fit of an attention or recurrent model.

    It holds only the network's state: with ``retain=η``, at most η events for each head.

    Parameters
    ----------
    fit
        A fit of one of those models.
    events
        The history to continue, and any newer incidents. By default the training events; a fit to
        several sequences starts a new one.
    draws
        The most posterior draws to carry. Rates are their mean, before any level factor.

    Examples
    --------
    >>> marked = stpp.read_events("marked.csv")
    >>> stream = stpp.Stream(stpp.fit("attention", marked))
    >>> stream.add("2021-03-21 08:10", mark="a")
    >>> list(stream.rates("2021-03-21 08:15").index)
    ['a', 'b']
    """

    def __init__(self, fit: Posterior, events: Events | None = None, *, draws: int = 50) -> None:
        program, data = observe(fit.program, events)
        if not isinstance(intensity := program.intensity, NetworkIntensity):
            raise InputError(
                f"A stream needs an attention or recurrent model, not {program.model.name}."
            )
        self._network, self._background = intensity.network, intensity.background
        if isinstance(self._network, Remembering) and self._network.memory.slots is None:
            raise InputError('With history="all" memory grows without end. Refit with retain=10.')
        if events is not None and len(data.window) > 1:
            raise InputError(f"A stream continues one sequence, but got {len(data.window):,}.")
        if draws < 1:
            raise InputError(f"A stream needs at least one draw, not {draws}.")
        self._domain, kept = program.domain, spread_out(fit.draws, draws)
        self._marks = {name: number for number, name in enumerate(self._domain.marks)}
        self._stacked = {name: tensor(values) for name, values in kept.items()}
        self._each = [params_at(kept, draw) for draw in range(count_draws(kept))]
        after = self._network.after(data.table if len(data.window) == 1 else data.table[:0])
        states = [after(params) for params in self._each]
        self._state = {name: torch.cat([state[name] for state in states]) for name in states[0]}
        self._before = self._state

    def __len__(self) -> int:
        return int(self._state["count"][0])

    @property
    def nbytes(self) -> int:
        """The memory that the state takes."""
        return sum(v.nbytes for state in (self._state, self._before) for v in state.values())

    def _call(self, function: Callable[..., Any], state: State, *given: Tensor) -> Any:
        with torch.no_grad():
            if len(self._each) == 1:
                return function(self._each[0], state, *given)
            spread = (value.expand(len(self._each), *value.shape[1:]) for value in given)
            return each_draw(function, self._stacked, state, *spread)

    def _moment(self, time: TimeLike) -> tuple[float, bool]:
        """Read a time, and tell whether it is that of the latest event."""
        clock, latest = self._domain.clock, float(self._state["latest"][0])
        moment = clock.time(time)
        if len(self) and moment < latest:
            raise InputError(
                f"A stream only moves forward, but {clock.label(moment)} is before its latest "
                f"event, at {clock.label(latest)}."
            )
        return moment, bool(len(self)) and moment == latest

    def add(
        self, time: TimeLike, mark: object = None, place: tuple[float, float] | None = None
    ) -> None:
        """Take in an event, with its mark or site and its x and y if the fit has them."""
        (moment, tied), region = self._moment(time), self._domain.region
        number, xy = 0, np.zeros((1, 2))
        if self._marks or mark is not None:
            if str(mark) not in self._marks:
                raise unknown("mark", mark, self._marks)
            number = self._marks[str(mark)]
        if region is None and place is not None:
            raise InputError("The fit has no coordinates, so an event takes no place.")
        if region is not None:
            point = np.array([place], dtype=float)
            if point.shape != (1, 2) or not region.covers(point)[0]:
                raise InputError(f"The place {place} is not an x and y inside the fit's region.")
            xy = region.projection.to_km(point)
        if not tied:
            self._before = self._state
        event = tensor([moment]), tensor(xy), torch.tensor([number])
        self._state = self._call(self._network.absorb, self._network.with_room(self._state), *event)

    def rates(self, time: TimeLike) -> pd.Series:
        """Return each mark's rate over the region at a time, given the strictly earlier events."""
        moment, tied = self._moment(time)
        if tied and self._before is self._state:
            raise InputError("Ask for a time after the last event of the stream's history.")
        outside = self._network.outside(np.array([moment]))
        state = {k: v.expand(len(self._each), *v.shape[1:]) for k, v in outside.items()}
        state |= self._before if tied else self._state
        rates = self._call(self._network.rates, state, tensor([[moment]]))[:, 0].mean(0)
        if self._background is not None:
            total = self._background.total_rate(Table.of([]), Table.of([moment]))
            shares = (total(p) * p["rate"] / p["rate"].sum() for p in self._each)
            rates = rates + sum(shares) / len(self._each)
        return pd.Series(rates.numpy(), self._domain.marks or ["all"], name="rate")

    def retained(self) -> pd.DataFrame:
        """List the events that each head holds under the first draw, with any mean weights."""
        network, state = self._network, self._state
        if not isinstance(network, Remembering) or "time" not in state:
            raise InputError("Only attention and traffic-attention can list the events they hold.")
        held = network.memory.held(state)[0, 0].expand(-1, network.memory.heads)
        slot, head = np.nonzero(held.numpy())
        frame = pd.DataFrame(
            {"head": head, "time": self._domain.clock.stamps(state["time"][0].numpy()[slot])}
        )
        if network.memory.online:
            frame["mean_weight"] = (state["total"] / state["seen"])[0].numpy()[slot]
        return frame.sort_values(["head", "time"], ignore_index=True)
