"""Single values: how text reads as a number, and how levels are named and ordered."""

import datetime
import math
import re
import string
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from torchnc.core.columns import Label

Pairs = tuple[tuple[Label, Label], ...]
"""Codes with their names, or old values with their new ones."""

STATA_MISSING = (".", *(f".{letter}" for letter in string.ascii_lowercase))
"""How Stata and SAS write a missing number as text."""

_NO_NUMBER = {*STATA_MISSING, "na", "n/a", "#n/a", "nan", "<na>", "null", "\\n"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")


def plain(value: object) -> Label:
    """`value` as a plain Python label: whole numbers as int, and text trimmed, with accents composed."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", str(value).strip())
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        number = float(value)
        return int(number) if number.is_integer() else number
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    return str(value)


def number_in(label: Label) -> float:
    """The number that `label` is or spells, or else NaN."""
    if not isinstance(label, str):
        return float(label)
    spelling = label.replace("−", "-")
    return float(spelling) if _NUMBER.fullmatch(spelling) else math.nan


def spelt_number(label: Label) -> Label:
    """The number that `label` spells, or else `label` itself."""
    number = number_in(label)
    if not isinstance(label, str) or not math.isfinite(number):
        return label
    return int(label) if label.isdecimal() else plain(number)


def seconds_in(label: Label) -> float:
    """The seconds from 1970 to the ISO date that `label` spells, or else NaN. No time zone means UTC."""
    if not isinstance(label, str) or not _ISO_DATE.fullmatch(label):
        return math.nan
    try:
        moment = datetime.datetime.fromisoformat(label)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def quantity_in(label: Label) -> float:
    """The number or the date that `label` spells, or else NaN."""
    number = number_in(label)
    return seconds_in(label) if math.isnan(number) else number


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
    """Finds labels among some levels. Failing an exact match, 3 finds "03" and "3" finds 3."""

    def __init__(self, levels: Iterable[Label]) -> None:
        self._exact = {level: place for place, level in enumerate(levels)}

    def find(self, label: Label) -> int | None:
        return self._exact[label] if label in self._exact else self._alike.get(self._sense(label))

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
        return {"true": 1, "false": 0}.get(str(label).casefold(), label) if math.isnan(number) else number


def shown(value: object) -> str:
    """`value` for a one-line message."""
    text = repr(plain(value))
    return text if len(text) <= 60 else f"{text[:57]}..."


def rows(count: float) -> str:
    return f"{count:,.0f} row{'' if count == 1 else 's'}"
