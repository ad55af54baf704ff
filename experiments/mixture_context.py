"""What a map and notices add to the deep mixture, on simulated data and in New York.

python experiments/mixture_context.py [simulated] [city] [venues] [--plots DIR]

All fits are point estimates, as in the paper.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import torch
from PIL import Image
from scipy.spatial import KDTree

import bayes_stpp as stpp
from bayes_stpp.data.window import Segments
from bayes_stpp.evaluate.context import map_attention, word_attention
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.plots import style
from bayes_stpp.plots.context import attention_map, attention_words

SPECS = Path(__file__).parents[1] / "models"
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


def simulated(plots: Path | None) -> None:
    """Compare the paper's four variants on the last of five weeks."""
    with tempfile.TemporaryDirectory() as folder:
        events, red, blue = town(Path(folder), seed=0)
    train, test = events.split(START + pd.Timedelta(days=DAYS - 7))
    for variant in ("naive", "image", "text", "image-text"):
        model = stpp.load_model(SPECS / f"deep-mixture-{variant}.toml")
        fit = stpp.fit(model, train, "map", steps=400, progress=False)
        target = "" if variant == "naive" else " (target: above naive)"
        print(f"{variant}: {stpp.score(fit, test).log_likelihood:.3f} nats an event{target}")
        if model.image:
            found = map_attention(fit)
            on_red, on_blue = (KDTree(m).query(found.places)[0] < 0.08 for m in (red, blue))
            means = (found.weights[own].mean() for own in (on_red, on_blue, ~on_red & ~on_blue))
            print(
                "  attention on red {:.2f} (target: highest), blue {:.2f}, rest {:.2f}".format(
                    *means
                )
            )
        if model.text:
            words = word_attention(fit)["attention"].head(3)
            ranking = ", ".join(f"{word} {value:.2f}" for word, value in words.items())
            print(f"  attention by word: {ranking} (target: concert first)", flush=True)
    save_plots(fit, plots, "simulated")


def save_plots(fit: stpp.Fit, folder: Path | None, name: str) -> None:
    """Draw the attention, if a folder was given."""
    if folder is not None:
        style.save(attention_map(fit, ax=style.new_axes(6.5, 6)), folder / f"{name}-map.png")
        style.save(attention_words(fit, ax=style.new_axes(6, 5)), folder / f"{name}-words.png")


def near_venues(fit: stpp.Fit, test: stpp.Events) -> tuple[int, float, float]:
    """Count and score the events within 250 m of a notice while it runs; add the count expected."""
    mixture, data = fit.program.intensity, fit.program.domain.encode(test)
    notices, params, region = test.context["notices"], params_at(fit.draws, 0), mixture.region
    count, log_rates, expected = 0, 0.0, 0.0
    for start, end, xy in zip(
        notices.start, notices.end, region.projection.to_km(notices.place), strict=True
    ):
        if test.start <= start and end <= test.end:
            disc, own = shapely.Point(xy).buffer(0.25) & region.shape, data.scored
            own = own[(own.time >= start) & (own.time < end) & shapely.contains_xy(disc, *own.xy.T)]
            span = Segments(np.zeros(1, np.int64), np.array([start]), np.array([end]))
            with torch.no_grad():
                log_rates += float(mixture.log_rate(data.table, own)(params).sum())
                expected += float(mixture.integral_within(disc, span)(params))
            count += len(own)
    return count, (log_rates - expected) / count, expected


def new_york(task: str, plots: Path | None) -> None:
    """Score June after fitting April and May, for one base in the city or all by the venues."""
    data = Path(os.environ["BAYES_STPP_DATA"]) / "nyc"
    options = {"region": "-74.02,40.67,-73.93,40.80", "where": "Base=B02512"}
    spec = stpp.load_model("deep-mixture", points=900)
    if task == "venues":
        venues = shapely.multipoints([(-73.9754, 40.6826), (-73.9928, 40.7697)])
        options = {"region": venues.buffer(0.006, cap_style="square")}
        spec = stpp.load_model(SPECS / "deep-mixture-venues.toml")
    context = {"map": data / "map.png", "notices": data / "notices.csv"}
    events = stpp.read_events(sorted(data.glob("uber_*.csv.gz")), **options, **context)
    train, test = events.split("2014-06-01")
    for image, text in ((False, False), (True, False), (False, True), (True, True)):
        model = stpp.load_model(spec, image=image, text=text, level=False)
        fit = stpp.fit(model, train, "map", steps=400, batch_size=8000, progress=False)
        count, near, expected = near_venues(fit, test)
        print(
            f"{task}, map {image}, notices {text}: {stpp.score(fit, test).log_likelihood:.4f} nats "
            f"an event; near the venues {near:.3f}, with {expected:.0f} expected and {count} seen",
            flush=True,
        )
    save_plots(fit, plots, task)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=["simulated", "city", "venues"])
    parser.add_argument("--plots", type=Path, help="a folder for figures")
    args = parser.parse_args()
    for name in args.tasks:
        simulated(args.plots) if name == "simulated" else new_york(name, args.plots)
