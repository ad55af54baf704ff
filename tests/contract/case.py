"""A case is one model on one small data set. Each file in ``cases/`` lists its own as ``CASES``."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import bayes_stpp as stpp
from bayes_stpp.infer.objective import Objective
from tests.support import REGION


@dataclass
class Case:
    """
    formula(program, params, past, point) gives λ from the model's equations, by a slow loop.
    ``params`` holds NumPy values, ``past`` is the Table of strictly earlier events in the
    sequence, and ``point`` is a Table of one row.

    ``values`` fixes some parameters in the checks; the others are near their starting values.
    ``exempt`` maps the name of a check that the model cannot meet by its nature to the reason.
    ``tolerance`` is the relative error allowed in the integral over time.
    """

    name: str
    model: stpp.Model
    frame: pd.DataFrame
    formula: Callable
    options: dict = field(default_factory=dict)
    values: dict = field(default_factory=dict)
    exempt: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    tolerance: float = 1e-5

    def read(self, frame=None, **options):
        place = {"region": REGION, "crs": "km"} if "x" in self.frame else {}
        return stpp.read_events(
            self.frame if frame is None else frame, **place | self.options | options
        )

    @cached_property
    def events(self):
        """The events, the first quarter of whose span is history."""
        events = self.read()
        return events.within(events.start + (events.end - events.start) / 4, None)

    def bind(self, events=None, level=False):
        model = stpp.load_model(self.model, level=level)
        return model.bind(self.events if events is None else events)

    @cached_property
    def program(self):
        return self.bind()

    def params(self, program=None):
        program = program or self.program
        objective = Objective(program, batch_size=10**9)
        free = objective.unconstrain(program.starts()[0])
        drawn = objective.constrain(free + np.random.default_rng(1).normal(0, 0.3, len(free)))
        fixed = {name: p.value for name, p in program.parameters.items() if p.fixed}
        values = fixed | drawn | self.values
        return {name: torch.as_tensor(value, dtype=torch.float64) for name, value in values.items()}


def all_cases():
    files = sorted((Path(__file__).parent / "cases").glob("*.py"))
    modules = [importlib.import_module(f"tests.contract.cases.{file.stem}") for file in files]
    return [case for module in modules for case in module.CASES]


def for_each_case(check):
    """Run a check on every case, skipping with its reason one that declares an exemption."""
    name = check.__name__.removeprefix("test_")
    cases = [
        pytest.param(
            case,
            id=case.name,
            marks=pytest.mark.skipif(name in case.exempt, reason=case.exempt.get(name, "")),
        )
        for case in all_cases()
    ]
    return pytest.mark.parametrize("case", cases)(check)
