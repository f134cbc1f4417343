"""Tests on one column's values, written as plain data."""

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np

from torchnc.core.columns import Label
from torchnc.core.errors import DataError, require_choice
from torchnc.tables.cells import Cells
from torchnc.tables.labels import plain, quantity_in, shown

_COMPARISONS = {"at_least": np.greater_equal, "above": np.greater, "at_most": np.less_equal, "below": np.less}


@dataclass(frozen=True)
class Condition:
    """A value passes if it is among `one_of` (when given), not among `none_of`, and within every bound."""

    one_of: tuple[Label, ...] = ()
    none_of: tuple[Label, ...] = ()
    bounds: tuple[tuple[str, Label], ...] = ()

    @classmethod
    def of(cls, setting: str, given: object) -> "Condition":
        """From a value, a list of values, or a table such as {"at_least": 1, "below": 6}."""
        parts = given if isinstance(given, Mapping) else {"one_of": given}
        for key in parts:
            require_choice(f"key in {setting}:", key, ("one_of", "none_of", *_COMPARISONS))
        bounds = tuple(
            (key, value_of(f"{setting}.{key}", parts[key])) for key in _COMPARISONS if key in parts
        )
        for key, bound in bounds:
            if math.isnan(quantity_in(bound)):
                raise DataError(
                    f"{setting}.{key} is {shown(bound)}. Give a number, or a date such as 1990-01-31."
                )
        one_of, none_of = (values_of(setting, parts.get(key, ())) for key in ("one_of", "none_of"))
        if not (one_of or none_of or bounds) or ("one_of" in parts and not one_of):
            raise DataError(f"{setting} is empty. Give a value, a list, or bounds such as {{at_least = 1}}.")
        return cls(one_of, none_of, bounds)

    @property
    def numeric(self) -> bool:
        """Whether the condition only makes sense for a column of numbers."""
        return bool(self.bounds) or not any(isinstance(x, str) for x in self.one_of + self.none_of)

    def passes(self, cells: Cells) -> np.ndarray:
        """Which rows pass. A missing value never does."""
        passed = among(cells, self.one_of) if self.one_of else ~cells.missing()
        if self.none_of:
            passed &= ~among(cells, self.none_of)
        if self.bounds:
            numbers = cells.as_numbers().data
            for key, bound in self.bounds:
                passed &= _COMPARISONS[key](numbers, quantity_in(bound))
        return passed

    def __str__(self) -> str:
        parts = [" or ".join(map(str, self.one_of))] if self.one_of else []
        parts += ["not " + " or ".join(map(str, self.none_of))] if self.none_of else []
        return " and ".join(parts + [f"{key.replace('_', ' ')} {bound}" for key, bound in self.bounds])


def among(cells: Cells, values: Sequence[Label]) -> np.ndarray:
    """Which rows hold one of `values`. A number matches however it is spelt: 1, "1" and "01" are alike."""
    numbers = {number for number in map(quantity_in, values) if not math.isnan(number)}
    if cells.coded:
        listed = set(values)
        return cells.spread([x in listed or quantity_in(x) in numbers for x in cells.labels], False, bool)
    if cells.kind == "flag":
        numbers |= {float(x == "true") for x in (str(x).casefold() for x in values) if x in ("true", "false")}
    # A single-precision column holds 99.9 as the nearest single, so compare in that precision.
    return np.isin(
        cells.data, np.array(list(numbers), np.float32 if cells.data.dtype == np.float32 else float)
    )


def value_of(setting: str, given: object) -> Label:
    if not isinstance(given, str | Real | Decimal | np.bool_ | datetime.date) or given != given:
        raise DataError(f"{setting} holds {shown(given)}. Give a number, text, a date, or true or false.")
    return plain(given)


def values_of(setting: str, given: object) -> tuple[Label, ...]:
    """Labels from one value or a list of them."""
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        return tuple(value_of(setting, item) for item in given)
    return (value_of(setting, given),)
