import numpy as np
import pytest

import bayes_stpp as stpp
from bayes_stpp.plots import style
from tests.models.tree_hawkes.test_districts import recovered
from tests.models.tree_hawkes.test_tree_hawkes import city


def two_leaves(offsets):
    """A fit with one border that runs north to south, at these offsets in its draws."""
    program = stpp.TreeHawkes(depth=1, background="uniform", grid=12).bind(city())
    values = program.starts()[0] | {
        "border_angle": [0.0],
        "branching_limit": 1.0,
        "fertility": [0.2, 0.6],
    }
    values["destination"] = [[0.9, 0.1], [0.5, 0.5]]
    samples = {name: np.array([[np.asarray(v)] * len(offsets)]) for name, v in values.items()}
    return stpp.Fit(program, "svi", 0, samples | {"border_offset": np.reshape(offsets, (1, -1, 1))})


def test_the_map_shades_where_the_draws_disagree(tmp_path):
    ax = stpp.plots.partition_map(two_leaves([0, 0, 0, 0.2]), city(), ax=style.new_axes())
    doubt = ax.images[1].get_array()
    x = (np.arange(doubt.shape[1]) + 0.5) / doubt.shape[1] * 10
    np.testing.assert_array_equal(doubt[7], np.where((x > 5) & (x < 7), 0.25, 0))
    assert {text.get_text(): text.xy[0] > 5 for text in ax.texts} == {"0": True, "1": False}
    style.save(ax, tmp_path / "map.png")


def test_the_matrix_has_sources_in_rows():
    ax = stpp.plots.interaction_matrix(two_leaves([0, 0]), ax=style.new_axes())
    np.testing.assert_allclose(ax.images[0].get_array(), [[0.18, 0.02], [0.3, 0.3]])
    assert ax.texts[1].get_position() == (1, 0)
    assert ax.texts[1].get_text() == "0.02\n±0.00"


def test_districts_are_mapped_with_doubt_only_near_their_border():
    fit = recovered()[0]
    ax = stpp.plots.partition_map(fit, ax=style.new_axes())
    district, doubt = (image.get_array() for image in ax.images)
    assert (district[150, 0] != district[150, -1]).any()
    assert doubt[:, [0, -1]].max() < 0.01 < doubt.max()
    matrix = stpp.plots.interaction_matrix(fit, ax=style.new_axes()).images[0].get_array()
    np.testing.assert_allclose(np.diag(matrix), fit.quantities["branching_in"].values[0], atol=0.1)


def test_other_fits_are_refused():
    with pytest.raises(stpp.InputError, match="needs a fit of tree-hawkes"):
        stpp.plots.partition_map(stpp.fit(stpp.Poisson(background="uniform"), city(), "map"))
    with pytest.raises(stpp.InputError, match="Poisson leaves do not interact"):
        stpp.plots.interaction_matrix(
            stpp.fit(stpp.TreeHawkes(depth=0, leaves="poisson"), city(), "map", steps=1)
        )
