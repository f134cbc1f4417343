"""Local files, unpacked and decoded as they are read."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from torchnc.core.errors import DataError, suggestion

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("torchnc.cp1252", _as_windows)


def paths_of(data: object) -> list[Path]:
    """The existing local files that `data` names."""
    items: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise DataError(
            f"The data is {'an empty' if not items else 'of type'} {type(data).__name__}. "
            "Give a pandas DataFrame, the path of a table, or a list of paths."
        )
    paths: list[Path] = []
    for item in items:
        name = os.fspath(item)
        if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:(/|:)", name):
            raise DataError(
                f"{name!r} is a URL, and only local files are read. Download it and give its path."
            )
        path = Path(os.path.expanduser(name))
        if os.path.isdir(path):
            raise DataError(f"{name!r} is a folder. Give the path of a table, or a list of paths.")
        if not os.path.exists(path):
            beside = sorted(os.listdir(path.parent)) if os.access(f"{path.parent}/.", os.R_OK) else []
            nearest = suggestion(path.name, beside)
            remedy = nearest if nearest.startswith("Did") else "Check the path."
            raise DataError(f"The file {name!r} does not exist. {remedy}")
        if not path.is_file():
            raise DataError(f"{name!r} is a pipe or a device, and cannot be read twice. Save it to a file.")
        if any(path.samefile(earlier) for earlier in paths):
            raise DataError(f"The file {name!r} is listed twice, which would double its rows. List it once.")
        paths.append(path)
    return paths


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if its first bytes say that it is zip, gzip, bzip2 or xz."""
    with ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        start = stream.read(8)
        stream.seek(0)
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            stream = stack.enter_context(archive.open(_only_table(archive, path)))
        for magic, unpack in _PACKERS.items():
            if start.startswith(magic):
                stream = stack.enter_context(unpack(stream))
        yield stream


def _only_table(archive: zipfile.ZipFile, path: Path) -> str:
    names = [x for x in archive.namelist() if not x.endswith("/") and not Path(x).name.startswith(".")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise DataError(f"{str(path)!r} is a spreadsheet workbook. Save its sheet as CSV.")
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv"))] or names
    if len(tables) != 1:
        raise DataError(
            f"{str(path)!r} holds {len(tables)} files. Unpack it, and give the tables' own paths."
        )
    return tables[0]


@contextmanager
def decoded(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    """The file's text. Unless told or marked otherwise it is UTF-8, or Windows-1252 where it cannot be."""
    with unpacked(path) as stream:
        start = stream.read(4)
        stream.seek(0)
        encoding = encoding or next((name for mark, name in _MARKS if start.startswith(mark)), None)
        errors = "strict" if encoding else "torchnc.cp1252"
        with io.TextIOWrapper(stream, encoding or "utf-8-sig", errors) as text:
            yield text
