"""Results go to standard output, and everything else to standard error."""

import json
import math
import re
import shutil
import sys
import textwrap
from typing import Any


def _shown(text: str, stream: Any) -> str:
    """Wrap for a terminal, and keep a file's control characters from acting on it."""
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", text)
    if stream.isatty():
        width = min(shutil.get_terminal_size().columns, 100)
        wrap = textwrap.TextWrapper(
            width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        # Lines with runs of spaces are tables, which wrapping would ruin.
        text = "\n".join(line if "   " in line else wrap.fill(line) for line in text.split("\n"))
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "") -> None:
    """Print a result."""
    print(_shown(text, sys.stdout))


def tell(text: str) -> None:
    """Print a note, a warning or an error."""
    print(_shown(text, sys.stderr), file=sys.stderr)


def pipe(text: str) -> None:
    """Print data with no letter lost: as UTF-8 if the output's own encoding lacks some."""
    try:
        sys.stdout.write(text)
    except UnicodeEncodeError:
        tell(f"Note: The table is in UTF-8, since {sys.stdout.encoding} lacks some of its letters.")
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode(errors="replace"))


def say_json(document: Any) -> None:
    """Print strict JSON, in which a number that is not finite becomes null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(document), indent=2, allow_nan=False))
