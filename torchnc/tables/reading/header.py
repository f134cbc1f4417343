"""Which of a file's first rows holds the columns' names."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torchnc.core.errors import DataError
from torchnc.tables.labels import MISSING_TEXT
from torchnc.tables.names import loose
from torchnc.tables.quantities import quantity_in
from torchnc.tables.reading.options import Reading

SAMPLE_RECORDS = 500
"""Enough to show how a file writes its numbers, and quick to split in several ways."""
_MOST_TITLES = 100
"""No preamble is longer, and the rest of the sample is left to show the table's width."""

Record = tuple[int, list[str]]
"""The line on which a record ends, and its cells."""


@dataclass(frozen=True)
class Header:
    names: list[str]
    end: int
    body: list[list[str]]
    found: int
    """How many of the columns sought it has."""
    full: bool
    """Whether it is about as wide as the rows, and mostly words."""


def find_header(records: Sequence[Record], sought: set[str], reading: Reading) -> Header:
    """The record with most of the names `sought`, or else the first that could be a header."""
    width = Counter(len(cells) for _, cells in records[-50:][::-1]).most_common(1)[0][0]
    used = max(sum(map(bool, cells)) for _, cells in records[-50:])

    def fitness(place: int) -> tuple[int, bool, int]:
        cells = records[place][1]
        named = sum(1 for cell in cells if cell and not _numeric(cell))
        full = width > 1 and abs(len(cells) - width) <= 1 and named > min(width, used) / 2
        return len(sought.intersection(map(loose, cells))), full, -place

    place = max(range(min(1 if reading.header_line else _MOST_TITLES, len(records))), key=fitness)
    end, names = records[place]
    return Header(names, end, [cells for _, cells in records[place + 1 :]], *fitness(place)[:2])


def refuse_record(header: Header, source: str, reading: Reading) -> None:
    """Refuse a header that looks like the rows below it. It would put one person's values among the names."""
    if header.found or reading.header_line:
        return
    columns = [(name, [row[i] for row in header.body if i < len(row)]) for i, name in enumerate(header.names)]
    columns = [(name, [cell for cell in cells if cell not in MISSING_TEXT]) for name, cells in columns]
    above_numbers = [
        _numeric(name) for name, cells in columns if name and cells and all(map(_numeric, cells))
    ]
    coded = any(
        re.search(r"\d{3}", name) and not _numeric(name) and _shape(name) in map(_shape, cells)
        for name, cells in columns
    )
    unique = (
        not above_numbers
        and len(header.body) > 2
        and all(len(set(cells)) == len(cells) for _, cells in columns)
    )
    repeated = sum(name in cells and not _numeric(name) for name, cells in columns)
    if (
        coded
        or (unique and len(columns) > 1)
        or (above_numbers and all(above_numbers))
        or all(map(_numeric, header.names))
        or 3 * repeated > len(columns)
    ):
        raise DataError(
            f"Line {header.end} of {source} holds numbers where the columns' names should be, or is a row like "
            "the others. Add a header line or set reading.header_line; for fixed-width records, reading.columns."
        )


def _shape(cell: str) -> str:
    return re.sub(r"\d", "0", re.sub(r"[^\W\d]+", "a", cell))


def _numeric(cell: str) -> bool:
    return not math.isnan(quantity_in(cell.replace(",", ".", 1)))
