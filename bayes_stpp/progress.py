"""Progress bars on standard error, which vanish when their work is done."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


@contextmanager
def bar(label: str, total: int | None, shown: bool) -> Iterator[Callable[..., None]]:
    """Show a bar if ``shown`` and someone is watching; yield the function that advances it."""
    console = Console(stderr=True)
    if not (shown and (console.is_terminal or console.is_jupyter)):
        yield lambda steps=1: None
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
