"""Tests on one column's values, written as plain data."""

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, model_validator

from torchnc.core.columns import SECONDS, Label
from torchnc.core.validation import Fault, checked, table, validated, wrong
from torchnc.tables.cells import Cells
from torchnc.tables.labels import canonical, plain, shown, spells_number
from torchnc.tables.quantities import amount_in, known_unit, measure, quantity_in

_COMPARISONS = {"at_least": np.greater_equal, "above": np.greater, "at_most": np.less_equal, "below": np.less}


def value_of(given: object) -> Label:
    if (
        not isinstance(given, str | Real | Decimal | np.bool_ | datetime.date | datetime.timedelta)
        or given != given
    ):
        raise Fault(f" holds {shown(given)}. Give a number, text, a date, or true or false.")
    return plain(given)


def _values(given: object) -> tuple[Label, ...]:
    items = given if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    return tuple(map(value_of, items))


def _bound(given: object) -> Label:
    if math.isnan(measure(bound := value_of(given))[0]):
        raise wrong(bound, "a number, or a date such as 1990-01-31")
    return bound


OneValue = Annotated[Label, PlainValidator(value_of)]
Values = Annotated[tuple[Label, ...], PlainValidator(_values)]
_KEYS = table(
    {"one_of": Values, "none_of": Values}
    | dict.fromkeys(_COMPARISONS, Annotated[Label, PlainValidator(_bound)])
)


@dataclass(frozen=True)
class Condition:
    """A value passes if it is among `one_of` (when given), not among `none_of`, and within every bound."""

    one_of: tuple[Label, ...] = ()
    none_of: tuple[Label, ...] = ()
    bounds: tuple[tuple[str, Label], ...] = ()

    @classmethod
    def of(cls, setting: str, given: object) -> "Condition":
        """From a value, a list of values, or a table such as {"at_least": 1, "below": 6}."""
        return checked(cls, given, setting)

    @model_validator(mode="wrap")
    @classmethod
    def _from_data(cls, given: object, _: object) -> "Condition":
        parts: Any = validated(_KEYS, given) if isinstance(given, Mapping) else {"one_of": _values(given)}
        bounds = tuple((key, parts[key]) for key in _COMPARISONS if key in parts)
        if not (bounds or any(parts.values())) or parts.get("one_of") == ():
            raise Fault(" is empty. Give a value, a list, or bounds such as {at_least = 1}.")
        return cls(parts.get("one_of", ()), parts.get("none_of", ()), bounds)

    @property
    def numeric(self) -> bool:
        """Whether the condition only makes sense for a column of numbers."""
        return bool(self.bounds) or not any(isinstance(x, str) for x in self.values)

    @property
    def values(self) -> tuple[Label, ...]:
        return self.one_of + self.none_of

    def passes(self, cells: Cells) -> np.ndarray:
        """Which rows pass. A missing value never does."""
        passed = among(cells, self.one_of) if self.one_of else ~cells.missing()
        if self.none_of:
            passed &= ~among(cells, self.none_of)
        if self.bounds:
            numbers = cells.as_numbers().data
            for key, bound in self.bounds:
                limit = measure(bound)[0]
                at = np.isin(numbers, _as_stored([limit], numbers))
                passed &= np.where(at, key.startswith("at_"), _COMPARISONS[key](numbers, np.float64(limit)))
        return passed

    def __str__(self) -> str:
        parts = [" or ".join(map(str, self.one_of))] if self.one_of else []
        parts += ["not " + " or ".join(map(str, self.none_of))] if self.none_of else []
        return " and ".join(parts + [f"{key.replace('_', ' ')} {bound}" for key, bound in self.bounds])


def among(cells: Cells, values: Sequence[Label], literal: bool = True) -> np.ndarray:
    """Which rows hold one of `values`. A number matches however it is spelt: 1 finds "1", "01" and "1.0".

    If `literal`, and the cells come from text, quoted digits match only their own spelling.
    """
    exact = literal and (cells.coded or cells.kind == "digits")
    quoted = {canonical(x) for x in values if exact and spells_number(x)}
    loose = [x for x in values if not (exact and spells_number(x))]
    if cells.coded:
        return cells.spread(_matching(cells, loose, quoted), False, bool)
    unit = next(iter(cells.units()), "")
    numbers = {
        number for x in loose for number in (quantity_in(x), amount_in(x, unit)) if not math.isnan(number)
    }
    numbers |= {float(x) for x in quoted if not isinstance(x, str)}
    if cells.kind == "flag":
        numbers |= {float(x == "true") for x in (str(x).casefold() for x in values) if x in ("true", "false")}
    return np.isin(cells.data, _as_stored(list(numbers), cells.data))


def _matching(cells: Cells, values: Sequence[Label], quoted: set[Label]) -> list[bool]:
    units = list(cells.units()) if any(not math.isnan(measure(x)[0]) for x in values) else []
    # In a column of amounts in one unit, 12 finds "12 mg", and "3 days" finds a duration.
    unit = units[0] if len(units) == 1 and (units[0] == SECONDS or known_unit(units[0])) else ""
    numbers = {amount_in(x, unit) if unit else quantity_in(x) for x in values}
    numbers = {number for number in numbers if not math.isnan(number)}
    listed = set(values)
    if quoted and all(str(x).endswith(".0") for x in cells.labels):  # Whole numbers, written from floats.
        quoted = quoted | {canonical(f"{x}.0") for x in quoted}
    return [
        x in listed
        or bool(quoted and canonical(x) in quoted)
        or bool(numbers and (measure(x)[0] if unit else quantity_in(x)) in numbers)
        for x in cells.labels
    ]


def _as_stored(numbers: list[float], data: np.ndarray) -> np.ndarray:
    """The values that stand for `numbers` in a column like `data`.

    Single precision holds 99.9 as the nearest single, which it stays if the column is later made double.
    Arithmetic may leave a double one step from its decimal.
    """
    given = np.array(numbers, float)
    with np.errstate(over="ignore", invalid="ignore"):
        if data.dtype == np.float32:
            return given.astype(np.float32)
        fractions = given[given % 1 > 0]
        singles = fractions.astype(np.float32)
        steps = [np.nextafter(fractions, side) for side in (-np.inf, np.inf)]
        return np.concatenate([given, singles[singles % 1 > 0], *steps])
