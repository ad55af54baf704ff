"""The equations of sihp as slow loops over named pairs, sharing only constants with the library."""

import math
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import stats

from bayes_stpp.intensities.level.adaptive import _REGIMES, AdaptiveLevel
from bayes_stpp.models.sihp.totals import _WITHIN_DAYS
from tests.trips import NODES

PLACE = {row.node: (row.x, row.y) for row in NODES.itertuples()}
HOLIDAY = pd.Timestamp("2021-03-08")
RAIN = pd.DataFrame({"time": pd.date_range("2021-03-01", periods=400, freq="h")})
RAIN["rain"] = np.random.default_rng(0).gamma(2, size=len(RAIN))


class Slow:
    """The distribution of each bin of ``counts`` ``[bins, pairs]``, which begin with the record."""

    def __init__(self, program, params, counts, recorded):
        self.model, self.n, self.recorded = program.model, counts, recorded
        self.p = {name: value.numpy() for name, value in params.items()}
        self.pairs = [tuple(label.split(">")) for label in program.domain.marks]
        self.dated, self.level = program.domain.clock.dated, program.level
        self.width, self.relative = (
            program.domain.trips.bins.width,
            self.model.excitation == "relative",
        )
        self.slots = round((1 if self.dated else self.model.period) / self.width)
        since = program.data.window.since[0]
        if self.dated:
            since = (pd.Timestamp(since, unit="D") - pd.Timestamp("2021-03-01")) / pd.Timedelta(
                "1D"
            )
        self.number = round(since / self.width) + np.arange(len(counts))
        self.program = program
        self.pool = cache(self.pool)
        self.shares = self.relative and self.level is not None
        bins = range(len(counts))
        self.b = np.array([[self.background(t, k) for k in range(len(self.pairs))] for t in bins])
        self.b *= np.array([self.course(t) for t in bins])[:, None]
        self.usual = self.b.sum(axis=1)
        self.adaptive = isinstance(self.level, AdaptiveLevel)
        if self.shares:
            for t in np.flatnonzero(recorded):
                self.b[t] *= (counts[t].sum() + 1e-3) / self.usual[t]
                if self.adaptive and self.model.background == "pooled":
                    rates = np.exp(self.p["pair_log_rate"] + self.on_holidays(self.network, t))
                    self.usual[t] = rates.sum() * self.course(t)
        self.own = np.array([self.with_previous_periods(t) for t in bins])
        self.rates = np.array([self.rate(t) for t in bins])
        if not self.shares:
            self.usual = self.rates.sum(axis=1) * recorded

    def weekend(self, t):
        return self.dated and self.number[t] // self.slots % 7 >= 5

    def days_from_holiday(self, t):
        return (pd.Timestamp("2021-03-01") - HOLIDAY).days + self.number[t] // self.slots

    def course(self, t):
        """Average the holiday's and the rain's factors over a bin's hours."""
        if "holiday_effect" not in self.p:
            return math.exp(self.on_odd_day(t, "odd_day_effect"))
        p, hours = self.p, round(24 * self.width)
        rain = RAIN["rain"].to_numpy()
        trained = rain[self.number[10] * hours : (self.number[0] + 72) * hours]
        during = (rain[self.number[t] * hours :][:hours] - trained.mean()) / trained.std()
        effects = dict(zip((-1, 0, 1), p["holiday_effect"] + p["holiday_own"][0], strict=True))
        return np.exp(p["time_effect"] * during + effects.get(self.days_from_holiday(t), 0)).mean()

    def on_odd_day(self, t, name):
        """The one odd day that any case has is the holiday's date, left unlisted."""
        return self.p[name][0] if name in self.p and not self.days_from_holiday(t) else 0.0

    def on_holidays(self, log_curves, t):
        usual = log_curves(self.number[t])
        share = self.p.get("holiday_as_sunday", self.on_odd_day(t, "odd_day_as_sunday"))
        if not share or self.days_from_holiday(t):
            return usual
        sunday = log_curves(6 * self.slots + self.number[t] % self.slots)
        return usual + share * (sunday - usual)

    def network(self, number):
        log = _curve(self.p["cycle"], self.slots, number)
        return log + (_curve(self.p["weekly_cycle"], 7 * self.slots, number) if self.dated else 0)

    def background(self, t, k):
        p, phase = self.p, self.number[t] % self.slots
        if self.model.background != "pooled":
            rate = np.atleast_1d(p["background_rate"][k]) if "background_rate" in p else [1e-6]
            return rate[phase % len(rate)] * self.recorded[t]

        def log_curves(number):
            log = self.network(number)
            for end, node in zip(("origin", "destination"), self.pairs[k], strict=True):
                row = sorted(PLACE).index(node)
                halves = np.split(p[f"{end}_cycle"][row], 1 + self.dated)
                weekend = self.dated and number // self.slots % 7 >= 5
                log += _curve(halves[int(weekend)], self.slots, number)
                if self.dated:
                    log += _curve(p[f"{end}_weekly_cycle"][row], 7 * self.slots, number)
            return log

        return math.exp(p["pair_log_rate"][k] + self.on_holidays(log_curves, t)) * self.recorded[t]

    def decayed(self, values, t):
        first = max(t - self.number[t] % self.slots, 0) if self.model.reset else 0
        lags = t - np.arange(first, t) - self.relative
        return np.exp(-lags * self.width / self.p["time_scale"]) @ values[first:t]

    def with_previous_periods(self, t):
        same = list(range(t - self.slots, -1, -self.slots))
        if self.relative:
            same = [s for s in same if self.weekend(s) == self.weekend(t)]
        if not (same := same[: self.model.previous_periods]):
            return self.b[t]
        weight = self.p["recurrence"]
        if not self.relative:
            seen = max(sum(self.recorded[s] for s in same), 1)
            return self.b[t] + weight * sum(self.decayed(self.n, s) for s in same) / seen
        side = self.p["adjacent_weight"] if self.slots >= 12 else 0
        near = [(s + d, w) for s in same for d, w in ((-1, side), (0, 1), (1, side)) if s + d >= 0]
        seen, usual = (sum(w * values[s] for s, w in near) for values in (self.n, self.b))
        return self.b[t] * (1 + weight * seen) / (1 + weight * usual)

    def near(self, node):
        km = {other: math.dist(PLACE[node], place) for other, place in PLACE.items()}
        kept = sorted(km, key=km.get)[: self.model.neighbours]
        if self.model.radius:
            kept = [other for other in km if km[other] <= self.model.radius]
        return {h: math.exp(-km[h]) / sum(math.exp(-km[other]) for other in kept) for h in kept}

    def pool(self, term, i, j):
        """Return the weight of each pair in one term of the pair from i to j."""
        if term == "origin_neighbours":
            return np.array([self.near(i).get(h, 0) * (k == j) for h, k in self.pairs])
        if term == "destination_neighbours":
            return np.array([self.near(j).get(k, 0) * (h == i) for h, k in self.pairs])
        test = {"arrivals": lambda h, k: k == i, "departures": lambda h, k: h == i}
        test["attraction"] = lambda h, k: k == j
        members = np.array([test[term](h, k) for h, k in self.pairs], dtype=float)
        return members if self.relative else members / max(members.sum(), 1)

    def rate(self, t):
        p, rates, terms = self.p, self.own[t].copy(), self.model.terms
        if not terms:
            return rates
        seen, usual = (p["emission"] * self.decayed(values, t) for values in (self.n, self.own))
        for k, pair in enumerate(self.pairs):
            pools = np.array([self.pool(term, *pair) for term in terms])
            if not self.relative:
                rates[k] += p["influence"][k] * (pools @ seen).sum()
                continue
            ratios = (pools @ seen + p["pseudo_count"]) / (pools @ usual + p["pseudo_count"])
            weights, most = p["influence"][k] * p["term_weight"], self.model.max_feedback
            rates[k] *= 1 - most + most * (1 + weights @ ratios) / (1 + weights.sum())
        return rates

    def ceiling(self):
        if self.shares:
            return math.inf
        p, lasting = self.p, 1 / math.expm1(self.width / self.p["time_scale"])
        gain = p["influence"].mean() * p["emission"].mean() * len(self.model.terms)
        return max(1 / (lasting * (gain + p["recurrence"].mean())), 1)

    @cached_property
    def blocks(self):
        """Number the level's blocks from 0 at its start, which is the eleventh bin."""
        whole = self.number // round(self.level.block / self.width)
        return np.where(np.arange(len(whole)) < 10, -1, whole - whole[10])

    @cached_property
    def filtered(self):
        """Return the regimes' chances, means and variances in each block."""
        p, block = self.p, self.level.block
        days = block if self.dated else 1
        table = _WITHIN_DAYS if days < 1 else _REGIMES
        sd = table.noise * p["level_sd"]
        sd = sd / (1 + sd**4) ** 0.25 if days < 1 else sd
        lasting, noise = p["level_gain"] * sd**2, (1 - p["level_gain"]) * sd**2
        walk = days * ((table.walk * p["level_walk"]) ** 2 + table.shock**2)
        entry, leaving = table.entry / table.entry.sum(), 1 - np.exp(-days / table.days)
        rho, chance = math.exp(-block / p["level_memory"]), p["level_surge"]
        weight, found = entry / leaving / (entry / leaving).sum(), []
        slow, fast, slope, vs, cov, vf = 1 + 0 * sd, 1 + 0 * sd, 0 * sd, walk, 0 * sd, lasting
        for k in range(self.blocks.max() + 1):
            variance = vs + 2 * cov + vf + noise
            found.append((weight, slow * fast, variance))
            n, usual = (values[self.blocks == k].sum() for values in (self.n, self.usual))
            mean = slow * fast * max(usual, 1e-30)
            variance = variance + p.get("dispersion", 0) / (self.program.domain.rate * block)
            both = np.array([variance, 4 * variance + p["level_wild_sd"] ** 2])
            log = (n + 1 / both) * np.log((n * both + 1) / (mean * both + 1)) + n * np.log(mean)
            log -= np.log1p(n * both) / 2
            joint = np.exp(log - log.max()) * np.array([[1 - chance], [chance]])
            weight = weight * joint.sum(0) / (weight @ joint.sum(0))
            precision = (joint / joint.sum(0) / (both + 1 / mean)).sum(0)
            gs, gf, error = (vs + cov) * precision, (cov + vf) * precision, n / mean - 1
            slope = 0.975**days * slope + table.trend * gs**2 * error
            slope /= (1 + (slope / min(0.08 * days, 0.5)) ** 4) ** 0.25
            state = np.array(
                [
                    slow * _factor(gs * error) * (1 + slope),
                    np.minimum(1 + rho * (fast * _factor(gf * error) - 1), self.ceiling()),
                    slope,
                    vs - (vs + cov) * gs,
                    rho * (cov - (vs + cov) * gf),
                    rho**2 * (vf - (cov + vf) * gf),
                ]
            )
            staying, entering = weight * (1 - leaving), (weight @ leaving) * entry
            state = (staying * state + entering * (state @ weight)[:, None]) / (staying + entering)
            (slow, fast, slope, vs, cov, vf), weight = state, staying + entering
            vs, vf = vs + walk, vf + (1 - rho**2) * lasting
        return found

    def adaptive_total(self, t, own):
        (weight, level, usual), p = self.filtered[self.blocks[t]], self.p
        earlier, parts = np.flatnonzero(self.blocks[:t] == self.blocks[t]), []
        wild = 4 * usual + p["level_wild_sd"] ** 2
        for chance, variance in ((1 - p["level_surge"], usual), (p["level_surge"], wild)):
            shape = 1 / variance + self.n[earlier].sum()
            rate = 1 / variance / level + self.usual[earlier].sum()
            mean = np.minimum(shape / rate, self.ceiling()) * self.usual[t]
            parts.append((chance * weight, _counts(mean, own + 1 / shape)))
        return parts

    def total(self, t):
        """Return the mixture for a bin's total, as (weight, distribution) pairs."""
        p, mean = self.p, self.usual[t]
        own = p.get("dispersion", 0) / mean
        if self.level is None:
            return [(1, _counts(mean, own))]
        if self.adaptive:
            return self.adaptive_total(t, own)
        size = round(self.level.block / self.width)
        age = self.number[t] // size - self.number[:t] // size
        weights = np.where(
            age, p["level_gain"] * np.exp(-age * self.level.block / p["level_memory"]), 1
        )
        shape, rate = (p["level_sd"] ** -2 + weights @ v[:t] for v in (self.n.sum(1), self.usual))
        mean *= min(shape / rate, self.ceiling())
        surge = float(p["level_surge"])
        return [
            (1 - surge, _counts(mean, own + 1 / shape)),
            (surge, _counts(mean, own + 25 / shape)),
        ]

    def total_has(self, t, method, *at):
        """Return the ``mean``, ``pmf`` or ``cdf`` of that mixture."""
        parts = self.total(t)
        at = [np.expand_dims(value, -1) for value in at]  # The last axis is for the regimes.
        terms = (w * getattr(family, method)(*at, *shape) for w, (family, shape) in parts)
        return sum(np.atleast_1d(term).sum(-1) for term in terms)

    def log_prob(self, t):
        n, rates, dispersion = self.n[t].astype(int), self.rates[t], self.p.get("dispersion", 0)
        if self.level is None:  # Then the cells are independent.
            family, shape = _counts(rates, dispersion / rates)
            return family.logpmf(n, *shape).sum()
        total = math.log(self.total_has(t, "pmf", n.sum()))
        if not n.sum():
            return total
        if not dispersion:
            return total + stats.multinomial.logpmf(n, n.sum(), rates / rates.sum())
        return total + stats.dirichlet_multinomial.logpmf(n, self.concentration(t), n.sum())

    def concentration(self, t):
        scale = self.n[t].sum() / self.rates[t].sum() if self.shares else 1
        return scale * self.rates[t] / self.p["dispersion"]


def _curve(knots, length, number):
    return np.interp(number, np.arange(len(knots)) * length / len(knots), knots, period=length)


def _factor(change):
    return np.where(change > -0.5, 1 + change, -0.25 / np.minimum(change, -0.5))


def _counts(mean, excess):
    """The count distribution with variance mean + excess · mean², unfrozen as that is quicker."""
    if np.any(excess):
        return stats.nbinom, (1 / excess, 1 / (1 + mean * excess))
    return stats.poisson, (mean,)
