"""What every reader of a file offers."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, cells_of
from torchnc.tables.labels import Pairs


@dataclass(frozen=True)
class Chunk:
    frame: pd.DataFrame
    """Some rows, in columns named by their places in the header."""
    lines: np.ndarray | None = None
    """The line of a text file, or the row of a sheet, on which each row starts."""


class Reader(ABC):
    """One file, of which only the header has been read."""

    header: tuple[str, ...]
    notes: tuple[str, ...] = ()
    guessed = False
    """Whether some of the text that was read is not UTF-8, and was taken for Windows-1252."""
    sheet: str | None = None
    """The sheet that was chosen, in a workbook with several."""

    @abstractmethod
    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        """The columns at `places` in the header, some rows at a time."""

    def cells(self, series: pd.Series, place: int, name: str) -> Cells:
        return cells_of(series, name)

    def check(self, place: int, name: str, missing_codes: Collection[object]) -> None:  # noqa: B027
        """Refuse a column that, now that all of it has been read, turns out to be ambiguous."""

    def value_labels(self, place: int) -> Pairs:
        return ()

    def _names(self, places: Collection[int]) -> dict[str, int]:
        # One column is read even if none is wanted, to count the rows.
        return {self.header[place]: place for place in sorted(places) or [0]}


def optional(module: str, what: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {what} needs the package {module.partition('.')[0].replace('_', '-')}. "
            "Install torchnc with the extra `formats`, or save the table as CSV or Stata."
        ) from error
