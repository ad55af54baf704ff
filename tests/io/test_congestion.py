import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_stpp as stpp
from bayes_stpp.io.congestion import congestion_events
from tests.support import START


def wide(**sensors):
    count = len(next(iter(sensors.values())))
    return pd.DataFrame({"time": pd.date_range(START, periods=count, freq="5min"), **sensors})


def episodes(frame):
    steps = ((frame[name] - START) / pd.Timedelta("5min") for name in ("time", "end"))
    return list(zip(frame["site"], *(own.round().astype(int) for own in steps), strict=True))


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(1, 3), st.integers(1, 3))
def test_onsets_match_a_plain_scan(jammed, lasting, clearing):
    jammed, runs, position = [False, *jammed], [], 0
    for state, run in itertools.groupby(jammed):
        first, position = position, position + len(list(run))
        if state and runs and first - runs[-1][2] < clearing:
            runs[-1] = ("a", runs[-1][1], position)
        elif state:
            runs.append(("a", first, position))
    limits = {"lasting": f"{5 * lasting}min", "clearing": f"{5 * clearing}min"}
    found = congestion_events(wide(a=np.where(jammed, 20, 60)), speed_below=30, **limits)
    assert episodes(found) == [run for run in runs if run[2] - run[1] >= lasting]


def test_an_unseen_onset_is_counted_and_left_out():
    table = wide(a=[20, 60, 0, 20, 60, 20], b=[60, np.nan, 20, 20, 60, 60])
    with pytest.warns(stpp.DataWarning, match="Left out 3 episode"):
        assert episodes(congestion_events(table, speed_below=30, missing=0)) == [("a", 5, 6)]


def test_flows_are_judged_by_lane_in_either_layout():
    table = wide(a=[100, 350, 100], b=[100, 350, 500])
    lanes = pd.DataFrame({"Sensor ID": ["a", "b"], "Lanes": [2, 3]})
    for source, known in (
        (table, lanes),
        (table.melt("time", None, "site", "flow"), {"a": 2, "b": 3}),
    ):
        found = congestion_events(source, flow_above=150, lanes=known)
        assert episodes(found) == [("a", 1, 2), ("b", 2, 3)]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (wide(a=[1, 2]), {}, "Give one threshold"),
        (wide(a=[1, 2]), {"speed_below": 1, "flow_above": 1}, "Give one threshold"),
        (wide(a=[1, 2]), {"speed_below": -1}, "must be a positive number"),
        (wide(a=[1, 2]), {"flow_above": 1, "lanes": {"b": 2}}, r"site\(s\) a need"),
        (wide(a=["1", "slow"]), {"speed_below": 1}, "line 2 .* a is 'slow'"),
        (wide(a=[1]), {"speed_below": 1}, "two times or more"),
        (pd.concat([wide(a=[1, 2])] * 2), {"speed_below": 1}, "one row for each time"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(stpp.InputError, match=message):
        congestion_events(table, **options)


def test_the_command_writes_events(run, tmp_path):
    wide(a=[60, 20, 60, 20], b=[60, 60, 20, 20]).to_csv(tmp_path / "speeds.csv", index=False)
    out = tmp_path / "onsets.csv"
    status, _, said = run("congestion", tmp_path / "speeds.csv", "--speed-below", 30, "--out", out)
    assert status == 0
    assert "Found 3 onsets at 2 sites" in said
    assert stpp.read_events(out).mark.texts.tolist() == ["a", "b", "a"]
