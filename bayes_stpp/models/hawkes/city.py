"""A made-up lakeside city whose events follow a known Hawkes process, for trying things out."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from bayes_stpp.data.events import Events
from bayes_stpp.io.events import read_events
from bayes_stpp.models.hawkes.model import Hawkes
from bayes_stpp.predict.simulate import simulate

TRUTH = {"rate": 14.0, "branching": 0.35, "time_scale": 1.5, "space_scale": 0.15}
START, LAST_FORTNIGHT, DAYS = "2024-03-11", "2024-06-17", 112
_CENTRE = np.array([11.0, 48.0])
_DEGREES_PER_KM = np.array([1 / 74.5, 1 / 111.2])
#: Hot spots as east and north of the centre, radius (all in km), and share of events.
_HOT_SPOTS = np.array(
    [[-1, 0.5, 0.9, 0.4], [2.5, -2.2, 0.5, 0.15], [-3.5, -1.5, 0.6, 0.15], [0, 0, 2.8, 0.3]]
)


def outline() -> shapely.Polygon:
    """Return the city limits in degrees: a rough oval with a bay."""
    angle = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    radius = 1 + 0.1 * np.sin(3 * angle) + 0.05 * np.cos(5 * angle)
    land = shapely.Polygon(
        np.column_stack([6 * radius * np.cos(angle), 4.5 * radius * np.sin(angle)])
    )
    bay = shapely.Point(4.2, 2.6).buffer(2.6, quad_segs=6)
    return shapely.transform(land - bay, lambda xy: np.round(_CENTRE + xy * _DEGREES_PER_KM, 5))


def simulate_city(seed: int = 0) -> Events:
    """Simulate sixteen weeks, with hot spots, busy evenings and weekends, and a drifting level."""
    rng, region, count = np.random.default_rng(seed), outline(), 8000
    # A smooth background is drawn around example places, so these set the hot spots.
    spot = _HOT_SPOTS[rng.choice(len(_HOT_SPOTS), count, p=_HOT_SPOTS[:, 3])]
    places = _CENTRE + rng.normal(spot[:, :2], spot[:, 2:3]) * _DEGREES_PER_KM
    examples = pd.DataFrame(places, columns=["longitude", "latitude"])
    examples["time"] = pd.Timestamp(START) + pd.to_timedelta(rng.uniform(0, DAYS, count), unit="D")
    examples = examples[shapely.contains_xy(region, *places.T)]
    fixed: dict[str, Any] = {
        "daily": [0.3, -0.6, 0.1, -0.2, *[0] * 8],
        "weekly": [-0.15, -0.15, -0.1, 0, 0.2, 0.3, -0.1],
        "weekend": 0,
        "level_sd": 0.12,
        "level_memory": 14,
        "level_gain": 0.5,
        "level_walk": 0.005,
        "level_wild_chance": 0,
        "level_local_sd": 0.05,
        "offspring_cycle": 0.5,
        "surface_recurring": 0,
        "surface_sharpened": 0,
    }
    events = read_events(examples, region=region)
    layers = Hawkes(min_scale=0).bind(events).parameters["surface"].shape[0]
    fixed["surface"] = [0.1, *[0] * (layers - 3), 0.9, 0]
    return simulate(Hawkes(min_scale=0, drift=False, priors=TRUTH | fixed), events, seed=seed)


def as_export(events: Events) -> pd.DataFrame:
    """Write events as a portal would: with ids, whole minutes and six decimals."""
    frame = events.to_frame().round({"longitude": 6, "latitude": 6})
    frame["time"] = frame["time"].dt.strftime("%Y-%m-%d %H:%M")
    return frame.rename_axis("id").reset_index()
