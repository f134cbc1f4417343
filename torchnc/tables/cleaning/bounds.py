"""A condition's bounds in the unit of its column, or a refusal if they are of another kind."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchnc.core.columns import DATE, Label
from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, one_unit
from torchnc.tables.cleaning.conditions import Condition
from torchnc.tables.labels import shown
from torchnc.tables.quantities import amount_in, described, measure, number_in

_LEAST_TIMESTAMP = 1e8
"""A number this large is no year and no yyyymmdd, so beside a date it can only count seconds from 1970."""


def in_units(name: str, cells: Cells, condition: Condition, place: Callable[[int], str]) -> Condition:
    """`condition` with its bounds in the unit of `cells`. `place` puts a row into words."""
    unit = one_unit(name, cells, place)
    if unit is None:
        return condition
    plain = [
        x for x in (*condition.values, *dict(condition.bounds).values()) if measure(x) == (number_in(x), "")
    ]
    if unit == DATE and (plain := [x for x in plain if abs(number_in(x)) < _LEAST_TIMESTAMP]):
        raise DataError(
            f"Column {name!r} holds dates, and is compared with the number {shown(plain[0])}. "
            "Give a date, such as 1990-01-31."
        )
    if not unit and not cells.coded and np.nanmax(np.abs(cells.data)) >= _LEAST_TIMESTAMP:
        unit = DATE if all(measure(x)[1] == DATE for _, x in condition.bounds) else unit
    bounds = tuple((key, _bound(name, x, unit)) for key, x in condition.bounds)
    return replace(condition, bounds=bounds)


def _bound(name: str, bound: Label, unit: str) -> float:
    """The bound as a number in the column's unit."""
    if math.isnan(amount := amount_in(bound, unit)):
        raise DataError(
            f"Column {name!r} holds {described(unit)}, and is compared with {shown(bound)}. Give a bound of "
            "the same kind."
        )
    return amount
