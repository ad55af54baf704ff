"""What a map and notices add to the deep mixture, on simulated data and in New York.

These are parts of ``paper_mixture.py``. All fits are point estimates, as in the paper.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import torch
from matplotlib.axes import Axes
from PIL import Image
from scipy.spatial import KDTree

import bayes_stpp as stpp
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.models.deep_mixture.attention import map_attention, word_attention
from bayes_stpp.models.deep_mixture.intensity import MixtureIntensity
from bayes_stpp.plots import style
from bayes_stpp.plots.deep_mixture import attention_map, attention_words
from experiments.common.study import Study
from experiments.deep_mixture.trials import (
    BASE,
    NEW_YORK,
    SPECS,
    Ratio,
    fitted,
    pick_ups,
    printed,
    thinned,
)

#: Whether each variant reads the map and the notices.
CONTEXTS = {
    "None": (False, False),
    "Map": (True, False),
    "Notices": (False, True),
    "Both": (True, True),
}
#: Barclays Center and Terminal 5.
VENUES = shapely.multipoints([(-73.9754, 40.6826), (-73.9928, 40.7697)])
#: An event is near a notice if it is within this many km along both axes, while the notice runs.
NEAR = 0.25
SIDE, DAYS, START = 4.8, 35, pd.Timestamp("2021-03-01")
FILLERS = "north south main street avenue today evening public local annual market parade".split()


def town(folder: Path, seed: int) -> tuple[stpp.Events, np.ndarray, np.ndarray]:
    """Events gather at red marks on the map, not at blue ones, and at notices that say concert."""
    rng, pixels = np.random.default_rng(seed), 480
    red, blue = rng.uniform(0.1, SIDE - 0.1, (2, 25, 2))
    steps = (np.arange(pixels) + 0.5) * SIDE / pixels
    ground = np.stack(np.meshgrid(steps, steps[::-1]), axis=-1)
    colours = rng.normal(215, 12, (pixels, pixels, 3))
    for marks, colour in ((blue, (40, 70, 220)), (red, (220, 40, 40))):
        colours[KDTree(marks).query(ground)[0] < 0.06] = colour
    Image.fromarray(colours.clip(0, 255).astype(np.uint8)).save(folder / "map.png")
    step = SIDE / pixels
    (folder / "map.pgw").write_text(f"{step} 0 0 {-step} {step / 2} {SIDE - step / 2}")
    count = 150
    begins, venues = rng.integers(2 * DAYS - 1, size=count) / 2, rng.uniform(0, SIDE, (count, 2))
    texts, loud = (
        [list(rng.choice(FILLERS, 5, replace=False)) for _ in begins],
        rng.random(count) < 0.3,
    )
    for index in np.flatnonzero(loud):
        texts[index][rng.integers(5)] = "concert"
    at_marks, at_notices = red.repeat(100, axis=0), np.flatnonzero(loud).repeat(50)
    xy = np.vstack([rng.normal(at_marks, 0.2), rng.normal(venues[at_notices], 0.3)])
    days = np.append(rng.uniform(0, DAYS, len(at_marks)), rng.uniform(0, 1, len(at_notices)))
    days[len(at_marks) :] += begins[at_notices]
    xy, days = (
        np.vstack([xy, rng.uniform(0, SIDE, (1000, 2))]),
        [*days, *rng.uniform(0, DAYS, 1000)],
    )

    def table(places: np.ndarray, **times: np.ndarray) -> pd.DataFrame:
        dates = {name: START + pd.to_timedelta(values, unit="D") for name, values in times.items()}
        return pd.DataFrame(dates | {"x": places[:, 0], "y": places[:, 1]})

    notices = table(venues, start=begins, end=begins + 1).assign(text=list(map(" ".join, texts)))
    context = {"map": folder / "map.png", "notices": notices, "region": f"0,0,{SIDE},{SIDE}"}
    return stpp.read_events(table(xy, time=np.array(days)), crs="km", **context), red, blue


def _in_town(
    variant: str, events: stpp.Events, marks: list[np.ndarray], study: Study
) -> tuple[Ratio, dict[str, float]]:
    """Score the last week, and measure the attention on what matters and on what does not."""
    train, test = events.split(START + pd.Timedelta(days=DAYS - 7))
    model = printed(variant, **study.size({}, {"points": 16, "time_step": "2d"}))
    fit = fitted(model, train, "map", steps=study.size(400, 2), seed=study.seed)
    score = Ratio.of(stpp.score(fit, test))
    row = {"Score": float(score)}
    if "image" in variant:
        found = map_attention(fit)
        red, blue = (KDTree(own).query(found.places)[0] < 0.08 for own in marks)
        pixels = {"Red": red, "Blue": blue, "Other pixels": ~red & ~blue}
        row |= {name: float(found.weights[own].mean()) for name, own in pixels.items()}
    if "text" in variant:
        words = word_attention(fit)["attention"]
        row |= {"Concert": words["concert"], "Next word": words.drop("concert").max()}
    if variant == "image-text":
        study.figure("simulated-attention", _attention(fit))
    return score, row


def _attention(fit: stpp.Fit) -> Axes:
    left = style.new_axes(12, 5.5)
    left.set_subplotspec(left.figure.add_gridspec(1, 2)[0])
    attention_map(fit, ax=left)
    return attention_words(fit, ax=left.figure.add_subplot(left.get_gridspec()[1]))


def simulated(study: Study) -> None:
    """Compare the paper's four variants in a town whose rate follows the map and a word."""
    with tempfile.TemporaryDirectory() as folder:
        events, *marks = town(Path(folder), study.seed)
    variants = {"Both": "image-text", "Image": "image", "Text": "text", "Naive": "naive"}
    tasks = [(own, thinned(events, study.quick), marks, study) for own in variants.values()]
    found = dict(reversed(list(zip(variants, study.each(_in_town, tasks), strict=True))))
    table = pd.DataFrame([row for _, row in found.values()], pd.Index(found, name="Variant"))
    table = table[["Score", "Red", "Blue", "Other pixels", "Concert", "Next word"]]
    study.table("simulated", "Held-out score, and attention as a multiple of even.", table, 2)
    for name in ("Image", "Text"):
        gap = found[name][0].minus(found["Naive"][0])
        study.claim(f"{name} beats Naive where its context drives the rate", gap.verdict, str(gap))
    image, text = table.loc["Image"], table.loc["Text"]
    study.claim(
        "attention finds the feature of the map that matters",
        image["Red"] > image[["Blue", "Other pixels"]].max(),
        f"red {image['Red']:.2f}, blue {image['Blue']:.2f}",
    )
    study.claim(
        "attention finds the word that matters",
        text["Concert"] > text["Next word"],
        f"concert {text['Concert']:.2f}, the next word {text['Next word']:.2f}",
    )


