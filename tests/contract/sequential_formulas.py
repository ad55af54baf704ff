"""The attention and recurrent models, written plainly from their equations."""

import math
from functools import cache

import numpy as np
from scipy.special import expit

from tests.contract.formulas import background, course, density, waves
from tests.contract.surface_formulas import gaussian
from tests.support import area_nodes


def softplus(x):
    return np.logaddexp(0, x)


def log_lag(lags, lag):
    return math.log((lag + lags.floor) / (lags.unit + lags.floor))


def ladder(lags, lag):
    return np.tanh(math.log(1 + lag / lags.floor) / 0.4 - np.arange(lags.rungs))


def standard(region, xy):
    return (xy - region.shape.centroid.coords[0]) / (math.sqrt(region.area) / 2)


def score_network(p, head, first):
    hidden = first + p["score_bias"][head]
    hidden = hidden / np.sqrt(1 + hidden**2)
    for weight, bias in zip(p.get("score_hidden", ()), p.get("score_hidden_bias", ()), strict=True):
        hidden = hidden @ weight[head] + bias[head]
        hidden = hidden / np.sqrt(1 + hidden**2)
    return hidden @ p["score_output"][head] + p["score_output_bias"][head]


def remembered(model, count, score_at_arrival, null):
    """The events that a head holds after ``count`` of them; the score takes (new, old)."""
    if model.retain is None:
        return list(range(count))[0 if model.history == "all" else -model.history :]
    weights = {}
    for new in range(count):
        scores = {old: score_at_arrival(new, old) for old in weights}
        for old, score in scores.items():
            weights[old].append(score / (null + sum(scores.values())))
        if len(weights) == model.retain:
            del weights[min(weights, key=lambda old: np.mean(weights[old]))]
        weights[new] = []
    return list(weights)


@cache
def _nodes(region):
    return area_nodes(region.shape, 0.05)


@cache
def _mass(region, x, y, scale):
    points, weights = _nodes(region)
    return gaussian(points - (x, y), scale) @ weights


def attention(program, p, past, point):
    model, design, region = program.model, program.design, program.domain.region
    lags, time, mark, count = design["lags"], point.time[0], point.mark[0], len(past)
    embedded = []
    for j in range(count):
        summed = p["mark_embedding"][past.mark[j]]
        if j:
            summed = summed + ladder(lags, past.time[j] - past.time[j - 1]) @ p["gap_embedding"]
        if region is not None:
            summed = summed + standard(region, past.xy[j]) @ p["place_embedding"]
        embedded.append(np.tanh(summed))

    def score(head, time, latest, j):
        lag, key, query = log_lag(lags, time - past.time[j]), 0, 0
        if model.score != "lag":
            key, query = embedded[j] @ p["key"][:, head], embedded[latest] @ p["query"][:, head]
        if model.score == "dot":
            raw = key @ query / math.sqrt(len(key)) + p["score_output_bias"][head]
        else:
            raw = score_network(p, head, lag * p["score_lag"][head] + key + query)
        return math.exp(raw - p["decay"][head] * lag)

    hidden, shares, kernels = p["hidden_bias"].copy(), [1.0], [1 / program.domain.area]
    for head in range(model.heads):
        held = remembered(model, count, lambda n, j, h=head: score(h, past.time[n], n - 1, j), 1)
        scores = {j: score(head, time, count - 1, j) for j in held}
        mass = 1 + sum(scores.values())
        hidden += math.log(mass) * p["hidden_mass"][head]
        for j, own in scores.items():
            hidden += own / mass * embedded[j] @ p["value"] @ p["hidden_heads"][head]
            if region is not None:
                scale, pair = p["space_scale"][head], p["place_marks"][past.mark[j], mark]
                shares.append(own * math.exp(p["place_heads"][head] + pair))
                inside = _mass(region, *past.xy[j], scale)
                kernels.append(gaussian(point.xy[0] - past.xy[j], scale) / inside)
    if count:
        hidden += embedded[-1] @ p["hidden_latest"]
        hidden += ladder(lags, time - past.time[-1]) @ p["hidden_lag"]
    if design["positioned"]:
        own = design["position"]
        began = own.origin if own.origin is not None else past.time[0] if count else time
        share = min((time - began) / own.span, 1)
        trends = np.array([share, min(count, own.most_count) / own.usual_count]) - 0.5
        hidden += np.tanh(7 * share - np.arange(8)) @ p["position_steps"]
        hidden += 4 * trends @ p["position_linear"]
    rates = design["background"]["rates"] * np.exp(np.tanh(hidden) @ p["output"] + p["output_bias"])
    for (window, step), weight in np.ndenumerate(p.get("nearby_heads", np.empty((0, 0)))):
        size = design["windows"][window]
        scale = math.sqrt(region.area / (math.pi * size)) / 2**step
        scale = max(scale, program.domain.resolution.space)
        weight = weight + np.tanh(hidden) @ p["nearby_gate"][:, window, step]
        for j in range(max(count - size, 0), count):
            shares.append(
                math.exp(weight + p["nearby_marks"][mark] * (past.mark[j] != mark)) / size
            )
            inside = _mass(region, *past.xy[j], scale)
            kernels.append(gaussian(point.xy[0] - past.xy[j], scale) / inside)
    place = np.average(kernels, weights=shares)
    return background(program, design["background"], p, point) + rates[mark] * place


