"""Choosing, writing, saving and plotting kernels."""

import lzma
import math
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import torch

import bayes_stpp as stpp
from bayes_stpp.models.hawkes import kernel_options
from tests.own_kernels import Cusp, Incubation
from tests.support import REGION, Z, random_frame

EVENTS = stpp.read_events(random_frame(space=True), region=REGION, crs="km")
SQUARE = {"region": shapely.box(0, 0, 10, 10), "crs": "km"}


def cascade(delays, offsets, days=100, seed=0):
    """Simulate 5 background events a day with a branching of a half, without the library."""
    rng = np.random.default_rng(seed)
    generations = [rng.uniform(0, [days, 10, 10], (rng.poisson(5 * days), 3))]
    while len(last := generations[-1]):
        born = last.repeat(rng.poisson(0.5, len(last)), axis=0)
        born += np.column_stack([delays(rng, len(born)), offsets(rng, len(born))])
        generations.append(born[((born >= 0) & (born < [days, 10, 10])).all(axis=1)])
    frame = pd.DataFrame(np.vstack(generations), columns=["time", "x", "y"])
    return stpp.read_events(frame, start=0, end=days, **SQUARE)


def test_the_default_is_plain_unless_the_tails_are_heavy():
    light = cascade(lambda rng, n: rng.exponential(5, n), lambda rng, n: rng.normal(0, 0.1, (n, 2)))
    program = stpp.Hawkes(background="uniform").bind(light)
    assert list(program.parameters) == ["rate", "branching", "time_scale", "space_scale"]

    # Scales that are uniform in the logarithm make the powers 1 and 2.
    heavy = cascade(
        lambda rng, n: rng.exponential(10 ** rng.uniform(-3, 0.5, n)),
        lambda rng, n: rng.normal(0, 10 ** rng.uniform(-2, -0.5, (n, 1)), (n, 2)),
    )
    program = stpp.Hawkes(background="uniform").bind(heavy)
    assert "power law in time and space" in " ".join(program.notes)
    assert program.level is not None
    assert "time_decades" not in stpp.Hawkes(priors={"time_scale": 1}).bind(heavy).parameters
    fit = stpp.fit(stpp.Hawkes(background="uniform", level=False), heavy, draws=50, steps=20)
    truth = {
        "branching": 0.5,
        "time_scale": 10**0.5 / (3.5 * math.log(10)),
        "space_scale": math.sqrt(0.1 / (3 * math.log(10))),
        "time_exponent": 1,
        "space_exponent": 2,
    }
    for name, value in truth.items():
        assert abs(fit.draws[name].mean() - value) < Z * fit.draws[name].std() < 0.7 * value, name


def test_the_published_fit_to_retweets():
    """The R package stelfi has λ = μ + α Σ exp(-β lag), in minutes."""
    file = Path(os.environ.get("BAYES_STPP_DATA", ""), "retweets/niwa_minutes.csv")
    if not file.is_file():
        pytest.skip("needs retweets/ in BAYES_STPP_DATA")
    draws = stpp.fit(stpp.Hawkes(), stpp.read_events(file)).draws
    decay = 1 / draws["time_scale"]
    published = [(0.0633, 0.0178), (0.0760, 0.0078), (0.0791, 0.0081)]
    for ours, (estimate, error) in zip(
        (draws["rate"], draws["branching"] * decay, decay), published, strict=True
    ):
        assert abs(ours.mean() - estimate) < error
        assert ours.std() == pytest.approx(error, rel=0.25)


def test_kernels_are_set_by_name_with_options():
    model = stpp.load_model("hawkes", time_kernel="mixture", **{"time_kernel.components": 3})
    assert stpp.load_model(model.spec()) == model
    assert model.bind(EVENTS).parameters["time_weights"].shape == (3,)


class Unnamed(Incubation):
    pass


class Usurper(Incubation):
    name = "exponential"


