"""One odd day in a short record must not bend its weekday."""

import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from bayes_stpp.models.sihp.cycles import Cycles
from bayes_stpp.models.sihp.usual_week import on_odd_day, weekly_prior

WORKING = np.array([1, 2, 9, 6, 8, 4.0])
RESTING = np.array([3, 1, 2, 5, 5, 3.0])
CURVE = Cycles(6, True).curves["weekly_cycle"]


def weeks(resting=(), days=21, size=100):
    """Return the numbers and trips of four-hour bins from a Monday on."""
    shapes = [RESTING if day % 7 >= 5 or day in resting else WORKING for day in range(days)]
    trips = np.random.default_rng(0).poisson(size * np.ravel(shapes)).astype(float)
    return np.arange(len(trips)), trips


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({}, []),
        ({"resting": [1, 14]}, [1, 14]),
        ({"resting": [4, 11, 18]}, []),  # Every Friday is a day of rest.
        ({"resting": [1], "days": 8}, []),  # So may every Tuesday be.
        ({"resting": [1], "days": 5}, []),
        ({"size": 0.2, "days": 700}, []),
    ],
)
def test_odd_days_are_rare_weekdays_with_a_sundays_hours(record, expected):
    numbers, trips = weeks(**record)
    assert np.unique(numbers[on_odd_day(6, numbers, trips)] // 6).tolist() == expected


def test_the_weekly_prior_ignores_one_wild_day_and_follows_a_regular_one():
    numbers, trips = weeks(resting=[4, 11, 18], size=1000)
    trips[6:12] //= 5
    mean, sd = (own.reshape(7, 6) for own in weekly_prior(CURVE, numbers, trips, 0.5))
    np.testing.assert_allclose(mean[:4], 0, atol=0.06)
    np.testing.assert_allclose(mean[4:], [np.log(RESTING / WORKING)] * 3, atol=0.1)
    assert sd[:4].max() < 0.1 and sd[4, 2] == 0.5


def test_the_weekly_prior_is_wide_where_nothing_was_seen():
    mean, sd = weekly_prior(CURVE, *weeks(days=3), 0.5)
    assert not mean[18:].any() and (sd[18:] == 0.5).all()


def test_a_weekday_is_forecast_as_usual_after_an_unlisted_holiday():
    numbers, trips = weeks(resting=[1], days=15)
    times = pd.Timestamp("2021-03-01") + pd.to_timedelta(4 * numbers, unit="h")
    frame = pd.DataFrame({"time": times, "origin": "a", "destination": "b", "count": trips})
    fit = stpp.fit("sihp", stpp.read_events(frame, count="count"), "map", steps=60)
    assert any(note.startswith("2021-03-02 had") for note in fit.program.notes)
    tuesday = stpp.forecast(fit, horizon="1d", every="4h", draws=100).counts[..., 0]
    np.testing.assert_allclose(np.median(tuesday, axis=0), 100 * WORKING, rtol=0.15)
