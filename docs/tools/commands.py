"""The command reference, written from the command line's own help."""

import inspect
from itertools import groupby
from pathlib import Path
from typing import Any

import typer

from bayes_stpp.cli.main import app

PAGE = Path(__file__).parents[1] / "commands.md"

_HEAD = """# Commands

<!-- Written by `python -m docs.tools.refresh` from the commands' help. Edit that, not this. -->

`bayes-stpp COMMAND --help` prints the same, and `bayes-stpp --version` the version.

Results go to standard output; progress, notes and warnings to standard error. The exit status is 0
on success, 2 for a mistake in a file or an option, 1 for a failed fit, and 130 after Ctrl-C.

`T` is a time such as `2024-06-01` or `2024-06-01T18:00`, or a number if the events have no dates.
`CELLS` are described under [forecasting](forecasting.md#cells)."""

_DATA = """## Data options

These say how to [read events](reading-data.md). A fit remembers its region and how its file was
read, so later commands need not repeat those."""


def page() -> str:
    """Return the whole page."""
    commands = typer.main.get_command(app).commands
    rows = [f"| [`{name}`](#{name}) | {_summary(command)} |" for name, command in commands.items()]
    parts = [_HEAD, "\n".join(["| Command | What it does |", "| --- | --- |", *rows])]
    for name, command in commands.items():
        parts += _section(name, command)
    parts.append(_DATA)
    shared = filter(_data_heading, commands["fit"].params)
    for heading, options in groupby(shared, _data_heading):
        parts += [f"### {heading.capitalize()}", _table(list(options))]
    return "\n\n".join(parts) + "\n"


def _summary(command: Any) -> str:
    return " ".join(inspect.cleandoc(command.help).split("\n\n")[0].split())


def _data_heading(parameter: Any) -> str:
    """Return the heading of a data option, and nothing for any other."""
    heading = getattr(parameter, "rich_help_panel", None) or ""
    return heading.removeprefix("Data: ") if heading.startswith("Data: ") else ""


def _section(name: str, command: Any) -> list[str]:
    own = [parameter for parameter in command.params if not _data_heading(parameter)]
    needed = [_written(p) for p in own if p.param_type_name == "argument" or p.required]
    usage = " ".join(["bayes-stpp", name, *needed, "[OPTIONS]"])
    parts = [f"## `{name}`", f"`{usage}`", inspect.cleandoc(command.help), _table(own)]
    if len(own) < len(command.params):
        parts.append("It also takes the [data options](#data-options).")
    return parts


def _written(parameter: Any) -> str:
    """Write an argument or an option as it is typed."""
    if parameter.param_type_name == "argument":
        return parameter.metavar
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {parameter.metavar}"


def _table(parameters: list[Any]) -> str:
    rows = ["| Argument | Meaning |", "| --- | --- |"]
    for parameter in parameters:
        meaning = parameter.help
        if parameter.default is True:
            meaning += " On by default."
        elif parameter.default is not None and parameter.default is not False:
            meaning += f" Default: `{parameter.default}`."
        cells = (cell.replace("|", r"\|") for cell in (f"`{_written(parameter)}`", meaning))
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)
