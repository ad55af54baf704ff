import pytest

from bayes_stpp.evaluate import diagnose
from bayes_stpp.infer import groups
from bayes_stpp.plots import page, style


@pytest.fixture
def brief(hasty, monkeypatch):
    """Cut fits short, and also the loops that every example would repeat. The demo runs them whole.

    Simulations for checks and for ArviZ are few, and a report's figures are drawn but not encoded.
    """
    monkeypatch.setattr(diagnose, "_REPLICATES", 6)
    monkeypatch.setattr(groups, "_PREDICTIVE", groups._Allowance(events=0, fewest=2, most=2))
    monkeypatch.setattr(groups, "_PRIOR_DRAWS", 8)

    def figure(draw, width, height):
        draw(ax=style.new_axes(width, height))
        return ""

    monkeypatch.setattr(page, "_figure", figure)
