"""Every public name has a full docstring and a place in the reference, and its example runs."""

import dataclasses
import doctest
import inspect
import re
import textwrap

import pytest
from matplotlib import pyplot

import bayes_stpp as stpp
from bayes_stpp.infer.options import Options
from bayes_stpp.io.options import ReadOptions
from docs.tools.examples import ROOT
from tests.released.surface import exported

PUBLIC = exported()
#: What these functions take as ``**options``.
OPTIONS = {"read_events": dataclasses.asdict(ReadOptions()), "fit": Options.model_fields}


def sections(item):
    _, *parts = re.split(r"\n\n([A-Z][\w ]+)\n-{3,}\n", inspect.getdoc(item))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(item):
    """The names that a docstring lists as parameters or attributes."""
    titles = ("Parameters", "Other Parameters", "Attributes")
    text = "\n".join(sections(item).get(title, "") for title in titles)
    return set(re.findall(r"\w+", " ".join(re.findall(r"(?m)^\S.*", text))))


def is_model(item):
    return inspect.isclass(item) and issubclass(item, stpp.Model)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_full(name):
    item = PUBLIC[name]
    assert ">>>" in sections(item)["Examples"]
    if inspect.isfunction(item):
        assert "Returns" in sections(item)
        assert described(item) == {*inspect.signature(item).parameters, *OPTIONS.get(name, ())}
    elif is_model(item):
        shared = described(stpp.Model) | {"options"}
        assert described(item) | shared == set(item.model_fields) | shared
        assert item is stpp.Model or inspect.getdoc(item).split("\n\n")[1] == ".. math::"
    elif "__init__" in vars(item):
        mentioned = described(item) | set(re.findall(r"``(\w+)``", item.__doc__))
        assert set(inspect.signature(item).parameters) <= mentioned


def test_the_reference_lists_every_public_name():
    listed = set()
    for page in ROOT.glob("docs/api/*.rst"):
        prefix = "plots." if page.stem == "plots" else ""
        names = re.findall(r"(?m)^\.\. auto\w+:: (\w+)", page.read_text("utf-8"))
        listed |= {prefix + name for name in names}
    assert listed == set(PUBLIC)


def once(function):
    """Remember results, since many examples begin with the same fit or forecast."""
    results = {}

    def remembered(*arguments, **options):
        values = [*arguments, *options.values()]
        key = repr([list(options), [id(v) if isinstance(v, stpp.Fit) else v for v in values]])
        if key not in results:
            results[key] = function(*arguments, **options)
        return results[key]

    return remembered


def test_the_examples_run(workshop, brief, monkeypatch):
    for name in ("fit", "forecast", "hotspots", "backtest", "compare", "diagnose"):
        monkeypatch.setattr(stpp, name, once(PUBLIC[name]))
    given = {}
    setup = re.search(r"(?m)^    import.*\n(?:(?:    .*)?\n)+", (ROOT / "docs/api.md").read_text())
    exec(textwrap.dedent(setup[0]), given)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    for name, item in PUBLIC.items():
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(item), given, name, None, 0))
        pyplot.close("all")
    assert runner.tries >= len(PUBLIC)
    assert not runner.failures
