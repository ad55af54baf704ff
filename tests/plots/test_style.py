import pytest

from bayes_stpp.plots import style


@pytest.mark.parametrize(
    ("limits", "labels"), [((0.3, 6), {"0.5", "2", "5"}), ((0.01, 600), set())]
)
def test_a_short_log_axis_has_enough_labels_to_read(limits, labels):
    ax = style.new_axes()
    style.log_axis(ax)
    ax.set_xlim(limits)
    shown = [text for text in ax.get_xticklabels(minor=True) if text.get_text()]
    assert {t.get_text() for t in shown if limits[0] < t.get_position()[0] < limits[1]} == labels
