"""Files to one sheet: only the needed columns, filtered a chunk at a time."""

from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchnc.core.columns import Label
from torchnc.core.errors import DataError, TorchncError
from torchnc.core.processes import Processes
from torchnc.core.progress import progress
from torchnc.tables.cells import Cells, stack
from torchnc.tables.cleaning.recipe import Recipe
from torchnc.tables.cleaning.screening import Screening
from torchnc.tables.cleaning.sheet import ROWS_PER_FILE, Sheet
from torchnc.tables.cleaning.totals import Totals
from torchnc.tables.labels import Pairs, shown
from torchnc.tables.names import locate, with_aliases
from torchnc.tables.reading.detection import open_reader
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.reader import Reader
from torchnc.tables.reading.streams import paths_of


class Files:
    """Files with the same columns, read end to end. Every header is checked before any row is read."""

    def __init__(
        self, data: object, required: Sequence[str], optional: Sequence[str], recipe: Recipe
    ) -> None:
        self.paths = paths_of(data)
        self.recipe = recipe
        self.loose: frozenset[tuple[str, Label]] = frozenset()
        sought = [*required, *(x for name in required for x in (recipe.reading.aliases or {}).get(name, ()))]
        self.readers = [open_file(path, recipe.reading, sought) for path in self.paths]
        self.headers = [with_aliases(reader.header, recipe.reading.aliases) for reader in self.readers]
        self.header = self.headers[0]
        # What one file has of the optional columns, all must have.
        self.names = list(dict.fromkeys(name for found in self._locate(required, optional) for name in found))
        self.places = self._locate(self.names, ())
        self.value_labels = {name: pairs for name in self.names if (pairs := self._value_labels(name))}

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(note for reader in self.readers for note in reader.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(guess(x) for x, reader in zip(self.paths, self.readers, strict=True) if reader.guessed)

    def read(self, screening: Screening, processes: Processes) -> Sheet:
        """This process's even, contiguous share of the rows that pass the filters. All rows are screened."""
        first = 0
        last = None
        if processes.size > 1:
            counting = Screening(replace(self.recipe, allowed={}))
            sheets = self.sheets(self.recipe.sources(self.recipe.filters))
            total = sum(int(counting.screen(sheet).sum()) for sheet in sheets)
            first, last = (total * rank // processes.size for rank in (processes.rank, processes.rank + 1))
        pieces: dict[str, list[Cells]] = {name: [] for name in self.names}
        index = [np.empty(0, int)]
        lines = [np.empty(0, int)]
        passed = 0
        totals = Totals()
        with closing(self.sheets(self.names)) as sheets:
            for sheet in sheets:
                kept = screening.screen(sheet)
                totals.add(sheet, kept)
                rows = np.flatnonzero(kept)
                own = rows[max(first - passed, 0) : None if last is None else max(last - passed, 0)]
                passed += len(rows)
                for name, found in pieces.items():
                    found.append(sheet.source(name).take(own).compact())
                index.append(sheet.index.to_numpy()[own])
                lines.append(np.zeros(len(own), int) if sheet.lines is None else sheet.lines[own])
        totals.check()
        raw = {name: stack(pieces.pop(name) or [Cells(np.empty(0))]) for name in self.names}
        return self._sheet(raw, pd.Index(np.concatenate(index)), np.concatenate(lines))

    def sheets(self, names: Collection[str]) -> Generator[Sheet, None, None]:
        """Every row of some columns, a chunk at a time."""
        for number, (path, reader, found) in enumerate(
            zip(self.paths, self.readers, self.places, strict=True)
        ):
            places = {name: found[name] for name in names}
            start = number * ROWS_PER_FILE + 1
            with explained(path):
                for chunk in progress(reader.chunks(places.values()), f"Reading {path.name}", unit="chunk"):
                    raw = {name: reader.cells(chunk.frame[x], x, name) for name, x in places.items()}
                    yield self._sheet(raw, pd.RangeIndex(start, start + len(chunk.frame)), chunk.lines)
                    start += len(chunk.frame)
                for name, place in places.items():
                    reader.check(place, name, self.recipe.missing_codes.get(name, ()))

    def _sheet(self, raw: dict[str, Cells], index: pd.Index, lines: np.ndarray | None) -> Sheet:
        return Sheet(
            raw, index, self.recipe, tuple(map(str, self.paths)), lines, self.value_labels, self.loose
        )

    def _locate(self, required: Sequence[str], optional: Sequence[str]) -> list[dict[str, int]]:
        return [
            locate(header, required, optional, repr(str(path)), exact=False)
            for path, header in zip(self.paths, self.headers, strict=True)
        ]

    def _value_labels(self, name: str) -> Pairs:
        labels: dict[Label, Label] = {}
        for reader, places in zip(self.readers, self.places, strict=True):
            for code, label in reader.value_labels(places[name]):
                if labels.setdefault(code, label) != label and name not in self.recipe.labels:
                    raise DataError(
                        f"In column {name!r}, code {shown(code)} is {shown(labels[code])} in one file and "
                        f"{shown(label)} in another. Make the codes agree or, if they do, "
                        "name them in labels."
                    )
        return tuple(labels.items())


def guess(path: Path) -> str:
    return (
        f"{path.name!r} is not UTF-8, so its text was read as Windows-1252. If its levels look wrong, set "
        "reading.encoding, such as 'cp1250', 'cp1251' or 'gbk'; 'cp1252' confirms the guess."
    )


def open_file(path: Path, reading: Reading, names: Collection[str]) -> Reader:
    with explained(path):
        return open_reader(path, reading, names)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line."""
    try:
        yield
    except (TorchncError, MemoryError):
        raise
    except UnicodeError as error:
        raise DataError(
            f"{str(path)!r} mixes encodings, or is not in the one expected. Save it as UTF-8, or set "
            "reading.encoding."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
        raise DataError(
            f"Cannot read {str(path)!r}: {cause}. Check that it is whole, readable, "
            "and of the format that its name says."
        ) from error
