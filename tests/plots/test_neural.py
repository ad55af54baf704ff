import numpy as np
import pytest

import bayes_stpp as stpp
from bayes_stpp.data.table import Table
from bayes_stpp.intensities.paths import params_at
from bayes_stpp.models.neural.weights import attention_weights
from bayes_stpp.plots import style
from bayes_stpp.plots.neural import intensity_curve, score_matrix, sensor_heat_map
from tests.contract.cases.sequential import CASES

BY_NAME = {own.name: own for own in CASES}


def fitted(name):
    return stpp.fit(BY_NAME[name].model, BY_NAME[name].events, "map", steps=2)


@pytest.mark.parametrize("name", ["attention-printed", "traffic-attention", "sahp"])
def test_the_matrix_shows_weights_on_earlier_events(name):
    fit = fitted(name)
    shown = score_matrix(fit, head=1, count=8, ax=style.new_axes()).images[0].get_array()
    np.testing.assert_array_equal(shown.mask, np.tri(8, k=-1) == 0)
    np.testing.assert_allclose(shown.filled(0), attention_weights(fit, count=8)[1])


def test_the_curve_shows_the_rate_the_truth_and_the_events():
    fit = fitted("attention-marks-sequences")
    ax = intensity_curve(fit, sequence="1", truth=np.sqrt, ax=style.new_axes())
    truth, curve, rug = (line.get_xydata().T for line in ax.lines)
    data = fit.program.data.select(1, 2)
    rate = fit.program.intensity.total_rate(data.table, Table.of(curve[0]))(params_at(fit.draws, 0))
    np.testing.assert_allclose(curve[1], rate)
    np.testing.assert_allclose(truth[1], np.sqrt(truth[0]))
    np.testing.assert_array_equal(rug[0], data.scored.time)


def test_the_heat_map_shows_the_chosen_sites_and_their_incidents():
    ax = sensor_heat_map(fitted("traffic-attention"), sites=["d", "a", "g"], ax=style.new_axes())
    mesh, incidents = ax.collections
    assert [label.get_text() for label in ax.get_yticklabels()] == ["d", "a", "g"]
    assert mesh.get_array().shape[0] == 3
    assert [round(line[0, 1]) for line in incidents.get_segments()] == [0, 2]


def test_mistakes_are_named():
    fit = fitted("nhp")
    with pytest.raises(stpp.InputError, match="nhp has no attention weights"):
        score_matrix(fit)
    with pytest.raises(stpp.InputError, match="Unknown site 'z'"):
        sensor_heat_map(fit, sites=["z"])
