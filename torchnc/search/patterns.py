"""What the search can find, as plain values that every process can be sent."""

from dataclasses import dataclass
from math import prod
from typing import Self

import torch
from torch import Tensor

from torchnc.core.columns import Column
from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis, Levels, Linear, Ones, Stack
from torchnc.kernels.local import Box, Bumps, Grid
from torchnc.search.axes import Axis

_LOWEST = -1e30
"""A saved study holds only finite numbers."""


@dataclass(frozen=True)
class Factor:
    """A flag for each level of a column, a line in it, or B-splines."""

    column: Column
    knots: tuple[float, ...] = ()

    @classmethod
    def of(cls, axis: Axis, width: int) -> Self:
        return cls(axis.column, tuple(axis.knots(width).tolist()) if axis.ordered and width > 2 else ())

    @property
    def width(self) -> int:
        return len(self.column.levels) or max(len(self.knots) - 1, 2)

    def basis(self, device: torch.device) -> Basis:
        if self.column.categorical:
            return Levels(self.column.index, self.width)
        if self.knots:
            return Bumps(self.column.index, on_device(self.knots, device))
        return Stack([Ones(), Linear.of([self.column], device)])


@dataclass(frozen=True)
class Smooth:
    """Every product of its factors: a curve, a product of columns, a slope in each level, or a surface."""

    factors: tuple[Factor, ...]

    @property
    def columns(self) -> tuple[Column, ...]:
        return tuple(factor.column for factor in self.factors)

    @property
    def width(self) -> int:
        return prod(factor.width for factor in self.factors)

    def basis(self, device: torch.device) -> Basis:
        return Grid([factor.basis(device) for factor in self.factors])


@dataclass(frozen=True)
class Condition:
    """That an encoded column is above `low` and at most `high`, or that it is not."""

    column: Column
    low: float
    high: float
    within: bool = True

    def met(self, rows: Tensor) -> Tensor:
        values = rows[:, self.column.index].contiguous()
        return ((values > self.low) & (values <= self.high)) == self.within


@dataclass(frozen=True)
class Rule:
    """A flag for the rows that meet every condition."""

    conditions: tuple[Condition, ...]

    @property
    def columns(self) -> tuple[Column, ...]:
        return tuple(dict.fromkeys(condition.column for condition in self.conditions))

    @property
    def width(self) -> int:
        return 1

    def basis(self, device: torch.device) -> Basis:
        columns = tuple(condition.column.index for condition in self.conditions)
        return Box(
            columns,
            on_device(columns, device, torch.long),
            on_device([max(condition.low, _LOWEST) for condition in self.conditions], device),
            on_device([condition.high for condition in self.conditions], device),
            on_device([condition.within for condition in self.conditions], device, torch.long),
        )


Pattern = Smooth | Rule


@dataclass(frozen=True)
class Candidate:
    pattern: Pattern
    gain: float
    """Its evidence, less the logarithm of the number of patterns like it that were tried."""
    replaces: Pattern | None = None
