"""Reading trips and counts between nodes, and every kind of fault in them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_stpp as stpp
from tests.trips import NODES, read_counts, trip_counts


def raw_trips(times, origin="a", destination="b"):
    return pd.DataFrame({"time": times, "origin": origin, "destination": destination})


def quick_fit(events, **options):
    return stpp.fit(stpp.load_model("sihp", **options), events, "map", steps=3)


@given(st.integers(0, 10**6), st.sampled_from(["15min", "1h", "6h"]))
def test_trips_are_counted_as_pandas_counts_them(seed, length):
    rng = np.random.default_rng(seed)
    seconds = pd.to_timedelta(rng.integers(0, 3 * 86_400, 400), unit="s")
    trips = raw_trips(pd.Timestamp("2021-03-01") + seconds, *rng.choice(["7", "12", "x"], (2, 400)))
    expected = trips.groupby([trips.time.dt.floor(length), "origin", "destination"]).size()
    found = stpp.read_events(trips, bin=length).to_frame()
    assert (
        found.set_index(["time", "origin", "destination"])["count"].to_dict() == expected.to_dict()
    )


def test_counts_can_be_coarsened_and_read_back():
    events = read_counts(bin="6h")
    assert len(events) == trip_counts()["count"].sum()
    assert events.context["pairs"].bins.width == 0.25
    pd.testing.assert_frame_equal(read_counts(events.to_frame()).to_frame(), events.to_frame())


def test_an_export_is_understood_unaided_and_places_its_own_nodes():
    trips = pd.DataFrame(
        {
            "started_at": pd.date_range("2021-03-01", periods=200, freq="17min"),
            "start_station_name": "Grove St",
            "start_station_id": 3,
            "end_station_id": [3, 10] * 100,
            "start_lat": [0, *[40.7] * 199],
            "start_lng": [0, *[-74.0] * 199],
            "end_lat": [40.7, 40.709] * 100,
            "end_lng": -74.0,
        }
    )
    domain = stpp.load_model("sihp").domain(stpp.read_events(trips, bin="1h"))
    assert domain.marks == ("3>3", "3>10")
    assert np.linalg.norm(domain.xy[0] - domain.xy[1]) == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "negative, such as '-1"), (2.5, "fractional, such as '2.5'"), (np.nan, "missing")],
)
def test_bad_counts_are_refused_by_line(value, message, tmp_path):
    frame = trip_counts().astype({"count": float})
    frame.loc[7, "count"] = value
    frame.to_csv(tmp_path / "counts.csv", index=False)
    with pytest.raises(stpp.InputError, match=f"{message}.* line 9 of .*counts.csv"):
        read_counts(tmp_path / "counts.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bin": "1h"}, "counts in bins of 2 hours"),
        ({"bin": "10h"}, "divides a day"),
        ({"busiest": -1}, "number of nodes"),
        ({"sequence": "origin"}, "does not apply"),
        ({"nodes": NODES.assign(node=list("wxyz"))}, "No column .* names the trips' nodes"),
        ({"nodes": NODES.assign(node=list("abca"))}, "listed at two places"),
        ({"nodes": NODES[["node"]]}, "Found no coordinates"),
        ({"frame": trip_counts().assign(count=0)}, "Every count"),
        ({"frame": trip_counts().replace("a", "a>b")}, "separates the ends"),
        ({"frame": trip_counts().rename(columns={"origin": "a"})}, "`origin`"),
    ],
)
def test_mistakes_are_refused_with_their_cause(options, message):
    with pytest.raises(stpp.InputError, match=message):
        read_counts(**options)


def test_trips_with_no_node_are_counted_as_dropped():
    frame = trip_counts()
    frame.loc[[3, 4], "destination"] = None
    with pytest.warns(stpp.DataWarning, match=r"no destination \(2\)"):
        assert len(read_counts(frame)) == frame.dropna()["count"].sum()


def test_nodes_without_coordinates():
    with pytest.raises(stpp.InputError, match=r"1 node\(s\) have no coordinates: d"):
        quick_fit(read_counts(nodes=NODES[:3]))
    blank = NODES.assign(x=[0, 1, 2, np.nan])
    with pytest.raises(stpp.InputError, match="no coordinates: d"):
        quick_fit(read_counts(nodes=blank))
    assert "its own only neighbour" in str(quick_fit(read_counts(nodes=NODES[:3], space=False)))


def test_busiest_nodes_are_ranked_on_the_training_window():
    frame = trip_counts()
    late = frame.time >= "2021-03-09"
    frame.loc[late & (frame.origin == "d"), "count"] += 500
    frame.loc[~late & (frame.origin == "d"), "count"] //= 4
    with pytest.warns(stpp.DataWarning, match=r"outside the 3 busiest \(d\)"):
        fit = quick_fit(read_counts(frame, busiest=3, nodes=NODES[:3], end="2021-03-09"))
    assert fit.program.domain.trips.nodes == ("a", "b", "c")


def test_a_gap_is_reported_and_can_be_excluded():
    frame = trip_counts().query("not '2021-03-06 04:00' <= time < '2021-03-06 14:00'")
    with pytest.warns(stpp.DataWarning, match="no trips from 2021-03-06 04:00 to 2021-03-06 14:00"):
        assert read_counts(frame).window.duration == 6
    assert quick_fit(read_counts(frame, exclude_gaps=True)).program.design["bins"] == 67


def test_a_record_is_not_padded_with_bins_that_are_usually_busy():
    assert read_counts(trip_counts(bins=70)).span.endswith("2021-03-09 20:00")
    daytime = trip_counts().query("6 <= time.dt.hour < 20")
    assert read_counts(daytime).span == "2021-03-04 to 2021-03-10"


def test_a_bin_that_the_export_cuts_short_is_dropped():
    trips = raw_trips(pd.date_range("2021-03-01", "2021-03-06 09:00", freq="10min"))
    with pytest.warns(stpp.DataWarning, match=r"covers only in part \(55\)"):
        assert stpp.read_events(trips, bin="1d").count.tolist() == [144] * 5


def steady(start, end):
    return pd.date_range(start, end, freq="1min", tz="America/New_York", inclusive="left")


def test_the_clock_going_forward():
    trips = raw_trips(steady("2021-03-12", "2021-03-17").tz_localize(None))
    with pytest.warns(stpp.DataWarning, match="02:00 to 2021-03-14 03:00.*`timezone`"):
        stpp.read_events(trips, bin="1h")
    events = stpp.read_events(trips, bin="1h", timezone="America/New_York")
    assert events.count.tolist() == [60] * 119


def test_the_clock_going_back():
    times = steady("2021-11-05", "2021-11-10")
    assert stpp.read_events(raw_trips(times), bin="1h").count.tolist() == [60] * 121
    events = stpp.read_events(raw_trips(times.tz_localize(None)), bin="1h", timezone=str(times.tz))
    assert events.count.tolist() == [60] * 119
    assert events.reading.dropped == {"in an excluded stretch": 120}
    assert any("clock went back" in note for note in events.reading.notes)


def test_a_long_day_expects_more_trips():
    events = stpp.read_events(raw_trips(steady("2021-10-24", "2021-11-07 23:59")), bin="1d")
    assert events.count[-2:].tolist() == [1440, 1499]
    terms = ("origin_neighbours", "destination_neighbours", "arrivals", "departures", "attraction")
    options = dict.fromkeys(terms, False) | {"previous_periods": 0, "background": "constant"}
    fit = quick_fit(events.between(end="2021-11-07"), level=False, counts="poisson", **options)
    assert stpp.forecast(fit, horizon="1d").counts.mean() == pytest.approx(1500, abs=8)


@pytest.fixture(scope="module")
def fit():
    return quick_fit(read_counts(end="2021-03-09"))


def test_new_nodes_and_pairs_are_reported_at_forecast_time(fit):
    later = trip_counts().query("time >= '2021-03-09'")
    new = raw_trips(pd.Timestamp("2021-03-09 08:00"), ["e", "b"], ["a", "b"]).assign(count=[5, 2])
    events = read_counts(pd.concat([later, new]), like=fit)
    message = r"5 trip\(s\) at nodes that the fit never saw \(e\) and 2 trip\(s\) of 1 pair"
    with pytest.warns(stpp.DataWarning, match=message):
        found = stpp.forecast(fit, events, horizon="2h", by="pair", draws=20)
    expected = stpp.forecast(fit, read_counts(), horizon="2h", by="pair", draws=20)
    np.testing.assert_array_equal(found.counts, expected.counts)


def test_a_gap_before_a_later_file_is_not_taken_for_zeros(fit):
    later = read_counts(trip_counts().query("time >= '2021-03-09 04:00'"), like=fit)
    with pytest.warns(stpp.DataWarning, match="Nothing is known from 2021-03-09 to"):
        found = stpp.score(fit, later)
    whole = read_counts(exclude="2021-03-09/2021-03-09T04:00", start="2021-03-09")
    assert float(found) == pytest.approx(float(stpp.score(fit, whole)))


def test_times_inside_a_bin_and_other_bins_are_refused(fit):
    with pytest.raises(stpp.InputError, match="inside the bin from 2021-03-09 to"):
        stpp.forecast(fit, horizon="1h")
    with pytest.raises(stpp.InputError, match="`every`"):
        stpp.forecast(fit, horizon="6h", every="3h")
    with pytest.raises(stpp.InputError, match="`start` or `end`"):
        quick_fit(read_counts(end="2021-03-08T01:00"))
    with pytest.raises(stpp.InputError, match="these are in bins of 6 hours"):
        stpp.score(fit, read_counts(bin="6h"))
    with pytest.raises(stpp.InputError, match="`origin` and `destination`"):
        quick_fit(stpp.read_events(trip_counts()[["time"]]))


def test_raw_bike_trips_become_a_forecast_in_two_commands(data_dir, run, tmp_path):
    path, trips = tmp_path / "fit.nc", sorted((data_dir / "bikes").glob("*.csv.gz"))[0]
    options = ["--bin", "1h", "--end", "2016-05-04", "--method", "map", "--steps", "5"]
    assert run("fit", trips, "--model", "sihp", *options, "--out", path)[0] == 0
    status, table, _ = run("forecast", path, "--horizon", "1d", "--by", "origin", "--draws", "20")
    assert status == 0
    assert "2016-05-05" in table and ",3186," in table
