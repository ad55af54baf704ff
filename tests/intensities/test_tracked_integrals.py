"""The integrals that paths report to the level factor are those of the likelihood."""

import numpy as np
import pytest
import torch

from bayes_stpp.data.table import Table
from bayes_stpp.data.window import Window
from bayes_stpp.intensities.paths import Budget, Launch
from tests.contract.cases import classic, etas, kernels, tree

HAWKES = [case for case in classic.CASES if case.model.name == "hawkes"]
CASES = HAWKES + kernels.CASES + etas.CASES + tree.CASES


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_steps_report_the_integral_of_their_own_paths(case):
    program, first = case.program, case.params()
    params = [first, first | {"rate": first["rate"] * 2}]
    if "time_scale" in first:
        params[1] |= {"time_scale": first["time_scale"] / 2}
    if "border_offset" in first:
        params[1] |= {"border_offset": -first["border_offset"]}
    if "omori_taper" in first:
        params[1] |= {"omori_taper": first["omori_taper"] / 9, "b_value": first["b_value"] * 1.2}
    draws = {name: np.stack([own[name].numpy() for own in params]) for name in first}
    edges, draw = case.events.start + np.array([3.3, 4, 7, 10]), np.array([0, 1, 1])
    history = program.data.select(0, 1).between(edges[0], edges[0]).history
    rng, level = np.random.default_rng(0), np.full(3, 1.2)
    launch = Launch(draws, draw, history, *edges[[0, -1]], level + 0.3, True, Budget(3, 999), rng)
    with torch.no_grad():
        paths = program.intensity.paths(launch)
        steps = [launch.advance(paths, *edges[i : i + 2], level) for i in range(3)]
    new, segments = (
        Table.join([s.events for s in steps]),
        Window.of(*edges[[0, -1]]).segments(edges),
    )
    assert len(new) > 20
    for path, own in enumerate(draw):
        events = Table.join([history, new[new.sequence == path].in_sequence(0)]).sorted()
        expected = program.intensity.integral(events, segments)(params[own])
        np.testing.assert_allclose([step.integral[path] for step in steps], expected, rtol=1e-4)
