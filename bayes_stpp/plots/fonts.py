"""Fonts for the users' own names, in scripts that matplotlib's default font lacks."""

import warnings
from functools import cache

from matplotlib import font_manager, ft2font
from matplotlib.axes import Axes
from matplotlib.text import Text

from bayes_stpp.errors import DataWarning


def drawable(text: str) -> str:
    """Replace each letter that no installed font has with its code, so that names stay distinct."""
    lacking = {letter for letter in text if not letter.isascii() and _family_with(letter) is None}
    if lacking:
        warnings.warn(
            "No installed font has the letters of some names, so the figure shows their codes. "
            "Install a font for their script, such as Noto Sans CJK.",
            DataWarning,
            stacklevel=2,
        )
    return text.translate({ord(letter): ascii(letter)[1:-1] for letter in lacking})


def add_fallbacks(ax: Axes) -> Axes:
    """Give each text of the axes the further fonts that its letters need."""
    for text in ax.findobj(Text):
        needed = {_family_with(letter) for letter in text.get_text() if not letter.isascii()}
        if further := sorted(filter(None, needed)):
            text.set_fontfamily([*text.get_fontfamily(), *further])
    return ax


def _family_with(letter: str) -> str | None:
    """Name a font that has the letter: "" if the default has it, and ``None`` if none does."""
    if ord(letter) in _letters(font_manager.findfont(font_manager.FontProperties())):
        return ""
    path = next((path for path in _installed() if ord(letter) in _letters(path)), None)
    return path and _register(path)


@cache
def _installed() -> list[str]:
    """List the system's fonts, plainest first. matplotlib's own list misses any added since."""
    return sorted(font_manager.findSystemFonts(), key=lambda p: ("Regular" not in p, len(p), p))


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        font = ft2font.FT2Font(str(path))
    except (OSError, RuntimeError):
        return frozenset()
    is_placeholder = "lastresort" in font.family_name.lower().replace(" ", "")
    return frozenset(() if is_placeholder or not font.scalable else font.get_charmap())


@cache
def _register(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return ft2font.FT2Font(path).family_name
