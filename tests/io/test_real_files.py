"""Public exports, read with only the options that a person would expect to give."""

import pytest

import bayes_stpp as stpp

NO_PLACE, NULL_ISLAND = "no coordinates", "coordinates of (0, 0)"


@pytest.mark.parametrize(
    ("pattern", "options", "rows", "dropped", "years"),
    [
        ("chicago/assaults.csv.gz", {}, 148_636, {}, (2010, 2019)),
        ("chicago/homicides.csv.gz", {}, 9_931, {NO_PLACE: 3}, (2001, 2019)),
        ("chicago/shootings.csv", {}, 2_124 + 1_809, {}, (2022, 2023)),
        (
            "nyc/queens_collisions.csv.gz",
            {},
            62_634,
            {NO_PLACE: 1_660, NULL_ISLAND: 579},
            (2020, 2023),
        ),
        ("nyc/uber_*.csv.gz", {}, 1_880_795, {}, (2014, 2014)),
        ("nyc/notices.csv", {}, 47, {}, (2014, 2014)),
        ("quakes/significant.csv.gz", {}, 23_412, {}, (1965, 2016)),
        ("quakes/san_jacinto.csv.gz", {}, 21_291, {}, (2008, 2017)),
        ("quakes/comcat_california.csv.gz", {}, None, {}, (2015, 2025)),
        ("bikes/JC-*.csv.gz", {}, None, {}, (2016, 2016)),
        ("traffic/congestion_blocks.csv", {"site": "End Sensor"}, 1_101, {}, (2017, 2017)),
        ("traffic/collisions.csv", {}, 117, {}, (2017, 2017)),
    ],
)
def test_counts(data_dir, pattern, options, rows, dropped, years):
    events = stpp.read_events(sorted(data_dir.glob(pattern)), **options)
    assert events.reading.dropped == dropped
    assert rows is None or len(events) + sum(dropped.values()) == rows
    assert tuple(events.clock.stamps(events.time[[0, -1]]).year) == years


def test_far_geocodes_are_left_out_of_an_inferred_region(data_dir):
    program = stpp.Poisson().bind(stpp.read_events(data_dir / "chicago/homicides.csv.gz"))
    assert program.events.reading.dropped["outside the region"] == 53
    assert program.domain.area < 900


def test_slivers_between_areas_are_inside_the_city(data_dir):
    city = data_dir / "chicago"
    events = stpp.read_events(city / "assaults.csv.gz", region=city / "community_areas.geojson")
    assert events.reading.dropped == {"outside the region": 100}


def test_a_whole_stamp_in_the_time_column_overrules_a_wrong_date(data_dir):
    times = stpp.read_events(data_dir / "quakes/significant.csv.gz").to_frame()["time"]
    assert (times.dt.strftime("%Y-%m-%d %H:%M") == "2011-03-13 02:23").sum() == 1
