"""A damaged file gives events or an InputError, and nothing else.

For a long run: python -m tests.io.test_fuzz SECONDS [FIRST_SEED].
"""

import json
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import bayes_stpp as stpp
from bayes_stpp.io.describe import describe, in_words
from tests.io import forms

CLEAN = forms.clean_frame()
TOKENS = [
    *'" , ; : / - . ( ) [ ] { } < > & % \\ Z +14:00 +99 PM CST ° ′ N ٣ ² 年 月 時 😀'.split(),
    *"0 1 13 24 31 60 99 1970 9999 0001 1e308 -1e308 1e-320 1e999".split(),
    *"NaN Infinity null true [] {} [[]] \\ud83d".split(),
    *("", " ", "\n", "\r", "\t", "\x00", "9" * 20, "9" * 400, "9" * 5000, "time", "year", "lat"),
]
VALUES = [None, True, 0, -1, 1.5, 1e308, 10**30, "", "x", [], {}, [[]], [1], [None, None], {"a": 1}]
OPTIONS = [
    *[{}] * 12,
    {"timezone": "America/Chicago"},
    {"dayfirst": True},
    {"time_format": "excel"},
    {"time_format": "unix"},
    {"time_format": "%Y-%m-%d %H:%M:%S"},
    {"crs": "EPSG:3435"},
    {"crs": "km"},
    {"region": "-88,41,-87,42"},
    {"keep_strays": True},
    {"exclude_gaps": True, "drop_repeats": True},
    {"sequence": "mark", "own_windows": True},
    {"magnitude": "latitude", "decimal": ","},
]


def features(geometry):
    rows = forms.records(CLEAN[:8])
    items = [{"type": "Feature", "properties": row, "geometry": geometry(row)} for row in rows]
    return {"type": "FeatureCollection", "features": items}


def point(row):
    return {"type": "Point", "coordinates": [row["longitude"], row["latitude"]]}


def triangle(row):
    x, y = row["longitude"], row["latitude"]
    return {"type": "Polygon", "coordinates": [[[x, y], [x + 1, y], [x, y + 1], [x, y]]]}


@cache
def samples():
    """Return sound files, each with the argument of read_events that takes it."""
    days = CLEAN["time"].dt.floor("D").drop_duplicates()
    rain = days.to_frame("date").assign(rain=np.arange(len(days)))
    trips = CLEAN.assign(time=CLEAN["time"].dt.floor("h"), origin="a", destination="b", count=2)
    notices = CLEAN.rename(columns={"time": "start", "mark": "text"}).assign(end="2019-07-01")
    sequence = {"times": [0.5, 1.5, 2], "marks": [0, 1, 0], "locations": [[0, 1], [1, 2], [2, 0]]}
    csv = forms.FILES["csv"]
    return [
        ("source", forms.quakeml(CLEAN[:5])),
        ("source", forms.geoparquet(CLEAN)),
        ("source", json.dumps(features(point))),
        ("source", json.dumps([sequence, sequence])),
        ("source", json.dumps({"sequence_id": 1, "events": [{"t": 1, "x": 2, "y": 3}] * 3})),
        ("source", CLEAN[:8].to_json(orient="split", date_format="iso")),
        ("source", CLEAN[:8].to_json(orient="columns", date_format="iso")),
        ("region", json.dumps(features(triangle))),
        ("covariates", csv(rain)),
        ("notices", csv(notices)),
        ("trips", csv(trips)),
    ]


def random_file(rng):
    if rng.random() < 0.4:
        return rng.choice(samples())
    if rng.random() < 0.3:
        frame = forms.in_parts(CLEAN, rng.choice(["english", "french"]), rng.choice([*forms.TICKS]))
    else:
        frame = rng.choice([*forms.TIMES.values()])(CLEAN)
    frame = rng.choice([*forms.COLUMNS.values()])(frame)
    return "source", rng.choice([*forms.FILES.values()])(frame[: rng.choice([1, 3, 40, 40])])


def damage_tree(node, rng):
    if isinstance(node, dict | list) and node and rng.random() < 0.85:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        node[key] = damage_tree(node[key], rng)
        return node
    return json.loads(json.dumps(rng.choice(VALUES)))


def damage(content, rng):
    low = rng.randrange(len(content) + 1)
    token, kind = rng.choice(TOKENS).encode(), rng.random()
    words = list(re.finditer(rb"[\w.]+", content))
    if content.startswith((b"{", b"[")) and kind < 0.6:
        try:
            return json.dumps(damage_tree(json.loads(content), rng)).encode()
        except ValueError:
            pass
    if words and kind < 0.5:
        word = rng.choice(words)
        return content[: word.start()] + token + content[word.end() :]
    if words and kind < 0.65:
        return content.replace(rng.choice(words)[0], token[:20])
    if kind < 0.95:
        new = rng.choice([token, rng.randbytes(1), rng.randbytes(1), bytes(8)])
        return content[:low] + new + content[low + rng.choice([0, len(new), len(new)]) :]
    return content[:low]


def outcome(seed, path):
    rng = random.Random(seed)
    role, content = random_file(rng)
    content = content if isinstance(content, bytes) else content.encode()
    for _ in range(rng.choice([1, 1, 2, 4])):
        content = damage(content, rng)
    path.write_bytes(content)
    arguments = {
        "source": {"source": path, **rng.choice(OPTIONS)},
        "trips": {"source": path, "origin": "origin"},
    }.get(role, {"source": CLEAN, role: path})
    try:
        in_words(describe(stpp.read_events(**arguments)))
    except stpp.InputError:
        return "refused"
    return "read"


@pytest.mark.filterwarnings("ignore")
def test_damaged_files_are_read_or_refused(tmp_path):
    seeds = [*range(60), 11_400, 14_844]  # Those two give a very long number, and a nested place.
    assert {outcome(seed, tmp_path / "export") for seed in seeds} == {"read", "refused"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    deadline, outcomes = time.monotonic() + float(sys.argv[1]), Counter()
    seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < deadline:
            try:
                outcomes[outcome(seed, Path(folder) / "export")] += 1
            except Exception as error:
                ours = [
                    f for f in traceback.extract_tb(error.__traceback__) if "stpp/" in f.filename
                ]
                print(seed, repr(error)[:200], *(f"{f.name}:{f.lineno}" for f in ours[-3:]))
                outcomes["crashed"] += 1
            seed += 1
    print(dict(outcomes))
    sys.exit(bool(outcomes["crashed"]))
