"""Maps and notices that tests write for themselves."""

import numpy as np
import pandas as pd
from PIL import Image

from tests.support import as_dates


def write_map(path, pixels, bounds):
    """Save ``[rows, columns, 3]`` colours, north up, with a world file for W, S, E, N."""
    west, south, east, north = bounds
    width, height = (east - west) / pixels.shape[1], (north - south) / pixels.shape[0]
    Image.fromarray(np.asarray(pixels, dtype=np.uint8)).save(path)
    numbers = [width, 0, 0, -height, west + width / 2, north - height / 2]
    world = path.with_suffix(f".{path.suffix[1]}{path.suffix[-1]}w")
    world.write_text("\n".join(map(str, numbers)))
    return path


def noise(rows, columns):
    return np.random.default_rng(0).integers(0, 256, (rows, columns, 3))


def random_notices(count=12, days=24):
    """Notices of two days each on the tests' region, which overlap in time and space."""
    rng = np.random.default_rng(3)
    start = np.linspace(0, days, count).round() + 0.25
    texts = ["Road closed", "Big concert tonight", "", "道路 封鎖", "Concert: road open", "Концерт"]
    return pd.DataFrame(
        {
            "start": as_dates(start),
            "end": as_dates(start + 2.5),
            "x": rng.uniform(0, 3.5, count),
            "y": rng.uniform(0, 3, count),
            "text": np.resize(texts, count),
        }
    )
