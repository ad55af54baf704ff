"""Times in parts, in coarse ticks, beside decoys and among strays."""

import io
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_stpp as stpp
from bayes_stpp.intensities.paths import Launch
from tests.io import forms
from tests.io.forms import assert_same, clean_frame, read
from tests.trips import trip_counts

CLEAN = clean_frame()
PLAIN = stpp.Poisson(seasonality=())


def steady(days, rate, start="2024-01-01"):
    offsets = np.sort(np.random.default_rng(0).uniform(0, days, int(days * rate)))
    return pd.Series(pd.Timestamp(start) + pd.to_timedelta(offsets, "D")).dt.floor("s")


def times_of(events):
    return events.to_frame()["time"].dt.tz_localize(None).tolist()


def advised_time(message):
    return re.search(r"time='([^']+)'", str(message))[1]


@pytest.mark.parametrize("language", forms.PART_NAMES)
def test_parts_are_joined_in_any_order_beside_any_decoy(language):
    frame = forms.with_decoys(forms.in_parts(CLEAN, language), forms.DECOYS)
    assert_same(stpp.read_events(frame.iloc[:, ::-1]), CLEAN)


def test_parts_of_a_date_pair_with_a_written_time_of_day():
    frame = forms.in_parts(CLEAN, "french", "day").assign(hrmn=CLEAN["time"].dt.strftime("%H:%M"))
    assert_same(stpp.read_events(frame), CLEAN)


def test_parts_with_no_day_are_refused_and_the_remedy_counts_by_month():
    frame = forms.in_parts(CLEAN, "german", "hour").drop(columns="UTAG")
    frame["UWOCHENTAG"] = CLEAN["time"].dt.day_of_week + 1
    frame["AccidentWeekDay"] = "aw401"
    with pytest.raises(stpp.InputError, match=r"UJAHR.*UMONAT.*USTUNDE.*but no day") as refusal:
        stpp.read_events(frame)
    assert stpp.read_events(frame, time=advised_time(refusal.value)).months == 1


@pytest.mark.parametrize("part", ["hour", "day", "day_of_year"])
def test_a_lone_part_is_doubted(part):
    with pytest.warns(stpp.DataWarning, match=r"only the (hour|day) of a date"):
        stpp.read_events({part: getattr(CLEAN["time"].dt, part)})


def test_a_day_under_an_unknown_name_is_doubted_and_the_remedy_uses_it():
    frame = forms.in_parts(CLEAN, "spanish", "day").rename(columns={"Día": "eguna"})
    with pytest.warns(stpp.DataWarning, match="eguna may hold the day") as caught:
        stpp.read_events(frame)
    events = stpp.read_events(frame, time=advised_time(caught[0].message))
    assert times_of(events) == CLEAN["time"].dt.floor("D").tolist()


def test_a_band_of_one_hour_is_its_start():
    frame = {"Date": ["2024-01-13"] * 2, "Hour": ["02:00-02:59", "23:00 - 00:00"]}
    assert [time.hour for time in times_of(stpp.read_events(frame))] == [2, 23]


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("%Y-%m", {}),
        ("%Y-%m", {"time_format": "%Y-%m"}),
        ("%b %Y", {}),
        ("%Y%m", {}),
        ("%Y-%m-01", {}),
    ],
)
def test_a_monthly_tick_covers_whole_months(pattern, options):
    events = stpp.read_events({"Month": steady(91, 2).dt.strftime(pattern)}, **options)
    assert (events.months, events.span) == (1, "2024-01-01 to 2024-04-01")


@pytest.mark.parametrize("days", [31, 182])
def test_forecasts_from_months_are_on_the_right_scale(days):
    fit = stpp.fit(
        stpp.Poisson(), stpp.read_events({"Month": steady(days, 7).dt.strftime("%Y-%m")}), "map"
    )
    assert "known only to the month" in fit.describe()
    assert stpp.forecast(fit, horizon="7d", draws=200).counts.mean() == pytest.approx(49, rel=0.2)


def test_one_stamp_for_all_is_refused_until_a_window_is_given():
    with pytest.warns(stpp.DataWarning, match="All 40 times"):
        events = stpp.read_events({"time": ["2024-01-01 10:00"] * 40})
    with pytest.raises(stpp.InputError, match=r"same time.*`start` and `end`"):
        stpp.fit(PLAIN, events)
    assert PLAIN.bind(events.between("2024-01-01", "2024-01-03")).domain.rate == 20


@pytest.mark.parametrize("decoy", [*forms.DECOYS, "time_source", "LightTime"])
def test_a_small_number_is_not_the_hour(decoy):
    frame = pd.DataFrame({"event_date": CLEAN["time"].dt.strftime("%Y-%m-%d")})
    frame[decoy] = forms.DECOYS.get(decoy, forms.DECOYS["time_precision"])(
        np.random.default_rng(0), 40
    )
    assert times_of(stpp.read_events(frame)) == CLEAN["time"].dt.floor("D").tolist()


def test_an_unused_time_of_day_is_doubted_and_the_remedy_uses_it():
    frame = {
        "date": CLEAN["time"].dt.strftime("%Y-%m-%d"),
        "kl": CLEAN["time"].dt.strftime("%H:%M"),
    }
    with pytest.warns(stpp.DataWarning, match="kl may hold the time of day") as caught:
        stpp.read_events(frame)
    events = stpp.read_events(frame, time=advised_time(caught[0].message))
    assert times_of(events) == CLEAN["time"].tolist()


