import pytest

from bayes_stpp.evaluate import diagnose
from bayes_stpp.infer import groups, mode
from bayes_stpp.plots import page, style


@pytest.fixture
def brief(hasty, monkeypatch):
    """Cut fits short, and also the loops that every example would repeat. The demo runs them whole.

    The search for a mode is short, simulations for checks and for ArviZ are few, and a report's
    figures are drawn but not encoded.
    """
    monkeypatch.setattr(mode, "_MAX_STEPS", 5)
    monkeypatch.setattr(diagnose, "_REPLICATES", 6)
    monkeypatch.setattr(groups, "_PREDICTIVE", groups._Allowance(events=0, fewest=2, most=2))
    monkeypatch.setattr(groups, "_PRIOR_DRAWS", 8)

    def figure(draw, width, height):
        draw(ax=style.new_axes(width, height))
        return ""

    monkeypatch.setattr(page, "_figure", figure)
