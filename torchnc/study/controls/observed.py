"""A study's negative controls, each as it is in the rows that have it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import FIRST, POSITION, SAMPLE, SECOND, SLACK, Column, Label
from torchnc.core.random import keyed_uniform
from torchnc.core.rows import Rows
from torchnc.estimands.grids import every_value, is_listed, round_grid
from torchnc.tables import Table
from torchnc.tables.names import MISSING_LEVEL, flag_name

_QUARTILE = 0.67
"""Of a normal distribution."""
_HASHES = 2**24
"""Sums of whole numbers below this are exact, in whatever order they are taken."""


@dataclass(frozen=True)
class Observed:
    column: Column
    lacking: tuple[int, float] | None
    """A row lacks it if the column at this index is above this value."""
    other_table: int | None
    """Of two tables, the one whose rows cannot check it."""

    @classmethod
    def of(cls, table: Table, name: str, two_tables: bool) -> Self | None:
        """None if it does not vary."""
        layout = table.layout
        columns = {column.name: column for column in (*layout.columns, *layout.aside)}
        if name not in columns:
            return None
        column = columns[name]
        other = (SECOND if name in table.roles.nc_outcome else FIRST) if two_tables else None
        if name in table.fills:
            flag = columns[flag_name(name)]
            return cls(_without_fill(column, flag, table.fills[name]), (flag.index, 0.0), other)
        if table.missing.get(name) and column in layout.aside and column.levels[-1:] == (MISSING_LEVEL,):
            known = replace(
                column, levels=column.levels[:-1], counts=column.counts[:-1], high=column.high - 1
            )
            return cls(known, (column.index, known.high), other) if len(known.levels) > 1 else None
        return cls(column, None, other)

    def present(self, block: Tensor) -> Tensor:
        mask = torch.ones_like(block[:, 0], dtype=torch.bool)
        if self.other_table is not None:
            mask &= block[:, SAMPLE] != self.other_table
        if self.lacking is not None:
            mask &= block[:, self.lacking[0]] <= self.lacking[1]
        return mask

    def rows(self, whole: Rows) -> Rows:
        return whole if self.lacking is None and self.other_table is None else whole.where(self.present)

    def compared(self, whole: Rows) -> tuple[Label, ...]:
        """A reference and the values to set against it: every level, or round numbers near the two quartiles."""
        column = self.column
        grid: list[Any] = every_value(column) if is_listed(column) else round_grid(column, self.rows(whole))
        if column.discrete:
            return tuple(grid)
        reach = _QUARTILE * column.scale
        low = min(grid[:-1], key=lambda value: abs(column.centre - reach - value))
        return low, min(grid[grid.index(low) + 1 :], key=lambda value: abs(column.centre + reach - value))


def on_same_rows(controls: list[Observed], rows: Rows) -> list[list[Observed]]:
    """The controls in groups, each of which the same rows have."""

    def hashes(block: Tensor) -> Tensor:
        numbers = (keyed_uniform(block[:, POSITION], 0, "controls") * _HASHES).ceil()
        return torch.stack([control.present(block) for control in controls]).double() @ numbers

    groups: dict[float, list[Observed]] = {}
    for control, key in zip(controls, rows.sum(hashes, len(controls)).tolist(), strict=True):
        groups.setdefault(key, []).append(control)
    return list(groups.values())


def _without_fill(column: Column, flag: Column, fill: float) -> Column:
    known, lacking = flag.counts
    zeros = column.zero_share * (known + lacking) - (lacking if fill == 0 else 0)
    counts = np.array(column.counts) - lacking * (np.array(column.values) == fill)
    kept = counts > SLACK * known
    values = np.array(column.values)[kept]
    return replace(
        column, values=tuple(values.tolist()), counts=tuple(counts[kept].tolist()), zero_share=zeros / known
    )
