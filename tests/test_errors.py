"""A message names flags on the command line, and arguments in Python."""

import pytest

import bayes_stpp as stpp
from bayes_stpp.errors import on_command_line


@pytest.mark.parametrize(
    ("written", "in_python"),
    [
        ("Use --x and --y.", "Use `x` and `y`."),
        ("Give --crs EPSG:3435, or --crs km.", "Give `crs='EPSG:3435'`, or `crs='km'`."),
        ("As in --time 'UTC Date,UTC Time'.", "As in `time='UTC Date,UTC Time'`."),
        ("Use --no-space (or --max-events 9).", "Use `space=False` (or `max_events=9`)."),
        ("Try --set level=false.", "Try `level=False`."),
        ("Try --set priors.rate=20.", "Try `priors={'rate': 20}`."),
        ("The cell '--time' in a--b.csv.", "The cell '--time' in a--b.csv."),
    ],
)
@pytest.mark.parametrize("kind", [stpp.InputError, stpp.DataWarning])
def test_wording(kind, written, in_python):
    assert str(kind(written)) == in_python
    with on_command_line():
        assert str(kind(written)) == written
