"""Single values: how text reads as a number, and how levels are named and ordered."""

import datetime
import math
import re
import string
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral, Real

import numpy as np

from torchnc.core.columns import Label

STATA_MISSING = (".", *(f".{letter}" for letter in string.ascii_lowercase))
"""How Stata and SAS write a missing number as text."""

_NO_NUMBER = {*STATA_MISSING, "na", "n/a", "#n/a", "nan", "<na>", "null", "\\n"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")


def plain(value: object) -> Label:
    """`value` as a plain Python label: whole numbers as int, and text without outer spaces."""
    if isinstance(value, str):
        return str(value).strip()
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


def place_of(label: Label, places: dict[Label, int]) -> int | None:
    """Where `label` is among some levels. Failing an exact match, 3 finds "03" and "3" finds 3."""
    if label in places:
        return places[label]
    number, text = quantity_in(label), str(label).casefold()
    alike = [
        place
        for level, place in places.items()
        if quantity_in(level) == number or (isinstance(level, bool) and str(level).casefold() == text)
    ]
    return alike[0] if len(alike) == 1 else None


def shown(value: object) -> str:
    """`value` for a one-line message."""
    text = repr(plain(value))
    return text if len(text) <= 60 else f"{text[:57]}..."


def rows(count: float) -> str:
    return f"{count:,.0f} row{'' if count == 1 else 's'}"
