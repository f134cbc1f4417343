"""Readers of typed files: Stata through pandas, SAS and SPSS through pyreadstat, Parquet through pyarrow."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, cells_of
from torchnc.tables.labels import Pairs, in_order, plain

CHUNK_CELLS = 2**22
"""Cells read at a time, 32 MB as numbers."""


@dataclass(frozen=True)
class Chunk:
    frame: pd.DataFrame
    """Some rows, in columns named by their places in the header."""
    lines: np.ndarray | None = None
    """The line on which each row of a text file starts."""


class Reader(ABC):
    """One file, of which only the header has been read."""

    header: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @abstractmethod
    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        """The columns at `places` in the header, some rows at a time."""

    def cells(self, series: pd.Series, place: int, name: str) -> Cells:
        return cells_of(series, name)

    def value_labels(self, place: int) -> Pairs:
        return ()

    def _names(self, places: Collection[int]) -> dict[str, int]:
        # One column is read even if none is wanted, to count the rows.
        return {self.header[place]: place for place in sorted(places) or [0]}


class Stata(Reader):
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file, pd.read_stata(file, iterator=True) as reader:
            self.header = tuple(reader.variable_labels())
            sets = reader.value_labels()
            # pandas has no public way to ask which set of labels a variable uses.
            self._labels = [sets.get(name, {}) for name in reader._lbllist]

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        names, size = self._names(places), CHUNK_CELLS // len(self.header) + 1
        with (
            self.path.open("rb") as file,
            pd.read_stata(file, columns=list(names), convert_categoricals=False, chunksize=size) as reader,
        ):
            for frame in reader:
                yield Chunk(frame.rename(columns=names))

    def value_labels(self, place: int) -> Pairs:
        return _pairs(self._labels[place])


class ReadStat(Reader):
    def __init__(self, path: Path, function: str) -> None:
        self.path, self._read = path, getattr(_optional("pyreadstat", path), function)
        if function == "read_xport" and path.stat().st_size % 80:
            raise EOFError("its last record is cut short")
        _, self._metadata = self._read(str(path), metadataonly=True)
        self.header = tuple(self._metadata.column_names)

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        names = self._names(places)
        size = CHUNK_CELLS // len(names) + 1
        for start in count(0, size):
            frame, _ = self._read(str(self.path), usecols=list(names), row_offset=start, row_limit=size)
            if len(frame):
                yield Chunk(frame.rename(columns=names))
            if len(frame) < size:
                return

    def value_labels(self, place: int) -> Pairs:
        return _pairs(self._metadata.variable_value_labels.get(self.header[place], {}))


class Parquet(Reader):
    def __init__(self, path: Path) -> None:
        self.path, self._open = path, _optional("pyarrow.parquet", path).ParquetFile
        with path.open("rb") as file:
            self.header = tuple(self._open(file).schema_arrow.names)

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        names = self._names(places)
        with self.path.open("rb") as file:
            for batch in self._open(file).iter_batches(CHUNK_CELLS // len(names) + 1, columns=list(names)):
                yield Chunk(pd.DataFrame({x: batch.column(name).to_pandas() for name, x in names.items()}))


def typed_reader(path: Path) -> Reader | None:
    """The reader that the file's suffix asks for, or None for a text file."""
    match path.suffix.lower():
        case ".dta":
            return Stata(path)
        case ".sas7bdat":
            return ReadStat(path, "read_sas7bdat")
        case ".xpt":
            return ReadStat(path, "read_xport")
        case ".sav" | ".zsav":
            return ReadStat(path, "read_sav")
        case ".parquet" | ".pq":
            return Parquet(path)
    return None


def _optional(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {path.name!r} needs the package {module.partition('.')[0]}. "
            "Install torchnc with the extra `formats`, or save the table as CSV or Stata."
        ) from error


def _pairs(labels: Mapping[Any, str]) -> Pairs:
    named = {plain(code): plain(label) for code, label in labels.items() if label.strip()}
    # Two codes that share a name are still two levels.
    uses = pd.Series(list(named.values()), dtype=object).value_counts()
    return tuple((x, named[x] if uses[named[x]] == 1 else f"{named[x]} ({x})") for x in in_order(named))
