"""Local files, unpacked and decoded as they are read."""

import io
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import filterfalse
from pathlib import Path
from typing import IO, Any

import chardet
from fsspec.compression import compr
from fsspec.utils import infer_compression

from torchnc.core.errors import DataError, suggestion

_TABLES = (r"\.[ct]sv$", r"\.(dta|sas7bdat|xpt|z?sav|parquet|feather)$", r"\.(dat|xlsx?|ods)$", "")
"""What in a zip may be the table, likeliest first. The rest is taken for its documentation."""
WINDOWS = "cp1252"
"""Excel's encoding in western Europe and the Americas. No other code page can be told from it by a few names."""
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-32", WINDOWS)
_BLOCK_BYTES = 2**20


def paths_of(data: object) -> list[Path]:
    """The existing local files that `data` names."""
    items: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        message = (
            f"The data is {'an empty' if not items else 'of type'} {type(data).__name__}. Give a pandas DataFrame, "
            "a polars or Arrow table (collected, if it is lazy), a dict of arrays, or the paths of files."
        )
        if len(items) > 1:
            message += " For a list of imputed tables, add imputed=True."
        raise DataError(message)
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
    """The file's bytes and its name, unpacked if its suffix is that of a packing, such as .zip or .gz."""
    packing = infer_compression(path.name)
    with ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        name = path.name
        if packing == "zip":
            archive = stack.enter_context(zipfile.ZipFile(stream))
            name = _only_table(archive, path)
            stream = stack.enter_context(archive.open(name))
        elif packing:
            name = path.stem
            stream = stack.enter_context(compr[packing](stream, mode="rb"))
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


def encoding_of(texts: Iterable[bytes]) -> str:
    """The encoding of the first text that is not plain ASCII."""
    telling = next(filterfalse(bytes.isascii, texts), b"")
    found = chardet.detect(
        telling, max_bytes=len(telling) + 1, compat_names=False, include_encodings=_ENCODINGS
    )
    if found["encoding"] is None:
        raise UnicodeError("not text")
    return found["encoding"]


def file_encoding(path: Path) -> str:
    """A registry's first accent may come millions of rows down, so the file is read as far as that."""
    with unpacked(path) as (stream, _):
        blocks = iter(lambda: stream.read(_BLOCK_BYTES) + stream.readline(), b"")
        return encoding_of(next(filterfalse(bytes.isascii, blocks), b"").splitlines())


@contextmanager
def decoded(path: Path, encoding: str) -> Iterator[IO[str]]:
    with unpacked(path) as (stream, _), io.TextIOWrapper(stream, encoding) as text:
        yield text
