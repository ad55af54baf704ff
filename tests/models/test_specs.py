from pathlib import Path

import pytest

import bayes_stpp as stpp

SPECS = sorted((Path(__file__).parents[2] / "models").glob("*.toml"))


@pytest.mark.parametrize("path", SPECS, ids=lambda path: path.stem)
def test_a_spec_loads_and_survives_being_stored(path):
    model = stpp.load_model(path)
    assert stpp.load_model(model.spec()).spec() == model.spec()
