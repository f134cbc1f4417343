"""Explicit features of columns, shared by the models, the effect weights and the diagnostics."""

from collections.abc import Sequence

import torch

from torchnc.core.columns import DENSE_LEVELS, Column
from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis, Equals, Levels, Linear, Ones
from torchnc.solvers import Term

INTERCEPT = Term("intercept", (Ones(),), 0.0)
_MANY_ZEROS = 0.05
"""A smaller share of exact zeros is taken for rounding of low doses, not for a group of its own."""


def few_levels(columns: Sequence[Column]) -> list[Column]:
    """The numbers, and the categorical columns that are cheap to write out as flags."""
    return [column for column in columns if len(column.levels) <= DENSE_LEVELS]


def many_levels(columns: Sequence[Column]) -> tuple[Basis, ...]:
    return tuple(Levels(c.index, len(c.levels)) for c in columns if len(c.levels) > DENSE_LEVELS)


def linear(columns: Sequence[Column], device: torch.device) -> tuple[Basis, ...]:
    """Linear features of any columns."""
    return (Linear.of(few_levels(columns), device), *many_levels(columns))


def jumps_at_zero(dose: Column) -> bool:
    """Whether many rows are unexposed, so that the curve need not be smooth between 0 and the least dose."""
    return not dose.discrete and dose.low == 0 and dose.zero_share >= _MANY_ZEROS


def unexposed(dose: Column, device: torch.device) -> Basis:
    zero = (0.0 - dose.centre) / dose.scale
    return Equals((dose.index,), on_device([[zero]], device))


def degrees(columns: Sequence[Column]) -> int:
    """The number of independent linear features."""
    return sum(len(column.levels) - 1 if column.categorical else 1 for column in columns)
