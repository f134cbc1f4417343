"""Grids of doses and of modifiers' values, in raw units."""

import math
from typing import Any

import numpy as np
import torch

from torchnc.core.columns import WEIGHT, Column, Label
from torchnc.core.rows import Rows
from torchnc.estimators.features import jumps_at_zero
from torchnc.estimators.plan import PILOT_ROWS

_TAIL = 0.01
_ALWAYS_LISTED = 20


def default_grid(column: Column, rows: Rows, points: int = 50) -> list[Label]:
    """Every level, or every value if there are few. Otherwise, the middle 98% of the rows, and 0 if many have it."""
    if column.categorical or 0 < len(column.values) <= _ALWAYS_LISTED:
        return every_value(column)
    sample, zero = rows.sample(PILOT_ROWS, 0), [0] if jumps_at_zero(column) else []
    values, order = (sample[:, column.index] * column.scale + column.centre).sort()
    exposed = values > 1e-9 * column.scale if zero else torch.ones_like(values, dtype=torch.bool)
    shares = (sample[order, WEIGHT] * exposed).cumsum(0)
    ends = torch.searchsorted(shares, shares.new_tensor([_TAIL, 1 - _TAIL]) * shares[-1] * (1 - 1e-12))
    low, high = values[ends].tolist()
    if high - low < 1e-9 * column.scale:
        low, high = column.low, column.high
    slack = 1e-9 * column.scale
    if column.values:
        return [*zero, *(_tidy(value) for value in column.values if low - slack <= value <= high + slack)]
    digits = 3 - math.floor(math.log10(high - low))
    grid = np.linspace(low, high, points - len(zero)).round(digits).clip(column.low, column.high)
    return list(dict.fromkeys([*zero, *grid.tolist()]))


def every_value(column: Column) -> list[Label]:
    return list(column.levels) or [_tidy(value) for value in column.values]


def _tidy(value: float) -> Label:
    return int(value) if float(value).is_integer() else value


def listed(values: Any) -> list[Any]:
    """A list from one value or from any sequence of them."""
    if hasattr(values, "tolist"):
        values = values.tolist()
    items = [values] if isinstance(values, str | bytes) or not hasattr(values, "__iter__") else list(values)
    return [item.item() if isinstance(item, np.generic) else item for item in items]
