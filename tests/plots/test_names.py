"""Names in any script survive figures and pipes."""

import io
import sys
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import bayes_stpp as stpp
from bayes_stpp.cli.outputs import put_table
from bayes_stpp.plots import fonts, style

#: Of the fonts that come with matplotlib, this one has a hiragana letter and the default has none.
STIX = str(Path(matplotlib.get_data_path()) / "fonts/ttf/STIXGeneral.ttf")


def drawn_label(name, tmp_path):
    events = stpp.read_events({"time": range(1, 9), "mark": [name, "b"] * 4})
    forecast = stpp.forecast(stpp.fit(stpp.Poisson(), events, "map"), horizon=2, by="mark", draws=5)
    ax = stpp.plots.fan_chart(forecast, cell=name, ax=style.new_axes())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        style.save(ax, tmp_path / "chart.png")
    return ax.get_ylabel()


def test_a_name_takes_any_installed_font_that_has_its_letters(tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_installed", lambda: [STIX])
    assert drawn_label("の", tmp_path).endswith("in の")
    with pytest.warns(stpp.DataWarning, match="Install a font"):
        assert drawn_label("渋", tmp_path).endswith("in \\u6e0b")


def test_a_pipe_whose_encoding_lacks_a_letter_gets_utf8(monkeypatch):
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    put_table(pd.DataFrame({"cell": ["渋谷"]}), None)
    assert pipe.buffer.getvalue().decode() == "cell\n渋谷\n"
