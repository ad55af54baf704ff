"""Progress on standard error: a bar that vanishes on a terminal, and plain lines in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich import progress
from rich.console import Console

#: A log gets a line after so many seconds, or after this share of the time so far if that is more.
_PAUSE, _PAUSE_SHARE = 10.0, 0.2


@contextmanager
def bar(label: str, total: int | None, shown: bool) -> Iterator[Callable[..., None]]:
    """Show progress if ``shown``; yield the function that advances it."""
    console = Console(stderr=True)
    if not shown:
        yield lambda steps=1: None
        return
    if not (console.is_terminal or console.is_jupyter):
        yield _Log(label, total).advance
        return
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console, transient=True) as display:
        task = display.add_task(label, total=total)
        yield lambda steps=1: display.advance(task, steps)


class _Log:
    """Writes a line when the work starts, and then one now and again."""

    def __init__(self, label: str, total: int | None) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._began = self._written = monotonic()
        self._write(f"{label}...")

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        now = monotonic()
        elapsed = now - self._began
        if now - self._written >= max(_PAUSE, _PAUSE_SHARE * elapsed):
            self._written = now
            out_of = "steps" if self._total is None else f"of {self._total:,}"
            self._write(f"{self._label}: {self._done:,} {out_of} in {elapsed:,.0f} s")

    @staticmethod
    def _write(line: str) -> None:
        if sys.stderr is not None:  # Else print would fall back on the results' stream.
            print(line, file=sys.stderr, flush=True)
