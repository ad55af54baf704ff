import os
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
torch.set_num_threads(1)  # Tests run in parallel processes.
settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real public data, which is not part of the repository."""
    folder = os.environ.get("BAYES_STPP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set BAYES_STPP_DATA to its folder (see docs/results.md)")
    return Path(folder)


@pytest.fixture
def run(capsys):
    """Run the command line in this process; return its status, output and error text."""
    from bayes_stpp.cli.main import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return stopped.value.code, printed.out, printed.err

    return run


@pytest.fixture
def workshop(tmp_path, monkeypatch):
    """Work in a folder of small files of every kind."""
    from tests.workshop import furnish

    furnish(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def hasty(monkeypatch):
    """Stop every fit after a few steps, for tests of what surrounds the fit."""
    from bayes_stpp.infer import fitting, mode, whitening

    few, options = {"steps": 3, "adam_steps": 3, "draws": 8, "warmup": 3}, fitting.Options
    monkeypatch.setattr(fitting, "Options", lambda **given: options(**given | few))
    monkeypatch.setattr(mode, "_MAX_STEPS", 5)
    monkeypatch.setattr(whitening, "MAX_DENSE", 4)
    monkeypatch.setattr(whitening, "_PROBES", 1)


def pytest_make_parametrize_id(val, argname):
    """Keep file contents out of tests' names.

    Archives and workbooks hold the time of their making, and parallel workers refuse to start
    unless they all collect the same names.
    """
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    """Start the longest test first, so that no worker is left with it alone at the end."""
    items.sort(key=lambda item: not item.name.startswith("test_the_demo_recovers"))
