"""Whether an existing file may be replaced: only by another of its own kind."""

import gzip
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from bayes_stpp.errors import InputError
from bayes_stpp.io.output import TABLE_ENDINGS, PathLike

#: A file this short, with no line break, holds no data: it is what a failed write leaves.
_SCRAP_BYTES = 64
_SAMPLE_BYTES = 1 << 16
#: Every table of results has one of these sets of columns.
_RESULT_COLUMNS = (
    {"cell", "mean"},  # A forecast, alerts or hot spots.
    {"model", "crps"},
    {"dropped_line", "dropped_reason"},
    {"background", "triggered"},
    {"catalog_id", "time_string"},
    {"time", "site", "end"},
    {"wait_median"},
)
_EVENT_COLUMNS = frozenset(
    "time longitude latitude x y mark magnitude sequence origin destination count".split()
)


class Kind(NamedTuple):
    """A kind of output: its name in messages, its usual endings, and a test of a file's content."""

    name: str
    endings: tuple[str, ...]
    holds: Callable[[Path], bool]
    any_ending: bool = False


def check_replaceable(path: PathLike, kind: Kind) -> None:
    """Refuse to write over a file of another kind."""
    target = Path(path)
    try:
        if not target.is_file() or not target.stat().st_size:
            return
        named_so = target.name.lower().endswith(kind.endings)
        if (named_so and _is_scrap(target)) or kind.holds(target):
            return
    except (OSError, ValueError, KeyError, EOFError, SyntaxError, zlib.error, zipfile.BadZipFile):
        pass  # What cannot be read cannot be told to be of this kind.
    raise InputError(
        f"Writing {path} would overwrite a file that is not {kind.name} from bayes-stpp. Choose "
        "another name, or delete the file first."
    )


def _head(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(_SAMPLE_BYTES)


def _is_scrap(path: Path) -> bool:
    return path.stat().st_size < _SCRAP_BYTES and b"\n" not in _head(path)


def _netcdf_names(path: Path) -> set[str]:
    import h5py

    with open(path, "rb") as raw, h5py.File(raw) as file:  # As a stream it needs no lock.
        return {*file, *file.attrs}


def _is_fit(path: Path) -> bool:
    try:
        return {"format_version", "spec", "state"} <= _netcdf_names(path)
    except (OSError, KeyError, RuntimeError):  # A damaged fit is the one most in need of replacing.
        return b"format_version" in _head(path)


def _columns(path: Path) -> set[str]:
    head = _head(path)
    if head.startswith(b"PAR1"):
        from pyarrow import parquet

        return set(parquet.read_schema(path).names)
    if head.startswith(b"PK"):
        import openpyxl

        with open(path, "rb") as file:
            sheet = openpyxl.load_workbook(file, read_only=True).worksheets[0]
            return {str(cell) for cell in next(sheet.values, ())}
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            head = packed.read(_SAMPLE_BYTES)
    text = head.decode("utf-8-sig", "replace")
    if text.lstrip().startswith(("[", "{")):
        return set(re.findall(r'"([^"]+)"\s*:', text))
    return set(re.split("[,\t]", text.splitlines()[0])) if text else set()


def _is_result(path: Path) -> bool:
    columns = _columns(path)
    return any(needed <= columns for needed in _RESULT_COLUMNS)


def _is_simulation(path: Path) -> bool:
    return {"time"} <= _columns(path) <= _EVENT_COLUMNS or _is_result(path)


def _is_draws(path: Path) -> bool:
    return {"count", "draw", "exhausted"} <= _netcdf_names(path)


def _is_figure(path: Path) -> bool:
    with open(path, "rb") as file:  # A PDF names its maker at the end.
        file.seek(max(path.stat().st_size - _SAMPLE_BYTES, 0))
        return b"matplotlib.org" in _head(path) + file.read()


def _is_report(path: Path) -> bool:
    return b'class="trust' in _head(path)


FIT = Kind("a fit", (".nc",), _is_fit, any_ending=True)
KINDS = {
    "fit": FIT,
    "draws": Kind("a file of draws", (".nc",), _is_draws, any_ending=True),
    "table": Kind("a table of results", TABLE_ENDINGS, _is_result),
    "forecast": Kind("a table of results", (*TABLE_ENDINGS, ".geojson"), _is_result),
    "catalogs": Kind("a table of results", (".csv",), _is_result),
    "events": Kind("a table of simulated events", TABLE_ENDINGS, _is_simulation),
    "figure": Kind("a figure", (".png", ".svg", ".pdf"), _is_figure),
    "report": Kind("a report", (".html", ".htm"), _is_report),
}
