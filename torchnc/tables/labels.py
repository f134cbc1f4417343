"""Single values: how text reads as a number, and how levels are named and ordered."""

import datetime
import math
import string
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real

import numpy as np
import pandas as pd

from torchnc.core.columns import Label
from torchnc.tables.names import loose
from torchnc.tables.quantities import number_in, quantity_in

Pairs = tuple[tuple[Label, Label], ...]
"""Codes with their names, or old values with their new ones."""

STATA_MISSING = (".", *(f".{letter}" for letter in string.ascii_lowercase))
"""How Stata and SAS write a missing number as text."""

MISSING_TEXT = ("", "NA", "NaN", "nan", "<NA>", "#N/A", "NULL", "\\N", *STATA_MISSING)
"""What programs write in a file for a missing value. Words that people use as levels, such as None, are not here."""

_NO_NUMBER = {*STATA_MISSING, "na", "n/a", "#n/a", "nan", "<na>", "null", "\\n"}


def plain(value: object) -> Label:
    """`value` as a plain Python label: whole numbers as int, and text trimmed, with accents composed."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", str(value).strip())
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        number = float(value)
        return int(number) if number.is_integer() else number
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    return str(value)


def spelt_number(label: Label) -> Label:
    """The number that `label` spells, or else `label` itself."""
    number = number_in(label)
    if not isinstance(label, str) or not math.isfinite(number):
        return label
    return int(label) if label.isdecimal() else plain(number)


def canonical(label: Label) -> Label:
    """The number that `label` spells if nothing is lost, as for "42" and "1.1" but not "042" or "1.10"."""
    number = spelt_number(label)
    return number if str(number) == label else label


def spells_number(label: Label) -> bool:
    return isinstance(label, str) and not math.isnan(number_in(label))


def stem(label: str) -> str:
    """`label` without the case, spacing and last full stop in which one level's spellings differ."""
    return loose(label).rstrip(".")


def marks_no_number(label: Label) -> bool:
    """Whether `label` is one of the usual ways to write a missing value among numbers."""
    return isinstance(label, str) and label.casefold() in _NO_NUMBER


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Numbers by size, however they are spelt, and then text by code point."""

    def key(label: Label) -> tuple[bool, float, str]:
        number = number_in(label)
        return (True, 0.0, str(label)) if math.isnan(number) else (False, number, str(label))

    return sorted(labels, key=key)


class Places:
    """Finds labels among some levels. Failing an exact match, 3 finds "03" and "03" finds 3, but not "003"."""

    def __init__(self, levels: Iterable[Label]) -> None:
        self._levels = list(levels)
        self._exact = {canonical(level): place for place, level in enumerate(self._levels)}

    def find(self, label: Label) -> int | None:
        if (label := canonical(label)) in self._exact:
            return self._exact[label]
        place = self._alike.get(self._sense(label))
        return (
            None
            if place is None or all(map(spells_number, (label, canonical(self._levels[place]))))
            else place
        )

    @cached_property
    def _alike(self) -> dict[Label, int | None]:
        alike: dict[Label, int | None] = {}
        for level, place in self._exact.items():
            sense = self._sense(level)
            alike[sense] = None if sense in alike else place
        return alike

    @staticmethod
    def _sense(label: Label) -> Label:
        number = quantity_in(label)
        return (
            {"true": 1, "false": 0}.get(str(label).casefold(), label)
            if math.isnan(number)
            else _single(number)
        )


def _single(number: float) -> float:
    """A fraction in single precision, in which a file may have stored the same level."""
    return float(np.float32(number)) if number % 1 and abs(number) < 2**16 else number


def shown(value: object) -> str:
    """`value` for a one-line message."""
    text = repr(plain(value))
    return text if len(text) <= 60 else f"{text[:57]}..."


def listing(values: Sequence[object], most: int = 8) -> str:
    """The first few of `values`, for a one-line message."""
    text = ", ".join(map(shown, values[:most]))
    return text if len(values) <= most else f"{text}, ..."
