"""Write the parts of the manual that the product makes: python -m docs.tools.refresh [PAGE...].

They are the command reference, and the tutorials' output and pictures. The picture of the report
needs chromium. Afterwards, read the tutorials' prose against their new output.
"""

import argparse
import contextlib
import io
import os
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

from docs.tools import commands, examples

#: Pictures have at most this width in pixels and so many colours, which keeps them small.
_WIDTH, _COLOURS = 900, 128
#: Sentences are wrapped at this many letters, as on a terminal.
_COLUMNS = 88


def refresh(page: Path) -> None:
    """Run a tutorial in a new folder, and put its output and pictures in place."""
    text = page.read_text("utf-8")
    pieces = []
    position = 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for file in examples.TUTORIAL_FILES:
            shutil.copy(file, folder)
        for example, printed in examples.follow(page):
            start, end = example.shown_span
            pieces += [text[position:start], _block(printed)]
            position = end
            if example.picture is not None:
                _save_small(_picture(example.picture), example.picture)
    page.write_text("".join(pieces) + text[position:], "utf-8", newline="\n")


def _block(printed: str) -> str:
    if not printed.strip():
        return ""
    wrapper = textwrap.TextWrapper(_COLUMNS, subsequent_indent="  ", break_on_hyphens=False)
    # A line with a run of spaces is a row of a table.
    lines = (line.rstrip() if "  " in line else wrapper.fill(line) for line in printed.splitlines())
    return "\n```text\n" + "\n".join(lines).strip("\n") + "\n```\n"


def _picture(target: Path) -> bytes:
    """Take the file of the picture's name, or a web page of that name, or else the open figure."""
    written = Path(target.name)
    if written.exists():
        return written.read_bytes()
    if written.with_suffix(".html").exists():
        return _screenshot(written.with_suffix(".html"))
    buffer = io.BytesIO()
    pyplot.gcf().savefig(buffer, format="png", dpi=90, bbox_inches="tight")
    return buffer.getvalue()


def _screenshot(page: Path) -> bytes:
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or os.environ.get("CHROMIUM")
    if not chromium:
        sys.exit("The picture of the report needs chromium on PATH, or its path in CHROMIUM.")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        tab = browser.new_page(viewport={"width": _WIDTH, "height": 1250})
        tab.goto(page.resolve().as_uri())
        return tab.screenshot()


def _save_small(png: bytes, target: Path) -> None:
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((_WIDTH, 2 * _WIDTH), Image.Resampling.LANCZOS)
    palette = image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2)
    palette.save(target, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="Tutorials; by default all three.")
    chosen = parser.parse_args().pages or sorted(examples.TUTORIALS.glob("*.md"))
    pyplot.switch_backend("Agg")
    commands.PAGE.write_text(commands.page(), "utf-8", newline="\n")
    for tutorial in chosen:
        print(f"Running {tutorial.name}...")
        refresh(tutorial.resolve())
