"""Excel and OpenDocument workbooks, through python-calamine."""

import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError, suggestion
from torchnc.tables.cells import Cells, cells_of
from torchnc.tables.labels import MISSING_TEXT, plain
from torchnc.tables.names import loose
from torchnc.tables.reading.dialect import find_marks
from torchnc.tables.reading.header import SAMPLE_RECORDS, Header, find_header, refuse_record
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.reader import Chunk, optional
from torchnc.tables.reading.spelling import TextReader

_PADDED = re.compile(r"\s*0\d+\s*")


class Workbook(TextReader):
    """Without `reading.sheet`, the sheet is the one with the columns sought or, if none are, the largest."""

    _ROWS = 2**15
    """Rows turned into Python objects at a time."""

    def __init__(self, path: Path, reading: Reading, names: Collection[str]) -> None:
        calamine = optional("python_calamine", "a workbook")
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        titles = book.sheet_names
        wanted = reading.sheet
        if wanted is not None and wanted not in (*titles, *range(1, len(titles) + 1)):
            raise DataError(f"{path.name!r} has no sheet {wanted!r}. {suggestion(wanted, titles)}")
        found: dict[str, tuple[Any, Header]] = {}
        merged = {}
        for title in (title for n, title in enumerate(titles, 1) if wanted in (None, n, title)):
            try:
                sheet = book.get_sheet_by_name(title, load_merged_cells=True)
                merged[title] = sheet.merged_cell_ranges
            except calamine.MergedCellsNotSupported:  # In OpenDocument.
                sheet = book.get_sheet_by_name(title, load_merged_cells=False)
            sample = islice(_rows(sheet, (reading.header_line or 1) - 1), SAMPLE_RECORDS)
            if records := [(line, [str(plain(cell)) for cell in row]) for line, row in sample]:
                found[title] = sheet, find_header(records, set(map(loose, names)), reading)
        if not found:
            raise DataError(f"{path.name!r} has no rows there. Check reading.sheet and reading.header_line.")
        title = max(found, key=lambda x: (found[x][1].found, found[x][0].height * found[x][0].width))
        self._sheet, header = found[title]
        self._merged = bool(merged.get(title))
        if header.found and len(rivals := [x for x in found if found[x][1].found == header.found]) > 1:
            raise DataError(
                f"The sheets {rivals[0]!r} and {rivals[1]!r} of {path.name!r} both have the columns. Choose one "
                "with reading.sheet."
            )
        refuse_record(header, f"sheet {title!r} of {path.name!r}", reading)
        self.header = tuple(header.names)
        self._end = header.end
        if wanted is None and len(found) > 1:
            self.sheet = title
            self.notes = (f"The sheet {title!r} of {path.name!r} was read.",)
        body = islice(_rows(self._sheet, self._end), SAMPLE_RECORDS)
        texts = [[cell.strip() for cell in row if isinstance(cell, str)] for _, row in body]
        super().__init__(path, reading, find_marks(texts, "", reading))

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        self._spellings = {}
        read = _unmerged if self._merged else _rows
        rows = read(self._sheet, self._end)
        wanted = sorted(places) or [0]
        while True:
            # One flat list, since a list for each row would keep the garbage collector ever busier.
            flat = [
                x for line, row in islice(rows, self._ROWS) for x in (line, *map(row.__getitem__, wanted))
            ]
            if not flat:
                return
            cells = np.array(flat, object).reshape(-1, 1 + len(wanted))
            frame = pd.DataFrame(cells[:, 1:], columns=wanted, dtype=object)
            yield Chunk(frame.mask(frame.isin(MISSING_TEXT)), cells[:, 0].astype(int))

    def cells(self, series: pd.Series, place: int, name: str) -> Cells:
        """Text is read as in a CSV. But digits such as 042 were stored as text to keep their zeros, and stay text."""
        texts = [cell for cell in series.unique() if isinstance(cell, str)]
        if not texts or any(map(_PADDED.fullmatch, texts)):
            return cells_of(series, name)
        if pd.api.types.infer_dtype(series) != "string":
            series = series.map(self._written, na_action="ignore")
        return super().cells(series, place, name)

    def _written(self, cell: object) -> str:
        text = str(plain(cell))
        return text.replace(".", self.marks.decimal) if isinstance(cell, float) else text


def _unmerged(sheet: Any, skipped: int) -> Iterator[tuple[int, list[Any]]]:
    """`_rows`, with a cell that is merged down a column repeated in each of its rows."""
    starting: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, _) in sheet.merged_cell_ranges:
        starting.setdefault(top + 1, []).append((left - sheet.start[1], bottom + 1))
    repeated: dict[int, tuple[Any, int]] = {}
    for line, row in _rows(sheet, skipped):
        for place, (value, last) in repeated.items():
            if line <= last:
                row[place] = value
        for place, last in starting.get(line, ()):
            if 0 <= place < len(row):
                repeated[place] = row[place], last
        yield line, row


def _rows(sheet: Any, skipped: int) -> Iterator[tuple[int, list[Any]]]:
    """The rows that are not empty, with their numbers."""
    rows = enumerate(sheet.iter_rows(), 1) if sheet.height else ()
    return ((line, row) for line, row in rows if line > skipped and row.count("") < len(row))
