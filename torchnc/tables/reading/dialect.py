"""How a text file is laid out, worked out from its first lines."""

import csv
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path

from torchnc.core.errors import DataError
from torchnc.tables.labels import number_in
from torchnc.tables.names import loose
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.streams import decoded

_SAMPLE_CHARACTERS = 2**18
"""Enough of a file's start to hold hundreds of wide rows."""
_SAMPLE_RECORDS = 500
_MAX_TITLE_RECORDS = 100

_SPACES = " \xa0\u202f\u2009"
_EITHER = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose one mark could separate decimals or thousands."""

Record = tuple[int, list[str]]
"""The line on which a record ends, and its cells."""


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str
    thousands: str | None
    header: tuple[str, ...]
    header_end: int
    """The number of lines up to and including the header."""
    unsure: dict[int, str]
    """By column, a number such as 1.234 whose mark nothing in the file explains."""


def sniff(path: Path, reading: Reading, names: Collection[str]) -> Dialect:
    """The file's dialect. `names`, the columns sought, help to tell the header from titles above it."""
    skipped = (reading.header_line or 1) - 1
    with decoded(path, reading.encoding) as text:
        lines = list(islice(text, skipped, skipped + 20)) + text.readlines(_SAMPLE_CHARACTERS)
    if any("\0" in line for line in lines):
        raise DataError(
            f"{str(path)!r} is not plain text. Give a CSV, TSV, .dta, .sas7bdat, .xpt, .sav or .parquet "
            "file, unpacked unless it is text; for UTF-16 with no byte-order mark, set reading.encoding."
        )
    if not any(line.strip() for line in lines):
        where = " from reading.header_line on" if skipped else ""
        raise DataError(f"{str(path)!r} is empty{where}. Give a table with a header line and rows.")
    lines[0] = lines[0].removeprefix("\ufeff")
    sought = {loose(name) for name in names}
    candidates = []
    for delimiter in reading.delimiter or ",;\t|":
        if records := _records(lines, delimiter):
            place, score = _header(records, sought, 1 if reading.header_line else _MAX_TITLE_RECORDS)
            candidates.append((score, delimiter, records[place:]))
    if not candidates:
        raise DataError(f"{str(path)!r} has no header line that can be read. Check its quotes and format.")
    (found, *_), delimiter, ((end, header), *body) = max(candidates, key=lambda candidate: candidate[0])
    if not found and not any(math.isnan(number_in(cell)) for cell in header):
        raise DataError(
            f"Line {skipped + end} of {str(path)!r} holds numbers where the columns' names should be. "
            "Add a header line, or set reading.header_line."
        )
    if len(header) == 1 and len(sought) > 1 and not found:
        raise DataError(f"{str(path)!r} seems to have one column only. Set reading.delimiter.")
    decimal, thousands, unsure = _marks([cells for _, cells in body], delimiter, reading)
    return Dialect(delimiter, decimal, thousands, tuple(header), skipped + end, unsure)


def _records(lines: Sequence[str], delimiter: str) -> list[Record]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for cells in islice(reader, _SAMPLE_RECORDS):
            records.append((reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error:
        pass  # Either the delimiter is wrong, or reading the rows will name the line.
    return [record for record in records if any(record[1])]


def _header(records: Sequence[Record], sought: set[str], depth: int) -> tuple[int, tuple[int, bool, int]]:
    """The likeliest header among the first `depth` records, and a score to compare delimiters by."""
    width = Counter(len(cells) for _, cells in records[-50:][::-1]).most_common(1)[0][0]

    def fitness(place: int) -> tuple[int, bool, int]:
        cells = records[place][1]
        named = sum(1 for cell in cells if cell and math.isnan(number_in(cell)))
        full = width > 1 and abs(len(cells) - width) <= 1 and named > width / 2
        return len(sought.intersection(map(loose, cells))), full, -place

    place = max(range(min(depth, len(records))), key=fitness)
    found, full, _ = fitness(place)
    return place, (found, full, len(records[place][1]))


@cache
def number_form(decimal: str, thousands: str | None) -> re.Pattern[str]:
    """Matches a number written with these marks. Any kind of space stands for a space."""
    separators = re.escape(_SPACES if thousands and thousands in _SPACES else thousands or "")
    grouped = rf"|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+" if thousands else ""
    return re.compile(rf"([+\-−]?)(\d*{grouped})(?:{re.escape(decimal)}(\d+))?([eE][+-]?\d+)?")


def _marks(
    body: Sequence[list[str]], delimiter: str, reading: Reading
) -> tuple[str, str | None, dict[int, str]]:
    """The decimal mark and the thousands mark that explain most cells, and the cells that leave it open."""
    marked = {cell for cells in body for cell in cells if "," in cell or "." in cell}
    telling = [cell for cell in marked if not _EITHER.fullmatch(cell)]
    explained = {
        (decimal, thousands): sum(1 for cell in telling if number_form(decimal, thousands).fullmatch(cell))
        for decimal in reading.decimal or ".,"
        for thousands in ([reading.thousands] if reading.thousands else [None, ",", ".", " ", "'"])
        if decimal != thousands
    }
    decimal, thousands = max(explained, key=explained.__getitem__)
    if explained[decimal, thousands] or reading.decimal or reading.thousands or delimiter != ";":
        return decimal, thousands, {}
    # Semicolons come from places where a point groups thousands.
    unsure = {place: x for cells in body[::-1] for place, x in enumerate(cells) if _EITHER.fullmatch(x)}
    return decimal, thousands, unsure
