import math

import numpy as np
import pytest
from scipy import stats

import bayes_stpp as stpp
from bayes_stpp.data.window import Segments
from bayes_stpp.intensities.paths import params_at
from tests.contract.case import all_cases
from tests.support import FALSE_ALARM, REGION, Z, random_frame


def fixed(model, frame, **options):
    return stpp.fit(model, stpp.read_events(frame, **options), "map")


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_every_models_waits_follow_its_survival_function(case):
    program, params = case.program, case.params()
    samples = {name: value.numpy()[None, None] for name, value in params.items()}
    fit = stpp.Fit(program, "map", 0, samples, is_point=True)
    found = stpp.next_event(fit, draws=150)
    times, data = np.sort(found.draws[0, :, 0]), program.data.select(0, 1)
    edges = np.append(found.origin[0], times)
    segments = Segments(np.zeros(len(times), int), edges[:-1], edges[1:])
    intensity = program.on(data.between(*edges[[0, -1]])).intensity
    areas = intensity.integral(data.table, segments)(params_at(fit.draws, 0))
    assert stats.kstest(areas.cumsum(0).numpy(), "expon").pvalue > FALSE_ALARM


def test_poisson_summary_matches_its_closed_form():
    rates, count = [0.03, 0.01, 0.16], 4000  # Far below the training rate, so waits take rounds.
    model = stpp.Poisson(background="uniform", priors={"rate": rates})
    fit = fixed(model, random_frame(space=True, marks=3), region=REGION, crs="km")
    found = stpp.next_event(fit, draws=count)
    row, error = found.to_frame().iloc[0], Z / math.sqrt(count)
    assert stats.kstest(found.wait[0], "expon", (0, 5)).pvalue > FALSE_ALARM
    assert row["wait"] == pytest.approx(5, abs=5 * error)
    assert row["time"] == pytest.approx(row["origin"] + row["wait"])
    assert stats.expon.cdf(row["wait_upper_90"], 0, 5) == pytest.approx(0.95, abs=0.22 * error)
    assert row["x"] == pytest.approx(REGION.centroid.x, abs=1.6 * error)
    assert (row["mark"], row["marks_50"], row["marks_90"]) == ("c", "c", "c|a")
    np.testing.assert_allclose(
        found.mark_probabilities().iloc[0], [0.15, 0.05, 0.8], atol=error / 2
    )
    soon = stpp.next_event(fit, horizon=3, draws=count)
    assert np.nanmax(soon.wait) < 3
    assert soon.to_frame().at[0, "probability"] == pytest.approx(1 - math.exp(-0.6), abs=error / 2)
    assert "within the horizon" in repr(soon)
    assert "No path has an event" in repr(stpp.next_event(fit, horizon=1e-9, draws=5))


def test_the_level_factor_gives_the_chance_of_a_quiet_spell_that_the_likelihood_does():
    values = {"rate": 0.5, "level_sd": 1.0, "level_gain": 0.3, "level_memory": 2}
    fit = fixed(stpp.Poisson(seasonality=[], priors=values), random_frame(dated=True))
    data, end = fit.program.data, fit.program.events.end
    quiet = fit.program.on(data.between(end, end + 2.5))
    expected = float(quiet.likelihood(params_at(fit.draws, 0)).exp())
    found = (stpp.next_event(fit, draws=4000).wait > 2.5).mean()
    assert abs(found - expected) < Z * math.sqrt(expected * (1 - expected) / 4000)


def test_later_events_are_not_looked_at_and_an_unknown_stretch_is_refused():
    events = stpp.read_events(random_frame())
    fit = stpp.fit(stpp.Hawkes(), events.between(end=10), "map")
    shown, hidden = (
        stpp.next_event(fit, given, start=15, draws=50).draws
        for given in (events, events.take(events.time < 15))
    )
    np.testing.assert_array_equal(shown, hidden)
    with pytest.raises(stpp.InputError, match="what happened until 15 is unknown"):
        stpp.next_event(fit, start=15)


def test_each_sequence_has_a_row_and_long_silences_are_reported():
    fit = fixed(stpp.Poisson(priors={"rate": 1e-4}), random_frame(sequences=3))
    with pytest.warns(stpp.FitWarning, match="of paths have no event within"):
        frame = stpp.next_event(fit, draws=50).to_frame()
    assert frame["sequence"].tolist() == ["0", "1", "2"]
    assert (frame["probability"] < 1).all()


def test_a_place_across_the_date_line_is_averaged_there():
    model = stpp.Poisson(background="uniform", priors={"rate": 3})
    events = stpp.simulate(model, stpp.empty_events(0, 9, region="179,0,-179,1"))
    row = stpp.next_event(stpp.fit(model, events, "map"), draws=500).to_frame().iloc[0]
    assert abs(row["longitude"]) == pytest.approx(180, abs=0.15)
