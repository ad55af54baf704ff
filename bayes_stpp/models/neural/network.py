"""What a network must supply to become an intensity."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.domain import Observation
from bayes_stpp.data.stored import storable
from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Segments
from bayes_stpp.distributions.rounding import Rounding
from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.tiling import Tiling
from bayes_stpp.models.neural.interval import Interval
from bayes_stpp.ops.arrays import Floats, Ints, tensor

if TYPE_CHECKING:
    from bayes_stpp.models.neural.attention.nearby import Trail
    from bayes_stpp.models.neural.thinning import NetworkPaths

#: Tensors whose first axis runs over histories. All hold ``count``, the number of events so far,
#: and ``began`` and ``latest``, the times of the first and the last of them (zero if none).
State = dict[str, Tensor]
#: From parameters to a function that picks, by number, among the states that were asked for.
Encoder = Callable[[Params], Callable[[Tensor], State]]
#: From parameters, states and the numbers of their queries to λ at those queries.
PointRate = Callable[[Params, State, Tensor], Tensor]
#: From parameters, states, their pieces' numbers, nodes and weights to ``[pieces, tiles]``.
TileAreas = Callable[[Params, State, Tensor, Tensor, Tensor], Tensor]
#: A tensor, or an :class:`Interval` when a bound is wanted.
Values = Any

#: Lags are blurred over this many ticks of the clock, since rounding has hidden any finer detail.
_TICKS = 3.0
#: The steps of the ladder are this far apart in log lag.
_RUNG = 0.4


@storable("lags")
@dataclass(frozen=True)
class Lags:
    """The scales of time that a network sees, in days.

    Attributes
    ----------
    floor
        Added to a lag before its logarithm is taken.
    unit, longest
        The median gap between events, and the 99.9th percentile.
    """

    floor: float
    unit: float
    longest: float

    @classmethod
    def of(cls, data: Observation) -> "Lags":
        """Measure the gaps between training events."""
        table = Rounding.of(data).spread(data).table
        gaps = np.diff(table.time)[np.diff(table.sequence) == 0]
        gaps = gaps[gaps > 0]
        short, unit, longest = np.array([0.02, 0.7, 7]) / data.domain.rate
        if len(gaps) >= 10:
            short, unit, longest = np.quantile(gaps, [0.02, 0.5, 0.999])
        floor = max(short / 2, _TICKS * data.domain.resolution.time)
        return cls(float(floor), float(unit), float(longest))

    def log(self, lag: Values) -> Values:
        """Return log((lag + floor) / (unit + floor)); a negative lag counts as zero."""
        return ((lag.clamp(min=0) + self.floor) / (self.unit + self.floor)).log()

    @property
    def rungs(self) -> int:
        """The number of steps in the ladder."""
        return math.ceil(math.log1p(self.longest / self.floor) / _RUNG) + 1

    def ladder(self, lag: Values) -> Values:
        """Return smooth steps from -1 to 1, evenly spaced in log lag, ``[..., rungs]``."""
        return (self.height(lag)[..., None] - torch.arange(self.rungs)).tanh()

    def height(self, lag: Values) -> Values:
        """Return how many steps up the ladder a lag lies."""
        return (lag.clamp(min=0) / self.floor).log1p() / _RUNG


def arrivals(events: Table) -> State:
    """Describe each event of a sorted table as the networks take it in."""
    first = np.searchsorted(events.sequence, events.sequence)
    index = np.arange(len(events)) - first
    return {
        "time": tensor(events.time),
        "xy": tensor(events.xy),
        "mark": torch.from_numpy(events.mark),
        "index": torch.from_numpy(index),
        "gap": tensor(np.where(index > 0, events.time - np.roll(events.time, 1), 0)),
        "elapsed": tensor(events.time - events.time[first]),
    }


def padded(events: Table) -> Table:
    """Append a row in a sequence of its own, for the empty slots of a state to point at."""
    return Table.join([events, Table.of([0.0], sequence=events.sequence.max(initial=0) + 1)])


def take(state: State, rows: Tensor) -> State:
    """Pick rows of every tensor; ``rows`` may have any shape."""
    flat = rows.flatten()
    return {
        name: value.index_select(0, flat).view(*rows.shape, *value.shape[1:])
        for name, value in state.items()
    }


def since_latest(state: State, time: Values) -> Values:
    """Return the time since the latest event, or zero if there is none, ``[states, times]``."""
    return (time - state["latest"][:, None]) * (state["count"] > 0)[:, None]


class Network(ABC):
    """Rates by mark, as a function of time and of a state that sums up the history.

    ``rates``, ``bound`` and ``update`` must work under ``torch.vmap``, since simulated paths each
    have parameters of their own.
    """

    lags: Lags
    #: The size of the largest array that one slot of a state needs for one time.
    cost: int = 256
    #: Random nodes in each piece of a gap while training, one to a stratum.
    random_nodes: int = 3
    #: Whether it can be integrated by tile, if events have places.
    is_divisible: bool = False

    @abstractmethod
    def encoder(self, events: Table, first: Ints, stop: Ints, resume: bool) -> Encoder:
        """Prepare the network's own part of the states after the rows ``first`` up to ``stop``.

        The last row of ``events`` is padding. If ``resume``, the states must suit ``update``.
        """

    @abstractmethod
    def update(self, params: Params, state: State, event: State) -> State:
        """Return the entries of each state that change when it takes in one more event."""

    @abstractmethod
    def rates(self, params: Params, state: State, time: Values) -> Values:
        """Return λ summed over the region at ``[states, times]``, as ``[states, times, marks]``."""

    def on(self, events: Table) -> "Network":
        """Return the network, or a faster one that serves only for the rates after these events."""
        return self

    def bound(self, params: Params, state: State, start: Tensor, end: Tensor) -> Tensor:
        """Bound the total rate between two times, ``[states]``."""
        return self.rates(params, state, Interval(start[:, None], end[:, None])).high.sum((1, 2))

    def point_rate(self, events: Table, queries: Table) -> PointRate | None:
        """Prepare λ at places; ``None`` if events have no coordinates."""
        return None

    def tile_areas(
        self, tiling: Tiling, events: Table, pieces: Segments, parent: Ints
    ) -> TileAreas:
        """Prepare the integrals by tile. Only their sums over each ``parent`` segment matter."""
        raise NotImplementedError

    def trail(self, history: Table, paths: int) -> "Trail | None":
        """Start any record of simulated events that ``draw_places`` needs besides the states."""
        return None

    def draw_places(self, paths: "NetworkPaths", path: Ints, time: Floats, mark: Ints) -> Floats:
        """Draw the place of an event on each path, ``[events, 2]``."""
        return np.zeros((len(path), 2))

    def breaks(self, start: float, end: float) -> Floats:
        """Return the sorted times at which ``outside`` may change."""
        return np.empty(0)

    def outside(self, time: Floats) -> State:
        """Return what the rates need to know at these times besides the history."""
        return {}

    def slots(self, longest: int) -> int:
        """Return the most slots in a state that follows up to so many events."""
        return 1

    def with_room(self, state: State) -> State:
        """Make room in the states for one more event."""
        return state

    def states(self, events: Table, first: Ints, stop: Ints, resume: bool = False) -> Encoder:
        """Prepare the whole states after the rows ``first`` up to ``stop`` of sorted events."""
        events, some = padded(events), stop > first
        encoder = self.encoder(events, first, stop, resume)
        common = {
            "count": torch.from_numpy(stop - first),
            "began": tensor(np.where(some, events.time[first], 0)),
            "latest": tensor(np.where(some, events.time[stop - 1], 0)),
        }

        def encode(params: Params) -> Callable[[Tensor], State]:
            pick = encoder(params)
            return lambda rows: take(common, rows) | pick(rows)

        return encode

    def after(self, history: Table) -> Callable[[Params], State]:
        """Prepare the one state that follows a sequence's events, ready to take in more."""
        encoder = self.states(history, np.array([0]), np.array([len(history)]), resume=True)
        return lambda params: encoder(params)(torch.tensor([0]))

    def absorb(self, params: Params, state: State, time: Tensor, xy: Tensor, mark: Tensor) -> State:
        """Return the states after one more event each."""
        count = state["count"]
        began = torch.where(count > 0, state["began"], time)
        event = {"time": time, "xy": xy, "mark": mark, "index": count, "elapsed": time - began}
        event["gap"] = since_latest(state, time[:, None])[:, 0]
        common = {"count": count + 1, "began": began, "latest": time}
        return state | self.update(params, state, event) | common
