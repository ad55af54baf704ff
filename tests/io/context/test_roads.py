import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_stpp as stpp
from bayes_stpp.data.context.roads import RoadNetwork
from tests.contract.cases.sequential import INCIDENTS, NODES, ON_ROADS, ROADS, RUSH_HOURS
from tests.contract.sequential_formulas import drives
from tests.support import as_dates, random_frame

FRAME = random_frame(24, 5, marks=6, dated=True)
BARE = INCIDENTS.drop(columns="duration")


def context(name, **options):
    return stpp.read_events(FRAME, **ON_ROADS | options).context[name]


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5), st.integers(0, 9)), min_size=1))
def test_distances_hold_with_cycles_parallel_roads_and_zero_lengths(roads):
    roads = np.array(roads)
    network = RoadNetwork(tuple("abcdef"), roads[:, :2], roads[:, 2].astype(float))
    np.testing.assert_array_equal(network.road_distances, drives(network))


def test_tail_up_looks_upstream_and_shares_a_confluence():
    network = context("network")
    distance, weight = network.tail_up()
    np.testing.assert_allclose(distance[2], [1, 2, 0, 2.5, 1, 0, 0])
    np.testing.assert_allclose(weight[2] ** 2, [0.6, 0.2, 1, 1, 0.2, 0, 0])
    np.testing.assert_array_equal(weight[0], np.eye(7)[0])
    np.testing.assert_array_equal(network.parts, [0, 0, 0, 0, 0, 1, 1])


def test_a_volume_holds_from_its_hour_until_the_next():
    network = context("network", network=RUSH_HOURS)
    np.testing.assert_array_equal(network.hourly_volumes[:, 0], [5] * 6 + [30] * 9 + [5] * 9)
    assert network.volumes[0] == pytest.approx((15 * 5 + 9 * 30) / 24)
    with pytest.raises(stpp.InputError, match=r"volume_15 .* must be positive"):
        context("network", network=RUSH_HOURS.assign(volume_15=0))
    with pytest.raises(stpp.InputError, match="plain numbers"):
        stpp.read_events(random_frame(24, 5, marks=6), site="mark", network=RUSH_HOURS)


def test_a_lone_volume_by_hour_is_not_passed_over_in_silence():
    roads = RUSH_HOURS.drop(columns="volume_15")
    events = stpp.read_events(random_frame(24, 5, marks=6, dated=True), site="mark", network=roads)
    assert "volume_06 was not used" in " ".join(events.reading.notes)


def test_a_length_takes_the_unit_in_its_name():
    metres = ROADS.drop(columns="length").assign(distance_m=1000 * ROADS["length"])
    np.testing.assert_allclose(context("network", network=metres).lengths, ROADS["length"])


def test_nodes_add_sites_without_roads():
    assert context("network", network=ROADS[:5]).sites == tuple("abcdefg")


@pytest.mark.parametrize(
    ("table", "default"),
    [
        (BARE.assign(duration_min=[30, 90, 120]), None),
        (BARE.assign(duration=["30min", "1.5h", ""]), "2h"),
        (
            BARE.assign(end=as_dates([1.5 + 1 / 48, np.nan, np.nan]), duration=["", "90min", ""]),
            "2h",
        ),
    ],
)
def test_an_incident_ends_by_its_end_its_duration_or_the_default(table, default):
    found = context("incidents", incidents=table, incident_duration=default)
    np.testing.assert_allclose(24 * (found.end - found.start), [0.5, 1.5, 2], atol=1e-6)


def test_an_incident_by_place_goes_to_the_nearest_site():
    placed = INCIDENTS.drop(columns="site").assign(x=[0.9, 2.2, 1.0], y=[2.1, 1.8, -9.0])
    events = stpp.read_events(FRAME, **ON_ROADS | {"incidents": placed})
    assert events.context["incidents"].on(events.context["network"])[:, 2].tolist() == [2, 3, 6]
    assert "1 incident(s) are more than 2 km from every site." in events.reading.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": ROADS[:5], "nodes": None}, r"site\(s\) f of the events are not in"),
        ({"network": ROADS.assign(length=[1, 1, -2, 1, 1, 1])}, "line 3 .* '-2': a length cannot"),
        ({"network": ROADS.assign(volume=0)}, "a volume must be positive"),
        ({"network": ROADS.assign(to=[*"ccdec", ""])}, "line 6 .* a site is needed"),
        ({"network": ROADS.drop(columns="length")}, "needs a column named length"),
        ({"nodes": NODES[1:]}, "site a has no row"),
        ({"nodes": pd.concat([NODES, NODES[:1]])}, "listed twice"),
        ({"incidents": INCIDENTS.assign(site="z")}, r"site\(s\) z of the incidents"),
        ({"incidents": INCIDENTS.assign(duration="-5min")}, "a duration cannot be negative"),
        ({"incidents": BARE.assign(duration_min=-5)}, "a duration cannot be negative"),
        ({"incidents": INCIDENTS.assign(duration=30)}, "it needs a unit"),
        ({"incidents": INCIDENTS.assign(duration="long")}, "a length of time"),
        ({"incidents": BARE.assign(end=as_dates([1, 3, 4]))}, "cannot end before it starts"),
        ({"incidents": BARE}, "incident_duration='30min'"),
        ({"incidents": INCIDENTS.drop(columns="site")}, "column named site, or coordinates"),
    ],
)
def test_bad_tables_are_named(options, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.read_events(FRAME, **ON_ROADS | options)
