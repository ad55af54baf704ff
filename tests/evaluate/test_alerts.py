import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.evaluate.alerts import upper_tail
from tests import town
from tests.support import FALSE_ALARM, as_dates


def test_the_tail_reaches_past_the_draws_and_is_no_lighter_than_the_truth():
    for law in (stats.poisson(0.05), stats.poisson(10), stats.nbinom(2, 0.3)):
        draws = law.rvs((2000, 200), random_state=0)
        for chance in (0.2, 1e-3, 1e-5):
            count = int(law.isf(chance)) + 1
            ratio = np.median(upper_tail(draws, np.full(200, count))) / law.sf(count - 1)
            assert 0.9 < ratio < (1.1 if chance == 0.2 else 60)


def test_calm_counts_keep_the_rate_under_the_rule():
    rng, runs, rate = np.random.default_rng(0), 400, 0.05
    law = stats.nbinom(4, 4 / (4 + np.geomspace(0.1, 30, 50)))
    draws = law.rvs((2000, 50), random_state=rng)
    chances = (upper_tail(draws, law.rvs(50, random_state=rng)) for _ in range(runs))
    alarms = sum(stats.false_discovery_control(p).min() <= rate for p in chances)
    assert alarms <= stats.binom.isf(FALSE_ALARM, runs, rate)


def test_a_threefold_outbreak_is_found_within_three_days_and_calm_days_are_not():
    fit, calm = town.true_fit(), town.frame()
    rng, corner = np.random.default_rng(1), (-73.98, 40.755, -73.96, 40.77)
    outbreak = town.rows(np.repeat([46, 47, 48], rng.poisson(2 * town.RATE / 4, 3)), rng, corner)
    assert stpp.alerts(fit, town.read(calm), by="grid:2x2", draws=500).empty
    table = stpp.alerts(fit, town.read(pd.concat([calm, outbreak])), by="grid:2x2", draws=500)
    assert list(table) == ["start", "end", "cell", "observed", "mean", "p_value"]
    assert set(table["cell"]) == {3}
    assert table["start"].min() >= as_dates(46)
    assert table.attrs["checked"] == 21 * 4


def test_an_excluded_day_is_not_checked():
    events = town.read(town.frame(), exclude="2021-04-17/2021-04-18")
    assert stpp.alerts(town.true_fit(), events, start="2021-04-16", draws=50).attrs["checked"] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 5}, "between 0 and 1"),
        ({"start": "2021-04-19"}, "nothing to check"),
        ({"end": "2022"}, "record runs"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.alerts(town.true_fit(), town.read(town.frame()), **options)
