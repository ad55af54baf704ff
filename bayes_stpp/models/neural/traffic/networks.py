"""Attention among the sites of a road network, with a seasonal background and incidents.

    background_k(t) = Σ_c rate_c · softmax_k(site terms_kc) · course_c(t)
    incidents_k(t) = incident_effect · Σ_(i in progress) α(site_i, k)

In the counting form a head's score is exp(ψ_h(log lag)) · α(site_j, k), so the network runs once
for all sites. The last head has, in place of α, 1 at the event's own site.

    u_hk = m / (1 + m), where m sums the head's scores over the remembered events
    λ_k = background_k · Π_h gain_h ^ u_hk + Σ_h boost_h · u_hk + incidents_k
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.data.clock import HOUR
from bayes_stpp.intensities.background.calendar import CYCLES, Calendar
from bayes_stpp.intensities.base import Params
from bayes_stpp.models.neural.attention.printed import PrintedAttention
from bayes_stpp.models.neural.interval import Interval
from bayes_stpp.models.neural.memory import Memory, Remembering
from bayes_stpp.models.neural.network import Lags, State, Values
from bayes_stpp.models.neural.scores import lag_scores
from bayes_stpp.models.neural.traffic.road_rates import Links, road_rates
from bayes_stpp.ops.arrays import Floats, Ints, tensor


@dataclass(eq=False)
class Roadside:
    """All that acts on the sites from outside the history.

    Attributes
    ----------
    distance, weight
        ``[sites, sites]``: α(j, k) = weight · exp(-distance / ``correlation_range``) is how a
        disturbance at j is felt at k.
    part
        The connected part of the network that holds each site.
    spans, sites
        Each incident's start and end, ``[incidents, 2]``, and its site.
    hourly
        If volumes vary over the day, ``[24, sites]``: α(j, k) is multiplied by k's entry over j's.
    """

    distance: Tensor
    weight: Tensor
    part: Tensor
    calendar: Calendar
    spans: Floats
    sites: Ints
    hourly: Floats | None = None

    def __post_init__(self) -> None:
        # Each hour of a week, by which a course is scaled to average one. Otherwise wide priors on
        # its shape would also be priors on an absurd overall rate.
        hours = (np.arange(168) + 0.5) / 24
        columns = [
            CYCLES[name].features(hours) * (name != "yearly") for name in self.calendar.names
        ]
        self._week = tensor(np.hstack([np.empty((168, 0)), *columns]))

    def correlation(
        self, params: Params, source: Tensor, target: Tensor, hour: Tensor | None = None
    ) -> Tensor:
        """Return α between sites that broadcast to ``[states, any, any]``, at each state's hour.

        With no ``hour`` it is that of the day's mean volumes.
        """
        fading = torch.exp(self.distance[source, target] / -params["correlation_range"])
        alpha = self.weight[source, target] * fading
        if hour is None or self.hourly is None:
            return alpha
        factors, hour = tensor(self.hourly), hour[:, :, None]
        return alpha * factors[hour, target] / factors[hour, source]

    def breaks(self, start: float, end: float) -> Floats:
        """Return the edges of the calendar's slots, the incidents and any hours, within a span."""
        edges = np.union1d(self.calendar.slots(start, end).edges, self.spans)
        if self.hourly is not None:
            edges = np.union1d(
                edges, self.calendar.clock.grid(self.calendar.origin, HOUR, start, end)
            )
        return edges[(edges > start) & (edges < end)]

    def features(self, time: Floats) -> State:
        """Return the calendar's features and the incidents in progress at each time."""
        span = (time.min(), np.nextafter(time.max(), np.inf)) if len(time) else (0.0, 1.0)
        slots, names = self.calendar.slots(*span), self.calendar.names
        found = {"calendar": tensor(np.empty((len(time), 0)))}
        if names:
            # With the identity for coefficients, the log course is the features themselves.
            sizes = [len(CYCLES[name].labels) for name in names]
            identity = tensor(np.eye(sum(sizes))).split(sizes)
            features = slots.log_course(dict(zip(names, identity, strict=True)))
            found["calendar"] = features[slots.index(time)]
        if self.hourly is not None:
            hours = self.calendar.clock.grid(self.calendar.origin, HOUR, *span)
            wall = self.calendar.clock.local(hours + HOUR / 2)
            hour = (wall % 1 // HOUR).astype(np.int64)
            found["hour"] = torch.from_numpy(
                hour[np.searchsorted(hours, time, side="right") - 1, None]
            )
        order = np.argsort(time)
        low, high = np.searchsorted(time[order], self.spans.T)
        depth, rows, columns = np.zeros(len(time), dtype=np.int64), [], []
        for first, stop in zip(low, high, strict=True):
            rows.append(order[first:stop])
            columns.append(depth[rows[-1]])
            depth[rows[-1]] += 1
        sites = np.full((len(time), depth.max(initial=0)), -1)
        for row, column, site in zip(rows, columns, self.sites, strict=True):
            sites[row, column] = site
        return found | {"incidents": torch.from_numpy(sites)}

    def background(self, params: Params, state: State) -> Tensor:
        """Return the background at each site, ``[states, sites]``."""
        terms = params["site_effect"] + params["site_profile"]
        terms = terms + params["part_profile"][:, self.part]
        loadings = params["rate"][:, None] * terms.softmax(1)
        if not self.calendar.names:
            return loadings.sum(0).expand(len(state["calendar"]), -1)
        own = [params[name].expand(len(loadings), -1) for name in self.calendar.names]
        coefficients = torch.cat(own, 1).T
        usual = (self._week @ coefficients).exp().mean(0)
        return ((state["calendar"] @ coefficients).exp() / usual) @ loadings

    def with_incidents(self, params: Params, state: State, rates: Tensor) -> Tensor:
        """Add the incidents in progress to rates ``[states, times, sites]``."""
        sites = state["incidents"][:, :, None]
        if not sites.shape[1]:
            return rates
        everywhere = torch.arange(len(self.part))
        felt = self.correlation(params, sites.clamp(min=0), everywhere, state.get("hour"))
        return rates + params["incident_effect"] * (felt * (sites >= 0)).sum(1, keepdim=True)


class OnRoads(Remembering):
    """Attention whose outside world is a roadside."""

    roadside: Roadside
    #: Every node costs a pass over all sites, and the calendar already cuts gaps into short pieces.
    random_nodes = 1

    def breaks(self, start: float, end: float) -> Floats:
        return self.roadside.breaks(start, end)

    def outside(self, time: Floats) -> State:
        return self.roadside.features(time)


@dataclass(eq=False)
class CountingTraffic(OnRoads):
    """The default form."""

    lags: Lags
    memory: Memory
    roadside: Roadside

    def __post_init__(self) -> None:
        self.cost = self.memory.heads + len(self.roadside.part) // (self.memory.slots or 16)
        roadside = self.roadside
        self._links = Links.of(roadside.distance.numpy(), roadside.weight.numpy(), roadside.hourly)

    def _sources(self, state: State) -> Tensor:
        """Number the remembered events' sites as the links do."""
        if "hour" not in state:
            return state["mark"]
        return state["mark"] + state["hour"] * len(self.roadside.part)

    def embed(self, params: Params, events: State) -> State:
        return {"time": events["time"], "mark": events["mark"]}

    def _lag_scores(self, params: Params, held: State, time: Values) -> Values:
        lag = self.lags.log(time[:, :, None] - held["time"][:, None])
        raw = lag_scores(params, lag, params["score_bias"].reshape(1, 1, 1, -1))
        return (raw - lag[..., None] @ params["decay"][None]).exp()

    def arrival_scores(self, params: Params, held: State, new: State) -> Tensor:
        source, target = held["mark"][:, None], new["mark"][:, :, None]
        near = self.roadside.correlation(params, source, target)
        alpha = torch.stack([near] * (self.memory.heads - 1) + [tensor(source == target)], 3)
        return self._lag_scores(params, held, new["time"]) * alpha

    def rates(self, params: Params, state: State, time: Tensor) -> Tensor:
        rates = road_rates(
            self._links,
            self._sources(state),
            self._lag_scores(params, state, time) * self.memory.held(state),
            self.roadside.background(params, state),
            params["correlation_range"],
            params["gain"].log(),
            params["boost"],
        )
        return self.roadside.with_incidents(params, state, rates)

    def bound(self, params: Params, state: State, start: Tensor, end: Tensor) -> Tensor:
        span = Interval(start[:, None], end[:, None])
        scores = self._lag_scores(params, state, span) * self.memory.held(state)
        # A head that inhibits leaves most of the background when its scores are least, but adds
        # most when they are greatest. So the two terms are bounded apart, as two sets of states.
        kindest = torch.where(params["gain"] < 1, scores.low, scores.high)
        background = self.roadside.background(params, state)
        boost = params["boost"].expand(len(start), -1)
        terms = road_rates(
            self._links,
            self._sources(state).repeat(2, 1),
            torch.cat([kindest, scores.high]),
            torch.cat([background, torch.zeros_like(background)]),
            params["correlation_range"],
            params["gain"].log(),
            torch.cat([torch.zeros_like(boost), boost]),
        )
        rates = terms.unflatten(0, (2, -1)).sum(0)
        return self.roadside.with_incidents(params, state, rates).sum((1, 2))


class PrintedTraffic(OnRoads, PrintedAttention):
    """The thesis's form: background + incidents + printed attention on (lag, α)."""

    def arrival_scores(self, params: Params, held: State, new: State) -> Tensor:
        # Eviction goes by the day's mean volumes, in simulation as in training.
        return super().arrival_scores(params, {k: v for k, v in held.items() if k != "hour"}, new)

    def _exogenous(self, params: Params, state: State) -> Tensor:
        background = self.roadside.background(params, state)[:, None]
        return self.roadside.with_incidents(params, state, background)

    def rates(self, params: Params, state: State, time: Tensor) -> Tensor:
        return super().rates(params, state, time) + self._exogenous(params, state)

    def bound(self, params: Params, state: State, start: Tensor, end: Tensor) -> Tensor:
        return super().bound(params, state, start, end) + self._exogenous(params, state).sum((1, 2))
