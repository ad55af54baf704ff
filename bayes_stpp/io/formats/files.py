"""A file's bytes, unpacked within a limit, and its text in whatever encoding it was saved."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayes_stpp.errors import InputError, listing, unknown
from bayes_stpp.io.formats.raw_table import check_rows
from bayes_stpp.io.output import PathLike

#: The most bytes that a file may hold, once unpacked.
MAX_BYTES = 4 << 30
_PACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9](1AY|\x17rE)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DATA_ENDINGS = (".csv", ".tsv", ".xlsx", ".parquet", ".json", ".jsonl", ".geojson", ".gz")


def require_file(path: PathLike) -> Path:
    """Refuse a path that is not an existing file."""
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Name the files in it.")
    if not Path(path).exists():
        raise InputError(f"There is no file {path}.")
    return Path(path)


def check_bytes(size: int, name: object) -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than {MAX_BYTES / 2**30:.3g} GB once unpacked, which is the "
            "limit. Export fewer columns or rows, or split it into several files."
        )


def read_bytes(path: PathLike, member: str | None = None, count_rows: bool = False) -> bytes:
    """Read a file, unpacking gzip, bzip2, xz, or a zip's one table. A workbook stays packed."""
    try:
        check_bytes(require_file(path).stat().st_size, path)
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(open(path, "rb"))
            if not stream.seekable():
                stream = io.BytesIO(stream.read())
            if _head(stream).startswith(b"PK") and zipfile.is_zipfile(stream):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                if (inner := _member(archive, path, member)) is not None:
                    stream = stack.enter_context(archive.open(inner))
            for magic, unpack in _PACKERS.items():
                if re.match(magic, _head(stream)):
                    stream = stack.enter_context(unpack(stream))
                    break
            # A declared size can lie, so a first pass measures it and keeps nothing.
            _measure(stream, path, count_rows)
            stream.seek(0)
            return stream.read()
    except InputError:
        raise
    except (
        EOFError,
        ValueError,
        zlib.error,
        lzma.LZMAError,
        gzip.BadGzipFile,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from None
    except (OSError, RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None


def _head(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(1 << 16)
    stream.seek(0)
    return head


def _measure(stream: IO[bytes], name: PathLike, count_rows: bool) -> None:
    head = _head(stream).removeprefix(codecs.BOM_UTF8)
    is_json_lines = bool(re.match(rb"\s*\{[^\n]*\}\s*\n", head))
    count_rows &= is_json_lines or not re.match(rb"PAR1|PK\x03|\s*[\[{]", head)
    ending = b"\n" if b"\n" in head else b"\r"
    size, rows = 0, int(is_json_lines)  # Every line but a header follows the end of another.
    while chunk := stream.read(1 << 22):
        size += len(chunk)
        check_bytes(size, name)
        if count_rows:
            rows += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord(ending)))
            check_rows(rows - chunk.endswith(ending), name)


def _member(archive: zipfile.ZipFile, path: PathLike, wanted: str | None) -> str | None:
    """Choose the file to read in a zip; ``None`` if the zip is a workbook."""
    check_bytes(sum(item.file_size for item in archive.infolist()), path)
    if "xl/workbook.xml" in archive.namelist():
        return None
    names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
    tables = [name for name in names if name.lower().endswith(DATA_ENDINGS)] or names
    if wanted in names:
        return wanted
    if len(tables) == 1:
        return tables[0]
    if wanted is not None:
        raise unknown(f"file in {path}:", wanted, names)
    raise InputError(f"{path} holds several files: {listing(tables)}. Choose one with --sheet.")


def decode_text(content: bytes, name: object, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and the code page if it had to be guessed."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if marked is None and max(head[0::2].count(0), head[1::2].count(0)) > 0.4 * len(head):
        marked = "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"
    guessed = None
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or cp1250.") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise InputError(
                f"{name} is not valid {marked or encoding} at byte {error.start:,}. It may be "
                "damaged, or need another --encoding."
            ) from None
        text, guessed = _guess(content)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if text.count("\x00") > len(text) / 2 or re.search(r"[\x01-\x08]", text[:200]):
        raise InputError(f"{name} is not a table. Use CSV, TSV, xlsx, Parquet, JSON or GeoJSON.")
    return text.replace("\x00", ""), guessed  # Fixed-width exports pad text with these.


def _guess(content: bytes) -> tuple[str, str]:
    """Decode text that is not valid UTF-8."""
    lenient = content.decode("utf-8", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", lenient))
    # A code page seldom forms valid UTF-8 by chance, so a few stray bytes were pasted in.
    if len(re.findall(r"[^\x00-\x7f]", lenient)) > 3 * stray:
        return content.decode("utf-8", "replace"), "UTF-8 with damaged characters"
    # Cyrillic words are whole runs of high bytes; Western accents stand alone.
    runs = re.findall(rb"[\xc0-\xff]+", content[:1_000_000])
    page = "cp1251" if sum(map(len, runs)) > 2.5 * len(runs) else "cp1252"
    try:
        return content.decode(page), page
    except UnicodeDecodeError:
        return content.decode("latin-1"), "latin-1"
