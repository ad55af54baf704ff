import numpy as np
import pytest

from experiments.forecasting import rivals


def test_a_zero_shot_rival_sees_only_the_steps_before_each_origin():
    def last_value(series, horizon):
        return np.tile(series[:, -1:, None], (1, horizon, 21))

    series = np.arange(40.0).reshape(20, 2)
    draws = rivals.zero_shot(last_value, series, tested=6, horizon=3)
    assert draws[0] == pytest.approx(series[[13, 13, 13, 16, 16, 16]])


def test_weeks_are_counted_back_from_the_last_day():
    counts = np.arange(16)[:, None] * np.array([1, 2])
    assert rivals.viewed(counts, 7, by_cell=False).tolist() == [[3 * 35], [3 * 84]]