def _printed(program, p, past, point, kind, correlation):
    model, domain, position = program.model, program.domain, program.design["position"]
    if not len(past):
        return domain.rate / domain.kinds * softplus(p["output_bias"]) / domain.area
    began = past.time[0] if position.origin is None else position.origin

    def features(event):
        place = [] if domain.region is None else standard(domain.region, event.xy[0])
        elapsed = (event.time[0] - began) / position.span
        return np.concatenate([[elapsed], place, np.eye(domain.kinds)[event.mark[0]]])

    def score(head, new, old):
        if kind == "lag":
            lag = (new.time[0] - old.time[0]) / program.design["lags"].longest
            inputs = np.array([lag, p["correlation_scale"] * correlation(old, new)])
            return softplus(score_network(p, head, inputs @ p["score_input"][:, head]))
        keys = [features(event) @ p["key"][:, head] for event in (new, old)]
        if kind == "dot":
            return math.exp(keys[0] @ keys[1] / math.sqrt(len(keys[0])))
        layer = np.vstack([p["score_query"][head], p["score_key"][head]])
        return softplus(score_network(p, head, np.concatenate(keys) @ layer))

    rows, total = [past[j : j + 1] for j in range(len(past))], p["output_bias"]
    for head in range(model.heads):
        held = remembered(model, len(rows), lambda n, j, h=head: score(h, rows[n], rows[j]), 0)
        values = [features(rows[j]) @ p["value"][:, head] for j in held]
        weights = [score(head, point, rows[j]) for j in held]
        total = total + np.average(values, axis=0, weights=weights) @ p["output"][head]
    return domain.rate / domain.kinds * softplus(total) / domain.area


def printed(program, p, past, point):
    def correlation(old, new):
        distance = np.linalg.norm(old.xy - new.xy)
        return (old.mark[0] == new.mark[0]) * math.exp(-distance / p.get("correlation_range", 1))

    own = _printed(program, p, past, point, program.model.score, correlation)
    return background(program, program.design["background"], p, point) + own


@cache
def drives(network):
    """Shortest drives, by Floyd and Warshall's relaxation."""
    distance = np.where(np.eye(len(network.sites)), 0, np.inf)
    for (source, target), length in zip(network.roads, network.lengths, strict=True):
        distance[source, target] = min(distance[source, target], length)
    for via in range(len(distance)):
        distance = np.minimum(distance, distance[:, [via]] + distance[[via]])
    return distance


