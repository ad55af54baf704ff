"""A file saved in any ordinary form gives the same events as its clean twin."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bayes_stpp as stpp
from tests.io import forms
from tests.io.forms import COLUMNS, FILES, TIMES, assert_same, clean_frame, read, records

CLEAN = clean_frame()


@pytest.mark.parametrize("form", FILES)
def test_file_forms(form, tmp_path):
    assert_same(read(tmp_path, FILES[form](CLEAN)), CLEAN)


@pytest.mark.parametrize("form", TIMES)
def test_time_forms(form, tmp_path):
    assert_same(read(tmp_path, FILES["csv"](TIMES[form](CLEAN))), CLEAN)


@pytest.mark.parametrize("form", COLUMNS)
def test_column_forms(form, tmp_path):
    assert_same(read(tmp_path, FILES["csv"](COLUMNS[form](CLEAN))), CLEAN)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    time=st.sampled_from(list(TIMES)) | st.sampled_from(list(forms.PART_NAMES)),
    tick=st.sampled_from(list(forms.TICKS)),
    columns=st.sampled_from(list(COLUMNS)),
    decoys=st.lists(st.sampled_from(list(forms.DECOYS)), max_size=3, unique=True),
    strays=st.lists(st.sampled_from([1985, 2009, 2025]), max_size=2),
    file=st.sampled_from(list(FILES)),
)
def test_random_tables_in_random_forms(tmp_path, seed, time, tick, columns, decoys, strays, file):
    if time in TIMES:
        assume(tick != "month")  # Firsts of months do not show which number is the day.
        assume(tick == "minute" or time not in ("935", "dummy midnight"))
    else:
        assume(file not in ("latin-1", "windows") or "".join(forms.PART_NAMES[time]).isascii())
    frame = forms.rounded(clean_frame(seed), tick)
    assume(tick == "month" or frame["time"].dt.day.max() > 12)
    saved = forms.with_strays(frame, strays).sample(frac=1, random_state=seed)
    saved = TIMES[time](saved) if time in TIMES else forms.in_parts(saved, time, tick)
    saved = forms.with_decoys(COLUMNS[columns](saved), decoys, seed)
    events = read(tmp_path, FILES[file](saved))
    assert events.reading.dropped == ({"a stray time": len(strays)} if strays else {})
    assert events.months == (tick == "month")
    found = events.to_frame()
    found["time"] = found["time"].dt.tz_localize(None)
    order = ["time", "longitude", "latitude"]
    assert found.sort_values(order).values.tolist() == frame.sort_values(order).values.tolist()


def test_geojson_points(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": row,
            "geometry": {"type": "Point", "coordinates": [*xy, 0]},
        }
        for row, xy in zip(
            records(CLEAN[["time", "mark"]]),
            CLEAN[["longitude", "latitude"]].values.tolist(),
            strict=True,
        )
    ]
    assert_same(
        read(tmp_path, json.dumps({"type": "FeatureCollection", "features": features})), CLEAN
    )


def test_several_files_in_different_forms(tmp_path):
    # The first file's dates alone would be ambiguous.
    early = CLEAN["time"].dt.day <= 12
    (first := tmp_path / "a.csv").write_bytes(FILES["csv"](TIMES["day first"](CLEAN[early])))
    (second := tmp_path / "b.xlsx").write_bytes(
        FILES["xlsx"](COLUMNS["german"](TIMES["day first"](CLEAN[~early])))
    )
    assert_same(stpp.read_events([first, second]), CLEAN)


def test_a_dataframe_with_its_times_in_the_index():
    events = stpp.read_events(CLEAN.set_index("time").tz_localize("America/Chicago"))
    assert_same(events, CLEAN)
    assert events.clock.timezone == "America/Chicago"


def test_spreadsheet_numbers_are_dates_only_when_told(tmp_path):
    frame = CLEAN.assign(time=(CLEAN["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"))
    assert_same(read(tmp_path, FILES["csv"](frame), time_format="excel"), CLEAN)
    with pytest.warns(stpp.DataWarning, match="time_format='excel'"):
        plain = read(tmp_path, FILES["csv"](frame))
    assert not plain.clock.dated
    assert "time_format='excel'" in plain.reading.notes[0]


def test_dates_with_no_time_cover_whole_days(tmp_path):
    days = CLEAN.assign(time=CLEAN["time"].dt.floor("D"))
    events = read(tmp_path, FILES["csv"](days))
    assert_same(events, days)
    assert events.end == events.time[-1] + 1


def test_projected_coordinates(tmp_path):
    x, y = pyproj.Transformer.from_crs(4326, 3435, always_xy=True).transform(
        CLEAN["longitude"], CLEAN["latitude"]
    )
    content = FILES["csv"](
        CLEAN[["time", "mark"]].assign(
            **{"X Coordinate": [f"{v:,.2f}" for v in x], "Y Coordinate": y}
        )
    )
    with pytest.raises(stpp.InputError, match=r"not degrees.*`crs`"):
        read(tmp_path, content)
    feet, degrees = read(tmp_path, content, crs="EPSG:3435"), stpp.read_events(CLEAN)
    np.testing.assert_allclose(feet.bounds, degrees.bounds, atol=1e-7)
    domain = stpp.Poisson().bind(degrees).domain
    np.testing.assert_allclose(
        domain.encode(feet).table.xy, domain.encode(degrees).table.xy, atol=1e-5
    )
    with pytest.raises(stpp.InputError, match="look like degrees"):
        stpp.read_events(CLEAN, crs="EPSG:3435")


def test_a_cyrillic_code_page_is_guessed_and_any_can_be_named(tmp_path):
    for encoding, mark, options in (
        ("cp1251", "кража", {}),
        ("cp1250", "kradzież", {"encoding": "cp1250"}),
    ):
        frame = CLEAN.assign(mark=mark)
        assert_same(read(tmp_path, frame.to_csv(index=False).encode(encoding), **options), frame)
    with pytest.warns(stpp.DataWarning, match="kradzie¿.*`encoding`"):
        read(tmp_path, frame.to_csv(index=False).encode("cp1250"))


def test_offsets_that_change_with_the_season_keep_both_order_and_local_time(tmp_path):
    text = "time\n2019-11-03T01:50-05:00\n2019-11-03T01:10-06:00\n2019-12-01T09:00-06:00\n"
    events = read(tmp_path, text)
    assert events.clock.timezone == "America/Chicago"
    assert (events.time[1] - events.time[0]) * 1440 == pytest.approx(20)
    assert events.to_frame()["time"].dt.hour.tolist() == [1, 1, 9]
    assert read(tmp_path, text, timezone="UTC").to_frame()["time"].dt.hour.tolist() == [6, 7, 15]


def test_hours_that_daylight_saving_skips_or_repeats_lose_no_event(tmp_path):
    events = read(
        tmp_path, "time\n2019-03-10 02:30\n2019-11-03 01:30\n", timezone="America/Chicago"
    )
    assert [f"{time:%H:%M%z}" for time in events.to_frame()["time"]] == ["03:30-0500", "01:30-0500"]
    assert "2 time(s) fall in an hour that daylight saving" in events.reading.notes[0]


def test_midnight_and_noon(tmp_path):
    text = "time\n1/13/2020 12:05 AM\n1/13/2020 12:05 p.m.\n1/13/2020 3 PM\n1/13/2020 24:00\n"
    assert read(tmp_path, text).to_frame()["time"].dt.strftime("%d %H:%M").tolist() == [
        "13 00:05",
        "13 12:05",
        "13 15:00",
        "14 00:00",
    ]


def test_a_later_file_is_read_as_the_earlier_one_was(tmp_path):
    first = read(
        tmp_path, "seen;kind;zone\n13/01/2020 10:00;a;1\n", time="seen", mark="kind", where="zone=1"
    )
    later = read(
        tmp_path, "seen;kind;zone\n01/02/2020 10:00;a;1\n02/02/2020 10:00;a;2\n", like=first
    )
    assert later.to_frame().values.tolist() == [[pd.Timestamp("2020-02-01 10:00"), "a"]]


def test_typing_and_pasting_accidents(tmp_path):
    text = (
        FILES["csv"](CLEAN)
        .decode()
        .replace("street, lit", "street,\u00a0lit\x00")
        .replace("41.", "４１.", 1)
    )
    assert_same(read(tmp_path, text), CLEAN)
    stray = FILES["csv"](CLEAN.assign(note=["!"] + [""] * 39)).replace(b"!", b"\x92")
    assert_same(read(tmp_path, stray), CLEAN)
