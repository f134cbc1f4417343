"""How a text file is laid out, worked out from its first lines."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pathlib import Path

from torchnc.core.errors import DataError
from torchnc.tables.names import loose
from torchnc.tables.reading.header import SAMPLE_RECORDS, Header, Record, find_header, refuse_record
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.streams import decoded, file_encoding

_SAMPLE_CHARACTERS = 2**18
"""Enough of a file's start to hold hundreds of wide rows."""

_SPACES = " \xa0\u202f\u2009"
EITHER = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose one mark could separate decimals or thousands."""


@dataclass(frozen=True)
class Marks:
    decimal: str
    thousands: str | None
    settled: bool
    """Whether the user or the file's own numbers said which mark is the decimal one."""
    unsure: dict[int, str]
    """By column, a number such as 1.234 whose mark nothing in the file explains."""


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    marks: Marks
    header: tuple[str, ...]
    header_end: int
    """The number of lines up to and including the header."""
    encoding: str
    row_names: bool = False


def sniff(path: Path, reading: Reading, names: Collection[str]) -> Dialect:
    """The file's dialect. `names`, the columns sought, help to tell the header from titles above it."""
    skipped = (reading.header_line or 1) - 1
    source = repr(str(path))
    try:
        encoding = reading.encoding or file_encoding(path)
        with decoded(path, encoding) as text:
            lines = list(islice(text, skipped, skipped + 20)) + text.readlines(_SAMPLE_CHARACTERS)
    except UnicodeError as error:
        raise _not_text(source) from error
    if any("\0" in line for line in lines):
        raise _not_text(source)
    if not any(line.strip() for line in lines):
        where = " from reading.header_line on" if skipped else ""
        raise DataError(f"{source} is empty{where}. Give a table with a header line and rows.")
    if reading.columns:
        marks = Marks(reading.decimal or ".", reading.thousands, bool(reading.decimal), {})
        return Dialect("", marks, tuple(reading.columns), reading.header_line or 0, encoding)
    lines[0] = lines[0].removeprefix("\ufeff")
    sought = {loose(name) for name in names}
    headers = {
        delimiter: find_header(records, sought, reading)
        for delimiter in reading.delimiter or ",;\t| "
        if (records := _records(lines, delimiter, skipped))
    }
    if not headers:
        raise DataError(f"{source} has no header line that can be read. Check its quotes and format.")
    # Names and text hold spaces, so a space is the delimiter only if no other will do.
    delimiter = max(
        headers, key=lambda x: (headers[x].found, headers[x].full, x != " ", len(headers[x].names))
    )
    if delimiter == " " and not reading.delimiter and not _even(headers[" "]) and len(headers) > 1:
        delimiter = max(headers.keys() - " ", key=lambda x: (headers[x].found, len(headers[x].names), x))
    header = _with_row_names(headers[delimiter], lines[-1].startswith('"'), delimiter)
    lengths = {len(line.rstrip("\n")) for line in lines if line.strip()}
    fixed = len(lengths) == 1 and len(header.body) > 2 and any(map(str.isdecimal, lines[0]))
    if not header.found and len(sought) != 1 and (len(header.names) == 1 or (fixed and delimiter in " ,")):
        refuse_record(header, source, reading)
        raise DataError(
            f"{source} seems to have one column only, or fixed-width records. Set reading.delimiter, or give "
            "each column's positions, as in reading.columns = {weight = [1, 4]}."
        )
    refuse_record(header, source, reading)
    return Dialect(
        delimiter,
        find_marks(header.body, delimiter, reading),
        tuple(header.names),
        header.end,
        encoding,
        header is not headers[delimiter],
    )


def _not_text(source: str) -> DataError:
    return DataError(
        f"{source} is not plain text in one encoding, nor named as a format that torchnc reads. Give it "
        "its format's suffix, such as .dta, .xlsx or .csv.gz, or export it as CSV in UTF-8. For text that is not "
        "UTF-8 or Windows-1252, set reading.encoding."
    )


def _records(lines: Sequence[str], delimiter: str, skipped: int) -> list[Record]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for cells in islice(reader, SAMPLE_RECORDS):
            records.append((skipped + reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error:
        pass  # Either the delimiter is wrong, or reading the rows will name the line.
    return [record for record in records if any(record[1])]


def _even(header: Header) -> bool:
    """Whether most rows have a cell for each name, with perhaps a row name before them."""
    fitting = sum(len(cells) - len(header.names) in (0, 1) for cells in header.body)
    return len(header.names) > 1 and 2 * fitting >= len(header.body)


def _with_row_names(header: Header, quoted: bool, delimiter: str) -> Header:
    """R's write.table starts each row with its name, and gives that column none in the header.

    A header that lacks its last name looks the same, so R's own quotes or delimiter must vouch for this.
    """
    whole = header.body[:-1] or header.body  # The sample may end inside a record.
    longer = all(len(cells) == len(header.names) + 1 for cells in whole) and any(cells[-1] for cells in whole)
    distinct = len({cells[0] for cells in whole}) == len(whole) > 1
    likely = (quoted or delimiter in " \t") and not re.search(r"(^|_)id$", loose(header.names[0]))
    return replace(header, names=["", *header.names]) if longer and distinct and likely else header


@cache
def number_form(decimal: str, thousands: str | None) -> re.Pattern[str]:
    """Matches a number written with these marks. Any kind of space stands for a space."""
    separators = re.escape(_SPACES if thousands and thousands in _SPACES else thousands or "")
    grouped = rf"|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+" if thousands else ""
    return re.compile(rf"([+\-−]?)(\d*{grouped})(?:{re.escape(decimal)}(\d+))?([eE][+-]?\d+)?")


def find_marks(body: Sequence[list[str]], delimiter: str, reading: Reading) -> Marks:
    """The decimal mark and the thousands mark that explain most cells, and the cells that leave it open."""
    marked = {cell for cells in body for cell in cells if "," in cell or "." in cell}
    telling = [cell for cell in marked if not EITHER.fullmatch(cell)]
    explained = {
        (decimal, thousands): sum(1 for cell in telling if number_form(decimal, thousands).fullmatch(cell))
        for decimal in reading.decimal or ".,"
        for thousands in ([reading.thousands] if reading.thousands else [None, ",", ".", " ", "'"])
        if decimal != thousands
    }
    decimal, thousands = max(explained, key=explained.__getitem__)
    settled = bool(explained[decimal, thousands] or reading.decimal or reading.thousands)
    # Semicolons come from places where a point groups thousands.
    doubtful = body[::-1] if delimiter == ";" and not settled else ()
    unsure = {place: x for cells in doubtful for place, x in enumerate(cells) if EITHER.fullmatch(x)}
    return Marks(decimal, thousands, settled, unsure)
