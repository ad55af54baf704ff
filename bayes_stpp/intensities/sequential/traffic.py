"""Attention among the sites of a road network, with a seasonal background and incidents.

    background_k(t) = Σ_c rate_c · softmax_k(site terms_kc) · course_c(t)
    incidents_k(t) = incident_effect · Σ_(i in progress) α(site_i, k)

In the counting form a head's score is exp(ψ_h(log lag)) · α(site_j, k), so the sum over all sites
is one matrix product. The last head has, in place of α, 1 at the event's own site.

    u_hk = m / (1 + m), where m sums the head's scores over the remembered events
    λ_k = background_k · Π_h gain_h ^ u_hk + Σ_h boost_h · u_hk + incidents_k
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayes_stpp.intensities.base import Params
from bayes_stpp.intensities.calendar import CYCLES, Calendar
from bayes_stpp.intensities.sequential.memory import Memory, Remembering
from bayes_stpp.intensities.sequential.network import Lags, State, Values
from bayes_stpp.intensities.sequential.printed import PrintedAttention
from bayes_stpp.intensities.sequential.scores import lag_scores
from bayes_stpp.ops.arrays import Floats, Ints, tensor
from bayes_stpp.ops.interval import rising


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
    """

    distance: Tensor
    weight: Tensor
    part: Tensor
    calendar: Calendar
    spans: Floats
    sites: Ints

    def __post_init__(self) -> None:
        # Each hour of a week, by which a course is scaled to average one. Otherwise wide priors on
        # its shape would also be priors on an absurd overall rate.
        hours = (np.arange(168) + 0.5) / 24
        columns = [
            CYCLES[name].features(hours) * (name != "yearly") for name in self.calendar.names
        ]
        self._week = tensor(np.hstack([np.empty((168, 0)), *columns]))

    def correlation(self, params: Params, site: Tensor) -> Tensor:
        """Return α from some sites to all, ``[..., sites]``."""
        return self.weight[site] * torch.exp(self.distance[site] / -params["correlation_range"])

    def breaks(self, start: float, end: float) -> Floats:
        """Return the edges of the calendar's slots and of the incidents, within a span."""
        edges = np.union1d(self.calendar.slots(start, end).edges, self.spans)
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

    def incidents(self, params: Params, state: State) -> Any:
        """Return the rate that incidents add at each site, ``[states, 1, sites]``."""
        sites = state["incidents"]
        if not sites.shape[1]:
            return 0.0
        felt = self.correlation(params, sites.clamp(min=0)) * (sites >= 0)[:, :, None]
        return params["incident_effect"] * felt.sum(1, keepdim=True)


@dataclass(eq=False)
class CountingTraffic(Remembering):
    """The default form."""

    lags: Lags
    memory: Memory
    roadside: Roadside
    #: Every node costs a pass over all sites, and the calendar already cuts gaps into short pieces.
    random_nodes: int = 1

    def __post_init__(self) -> None:
        self.cost = len(self.roadside.part) * (self.memory.slots or 256) // 2

    def breaks(self, start: float, end: float) -> Floats:
        return self.roadside.breaks(start, end)

    def outside(self, time: Floats) -> State:
        return self.roadside.features(time)

    def embed(self, params: Params, events: State) -> State:
        reach = self.roadside.correlation(params, events["mark"])
        return {"time": events["time"], "mark": events["mark"], "reach": reach}

    def _lag_scores(self, params: Params, held: State, time: Values) -> Values:
        lag = self.lags.log(time[:, :, None] - held["time"][:, None])
        raw = lag_scores(params, lag, params["score_bias"].reshape(1, 1, 1, -1))
        return (raw - lag[..., None] @ params["decay"][None]).exp()

    def arrival_scores(self, params: Params, held: State, new: State) -> Tensor:
        columns = new["mark"][:, None].expand(-1, held["reach"].shape[1], -1)
        near = held["reach"].gather(2, columns).transpose(1, 2)
        same = tensor(new["mark"][:, :, None] == held["mark"][:, None])
        alpha = torch.stack([near] * (self.memory.heads - 1) + [same], 3)
        return self._lag_scores(params, held, new["time"]) * alpha

    def rates(self, params: Params, state: State, time: Values) -> Values:
        scores = self._lag_scores(params, state, time) * self.memory.held(state)
        scores, site = scores.transpose(2, 3), state["mark"][:, None]
        shape = (*scores.shape[:2], len(self.roadside.part))

        def near(scores: Tensor) -> Tensor:
            return (scores.flatten(1, 2) @ state["reach"]).unflatten(1, scores.shape[1:3])

        def own(scores: Tensor) -> Tensor:
            return scores.new_zeros(shape).scatter_add(2, site.expand_as(scores), scores)

        masses = rising(near, scores[:, :, :-1]).unbind(2)
        exponent: Values = 0.0
        added = self.roadside.incidents(params, state)
        for head, mass in enumerate([*masses, rising(own, scores[:, :, -1])]):
            share = rising(torch.nn.functional.softsign, mass)
            exponent = share * params["gain"][head].log() + exponent
            added = share * params["boost"][head] + added
        return exponent.exp() * self.roadside.background(params, state)[:, None] + added


class PrintedTraffic(PrintedAttention):
    """The thesis's form: background + incidents + printed attention on (lag, α)."""

    roadside: Roadside

    def breaks(self, start: float, end: float) -> Floats:
        return self.roadside.breaks(start, end)

    def outside(self, time: Floats) -> State:
        return self.roadside.features(time)

    def _exogenous(self, params: Params, state: State) -> Tensor:
        background = self.roadside.background(params, state)[:, None]
        return background + self.roadside.incidents(params, state)

    def rates(self, params: Params, state: State, time: Tensor) -> Tensor:
        return super().rates(params, state, time) + self._exogenous(params, state)

    def bound(self, params: Params, state: State, start: Tensor, end: Tensor) -> Tensor:
        return super().bound(params, state, start, end) + self._exogenous(params, state).sum((1, 2))
