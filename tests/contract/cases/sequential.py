import pandas as pd

from bayes_stpp import load_model
from tests.contract import sequential_formulas as formulas
from tests.contract.case import Case
from tests.support import as_dates, random_frame

#: A confluence at c, a cycle through c, d and e, and a separate road.
ROADS = pd.DataFrame(
    [
        ("a", "c", 1.0, 30),
        ("b", "c", 2.0, 10),
        ("c", "d", 0.5, 50),
        ("d", "e", 1.5, 10),
        ("e", "c", 1.0, 10),
        ("f", "g", 1.0, 20),
    ],
    columns=["from", "to", "length", "volume"],
)
RUSH_HOURS = ROADS.rename(columns={"volume": "volume_06"}).assign(volume_15=[5, 40, 45, 30, 5, 8])
NODES = pd.DataFrame(
    {"site": list("abcdefg"), "x": [0, 0, 1, 2, 2, 0, 1], "y": [1, 3, 2, 2, 3, 0, 0]}
)
INCIDENTS = pd.DataFrame(
    {"start": as_dates([1.5, 2, 3.25]), "site": list("cdg"), "duration": ["18h", "12h", "6h"]}
)
ON_ROADS = {"site": "mark", "network": ROADS, "nodes": NODES, "crs": "km", "incidents": INCIDENTS}
HEADS = {"heads": 2, "score_width": 2, "history": 4}
SMALL = HEADS | {"width": 3, "value_width": 2}
#: Saving a fit simulates from its priors, one event at a time, so these keep the rates modest.
MODEST = {"weight_sd": 0.3, "priors": {"output_bias": "Normal(0, 0.1)"}}
CALM = {"gain": "Gamma(9, 9)", "boost": "Gamma(9, 20)", "incident_effect": "Gamma(9, 3)"}
CALM |= {"rate": "Gamma(9, 5)", "daily": "Normal(0, 0.2)"}


def case(name, model, formula, frame=None, tolerance=1e-4, **rest):
    frame = random_frame(24, 5, **frame or {})
    return Case(name, load_model(model), frame, formula, tolerance=tolerance, **rest)


CASES = [
    case(
        "attention-marks-sequences",
        {"model": "attention", **SMALL, **MODEST},
        formulas.attention,
        {"marks": 3, "sequences": 2},
    ),
    case(
        "attention-online-city",
        {"model": "attention", "retain": 2, "background": "uniform", "seasonality": [], **SMALL}
        | {"nearby": 3, "min_scale": 0.2, **MODEST},
        formulas.attention,
        {"marks": 2, "space": True, "dated": True},
        values={"space_scale": [0.3, 0.6]},
    ),
    case(
        "attention-printed",
        {"model": "attention", "form": "printed", **SMALL, "history": "all"},
        formulas.printed,
        {"marks": 2},
    ),
    case(
        "traffic-attention",
        {"model": "traffic-attention", "seasonality": ["daily"], **HEADS, "priors": CALM},
        formulas.traffic,
        {"marks": 6, "dated": True},
        options=ON_ROADS | {"network": RUSH_HOURS},
    ),
    case(
        "rmtpp-space",
        {"model": "rmtpp", "width": 3, "history": 4, "background": "uniform", **MODEST},
        formulas.rmtpp,
        {"marks": 2, "space": True},
    ),
    case("nhp", {"model": "nhp", "width": 2, "history": 3, **MODEST}, formulas.nhp, {"marks": 2}),
    case(
        "sahp",
        {"model": "sahp", "width": 4, "head_width": 2, "history": 4, "position": True} | MODEST,
        formulas.sahp,
        {"marks": 2},
    ),
]