@pytest.mark.parametrize("zone", ["America/Toronto", "Europe/Berlin", "Australia/Sydney"])
@pytest.mark.parametrize("named", [False, True])
def test_a_local_midnight_in_utc_pairs_with_a_local_hour(zone, named):
    hours = steady(200, 0.5).dt.floor("h")
    hours = hours[hours.dt.hour != 2]  # It is skipped when the clock goes forward.
    midnights = hours.dt.floor("D").dt.tz_localize(zone).dt.tz_convert("UTC")
    frame = {"OCC_DATE": midnights.dt.strftime("%Y/%m/%d %H:%M:%S+00"), "OCC_HOUR": hours.dt.hour}
    options = {"time": "OCC_DATE,OCC_HOUR", "timezone": zone} if named else {}
    assert times_of(stpp.read_events(frame, **options)) == hours.tolist()


def test_the_suggestion_among_several_dates_keeps_the_time_of_day():
    frame = {
        f"{whose} {part}": CLEAN["time"].dt.strftime(pattern)
        for whose in ("UTC", "Local")
        for part, pattern in (("Date", "%Y-%m-%d"), ("Time", "%H:%M"))
    }
    with pytest.raises(stpp.InputError, match="'UTC Date,UTC Time'") as refusal:
        stpp.read_events(frame)
    events = stpp.read_events(frame, time=advised_time(refusal.value))
    assert times_of(events) == CLEAN["time"].tolist()


@pytest.mark.parametrize("year", [1024, 1900, 2009, 2023, 2202, 9999])
def test_a_stray_time_is_set_aside_and_named(year):
    texts = [*steady(21, 10).astype(str), f"{year}-01-05 12:00:00"]
    with pytest.warns(stpp.DataWarning, match="Rows left out"):
        events = stpp.read_events({"time": texts})
    assert (len(events), events.span) == (210, "2024-01-01 to 2024-01-22")
    assert events.reading.dropped_rows["time"].tolist() == texts[-1:]
    assert f"set aside: {year}-01-05 12:00" in " ".join(events.reading.notes)


def test_a_sparse_record_has_no_strays():
    for seed in range(50):
        days = np.random.default_rng(seed).uniform(0, 20_000, 10 + seed)
        assert not stpp.read_events({"time": pd.to_datetime(days, unit="D")}).reading.dropped


@pytest.mark.parametrize("level", [True, False])
def test_excluded_time_is_not_simulated(level, monkeypatch):
    texts = ["2023-10-01 12:00:00", *steady(21, 10).astype(str)]
    events = stpp.read_events({"time": texts}, keep_strays=True, exclude_gaps=True)
    fit = stpp.fit(stpp.Hawkes(seasonality=(), level=level), events, "map")
    made, advance = [], Launch.advance

    def counting(*arguments):
        step = advance(*arguments)
        made.append(len(step.events))
        return step

    monkeypatch.setattr(Launch, "advance", counting)
    assert len(events) == 211
    assert len(stpp.simulate(fit)) == sum(made) == pytest.approx(211, rel=0.5)


def test_a_gap_before_the_window_is_not_reported():
    times = steady(60, 30)
    frame = {"time": times[(times < "2024-01-10") | (times > "2024-01-25")]}
    assert "no events from" in stpp.read_events(frame).reading.notes[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not stpp.read_events(frame, start="2024-02-01").reading.notes


def test_a_unit_on_plain_numbers_is_doubted():
    fit = stpp.fit(PLAIN, stpp.read_events({"time": np.arange(1, 50) * 900.0}), "map")
    with pytest.warns(stpp.DataWarning, match="no unit, so 7d is taken as 7"):
        stpp.forecast(fit, horizon="7d", draws=2)


def test_bins_finer_than_the_record_are_doubted():
    fit = stpp.fit(PLAIN, stpp.read_events({"date": steady(30, 5).dt.floor("D")}), "map")
    with pytest.warns(stpp.DataWarning, match="hours are unknown"):
        stpp.forecast(fit, horizon="1d", every="3h", draws=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", stpp.DataWarning)
        stpp.forecast(fit, horizon="3d", every="1d", draws=2)


@pytest.mark.parametrize("zone", ["Asia/Shanghai", "America/Chicago"])
def test_an_abbreviation_means_what_it_does_in_the_given_zone(zone):
    events = stpp.read_events({"time": ["2024-01-13 10:15 CST"]}, timezone=zone)
    assert times_of(events) == [pd.Timestamp("2024-01-13 10:15")]


def test_a_zoned_frame_of_one_winter_keeps_its_zone():
    times = steady(30, 2).dt.tz_localize("Europe/Warsaw")
    assert stpp.read_events(times.to_frame("time")).clock.timezone == "Europe/Warsaw"


def test_numbers_in_a_1904_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row in (["time"], [43_830.5], [43_831.5]):
        book.active.append(row)
    book.save(content := io.BytesIO())
    events = read(tmp_path, content.getvalue(), time_format="excel")
    assert times_of(events)[0] == pd.Timestamp("2024-01-01 12:00")


def test_numbers_under_a_header_that_says_date_are_spreadsheet_dates():
    def serial(times):
        return (pd.to_datetime(times) - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")

    rain = {"Date": np.arange(43_570, 43_650), "rain": np.arange(80) % 7}
    events = stpp.read_events({"Event Date": serial(CLEAN["time"])}, covariates=rain)
    assert times_of(events) == CLEAN["time"].tolist()
    assert events.clock.label(events.context["time_covariates"].edges[0]) == "2019-04-15"
    trips = trip_counts()
    numbered = trips.drop(columns="time").assign(date=serial(trips["time"]))
    spans = [stpp.read_events(frame, count="count").span for frame in (trips, numbered)]
    assert spans[0] == spans[1]


@pytest.mark.parametrize("year", ["2,019", "2.019", "2 019"])
def test_a_year_with_a_thousands_mark(year):
    assert_same(stpp.read_events(forms.in_parts(CLEAN, "french").assign(an=year)), CLEAN)
