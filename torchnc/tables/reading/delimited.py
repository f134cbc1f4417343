"""CSV and TSV files, parsed by pandas a block of lines at a time."""

import csv
import io
import math
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from torchnc.core.columns import Label
from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, cells_of
from torchnc.tables.labels import STATA_MISSING, number_in, shown, spelt_number
from torchnc.tables.reading.dialect import number_form, sniff
from torchnc.tables.reading.formats import Chunk, Reader
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.streams import decoded

BLOCK_CHARACTERS = 2**23
"""Large enough for pandas' parser to be efficient, and small beside the memory budget."""
MISSING_TEXT = ("", "NA", "NaN", "nan", "<NA>", "#N/A", "NULL", "\\N", *STATA_MISSING)
"""What programs write for a missing value. Words that people use as levels, such as None, are not here."""

# Before 3.1, pandas gets a number's last digit wrong unless asked not to; from 3.1, asking is deprecated.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class Delimited(Reader):
    def __init__(self, path: Path, reading: Reading, names: Collection[str]) -> None:
        self.path, self.reading = path, reading
        self.dialect = sniff(path, reading, names)
        self.header = self.dialect.header
        if self.dialect.decimal == "," and reading.decimal is None:
            self.notes = (f"Commas in the numbers of {path.name!r} were read as decimal marks.",)

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        with decoded(self.path, self.reading.encoding) as text:
            done = sum(1 for _ in islice(text, self.dialect.header_end))
            while lines := text.readlines(BLOCK_CHARACTERS):
                numbers, records = self._records(lines, text, done)
                done += len(lines)
                if records:
                    yield Chunk(self._parse(records, places), np.array(numbers))

    def cells(self, series: pd.Series, place: int, name: str) -> Cells:
        if place in self.dialect.unsure:
            raise self._unclear(name, self.dialect.unsure[place])
        cells = cells_of(series, name)
        if not cells.coded:
            return cells
        return cells.relabel([self._label(label, name) for label in cells.labels], "untyped")

    def _records(self, lines: list[str], rest: IO[str], done: int) -> tuple[list[int], list[str]]:
        """The records that are not empty, with their lines. An open quote draws more `lines` from `rest`.

        When it reads only some columns, pandas accepts a row with too many cells or too few, and the
        values land in the wrong columns. So the cells are counted here.
        """
        delimiter, width = self.dialect.delimiter, len(self.header)
        named = max(place for place, name in enumerate(self.header) if name) + 1
        numbers, records, size, place, blank = [], [], len(lines), 0, f"{delimiter} \t\n"

        def onward(start: int) -> Iterator[str]:
            yield from map(lines.__getitem__, range(start, len(lines)))
            for line in rest:
                lines.append(line)
                yield line

        while place < size:
            line, start = lines[place], place
            place += 1
            if not line.strip(blank):
                continue
            if "\0" in line:
                raise self._ragged(done + place, "holds a zero byte, a sign of damage")
            if '"' in line or line.count(delimiter) != width - 1 or delimiter == " ":
                reader = csv.reader(onward(start), delimiter=delimiter, skipinitialspace=True)
                try:
                    cells = next(reader)
                except csv.Error:
                    raise self._ragged(done + start + 1, "opens a quote that is never closed") from None
                place = start + reader.line_num
                if not any(map(str.strip, cells)):
                    continue
                if len(cells) < named or any(map(str.strip, cells[width:])):
                    raise self._ragged(
                        done + start + 1, f"has {len(cells)} cell(s) where the header has {named}"
                    )
                line = "".join(lines[start:place])
            numbers.append(done + start + 1)
            records.append(line)
        return numbers, records

    def _parse(self, records: list[str], places: Collection[int]) -> pd.DataFrame:
        numbered = self.dialect.delimiter.join(map(str, range(len(self.header))))
        frame = pd.read_csv(
            io.BytesIO(f"{numbered}\n{''.join(records)}".encode()),
            sep=self.dialect.delimiter,
            decimal=self.dialect.decimal,
            usecols=sorted(places) or [0],
            index_col=False,
            skipinitialspace=True,
            na_values=MISSING_TEXT,
            keep_default_na=False,
            low_memory=False,
            **_EXACT,
        )
        return frame.rename(columns=int)

    def _label(self, label: Label, name: str) -> Label | None:
        """A cell of a column that pandas left as text, with the file's way of writing numbers undone."""
        if not isinstance(label, str):
            return label
        if label in MISSING_TEXT:
            return None
        if self.dialect.decimal == "." and self.dialect.thousands is None:
            return label
        parts = number_form(self.dialect.decimal, self.dialect.thousands).fullmatch(label)
        if parts is None and "." in label and not math.isnan(number_in(label)):
            raise self._unclear(name, label)
        if parts is None or not (parts[2] or parts[3]) or label.isdecimal():
            return label
        sign, whole, fraction, exponent = parts.groups("")
        return spelt_number(f"{sign}{''.join(filter(str.isdecimal, whole))}.{fraction}{exponent}")

    def _unclear(self, name: str, value: str) -> DataError:
        return DataError(
            f"Column {name!r} of {str(self.path)!r} has {shown(value)}, whose mark could separate decimals "
            "or thousands. Set reading.decimal, and reading.thousands if the file groups digits."
        )

    def _ragged(self, line: int, fault: str) -> DataError:
        return DataError(
            f"Line {line} of {str(self.path)!r} {fault}. Correct or remove that line, "
            "or set reading.delimiter or reading.header_line."
        )