class WithFunction(Incubation):
    name = "with-function"
    bend: object = math.sqrt


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_kernel": "powerlaw"}, "Did you mean 'power-law'.*exponential.*mixture"),
        ({"space_kernel": "exponential"}, "Unknown space kernel.*gaussian"),
        ({"time_kernel": Cusp()}, "must be a name or a stpp.TimeKernel"),
        ({"time_kernel": {"model": "mixture", "components": 1}}, "components cannot be 1"),
        ({"time_kernel": stpp.TimeKernel}, "Give it: density, mass"),
        ({"time_kernel": Unnamed()}, "a name of its own"),
        ({"time_kernel": Usurper()}, "is a built-in kernel's"),
        ({"time_kernel": WithFunction()}, "cannot be saved"),
        ({"scales_by_mark": True}, "needs marks"),
    ],
)
def test_a_bad_choice_is_refused(options, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.Hawkes(**options).bind(EVENTS)


@pytest.mark.parametrize(
    ("base", "methods", "message"),
    [
        (Incubation, {"mass": lambda _, x, p: 1 - torch.exp(-x / p["time_scale"])}, "disagrees"),
        (Cusp, {"density": lambda s, r, p: Cusp.density(s, r, p) * r}, "disagrees with its dens"),
        (
            Cusp,
            {m: lambda s, r, p, m=m: getattr(Cusp, m)(s, r, p) / 2 for m in ("density", "mass")},
            "from 0 to 1",
        ),
        (Cusp, {"sample": lambda _, p, rng: rng.rayleigh(p["space_scale"])}, "sampler"),
        (Cusp, {"sample": lambda _, p, rng: 1.0}, "one value for each"),
        (Cusp, {"density": lambda s, r, p: Cusp.density(s, r, p).detach()}, "differentiated"),
        (Cusp, {"priors": lambda _: {"idle": "Gamma(2, 2)"}}, "no finite gradient by idle"),
        (Cusp, {"priors": lambda _: {"rate": "Gamma(2, 2)"}}, "already has a use for rate"),
        (Incubation, {"priors": lambda _: {}}, "Name it in priors"),
    ],
)
def test_a_faulty_kernel_is_caught_when_it_is_bound(base, methods, message):
    faulty = type("Faulty", (base,), {"name": "faulty", "__module__": __name__, **methods})
    model = stpp.Hawkes(background="uniform", **{f"{base.axis}_kernel": faulty()})
    with pytest.raises(stpp.InputError, match=message):
        model.bind(EVENTS)


def fixed(**values):
    program = stpp.Hawkes(background="uniform", time_kernel=Incubation()).bind(EVENTS)
    draws = {"rate": 2, "branching": 0.5, "time_scale": 1, "space_scale": 0.5, "shape": 3} | values
    return stpp.Fit.from_draws(program, {k: np.full(21, v, float) for k, v in draws.items()})


def test_a_kernel_too_sharp_for_the_fast_sums_is_reported():
    assert not fixed().problems
    assert "sharper peak" in fixed(shape=200).problems[0]


def test_a_fit_names_the_kernel_that_it_needs(tmp_path, monkeypatch):
    fixed().save(tmp_path / "fit.nc")
    assert stpp.load(tmp_path / "fit.nc").model.time_kernel == Incubation()
    monkeypatch.setattr(kernel_options, "_descendants", lambda cls: [])
    with pytest.raises(stpp.InputError, match=r"'incubation'.*import its class first"):
        stpp.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hawkes-city", {"time_kernel": "exponential", "space_kernel": "gaussian"}),
        ("etas", {"delays_by_magnitude": False}),
    ],
)
def test_an_older_file_keeps_the_kernels_of_its_release(name, options, tmp_path):
    packed = Path(__file__).parents[2] / f"released/stored/version-2/{name}.nc.xz"
    (path := tmp_path / "fit.nc").write_bytes(lzma.decompress(packed.read_bytes()))
    assert options.items() <= stpp.load(path).model.spec().items()


def test_the_plot_shows_the_kernel_and_its_band():
    ax = stpp.plots.kernel(fixed(shape=1, time_scale=np.linspace(1, 3, 21)))
    lag, middle = ax.lines[0].get_data()
    np.testing.assert_allclose(middle[lag < 0.5], np.exp(-lag[lag < 0.5] / 2) / 2)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(math.exp(-lag[0] / 1.1) / 1.1)
    assert len(ax.figure.axes) == 2
    with pytest.raises(stpp.InputError, match="needs a fit of hawkes or etas"):
        stpp.plots.kernel(stpp.fit("poisson", EVENTS, "map"))
    plt.close("all")
