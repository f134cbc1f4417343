"""Grids of doses and of modifiers' values, in raw units."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchnc.core.columns import SLACK, WEIGHT, Column, Label
from torchnc.core.rows import PILOT_ROWS, Rows
from torchnc.core.transfers import on_host
from torchnc.features.linear import jumps_at_zero

_TAIL = 0.01
"""The share of rows left off each end of a grid, where a curve would be an extrapolation."""
_ALWAYS_LISTED = 20
"""So few values are categories to a reader, who expects to see each."""
_MOST_POINTS = 50


def default_grid(column: Column, rows: Rows, points: int = _MOST_POINTS) -> list[Label]:
    """Every level, or every value if there are few. Otherwise, the middle 98% of the rows, and 0 if many have it."""
    if is_listed(column):
        return every_value(column)
    low, high = _middle(column, rows)
    zero = [0] if jumps_at_zero(column) else []
    if column.values:
        slack = SLACK * column.scale
        return [*zero, *(_tidy(value) for value in column.values if low - slack <= value <= high + slack)]
    digits = 3 - math.floor(math.log10(high - low))
    grid = np.linspace(low, high, points - len(zero)).round(digits).clip(column.low, column.high)
    return list(dict.fromkeys([*zero, *grid.tolist()]))


def round_grid(column: Column, rows: Rows) -> list[Label]:
    """Round numbers over the same range, for a report. The ends of `default_grid` are two people's own values."""
    low, high = _middle(column, rows)
    least = (high - low) / (_MOST_POINTS - 2)
    power = math.floor(math.log10(least))
    step = next(size * 10.0**power for size in (1, 2, 5, 10) if size * 10.0**power >= least)
    if column.values and all(float(value).is_integer() for value in column.values):
        step = max(step, 1)
    places = range(math.ceil(low / step - SLACK), math.floor(high / step + SLACK) + 1)
    grid = [round(place * step, -power) for place in places]
    if SLACK * column.scale < low < step:  # Much of a skewed dose may lie below the first step.
        digit = math.floor(math.log10(low))
        grid.append(round(math.ceil(low / 10.0**digit - SLACK) * 10.0**digit, -digit))
    if jumps_at_zero(column):
        grid.append(0)
    return [_tidy(value) for value in sorted(set(grid))]


def is_listed(column: Column) -> bool:
    """Whether the default grid is the column's own values."""
    return column.categorical or 0 < len(column.values) <= _ALWAYS_LISTED


def every_value(column: Column) -> list[Label]:
    return list(column.levels) or [_tidy(value) for value in column.values]


def _middle(column: Column, rows: Rows) -> tuple[float, float]:
    """The ends of the middle 98% of the rows, or of the exposed ones if many are not."""
    (sample,) = on_host(replace(rows, derived=()).sample(PILOT_ROWS, 0))
    values, order = (sample[:, column.index] * column.scale + column.centre).sort()
    weights = sample[order, WEIGHT]
    if jumps_at_zero(column):
        weights = weights * (values > SLACK * column.scale)
    shares = weights.cumsum(0)
    ends = torch.searchsorted(shares, shares.new_tensor([_TAIL, 1 - _TAIL]) * shares[-1] * (1 - 1e-12))
    low, high = values[ends].tolist()
    return (column.low, column.high) if high - low < SLACK * column.scale else (low, high)


def _tidy(value: float) -> Label:
    return int(value) if float(value).is_integer() else value
