"""A doubtful file is refused with its cause, and no row is dropped in silence."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_stpp as stpp
from bayes_stpp.data.resolution import Resolution
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.io.formats import files, raw_table
from bayes_stpp.io.output import write_table
from tests.io.forms import FILES, clean_frame, read
from tests.support import as_dates

HEAD, ROW = "time,lon,lat\n", "2020-01-13 10:00,-87.6,41.8\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEAD, {}, "a header but no rows"),
        (ROW * 3, {}, "no header"),
        (b"\x89PNG\x00\x00\x01\x02" * 9, {}, "not a table"),
        (gzip.compress((HEAD + ROW * 99).encode(), mtime=0)[:-9], {}, "damaged or cut short"),
        ('[{"time": 1},', {}, "not valid JSON"),
        ("a,b\n1,2\n", {}, "no time column.*`time`.*a, b"),
        (HEAD + ROW, {"time": "tme"}, "Unknown column.*'tme'. Did you mean 'time'"),
        ("time,lon\n1,2\n", {}, "not its partner"),
        ("time\n1\n", {"region": "0,0,1,1"}, "no coordinates"),
        ("time\nsoon\nlater\n", {}, "Cannot read 2 of the times in time.*'soon'"),
        ("time\n10:00\n11:00\n", {}, "Cannot read 2 of the times"),
        ("time\n01/02/2020\n03/04/2020\n", {}, "could be day-first or month-first.*dayfirst=True"),
        ("time\n13/02/2020\n02/13/2020\n", {}, "mix day-first"),
        ("time\n13/02/2020\n", {"dayfirst": False}, "contradicts `dayfirst=False`"),
        ("time\n19-03-01\n19-03-25\n", {}, "could begin with the year"),
        (
            "open date,visit date\n2020-01-01,2020-01-02\n",
            {},
            "Several columns.*time='open date'",
        ),
        ('time\n"1,234"\n"2,345"\n', {}, "decimal comma or grouped thousands.*`decimal`"),
        (HEAD + ROW + '2020-01-14 10:00,"-87.6,41.8\n' + ROW, {}, "line 3.*quot"),
        (HEAD + ROW, {"timezone": "Chicago"}, "Unknown time zone"),
        (HEAD + ROW, {"crs": "EPSG:0"}, "Unknown coordinate system"),
        (HEAD + ROW, {"where": "lat=7"}, "No row has lat=7.*41.8"),
        (HEAD + ROW, {"region": "0,0,1,1"}, "None of the 1 events lies in the region"),
        (HEAD + ROW, {"region": "1,2,3"}, "four numbers"),
        (HEAD + ROW, {"region": "-87,41,-88,42"}, "west, south, east, north"),
        (HEAD + ROW, {"region": "-88,41,-87,42", "x": "lat", "y": "lon"}, "swapped"),
        (HEAD + ROW, {"start": "2021-01-01"}, "is empty. The events run from 2020-01-13"),
        (HEAD + ROW, {"regon": 1}, "Did you mean 'region'"),
    ],
)
def test_the_cause_is_named(content, options, message, tmp_path):
    with pytest.raises(stpp.InputError, match=message):
        read(tmp_path, content, **options)


def test_every_dropped_row_has_its_line_and_reason(tmp_path):
    bad = {
        ",-87.6,41.8": "no time",
        "2020-02-30 10:00,-87.6,41.8": "unreadable time",
        "time,lon,lat": "a repeated header",
        "2020-01-13 11:00,,": "no coordinates",
        "2020-01-13 11:00": "no coordinates",
        "2020-01-13 11:00,west,41.8": "unreadable coordinates",
        "2020-01-13 11:00,0,0": "coordinates of (0, 0)",
        "2020-01-13 11:00,-87.6,418": "impossible coordinates",
        "2020-01-13 11:00,-91.7,36.6": "outside the region",
        ROW.strip(): "repeats an earlier row",
        "2020-01-13 11:00,-87,6,41,8": "more cells than the header",
    }
    good = "".join(ROW.replace("10:00", f"10:{minute:02}") for minute in range(20))
    with pytest.warns(stpp.DataWarning, match=r"no coordinates \(2\)"):
        events = read(
            tmp_path, HEAD + good + "\n" + "\n".join(bad), region="-88,41,-87,42", drop_repeats=True
        )
    rows = events.reading.dropped_rows
    assert len(events) == 20
    assert list(zip(rows["dropped_line"], rows["dropped_reason"], strict=True)) == list(
        enumerate(bad.values(), 23)
    )
    assert events.reading.dropped == pd.Series(list(bad.values())).value_counts().to_dict()


def test_repeats_are_reported_and_kept_by_default(tmp_path):
    events = read(tmp_path, HEAD + ROW * 3)
    assert len(events) == 3
    assert "2 row(s) repeat" in events.reading.notes[0]


def test_a_cell_of_several_lines_is_one_cell(tmp_path):
    assert len(read(tmp_path, 'time,note\n2020-01-13,"one,\ntwo"\n2020-01-14,x\n')) == 2


def test_a_long_gap_is_reported_and_can_be_excluded():
    days = np.random.default_rng(0).uniform(0, 60, 1800)
    frame = pd.DataFrame({"time": as_dates(days[(days < 20) | (days >= 35)])})
    with pytest.warns(
        stpp.DataWarning, match="no events from 2021-03-21 to 2021-04-05.*exclude_gaps=True"
    ):
        assert stpp.read_events(frame).window.duration == 60
    for options in ({"exclude_gaps": True}, {"exclude": "2021-03-21/2021-04-05"}):
        events = stpp.read_events(frame, **options)
        fit = stpp.fit(stpp.Poisson(seasonality=(), level=False), events, "map")
        assert fit.draws["rate"].item() == pytest.approx(len(frame) / 45, rel=0.01)
    # The level factor must not take the gap for a collapse.
    fit = stpp.fit(stpp.Poisson(seasonality=()), events.between(end="2021-04-05"), "map")
    assert stpp.forecast(fit, horizon="1d").counts.mean() == pytest.approx(30, rel=0.15)
    by_day = fit.program.process.likelihood.by_block(params_at(fit.draws, 0))
    assert by_day[20:].abs().max() < 1e-9


def test_nights_and_weekends_are_not_gaps():
    times = as_dates(np.random.default_rng(0).uniform(0, 42, 40_000))
    events = stpp.read_events(
        pd.DataFrame({"time": times[(times.hour // 8 == 1) & (times.day_of_week < 5)]})
    )
    assert not events.reading.notes


def test_an_export_cut_off_in_mid_day_does_not_end_at_midnight():
    times = as_dates(np.random.default_rng(0).uniform(0, 5.5, 3000))
    assert stpp.read_events(pd.DataFrame({"time": times})).span == "2021-03-01 to 2021-03-06 12:00"


@pytest.mark.parametrize("form", ["csv", "gzip", "bzip2", "zip", "xlsx", "parquet"])
def test_limits_come_before_parsing(form, tmp_path, monkeypatch):
    content = FILES[form](
        clean_frame().iloc[[0] * 2000].assign(row=np.arange(2000) * (form == "parquet"))
    )
    with monkeypatch.context() as patch:
        patch.setattr(files, "MAX_BYTES", max(len(content), 1) + 1 - 2 * (form == "csv"))
        with pytest.raises(stpp.InputError, match="once unpacked, which is the limit"):
            read(tmp_path, content)
    monkeypatch.setattr(raw_table, "MAX_ROWS", 1000)
    with pytest.raises(stpp.InputError, match="past the limit of 1,000"):
        read(tmp_path, content)


def test_a_choice_of_sheets_or_members_is_left_to_the_user(tmp_path):
    with (
        pd.ExcelWriter(book := io.BytesIO()) as writer,
        zipfile.ZipFile(packed := io.BytesIO(), "w") as archive,
    ):
        for name, count in (("a.csv", 30), ("b.csv", 40)):
            clean_frame(count=count).to_excel(writer, sheet_name=name, index=False, startrow=2)
            archive.writestr(name, FILES["csv"](clean_frame(count=count)))
    for content in (book.getvalue(), packed.getvalue()):
        with pytest.raises(stpp.InputError, match=r"a.csv, b.csv.*`sheet`"):
            read(tmp_path, content)
        assert len(read(tmp_path, content, sheet="a.csv")) == 30


def test_text_stays_text_in_spreadsheets(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "@SUM(A1)", "-2+3", "-87.6", "plain"], "value": -1.5})
    write_table(frame, tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["'=name"].tolist() == [
        "'=1+1",
        "'@SUM(A1)",
        "'-2+3",
        "-87.6",
        "plain",
    ]
    write_table(frame, tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        (text, "s") for text in ["=name", *frame["=name"]]
    ]


def test_dates_given_to_within_point_to_between(tmp_path):
    (path := tmp_path / "events.csv").write_text(HEAD + ROW)
    with pytest.raises(stpp.InputError, match="use between"):
        stpp.read_events(path).within("2020-01-13", None)


@pytest.mark.parametrize(("step", "words"), [("5min", "five minutes"), ("1h", "the hour")])
def test_rounding_is_named(step, words):
    events = stpp.read_events(pd.DataFrame({"time": pd.date_range("2021", periods=99, freq=step)}))
    resolution = Resolution.detect(Table.of(events.time), events.clock, False, False)
    assert resolution.describe(events.clock) == [f"Most times are rounded to {words}."]
