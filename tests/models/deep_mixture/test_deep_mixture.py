from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.infer.objective import Objective
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.models.deep_mixture.attention import map_attention, word_attention
from bayes_stpp.models.deep_mixture.model import DeepMixture
from bayes_stpp.plots import style
from bayes_stpp.plots.deep_mixture import attention_map, attention_words
from bayes_stpp.plots.surfaces import intensity_map
from bayes_stpp.predict.expected import expected_counts
from tests.context_support import noise, random_notices, write_map
from tests.support import REGION, Z, area_nodes, as_dates, gauss_nodes, random_frame

SPECS = Path(__file__).parents[3] / "models"
SMALL = {"points": 15, "time_step": "12h", "units": 4, "patterns": 2, "notice_radius": 2}
ALONE = SMALL | {"background": "uniform"}


def read(frame=None, **options):
    frame = random_frame(200, space=True, dated=True) if frame is None else frame
    return stpp.read_events(frame, crs="km", region=REGION, **options)


def with_draws(program, count, **values):
    """A fit whose draws come from the prior, with some values replaced."""
    draws = program.prior_draws(count, seed=0)
    draws |= {name: np.broadcast_to(value, draws[name].shape) for name, value in values.items()}
    return stpp.Fit(program, "svi", 0, {name: array[None] for name, array in draws.items()})


@pytest.mark.parametrize("kernel", ["gaussian", "compact", "uniform"])
@pytest.mark.parametrize("box", [(2.2, 0.2, 3.1, 1.9), (0.5, 1.5, 4.5, 3.5)])
def test_expected_counts_match_quadrature(kernel, box):
    events = read(notices=random_notices())
    fit = with_draws(DeepMixture(**ALONE, kernel=kernel, level=False).bind(events), 1)
    found = expected_counts(fit, horizon="8h", within=",".join(map(str, box)))
    places, areas = area_nodes(REGION & shapely.box(*box), 0.1)
    times, widths = gauss_nodes(events.end + np.linspace(0, 1 / 3, 9), 3)
    nodes = Table.of(times.repeat(len(places)), np.tile(places, (len(times), 1)))
    rates = fit.program.intensity.log_rate(nodes[:0], nodes)(params_at(fit.draws, 0)).exp().numpy()
    assert found.item() == pytest.approx(rates @ np.outer(widths, areas).ravel(), rel=1e-3)


@pytest.mark.parametrize("effect", [-0.6, 0.3])
def test_simulation_agrees_with_expected_counts_under_a_level_and_notices(effect):
    program = DeepMixture(**ALONE).bind(read(notices=random_notices()))
    weights = np.zeros(program.parameters["notice_network"].shape)
    weights[-1] = 8 * effect  # The output's bias.
    level = {"level_sd": 0.5, "level_gain": 0.9, "level_memory": 1.0}
    fit = with_draws(program, 1, notice_network=weights, rate=3.0, **level)
    listed = program.intensity.stretch(np.array([program.events.end])).plan.weights
    assert (listed(params_at(fit.draws, 0)).listed.sign() == np.sign(effect)).all()
    span = {"horizon": "4d", "every": "18h", "start": "2021-03-19 06:00"}
    counts = stpp.forecast(fit, by="grid:2x1", draws=3000, **span).counts[:, :, 0]
    expected = expected_counts(fit, within="0,0,3,5", **span).mean("draw")
    assert (np.abs(counts.mean(axis=0) - expected) < Z * counts.std(axis=0) / 3000**0.5).all()


def test_minibatches_cover_the_window_and_average_to_the_whole():
    program = DeepMixture(**SMALL).bind(read())
    objective = Objective(program, batch_size=50)
    free = objective.unconstrain(program.starts()[0])
    parts = np.array([np.append(*objective(free, batch)) for batch in range(4)])
    np.testing.assert_allclose(parts.mean(axis=0), np.append(*objective(free)), atol=1e-8)
    assert all(np.ptp(batch.observed[:, 0].numpy()) > 15 for batch in objective.batches)


