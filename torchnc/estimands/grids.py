"""Grids of doses and of modifiers' values, in raw units."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchnc.core.columns import WEIGHT, Column, Label
from torchnc.core.rows import Rows
from torchnc.core.transfers import on_host
from torchnc.models.features import jumps_at_zero
from torchnc.models.pilot import PILOT_ROWS

_TAIL = 0.01
"""The share of rows left off each end of a grid, where a curve would be an extrapolation."""
_ALWAYS_LISTED = 20
"""So few values are categories to a reader, who expects to see each."""


def default_grid(column: Column, rows: Rows, points: int = 50) -> list[Label]:
    """Every level, or every value if there are few. Otherwise, the middle 98% of the rows, and 0 if many have it."""
    if column.categorical or 0 < len(column.values) <= _ALWAYS_LISTED:
        return every_value(column)
    (sample,), zero = (
        on_host(replace(rows, derived=()).sample(PILOT_ROWS, 0)),
        [0] if jumps_at_zero(column) else [],
    )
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
