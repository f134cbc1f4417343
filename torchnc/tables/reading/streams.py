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

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh[1-9]1AY": bz2.open, b"\xfd7zXZ": lzma.open}
_TABLES = (r"\.[ct]sv$", r"\.(dta|sas7bdat|xpt|z?sav|parquet|feather)$", r"\.(dat|xlsx?|ods)$", "")
"""What in a zip may be the table, likeliest first. The rest is taken for its documentation."""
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
            f"The data is {'an empty' if not items else 'of type'} {type(data).__name__}. Give a pandas DataFrame, "
            "a polars or Arrow table (collected, if it is lazy), a dict of arrays, or the paths of files."
            + " For a list of imputed tables, add imputed=True."
            * (len(items) > 1)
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
def unpacked(path: Path) -> Iterator[tuple[IO[bytes], str]]:
    """The file's bytes and its name, unpacked if its first bytes say that it is zip, gzip, bzip2 or xz."""
    with ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        start, name = stream.read(8), path.name
        stream.seek(0)
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                stream.seek(0)  # A workbook is a zip too.
            else:
                name = _only_table(archive, path)
                stream = stack.enter_context(archive.open(name))
        for magic, unpack in _PACKERS.items():
            if re.match(magic, start):
                stream, name = stack.enter_context(unpack(stream)), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
        yield stream, name


def _only_table(archive: zipfile.ZipFile, path: Path) -> str:
    names = [x for x in archive.namelist() if not x.endswith("/") and not Path(x).name.startswith(".")]
    names = [
        x for x in names if not re.search("(?i)readme|codebook|dictionary|licen[cs]e", Path(x).name)
    ] or names
    found = ([name for name in names if re.search(pattern, name.lower())] for pattern in _TABLES)
    if len(tables := next(filter(None, found), [])) != 1:
        raise DataError(
            f"{str(path)!r} holds {len(tables)} files. Unpack it, and give the tables' own paths."
        )
    return tables[0]


def needs_guess(path: Path, encoding: str | None) -> bool:
    """Whether `decoded` has to assume Windows-1252 for any of the file."""
    with unpacked(path) as (stream, _):
        decoder, block = codecs.getincrementaldecoder("utf-8")(), stream.read(2**20)
        if encoding or block.startswith(tuple(mark for mark, _ in _MARKS)):
            return False
        try:
            while block:
                decoder.decode(block)
                block = stream.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return True
    return False


@contextmanager
def decoded(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    """The file's text. Unless told or marked otherwise it is UTF-8, or Windows-1252 where it cannot be."""
    with unpacked(path) as (stream, _):
        start = stream.read(4)
        stream.seek(0)
        encoding = encoding or next((name for mark, name in _MARKS if start.startswith(mark)), None)
        errors = "strict" if encoding else "torchnc.cp1252"
        with io.TextIOWrapper(stream, encoding or "utf-8-sig", errors) as text:
            yield text
