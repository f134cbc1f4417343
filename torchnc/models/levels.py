"""Covariates with many levels, such as hospitals: how they are kept from confounding, and when they cannot be."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT, Layout
from torchnc.core.errors import DataError
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Basis, Expansion, Ones, Stack
from torchnc.kernels.fused import side_by_side
from torchnc.models.features import degrees, many_levels

_MANY, _ROWS_A_LEVEL = 50, 5
"""A level's effect takes up a row's worth of the residuals. With smaller levels, intervals are too narrow."""


def refuse_small_levels(layout: Layout, rows: Rows) -> None:
    wide = [column for column in layout.covariates if len(column.levels) >= _MANY]
    if _ROWS_A_LEVEL * degrees(wide) <= rows.weight:
        return
    widest = max(wide, key=lambda column: len(column.levels))
    raise DataError(
        f"Column {widest.name!r} has {len(widest.levels):,} levels for {rows.weight:,.0f} rows, and covariates need "
        f"{_ROWS_A_LEVEL} rows a level on average. To compare rows within its levels, give within={widest.name!r} "
        "in place of the covariate. Otherwise merge its levels."
    )


@dataclass(frozen=True, eq=False)
class LevelMeans:
    """For each covariate with many levels, the mean of some features in a row's level.

    The levels' own effects are shrunk, which alone would leave their confounding in the estimate. With these
    means beside them, slopes are learnt within the levels (Mundlak, 1978).
    """

    tables: dict[Basis, Tensor]
    """By covariate, (levels, features)."""

    @classmethod
    def of(cls, layout: Layout, bases: Sequence[Basis], rows: Rows) -> "LevelMeans":
        wide = many_levels(layout.covariates)
        if not wide:
            return cls({})
        features = side_by_side([Ones(), *bases], rows.machine.device)

        def sums(block: Tensor) -> Tensor:
            weighted = (features(block) * block[:, WEIGHT, None]).contiguous()
            return torch.cat([levels.rmatmul(block, weighted) for levels in wide])

        tables = {}
        totals = rows.sum(sums, features.footprint).split([levels.width for levels in wide])
        for levels, part in zip(wide, totals, strict=True):
            means = part / part[:, :1] - part.sum(0) / rows.weight
            tables[levels] = means[:, 1:].nan_to_num(0.0)
        return cls(tables)

    def first(self, count: int | None) -> tuple[Basis, ...]:
        """Those of the first `count` features, or of all."""
        return (Stack([Expansion.of((levels, table[:, :count])) for levels, table in self.tables.items()]),)