def test_the_level_does_not_hide_the_weekdays_totals():
    """All weekdays are equally busy, but Mondays build to a rush that stops at midnight."""
    rng, days = np.random.default_rng(0), np.arange(28)
    days = days.repeat(np.repeat([240, 360, 360, 240], 7))
    time = days + rng.random(len(days)) ** np.where(days % 7 == 0, 0.4, 1)
    frame = pd.DataFrame(
        {"time": as_dates(time), "x": rng.random(len(time)), "y": rng.random(len(time))}
    )
    events = stpp.read_events(frame, crs="km", region="0,0,1,1")
    small = {"points": 1, "time_step": "3h", "units": 2, "patterns": 1}
    model = DeepMixture(**small, background="uniform", priors={"level_gain": 0})
    fit = stpp.fit(model, events, "map", steps=100, learning_rate=0.06, progress=False)
    week = expected_counts(fit, horizon="7d", every="1d")[0]
    np.testing.assert_allclose(week, week.mean(), rtol=0.1)
    assert week.mean() == pytest.approx(240, rel=0.1)


@pytest.fixture(scope="module")
def venue(tmp_path_factory):
    """A fit to a town with one venue, which is busy on the days of a concert but not of a talk."""
    rng = np.random.default_rng(0)
    texts = ["the concert today", "the talk today", "", "today the concert"] * 8
    days = np.arange(len(texts))
    notices = pd.DataFrame({"start": as_dates(days), "end": as_dates(days), "text": texts})
    busy = days[["concert" in text for text in texts]].repeat(20)
    time = np.append(busy + rng.random(len(busy)), rng.uniform(0, len(days), 500))
    xy = np.vstack([rng.normal(1, 0.08, (len(busy), 2)), rng.uniform(0, 2, (500, 2))])
    frame = pd.DataFrame({"time": as_dates(time), "x": xy[:, 0], "y": xy[:, 1]})
    notices = notices.assign(x=1.0, y=1.0).query("text != ''")  # Some days have none.
    picture = write_map(tmp_path_factory.mktemp("venue") / "m.png", noise(40, 40), (0, 0, 2, 2))
    given = {"crs": "km", "region": "0,0,2,2", "map": picture}
    train = stpp.read_events(frame, notices=notices.loc[:27], **given).between(None, "2021-03-29")
    model = stpp.load_model(
        SPECS / "deep-mixture-venues.toml", time_step="6h", seasonality=[], level=False
    )
    later = stpp.read_events(frame, notices=notices.loc[28:], **given)
    return stpp.fit(model, train, "map", steps=120, learning_rate=0.06, progress=False), later


def test_a_fine_grid_resolves_a_venue_and_takes_newer_notices(venue):
    fit, later = venue

    def daily(box, events):
        span = {"start": "2021-03-29", "horizon": "2d", "every": "1d"}
        return expected_counts(fit, events, within=box, **span).to_numpy()[0]

    (concert, talk), next_door = (
        daily("0.75,0.75,1.25,1.25", later),
        daily("1.4,0.75,1.9,1.25", later),
    )
    assert concert == pytest.approx(21, rel=0.3)
    assert max(talk, *next_door, *daily("0.75,0.75,1.25,1.25", None)) < 4
    # Notices that cover only the future leave those of the training window in force.
    window = {"start": "2021-03-01", "horizon": "20d"}
    np.testing.assert_allclose(*(expected_counts(fit, e, **window) for e in (later, None)))


def test_attention_is_summarised_and_drawn(venue):
    fit, words = venue[0], word_attention(venue[0])
    assert words.index[0] in ("concert", "talk")
    assert words["attention"] @ words["notices"] == pytest.approx(words["notices"].sum())
    np.testing.assert_allclose(map_attention(fit).weights.mean(axis=(1, 2)), 1)
    ax = attention_words(fit, most=2, ax=style.new_axes())
    assert [label.get_text().split()[0] for label in ax.get_yticklabels()] == list(
        words.index[1::-1]
    )
    glow = attention_map(fit, ax=style.new_axes()).images[1].get_array()
    assert glow.mean() == pytest.approx(1, abs=0.05)


