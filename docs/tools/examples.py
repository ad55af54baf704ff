"""Find the examples in a page of the manual, and run them.

An example is a ``python`` block, or the ``bayes-stpp`` commands of an ``sh`` block. In a tutorial,
a ``text`` block straight after it shows what it prints, and an image after that what it draws.
"""

import contextlib
import io
import re
import shlex
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib import pyplot

from bayes_stpp.cli.main import main
from bayes_stpp.errors import DataWarning, FitWarning

ROOT = Path(__file__).parents[2]
TUTORIALS = ROOT / "docs/tutorials"
#: The files that the tutorials read.
TUTORIAL_FILES = (TUTORIALS / "calls.csv", TUTORIALS / "districts.geojson")

_EXAMPLE = re.compile(
    r"```(?P<language>python|sh)\n(?P<code>.*?)```\n"
    r"(?P<output>\n```text\n(?P<shown>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>pictures/[^)]+)\))?",
    re.DOTALL,
)
_COMMAND = re.compile(r"^(?:\.venv/bin/)?bayes-stpp (.*)", re.MULTILINE)
#: On a terminal these lines are a progress bar, which vanishes.
_PROGRESS = re.compile(r"^[A-Z][\w ,]*(\.\.\.|: .* in [\d,]+ s)\n", re.MULTILINE)


@dataclass(frozen=True)
class Example:
    """One block of code.

    Attributes
    ----------
    shown
        The output that the page shows for it; empty if none.
    shown_span
        Where in the page that output's block lies, or would be put.
    """

    language: str
    code: str
    shown: str
    shown_span: tuple[int, int]
    picture: Path | None


def find(page: Path) -> Iterator[Example]:
    """List a page's examples in order."""
    for found in _EXAMPLE.finditer(page.read_text("utf-8")):
        end = found.end("code") + len("```\n")
        span = (end, end + len(found["output"] or ""))
        picture = page.parent / found["picture"] if found["picture"] else None
        yield Example(found["language"], found["code"], found["shown"] or "", span, picture)


def follow(page: Path) -> Iterator[tuple[Example, str]]:
    """Run a page in the working folder. Yield each example with its output, and its figure open."""
    names: dict[str, Any] = {"__name__": "example"}
    for example in find(page):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            if example.language == "python":
                _run_python(compile(example.code, page.name, "exec"), names)
            else:
                for line in _COMMAND.findall(example.code):
                    _run_command(line, printed)
        yield example, _PROGRESS.sub("", printed.getvalue())
        pyplot.close("all")


def _run_python(code: Any, names: dict[str, Any]) -> None:
    def show(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if issubclass(category, DataWarning | FitWarning):
            print(f"{category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        exec(code, names)


def _run_command(line: str, printed: io.StringIO) -> None:
    words = []
    for word in shlex.split(line, comments=True):
        words += map(str, Path().glob(word)) if "*" in word else [word]
    try:
        main(words)
    except SystemExit as stopped:
        if stopped.code:
            raise RuntimeError(f"`bayes-stpp {line}` failed:\n{printed.getvalue()}") from None