def near_venues(fit: stpp.Fit, test: stpp.Events) -> tuple[Ratio, float]:
    """Score the events near each notice while it runs, and add up the count expected there."""
    mixture, data = fit.program.intensity, fit.program.domain.encode(test)
    assert isinstance(mixture, MixtureIntensity)
    notices, params, region = test.context["notices"], params_at(fit.draws, 0), mixture.region
    notices = notices.take((notices.start >= test.start) & (notices.end <= test.end))
    rows = []
    for start, end, xy in zip(
        notices.start, notices.end, region.projection.to_km(notices.place), strict=True
    ):
        box, own = shapely.box(*(xy - NEAR), *(xy + NEAR)) & region.shape, data.scored
        own = own[(own.time >= start) & (own.time < end) & shapely.contains_xy(box, *own.xy.T)]
        span = Segments(np.zeros(1, np.int64), np.array([start]), np.array([end]))
        with torch.no_grad():
            log_rates = float(mixture.log_rate(data.table, own)(params).sum())
            rows.append((log_rates, float(mixture.integral_within(box, span)(params)), len(own)))
    log_rates, expected, counts = np.transpose(rows)
    return Ratio(log_rates - expected, counts), float(expected.sum())


def _in_new_york(
    name: str, model: stpp.Model, events: stpp.Events, study: Study
) -> tuple[Ratio, Ratio, float]:
    train, test = events.split(study.size("2014-06-01", "2014-04-15"))
    fit = fitted(model, train, "map", steps=study.size(200, 2), seed=study.seed)
    if name == "City, Both":
        study.figure("new-york-attention", _attention(fit))
    return Ratio.of(stpp.score(fit, test)), *near_venues(fit, test)


def new_york(study: Study) -> None:
    """Score June after fitting April and May: one base in the city, and all by the venues."""
    boxes = VENUES.buffer(0.006, cap_style="square")
    areas = {
        "City": (
            stpp.load_model("deep-mixture", points=study.size(400, 16)),
            pick_ups(study.quick, region=NEW_YORK, where=f"Base={BASE}"),
        ),
        "Venues": (
            stpp.load_model(SPECS / "deep-mixture-venues.toml"),
            pick_ups(study.quick, region=boxes),
        ),
    }
    keys = [(area, context) for area in areas for context in CONTEXTS]
    tasks = []
    for area, context in keys:
        (model, events), (image, text) = areas[area], CONTEXTS[context]
        model = stpp.load_model(model, background="uniform", image=image, text=text, level=False)
        tasks.append((f"{area}, {context}", model, events, study))
    found = dict(zip(keys, study.each(_in_new_york, tasks), strict=True))
    table = pd.DataFrame(
        [
            (float(score), float(near), round(expected), int(near.counts.sum()))
            for score, near, expected in found.values()
        ],
        pd.MultiIndex.from_tuples(keys, names=["Area", "Context"]),
        ["Score", "Score near", "Expected near", "Seen near"],
    )
    study.table("new-york", "The product fusion with and without the real context.", table)
    for area in areas:
        for context, part, text in (
            ("Map", 0, "the map raises the score"),
            ("Notices", 0, "notices raise the score"),
            ("Notices", 1, "notices raise the score near them"),
        ):
            gap = found[area, context][part].minus(found[area, "None"][part])
            study.claim(f"{area.lower()}: {text}", gap.verdict, str(gap))
