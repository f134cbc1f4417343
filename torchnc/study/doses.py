"""Grids of doses and of modifiers' values, in raw units."""

import math
from collections.abc import Iterable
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


def is_list(values: Any) -> bool:
    return (
        isinstance(values, Iterable)
        and not isinstance(values, str | bytes)
        and getattr(values, "ndim", 1) > 0
    )


def listed(values: Any) -> list[Any]:
    """A list from one value or from any collection of them. A float32 becomes the decimal that it prints as."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().numpy()
    if isinstance(values, set | frozenset):
        values = sorted(values, key=lambda value: (isinstance(value, str), value))
    items = (
        list(values.to_numpy() if hasattr(values, "to_numpy") else values) if is_list(values) else [values]
    )
    return [_plain(item) for item in items]


def _plain(item: Any) -> Any:
    if not isinstance(item, np.generic | np.ndarray | torch.Tensor) or item.ndim:
        return item
    return float(str(item)) if isinstance(item, np.float32) else item.item()
