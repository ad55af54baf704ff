"""Rounded times move within their ticks, and alike wherever they are seen."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_stpp as stpp
from tests.support import FALSE_ALARM, START, random_frame

TICKS = np.arange(400).repeat(np.random.default_rng(0).poisson(2, 400))


def bound(time, **options):
    return stpp.SelfCorrecting().bind(stpp.read_events(pd.DataFrame({"time": time}), **options))


@pytest.mark.parametrize(
    ("time", "tick"), [(START + pd.to_timedelta(TICKS, "h"), 1 / 24), (7.1 + TICKS / 3, 1 / 3)]
)
def test_times_are_uniform_within_their_ticks(time, tick):
    program = bound(time)
    shares = (program.process.data.table.time - program.data.table.time) / tick
    assert 0 <= shares.min() <= shares.max() < 1
    assert stats.kstest(shares, "uniform").pvalue > FALSE_ALARM


def test_an_event_stays_on_its_day_when_the_clocks_change():
    program = bound(START + pd.to_timedelta(np.arange(30).repeat(100), "D"), timezone="US/Central")
    wall = program.domain.clock.local
    recorded = np.rint(wall(program.data.table.time))
    np.testing.assert_array_equal(np.floor(wall(program.process.data.table.time)), recorded)


def test_an_event_moves_alike_in_every_window_and_never_leaves_its_own():
    program = bound(START + pd.to_timedelta(TICKS, "h"))
    data = program.data
    whole = program.process.data.table.time
    cut = np.unique(data.table.time)[100]
    later = program.on(data.between(cut, program.events.end)).data
    np.testing.assert_array_equal(later.scored.time, whole[whole >= cut])
    inside_a_tick = data.between(program.events.start, cut + 0.01)
    assert len(program.on(inside_a_tick).data.scored) == len(inside_a_tick.scored)


def test_exact_times_are_left_alone():
    program = bound(random_frame(dated=True)["time"])
    np.testing.assert_array_equal(program.process.data.table.time, program.data.table.time)