def traffic(program, p, past, point):
    model, design, time, site = program.model, program.design, point.time[0], point.mark[0]
    network = design["network"]

    def flow(site, hour):
        volumes = network.volumes if hour is None else network.hourly_volumes[hour]
        return max(volumes[ends == site].sum() for ends in network.roads.T)

    now = None
    if network.hourly_volumes is not None:
        now = program.domain.clock.stamps(point.time)[0].hour

    def alpha(source, target, hour=now):
        if model.correlation == "euclidean":
            distance = np.linalg.norm(network.places[source] - network.places[target])
            return math.exp(-distance / p["correlation_range"])
        fading = math.exp(-drives(network)[target, source] / p["correlation_range"])
        return fading * math.sqrt(flow(target, hour) / flow(source, hour))

    base = 0.0
    for c, rate in enumerate(p["rate"]):
        own = p | ({"daily": p["daily"][c]} if "daily" in p else {})
        shares = np.exp(
            p["site_effect"] + p["site_profile"][c] + p["part_profile"][c, network.parts]
        )
        daily = [math.exp(waves(own.get("daily", ()), (hour + 0.5) / 24)) for hour in range(24)]
        base += (
            rate * shares[site] / shares.sum() * course(program, design, own, time) / np.mean(daily)
        )
    added, listed = 0.0, program.domain.context.get("incidents")
    for start, end, name in zip(listed.start, listed.end, listed.sites, strict=True):
        if start <= time < end:
            added += p["incident_effect"] * alpha(network.sites.index(name), site)
    if model.form == "printed":

        def between(old, new):
            return alpha(old.mark[0], new.mark[0], now if new is point else None)

        return base + added + _printed(program, p, past, point, "lag", between)

    def score(head, time, site, j, hour=now):
        lag = log_lag(design["lags"], time - past.time[j])
        raw = score_network(p, head, lag * p["score_lag"][head]) - p["decay"][head] * lag
        last = head == model.heads - 1
        return math.exp(raw) * (past.mark[j] == site if last else alpha(past.mark[j], site, hour))

    for head in range(model.heads):
        held = remembered(
            model, len(past), lambda n, j, h=head: score(h, past.time[n], past.mark[n], j, None), 1
        )
        mass = sum(score(head, time, site, j) for j in held)
        base *= p["gain"][head] ** (mass / (1 + mass))
        added += p["boost"][head] * mass / (1 + mass)
    return base + added


def _placed(program, p, point, rates):
    design = program.design["background"]
    return (design["rates"] * rates)[point.mark[0]] * density(program, design, p, point)


def _read(program, past):
    """The events that a recurrent state has read."""
    size = program.model.history
    return range(max((len(past) - 1) // size - 1, 0) * size, len(past))


def _with_gap(program, p, past, j):
    gap = log_lag(program.design["lags"], past.time[j] - past.time[j - 1]) if j else 0
    return p["input"][past.mark[j]] + gap * p["gap_input"]


def _lag(program, past, point):
    return (point.time[0] - past.time[-1]) / program.design["lags"].unit if len(past) else 0


def rmtpp(program, p, past, point):
    hidden = np.zeros(program.model.width)
    for j in _read(program, past):
        hidden = np.tanh(_with_gap(program, p, past, j) + hidden @ p["recurrent"])
    exponent = hidden @ p["output"] + p["output_bias"] + p["slope"] * _lag(program, past, point)
    return _placed(program, p, point, np.exp(exponent))


def nhp(program, p, past, point):
    start = target = decay = gate = np.zeros(program.model.width)
    for j in _read(program, past):
        gap = (past.time[j] - past.time[j - 1]) / program.design["lags"].unit if j else 0
        cell = target + (start - target) * np.exp(-decay * gap)
        sums = np.tensordot(gate * np.tanh(cell), p["recurrent"], 1)
        sums += p["input"][past.mark[j]] + p["gate_bias"]
        write, keep, write_target, keep_target, gate = expit(sums[:5])
        fresh, decay = np.tanh(sums[5] / 2), softplus(sums[6])
        start, target = keep * cell + write * fresh, keep_target * target + write_target * fresh
    cell = target + (start - target) * np.exp(-decay * _lag(program, past, point))
    sums = 8 * (gate * np.tanh(cell)) @ p["output"] + p["output_bias"]
    return _placed(program, p, point, p["softness"] * softplus(sums / p["softness"]))


def sahp(program, p, past, point):
    width, embedded = program.model.width, []
    for j in range(len(past))[-program.model.history :]:
        shift = p["shift"] * (past.time[j] - past.time[0]) / program.design["lags"].longest
        waves = [
            (math.cos if k % 2 else math.sin)(j / 10_000 ** ((k - k % 2) / width) + shift[k])
            for k in range(width)
        ]
        embedded.append(_with_gap(program, p, past, j) + p["position_gain"] * waves)
    hidden = embedded[-1].copy() if embedded else np.zeros(width)
    for head in range(program.model.heads if embedded else 0):
        query = embedded[-1] @ p["query"][:, head]
        weights = np.exp(embedded @ p["key"][:, head] @ query / math.sqrt(len(query)))
        hidden += weights / weights.sum() @ (embedded @ p["value"][:, head]) @ p["merge"][head]
    hidden = np.tanh(hidden @ p["feed_forward"] + p["feed_forward_bias"])
    target, start, log_decay = np.tensordot(hidden, p["output"], 1) + p["output_bias"]
    left = np.exp(-np.exp(log_decay) * _lag(program, past, point))
    return _placed(program, p, point, softplus(8 * (target + (start - target) * left)))
