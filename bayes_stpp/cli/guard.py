"""One check of every command's outputs, against every file that its other arguments name."""

import functools
import inspect
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayes_stpp.errors import InputError

#: A shapefile or a map is read together with the files of these endings beside it.
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg", ".wld", ".pgw", ".jgw", ".tfw")


@dataclass(frozen=True)
class Writes:
    """Marks an argument, in its annotation, as an output of a kind in ``io.replacing.KINDS``."""

    kind: str


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Check a command's outputs before it runs. Any argument not marked may name an input."""
    kinds = {
        name: mark.kind
        for name, parameter in inspect.signature(command).parameters.items()
        for mark in getattr(parameter.annotation, "__metadata__", ())
        if isinstance(mark, Writes)
    }

    @functools.wraps(command)
    def run(**given: Any) -> None:
        outputs = [(given[name], kind) for name, kind in kinds.items() if given[name]]
        if outputs:
            others = [value for name, value in given.items() if name not in kinds]
            _check(outputs, list(_files_named(others)))
        command(**given)

    return run


def _check(outputs: list[tuple[Path, str]], in_use: list[Path]) -> None:
    from bayes_stpp.io.output import check_writable
    from bayes_stpp.io.replacing import KINDS, check_replaceable

    for path, name in outputs:
        kind = KINDS[name]
        if other := next((other for other in in_use if _is_same(path, other)), None):
            raise InputError(
                f"Writing {path} would overwrite {other}, which this command also uses. Choose "
                "another name for the output."
            )
        check_writable(path, () if kind.any_ending else kind.endings)
        check_replaceable(path, kind)
        in_use.append(path)


def _is_same(path: Path, other: Path) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.isfile(path) and os.path.samefile(path, other)
    return os.path.realpath(path) == os.path.realpath(other)


def _files_named(value: Any, in_spec: bool = False) -> Iterator[Path]:
    """Find the files in a value: whole, in FILE:COLUMNS or KEY=FILE, or named by a spec."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _files_named(item, in_spec)
    elif isinstance(value, str | os.PathLike):
        text = str(value)
        names = [text, text.rpartition(":")[0], *_strings(text.partition("=")[2])]
        for path in map(Path, filter(os.path.isfile, names)):
            yield path
            yield from filter(os.path.isfile, map(path.with_suffix, _SIDECARS))
            if path.suffix.lower() == ".toml" and not in_spec:
                yield from _files_named(_spec(path), in_spec=True)


def _strings(setting: str) -> list[str]:
    """List the texts in the value of a setting, which may be TOML or bare text."""
    quoted = (part for quote in "'\"" for part in setting.split(quote)[1::2])
    return [setting.strip(), *quoted]


def _spec(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError):  # The command itself says what is wrong with it.
        return {}
