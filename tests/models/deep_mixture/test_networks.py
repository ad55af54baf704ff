"""The networks against torch's own layers, and against a loop over the points."""

import numpy as np
import pytest
import torch
from torch.nn.functional import conv1d, conv2d, silu

import bayes_stpp as stpp
from bayes_stpp.data.context.notices import number_words
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.models.deep_mixture.context_networks import ImageNetwork, TextNetwork
from bayes_stpp.ops.arrays import tensor
from tests.context_support import noise, random_notices, write_map
from tests.support import REGION, random_frame


def random_weights(network):
    params = {network.name: tensor(np.random.default_rng(0).normal(size=len(network.start())))}
    return params, network.at(params).arrays


def linear(arrays, name, inputs):
    return inputs @ arrays[name] + arrays[f"{name} bias"]


def two_layers(arrays, name, inputs):
    return silu(linear(arrays, f"{name} 1", silu(linear(arrays, f"{name} 0", inputs))))


def attend(arrays, hidden):
    return (torch.tanh(linear(arrays, "keys", hidden)) @ arrays["scores"]).softmax(0)


def test_image_network_matches_torch_convolutions():
    patches = tensor(np.random.default_rng(1).normal(size=(3, 10, 10, 3)))
    params, arrays = random_weights(network := ImageNetwork(patches, 5, 4, "silu"))

    def convolve(name, image, stride):
        filters = arrays[name].T.reshape(3, 3, 3, 3)
        return silu(conv2d(image, filters, arrays[f"{name} bias"], stride, padding=1))

    for patch, found, seen in zip(patches, network(params), network.attention(params), strict=True):
        hidden = convolve("pixels", patch.permute(2, 0, 1), 1)
        attention = attend(arrays, hidden.flatten(1).T).view(10, 10)
        mean, hidden = (hidden * attention).sum((1, 2)), 10 * hidden * attention
        for index in range(3):
            hidden = convolve(f"convolution {index}", hidden, 2)
        deep = two_layers(arrays, "dense", hidden.permute(1, 2, 0).ravel())
        np.testing.assert_allclose(seen, attention)
        np.testing.assert_allclose(found, torch.cat([mean, deep]))


def test_text_network_matches_torch_convolutions_and_ignores_padding():
    words = torch.tensor([[2, 4, 1, 0, 0], [1, 0, 0, 0, 0], [3, 3, 2, 4, 2]])
    params, arrays = random_weights(network := TextNetwork(3, "silu"))
    for text, found in zip(words, network(params, words), strict=True):
        vectors = arrays["words"][text[text > 0]]
        hidden = weighted = vectors.T * attend(arrays, vectors)
        for name in (f"convolution {index}" for index in range(3)):
            filters = arrays[name].T.reshape(8, 8, 3)
            hidden = silu(conv1d(hidden, filters, arrays[f"{name} bias"], padding=1))
        deep = two_layers(arrays, "dense", hidden.mean(1))
        np.testing.assert_allclose(found, weighted.sum(1) + deep)


def notice_at(notices, start, place, radius):
    """The nearest notice that overlaps a step of half a day, and its two numbers."""
    distance = np.hypot(*(notices.place - place).T)
    active = (notices.start < start + 0.5) & (notices.end > start) & (distance <= radius)
    if not active.any():
        return None
    own = np.where(active, distance, np.inf).argmin()
    first, stop = np.floor(2 * notices.start[own]) / 2, np.ceil(2 * notices.end[own]) / 2
    progress = (start + 0.25 - first) / (stop - first)
    return notices.texts[own], tensor([1 - 2 * distance[own] / radius, 2 * progress - 1])


@pytest.mark.parametrize("fusion", ["product", "joint"])
def test_weights_match_a_loop_over_points(fusion, tmp_path):
    context = {"map": write_map(tmp_path / "m.png", noise(50, 50), (0, 0, 6, 6))}
    frame, context["notices"] = random_frame(space=True, dated=True), random_notices(24)
    events = stpp.read_events(frame, crs="km", region=REGION, **context)
    options = {"points": 10, "time_step": "12h", "notice_radius": 2, "fusion": fusion}
    program = stpp.load_model("deep-mixture", background="uniform", **options).bind(events)
    mixture, params = program.intensity, params_at(program.prior_draws(1, 0), 0)
    stretch, inputs = mixture.stretch(np.array([events.start + 8])), mixture.fusion.inputs
    weights = stretch.plan.weights(params)
    found = weights.time @ weights.place.T
    found[stretch.plan.time, stretch.plan.place] += weights.listed
    arrays = {network.name: network.at(params).arrays for network in mixture.fusion.networks}
    times, images = tensor(mixture.times.features(stretch.points)), inputs.image(params)

    def head(name, features):
        hidden = silu(linear(arrays[name], "hidden 0", features))
        return linear(arrays[name], "output", torch.cat([hidden, features]))

    if fusion == "product":
        surfaces, districts = [], params["pattern_effect"]
        for point, xy in enumerate(mixture.grid.position(mixture.grid.centres) / 3):
            squared = ((np.indices(districts.shape[:2]).T - xy) ** 2).sum(-1).T
            smooth = torch.tensordot(tensor(np.exp(-squared / (2 * 0.56**2))), districts)
            own = head("place_network", torch.cat([inputs.places[point], images[point]]))
            surfaces.append(own + smooth + params["point_effect"][point])
        surfaces = torch.stack(surfaces)
        surfaces = surfaces - (tensor(program.design["shares"]) @ surfaces.exp()).log()

    noticed = 0
    for row, point in np.ndindex(8, len(mixture.grid)):
        row, start = row + 10, program.domain.origin + stretch.points[row + 10] / 2
        notice = notice_at(events.context["notices"], start, mixture.grid.centres[point], 2)
        text = torch.zeros(11, dtype=torch.float64)
        if notice:
            words = number_words([notice[0]], program.design["text"]["vocabulary"], 16)
            text = torch.cat([inputs.text(params, torch.tensor(words))[0], notice[1], tensor([1])])
            noticed += 1
        if fusion == "joint":
            own = arrays["fusion_network"]
            position = two_layers(own, "position", torch.cat([times[row], inputs.places[point]]))
            hidden = silu(linear(own, "hidden 0", torch.cat([position, images[point], text])))
            value = linear(own, "output", hidden) + params["point_effect"][point]
        else:
            value = head("time_network", times[row]) + surfaces[point]
            value = value + text[-1] * head("notice_network", text[:-1])
        expected = value.exp().mean()
        assert float(found[row, point]) == pytest.approx(float(expected), rel=1e-5)
    assert 20 < noticed < 4 * len(mixture.grid)
