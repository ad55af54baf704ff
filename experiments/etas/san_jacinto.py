"""ETAS on the San Jacinto catalogue: the benchmark's own fit scored again, then our default fit.

python -m experiments.etas.san_jacinto [benchmark] [fit] [delays]
"""

import json
import math
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely

import bayes_stpp as stpp
from bayes_stpp.models.etas.magnitudes import LOG_TEN, Magnitudes
from bayes_stpp.models.etas.omori import Omori
from bayes_stpp.ops.arrays import tensor

FOLDER = Path(os.environ["BAYES_STPP_DATA"]) / "quakes"
REFERENCE = json.loads((FOLDER / "san_jacinto_reference.json").read_text())
BOX = shapely.box(-117, 33, -116, 34)
#: The benchmark measures great circles on a sphere, here of the equatorial radius. Over this box
#: the projection keeps those distances to 2e-5.
SPHERE = pyproj.Proj(proj="aeqd", lon_0=-116.5, lat_0=33.5, R=6378.1)


def split(conventions):
    """Read the catalogue as it is, or with the benchmark's magnitudes and distances."""
    frame = pd.read_csv(FOLDER / "san_jacinto.csv.gz").drop(columns=["index", "x", "y"])
    options = {"start": REFERENCE["train_start"], "end": REFERENCE["test_end"], "region": BOX}
    if conventions:
        frame["magnitude"] = np.round(np.floor(frame["magnitude"] * 10 + 0.5) / 10, 1)
        frame["x"], frame["y"] = SPHERE(frame.pop("longitude"), frame.pop("latitude"))
        region = shapely.transform(BOX.segmentize(0.01), SPHERE, interleaved=False)
        options |= {"region": region, "crs": "km"}
    events = stpp.read_events(frame, magnitude="magnitude", **options)
    return events.split(REFERENCE["test_start"])


def translated(area):
    """Express the benchmark's unnormalised kernel in our parameters."""
    given = {
        name.removeprefix("log10_"): 10**value if name.startswith("log10_") else value
        for name, value in REFERENCE["etas_parameters"].items()
    }
    delay = Omori(*tensor([given["c"], 1 + given["omega"], given["tau"]]))
    productivity, b_value = given["a"] - given["gamma"] * given["rho"], REFERENCE["beta"] / LOG_TEN
    least = given["k0"] * delay.log_normaliser.exp() * math.pi / given["rho"]
    law = Magnitudes(REFERENCE["mc"], 10.0, REFERENCE["delta_m"])
    mean = law.mean_growth(tensor(productivity), tensor(b_value))
    return {
        "rate": given["mu"] * area,
        "branching": float(least * mean) / given["d"] ** given["rho"],
        "productivity": productivity,
        "b_value": b_value,
        "omori_offset": given["c"],
        "omori_exponent": 1 + given["omega"],
        "omori_taper": given["tau"],
        "space_scale": math.sqrt(given["d"]),
        "space_growth": given["gamma"],
        "space_tail": given["rho"],
    }


def benchmark():
    train, test = split(conventions=True)
    conventions = {"background": "uniform", "level": False, "whole_plane": True, "min_scale": 0}
    priors = translated(train.region.area)
    model = stpp.load_model("etas", completeness=REFERENCE["mc"], priors=priors, **conventions)
    score, stored = (
        stpp.score(stpp.fit(model, train, "map", progress=False), test),
        REFERENCE["ETAS"],
    )
    print(f"The benchmark's branching ratio is {priors['branching']:.3f}.")
    for name, ours, theirs in (
        ("temporal", score.temporal, stored["tll"]),
        ("spatial", score.spatial, stored["sll"]),
        ("total", score.log_likelihood, -stored["nll"]),
    ):
        print(f"{name}: {ours:.5f}, stored {theirs:.5f}, off by {ours - theirs:.5f} (target 0.002)")


def fit():
    train, test = split(conventions=False)
    began = time.process_time()
    fitted = stpp.fit("etas", train, progress=False)
    print(f"{fitted}\nfit: {time.process_time() - began:.0f} CPU s (target 300)")
    print(f"{stpp.score(fitted, test)} (the benchmark's ETAS: {-REFERENCE['ETAS']['nll']:.3f})")


def delays():
    train, later = split(conventions=False)[0].split("2013-01-01")
    for by_magnitude in (False, True):
        fitted = stpp.fit(stpp.ETAS(delays_by_magnitude=by_magnitude), train, "map", progress=False)
        print(f"delays_by_magnitude={by_magnitude}: {stpp.score(fitted, later)}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["benchmark", "fit"]:
        {"benchmark": benchmark, "fit": fit, "delays": delays}[part]()
