import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from tests.contract.cases import etas, tree
from tests.support import as_dates, random_frame


def test_hawkes_shares_match_the_formula_averaged_over_draws():
    events = stpp.read_events(random_frame(sequences=2))
    fit = stpp.fit(stpp.Hawkes(), events, steps=10, draws=6)
    frame = stpp.triggering(fit)
    time, sequence = frame["time"].to_numpy(), frame["sequence"].to_numpy()
    lag = np.where(
        (time[:, None] > time) & (sequence[:, None] == sequence), time[:, None] - time, 1e9
    )
    rate, branching, scale = (fit.draws[name] for name in ("rate", "branching", "time_scale"))
    excited = branching / scale * np.exp(-lag[..., None] / scale).sum(axis=1)
    np.testing.assert_allclose(frame["background"], (rate / (rate + excited)).mean(axis=1))
    np.testing.assert_allclose(frame["background"] + frame["triggered"], 1)


@pytest.mark.parametrize("case", [etas.CASES[0], tree.CASES[0]], ids=lambda case: case.name)
def test_shares_match_the_formula_without_branching(case):
    program, values = case.program, {name: v.numpy() for name, v in case.params().items()}
    fit = stpp.Fit(program, "map", 0, {name: v[None, None] for name, v in values.items()})
    table, row = program.data.table, len(program.data.table) - 3
    with_, without = (
        case.formula(program, own, table[:row], table[row : row + 1])
        for own in (values, values | {"branching": 1e-12, "spillover": 1e-12})
    )
    assert without < 0.99 * with_
    assert stpp.triggering(fit)["background"].iloc[-3] == pytest.approx(without / with_, rel=2e-3)


def test_poisson_events_are_all_background_and_other_models_are_refused():
    events = stpp.read_events(random_frame())
    assert (stpp.triggering(stpp.fit("poisson", events, "map"))["background"] == 1).all()
    with pytest.raises(stpp.InputError, match="Fit an additive model"):
        stpp.triggering(stpp.fit("self-correcting", events, "map", steps=2))


def test_a_lasting_rise_in_the_background_is_not_put_down_to_triggering():
    rng = np.random.default_rng(0)
    days = np.sort(np.concatenate([rng.uniform(0, 60, 600), rng.uniform(20, 60, 1600)]))
    events = stpp.read_events(pd.DataFrame({"time": as_dates(days)}))
    priors = {"rate": 10.0, "branching": 0.1, "time_scale": 0.5}
    fit = stpp.fit(stpp.Hawkes(seasonality=[], priors=priors), events, "map", steps=20)
    # The background has risen fivefold. Without that, a third of late events would look triggered.
    late = stpp.triggering(fit)["triggered"].to_numpy()[days > 45]
    assert late.mean() == pytest.approx(0.1, abs=0.05)