def test_intensity_map_shows_the_mean_and_its_uncertainty(venue):
    ax = intensity_map(venue[0], "2021-03-01 12:00", ax=style.new_axes())
    values = ax.images[0].get_array()
    assert np.abs(np.array(np.unravel_index(values.argmax(), values.shape)) - 80).max() < 10
    fit = with_draws(DeepMixture(**SMALL).bind(read()), 10)
    lower, mean, upper, spread = (
        intensity_map(fit, "2021-03-05", show=show, ax=style.new_axes()).images[0].get_array()
        for show in ("lower", "mean", "upper", "uncertainty")
    )
    assert (lower < upper).all() and (lower < mean).all() and (spread > 0).all()
    with pytest.raises(stpp.InputError, match="point estimate"):
        intensity_map(venue[0], "2021-03-05", show="upper")
    with pytest.raises(stpp.InputError, match="fitted with `map`"):
        attention_map(fit)


@pytest.mark.parametrize("variant", ["naive", "image", "text", "image-text"])
def test_the_papers_variants_use_their_own_context(variant, tmp_path):
    picture = write_map(tmp_path / "m.png", noise(40, 40), (0, 0, 6, 6))
    model = stpp.load_model(SPECS / f"deep-mixture-{variant}.toml")
    program = model.bind(read(map=picture, notices=random_notices()))
    used = {name.removesuffix("_network") for name in program.parameters if "network" in name}
    assert used == {"fusion", *variant.split("-")} - {"naive"}
    assert sum("is not used" in note for note in program.notes) == 3 - len(used)


def test_too_many_patches(tmp_path):
    events = read(map=write_map(tmp_path / "m.png", noise(40, 40), (0, 0, 6, 6)))
    with pytest.raises(stpp.InputError, match="20,000 patches"):
        DeepMixture(spacing=0.03).bind(events)


def test_texts_may_all_be_empty():
    program = DeepMixture(**SMALL).bind(read(notices=random_notices().assign(text="")))
    fit = with_draws(program, 2)
    assert word_attention(fit).empty
    assert np.isfinite(stpp.score(fit, program.events).log_likelihood)


def test_hawkes_on_the_mixture_alone_is_fitted_like_a_network():
    assert stpp.Hawkes(background=DeepMixture(**ALONE)).inference()[2]["optimizer"] == "adam"


@pytest.mark.parametrize("name", ["deep-mixture", "lgcp"])
def test_covariates_must_reach_the_end_of_the_forecast(name):
    def weather(days):
        return pd.DataFrame({"date": as_dates(np.arange(days)), "rain": np.arange(days) % 3})

    fit = with_draws(stpp.load_model(name).bind(events := read(covariates=weather(22))), 1)
    with pytest.raises(stpp.InputError, match=r"covariates run from .* to 2021-03-23.*2021-03-28"):
        stpp.forecast(fit, horizon="7d", draws=2)
    longer = replace(events, context=read(covariates=weather(27)).context)
    assert stpp.forecast(fit, longer, horizon="7d", draws=20).counts.sum() > 0


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, {"frame": random_frame()}, "needs events with coordinates"),
        ({"image": True}, {}, "needs `map`"),
        ({"text": True}, {}, "needs `notices`"),
        ({"points": 9, "spacing": 1}, {}, "either points or spacing"),
        ({"background": "smooth", "kernel": "compact"}, {}, "background='uniform'"),
        ({"background": "uniform", "drift": True}, {}, "background='smooth'"),
        ({"spacing": 0.001}, {}, "more than 250,000 points"),
        ({"spacing": 0.1, "min_scale": 0.2}, {}, "rounded to about 0.2 km"),
        ({"spacing": 0.05, "fusion": "joint"}, {}, "fusion='product'"),
        ({"spacing": 0.05, "time_step": "10min", "kernel": "uniform"}, {}, "kernel='gaussian'"),
        ({}, {"notices": random_notices().assign(x=90.0)}, "in or near the region"),
        ({}, {"notices": random_notices()[-1:]}, "in the training window"),
    ],
)
def test_bad_options(options, data, message):
    events = stpp.read_events(data["frame"]) if "frame" in data else read(**data)
    with pytest.raises(stpp.InputError, match=message):
        stpp.fit(DeepMixture(**options), events, "map", steps=1, progress=False)
