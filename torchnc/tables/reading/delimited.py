"""Text files, split into cells a block of lines at a time."""

import csv
import io
from collections.abc import Collection, Iterator, Sequence
from itertools import islice, repeat
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError
from torchnc.tables.labels import MISSING_TEXT
from torchnc.tables.reading.dialect import sniff
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.reader import Chunk
from torchnc.tables.reading.spelling import TextReader
from torchnc.tables.reading.streams import WINDOWS, decoded

BLOCK_CHARACTERS = 2**23
"""Large enough for pandas' parser to be efficient, and small beside the memory budget."""

# Before 3.1, pandas gets a number's last digit wrong unless asked not to; from 3.1, asking is deprecated.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class Delimited(TextReader):
    def __init__(self, path: Path, reading: Reading, names: Collection[str]) -> None:
        self.dialect = sniff(path, reading, names)
        self.header = self.dialect.header
        self.guessed = self.dialect.encoding == WINDOWS and not reading.encoding
        super().__init__(path, reading, self.dialect.marks)
        if self.dialect.row_names:
            self.notes += (
                f"{path.name!r} has one cell more than names, so each row's first was skipped, as in R.",
            )

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        self._spellings = {}
        with decoded(self.path, self.dialect.encoding) as text:
            done = sum(1 for _ in islice(text, self.dialect.header_end))
            while lines := text.readlines(BLOCK_CHARACTERS):
                numbers, records = self._records(lines, text, done)
                done += len(lines)
                if records:
                    yield Chunk(self._parse(records, places), np.fromiter(numbers, int))

    def _records(self, lines: list[str], rest: IO[str], done: int) -> tuple[Sequence[int], list[str]]:
        """The records that are not empty, with their lines. An open quote draws more `lines` from `rest`.

        When it reads only some columns, pandas accepts a row with too many cells or too few, and the
        values land in the wrong columns. So the cells are counted here.
        """
        delimiter = self.dialect.delimiter
        width = len(self.header)
        named = max(place for place, name in enumerate(self.header) if name) + 1
        numbers = []
        records = []
        size = len(lines)
        place = 0
        blank = f"{delimiter} \t\n"
        block = "".join(lines)
        plain = delimiter != " " and '"' not in block and "\0" not in block
        if (
            plain
            and set(map(str.count, lines, repeat(delimiter))) == {width - 1}
            and all(map(str.strip, lines, repeat(blank)))
        ):
            return range(done + 1, done + 1 + size), lines

        def onward(start: int) -> Iterator[str]:
            yield from map(lines.__getitem__, range(start, len(lines)))
            for line in rest:
                lines.append(line)
                yield line

        while place < size:
            line = lines[place]
            start = place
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
        """Each column as text, unless an earlier block has shown that it holds measurements."""
        numbered = self.dialect.delimiter.join(map(str, range(len(self.header))))
        marks = self.dialect.marks
        measured = {x for x, seen in self._spellings.items() if seen.measured and marks.decimal == "."}
        frame = pd.read_csv(
            io.BytesIO(f"{numbered}\n{''.join(records)}".encode()),
            sep=self.dialect.delimiter,
            usecols=sorted(places) or [0],
            dtype={str(place): object for place in places if place not in measured},
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            na_values=MISSING_TEXT,
            keep_default_na=False,
            low_memory=False,
            **_EXACT,
        )
        if len(frame) != len(records):
            raise ValueError("its quotes leave it unclear where its rows end")
        return frame.rename(columns=int)

    def _ragged(self, line: int, fault: str) -> DataError:
        return DataError(
            f"Line {line} of {str(self.path)!r} {fault}. Correct or remove that line, "
            "or set reading.delimiter or reading.header_line."
        )


class FixedWidth(Delimited):
    """Records with no delimiter, whose columns lie where `reading.columns` says."""

    def _records(self, lines: list[str], rest: IO[str], done: int) -> tuple[Sequence[int], list[str]]:
        last = lines[-1]
        spans = (self.reading.columns or {}).values()
        if (
            not last.endswith("\n")
            and any(first <= len(last) < end for first, end in spans)
            and last[-1].isdecimal()
        ):
            raise self._ragged(done + len(lines), "ends inside a number, as if the file were cut short")
        return [done + n for n, line in enumerate(lines, 1) if line.strip()], [x for x in lines if x.strip()]

    def _parse(self, records: list[str], places: Collection[int]) -> pd.DataFrame:
        spans = list((self.reading.columns or {}).values())
        columns = {
            x: [line[spans[x][0] - 1 : spans[x][1]] for line in records] for x in sorted(places) or [0]
        }
        return pd.DataFrame(columns, dtype=object)
