"""From the text of one column of a file to its cells, with the file's way of writing numbers undone."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, Kind, coded, with_true_zeros
from torchnc.tables.labels import MISSING_TEXT, plain, shown, spells_number
from torchnc.tables.quantities import known_unit, measure, number_in
from torchnc.tables.reading.dialect import EITHER, Marks, number_form
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.reader import Reader

_TRUTHS = {"true": 1, "false": 0}
_PLAIN_WHOLE = re.compile(r"(?:(?:0|-?[1-9]\d{0,17})\n)*+", re.ASCII)
_NUMERALS = re.compile(r"[\d.eE+\-\n]*+", re.ASCII)
_MEASURED = re.compile(r"\.\d{7}")
"""No code has this many decimals, so the text of such a column need not be kept."""
_UNGROUPED = re.compile(r"[+\-−]?\d{4}")


@dataclass(eq=False)
class Spelling:
    """Reads one column a block at a time, and remembers what its blocks have shown."""

    name: str
    source: str
    marks: Marks
    measured: bool = False
    grouped: str = ""
    """A number that was read with a thousands mark."""
    ungrouped: bool = False
    decimals: bool = False
    """Whether some number has a point that cannot be a thousands mark."""
    pointed: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)

    def cells(self, series: pd.Series) -> Cells:
        if series.dtype.kind in "iuf":
            return Cells(with_true_zeros(series.to_numpy()))
        codes, uniques = pd.factorize(series)
        found = [str(text).strip() for text in uniques.tolist()]
        absent = set(MISSING_TEXT)
        if not absent.isdisjoint(found):
            cells = Cells(codes, "untyped").relabel([None if text in absent else text for text in found])
            codes = cells.data
            found = list(map(str, cells.labels))
        if found and all(text.lower() in _TRUTHS for text in found):
            return _numbers(codes, np.array([_TRUTHS[text.lower()] for text in found], np.int8), "flag")
        found = self._in_points(found)
        joined = "\n".join([*found, ""])
        if joined.count("\n") == len(found) and _NUMERALS.fullmatch(joined):
            try:
                return self._numeric(codes, found, joined)
            except ValueError:
                pass  # Dates and ranges such as 1-5 are made of the same characters.
        return coded(codes, found, "untyped")

    def _numeric(self, codes: np.ndarray, found: list[str], joined: str) -> Cells:
        if _PLAIN_WHOLE.fullmatch(joined):
            numbers = np.array(found, object).astype(np.int64)
            # With a missing value they become floats, which cannot tell long identifiers apart.
            if np.abs(numbers).max(initial=0) < 2**53 or codes.min(initial=0) >= 0:
                return _numbers(codes, numbers, "digits")
        cells = _numbers(codes, with_true_zeros(np.array(found, object).astype(float)), "number")
        self.measured |= bool(_MEASURED.search(joined))
        return cells if self.measured else Cells(cells.data, text=np.array([*found, ""], "S")[codes])

    def _in_points(self, found: list[str]) -> list[str]:
        """The numbers among `found` with a decimal point and no thousands mark."""
        decimal = self.marks.decimal
        thousands = self.marks.thousands
        joined = "\n".join(found)
        other = thousands or ".,".replace(decimal, "")
        if decimal == "." and not self.decimals:
            self._remember(found)
        if not thousands and not self.ungrouped:
            self.ungrouped = any(map(_UNGROUPED.match, found))
        if decimal == "." and not thousands and not (other in joined and self.marks.settled):
            return found
        if decimal == "," and joined.count("\n") < len(found) and "." not in joined:
            simple = joined.replace(",", ".")
            if _NUMERALS.fullmatch(simple) and not re.search(r"\.[^\n]*\.|\.(?!\d)", simple):
                return simple.split("\n")
        # A mark that the sample did not show is accepted only in a column that uses it throughout.
        words = any(text for text in found if not number_form(decimal, other).fullmatch(text) and "," in text)
        return [self._one(text, thousands or (None if self.ungrouped or words else other)) for text in found]

    def _one(self, text: str, thousands: str | None) -> str:
        parts = number_form(self.marks.decimal, thousands).fullmatch(text)
        if parts is None and "." in text and self.marks.decimal != "." and spells_number(_amount(text)):
            if EITHER.fullmatch(_amount(text)):
                raise self.unclear(text)
            self.decimals = True
        if parts is None or not (parts[2] or parts[3]):
            return text
        sign, whole, fraction, exponent = parts.groups("")
        if whole and not whole.isdecimal():
            self.grouped = text
        digits = "".join(filter(str.isdecimal, whole))
        point = "." if fraction else ""
        return f"{sign.replace('−', '-')}{digits}{point}{fraction}{exponent}"

    def _remember(self, found: list[str]) -> None:
        for text in map(_amount, found):
            if "." in text and EITHER.fullmatch(text):
                self.pointed.add(text)
            elif text.isdecimal() and len(text) <= 3:
                self.bare.add(text)
            elif "." in text and spells_number(text):
                self.decimals = True
                return

    def check(self, missing_codes: Collection[object], told: bool) -> None:
        """Refuse a column such as 3.418, 2.950, 986: the point is in every large number and in no small one."""
        if self.grouped and (self.ungrouped or (self.decimals and self.marks.decimal == ",")):
            raise self.unclear(self.grouped)
        codes = {999, *(number_in(plain(code)) for code in missing_codes)}
        bare = [int(text) for text in self.bare if int(text) >= 100 and int(text) not in codes]
        if told or self.decimals or not (self.pointed and bare):
            return
        # A writer that kept the 0 of 2.950 would have written 986.000 too.
        if any(x.endswith("0") for x in self.pointed) or min(bare) > max(map(number_in, self.pointed)):
            raise self.unclear(min(self.pointed))

    def unclear(self, value: str) -> DataError:
        return DataError(
            f"Column {self.name!r} of {self.source} has {shown(value)}, whose mark could separate decimals "
            "or thousands. Set reading.decimal, and reading.thousands if the file groups digits."
        )


class TextReader(Reader):
    """A file that writes numbers as text, with these marks."""

    def __init__(self, path: Path, reading: Reading, marks: Marks) -> None:
        self.path = path
        self.reading = reading
        self.marks = marks
        self._spellings: dict[int, Spelling] = {}
        if marks.decimal == "," and reading.decimal is None:
            self.notes += (f"Commas in the numbers of {path.name!r} were read as decimal marks.",)

    def cells(self, series: pd.Series, place: int, name: str) -> Cells:
        spelling = self._spellings.setdefault(place, Spelling(name, repr(str(self.path)), self.marks))
        if place in self.marks.unsure:
            raise spelling.unclear(self.marks.unsure[place])
        return spelling.cells(series)

    def check(self, place: int, name: str, missing_codes: Collection[object]) -> None:
        if spelling := self._spellings.get(place):
            spelling.check(missing_codes, told=bool(self.reading.decimal or self.reading.thousands))
            note = f"Column {name!r} of {self.path.name!r} was read with a thousands mark."
            if spelling.grouped and not self.reading.thousands and note not in self.notes:
                self.notes += (note,)


def _amount(text: str) -> str:
    """`text` without its unit, if it has one."""
    return (
        re.sub(r"(?<=\d)\s*[^\d.,]+$", "", text)
        if not text[-1:].isdecimal() and known_unit(measure(text)[1])
        else text
    )


def _numbers(codes: np.ndarray, numbers: np.ndarray, kind: Kind) -> Cells:
    return Cells((numbers if codes.min(initial=0) >= 0 else np.append(numbers, np.nan))[codes], kind)
