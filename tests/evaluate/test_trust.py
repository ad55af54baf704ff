import numpy as np
import pytest

import bayes_stpp as stpp
from bayes_stpp.evaluate.advice import suited
from bayes_stpp.evaluate.assessment import assess
from bayes_stpp.evaluate.check import Check
from bayes_stpp.evaluate.trust import Trial, bears_on
from bayes_stpp.plots import wording
from tests import town

MIDNIGHT = Check("daily cycle", False, "Off at 0:00; add daily seasonality, or look further.")


def test_the_trial_is_of_the_headlines_range_on_unseen_whole_days():
    table = town.frame()
    table = table[table["time"] < "2021-04-18 06:00"].copy()
    table.loc[table.index[:100], "latitude"] = np.nan
    found = assess(town.true_fit(), town.read(table, end="2021-04-18T06:00"), draws=20)
    weeks = found.backtest.forecast.regroup(every="7d").to_frame()
    assert weeks["start"].astype(str).tolist() == ["2021-04-04", "2021-04-11"]
    assert found.held_out
    assert Trial.of(found.backtest) == Trial(
        2, weeks.eval("lower_90 <= observed <= upper_90").sum()
    )
    assert found.forecast.clock.label(found.forecast.edges[0]) == "2021-04-18"
    assert f"{100 / len(table):.1%} of {len(table):,} rows were left out" in wording.source(found)
    last_weeks = table["time"].between("2021-03-07", "2021-04-18") & table["latitude"].notna()
    assert found.usual.counts[0].sum() == pytest.approx(last_weeks.sum() / 6)


def test_the_hours_bear_only_on_bins_under_a_day():
    hours = stpp.forecast(town.true_fit(), horizon="2d", every="6h", draws=2)
    assert bears_on(MIDNIGHT, hours)
    assert not bears_on(MIDNIGHT, hours.regroup(every="1d"))


def test_advice_asks_for_no_cycle_that_is_on():
    plain = town.true_fit().program
    cycled = stpp.Poisson(background="uniform", seasonality=("daily",)).bind(plain.events)
    assert suited(MIDNIGHT, plain) is MIDNIGHT
    assert "add daily" not in suited(MIDNIGHT, cycled).sentence
