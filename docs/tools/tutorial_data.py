"""Make up the first tutorial's files: python -m docs.tools.tutorial_data.

They are ten weeks of calls in the demo's city, simulated without the library's models. Each call
sets off 0.3 others, a day later and 150 m away on average. The rate rises by a quarter in the
eighth week, and one district has an outbreak on the last day but one.
"""

import json

import numpy as np
import pandas as pd
import shapely

from bayes_stpp.models.hawkes.city import outline
from docs.tools.examples import TUTORIAL_FILES

START, DAYS, RATE = pd.Timestamp("2024-04-01"), 70, 11.0
CENTRE, DEGREES_PER_KM = np.array([11.0, 48.0]), np.array([1 / 74.5, 1 / 111.2])
#: Hot spots as east and north of the centre, radius (all in km), and share of calls.
SPOTS = np.array([[-1, 0.8, 0.6, 0.35], [2.5, -2.2, 0.4, 0.2], [0, 0, 2.8, 0.45]])
WEEKDAYS = np.array([0.85, 0.85, 0.85, 0.9, 1.25, 1.4, 0.9])
DISTRICTS = {
    "Old Town": shapely.box(10.8, 48.0, 11.0, 48.1),
    "Lakeside": shapely.box(11.0, 48.0, 11.2, 48.1),
    "Westfield": shapely.box(10.8, 47.9, 11.0, 48.0),
    "Station": shapely.box(11.0, 47.9, 11.2, 48.0),
}


def simulate(rng: np.random.Generator) -> np.ndarray:
    """Return rows of days, km east and km north."""
    days = np.arange(DAYS)
    day = days.repeat(rng.poisson(RATE * WEEKDAYS[days % 7] * np.where(days >= 49, 1.25, 1)))
    evening = rng.vonmises(2 * np.pi * 20 / 24, 0.8, len(day)) / (2 * np.pi) % 1
    spot = SPOTS[rng.choice(len(SPOTS), len(day), p=SPOTS[:, 3])]
    generations = [np.column_stack([day + evening, rng.normal(spot[:, :2], spot[:, 2:3])])]
    while len(generations[-1]):
        parents = generations[-1].repeat(rng.poisson(0.3, len(generations[-1])), axis=0)
        delay = rng.exponential(1.0, len(parents))
        offset = rng.normal(0, 0.12, (len(parents), 2))
        generations.append(parents + np.column_stack([delay, offset]))
    outbreak = np.column_stack([DAYS - 2 + rng.random(22), rng.normal([-3, -1.8], 0.6, (22, 2))])
    calls = np.concatenate([*generations, outbreak])
    return calls[np.argsort(calls[:, 0])]


def export(calls: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Write the calls as a European portal would, with a few that have no place."""
    places = CENTRE + calls[:, 1:] * DEGREES_PER_KM
    kept = (calls[:, 0] < DAYS) & shapely.contains_xy(outline(), *places.T)
    stamps = START + pd.to_timedelta(calls[kept, 0], unit="D")
    frame = pd.DataFrame({"Date": stamps.strftime("%d/%m/%Y"), "Time": stamps.strftime("%H:%M")})
    frame[["Longitude", "Latitude"]] = places[kept].round(5)
    frame.loc[rng.choice(len(frame), 9, replace=False), ["Longitude", "Latitude"]] = np.nan
    return frame


def districts() -> dict[str, object]:
    """Cut the city into four, as GeoJSON."""
    features = []
    for name, box in DISTRICTS.items():
        geometry = shapely.geometry.mapping(shapely.set_precision(outline() & box, 1e-5))
        features.append({"type": "Feature", "properties": {"name": name}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    table = export(simulate(generator), generator)
    table.to_csv(TUTORIAL_FILES[0], sep=";", decimal=",", index=False, lineterminator="\n")
    TUTORIAL_FILES[1].write_text(json.dumps(districts()) + "\n", newline="\n")
