"""Covariates with many levels, such as hospitals: how they are kept from confounding, and when they cannot be."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT, Layout
from torchnc.core.errors import DataError
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Basis, Expansion, Stack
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


def level_means(layout: Layout, bases: Sequence[Basis], rows: Rows) -> tuple[Basis, ...]:
    """For each covariate with many levels, the mean of each feature of `bases` in a row's level.

    The levels' own effects are shrunk, which alone would leave their confounding in the estimate. With these
    features beside them, slopes are learnt within the levels (Mundlak, 1978).
    """
    wide = many_levels(layout.covariates)
    if not wide or not any(basis.width for basis in bases):
        return ()
    features = side_by_side(bases, rows.machine.device)

    def sums(block: Tensor) -> Tensor:
        weights = block[:, WEIGHT, None]
        weighted = torch.hstack([weights, weights * features(block)]).contiguous()
        return torch.cat([levels.rmatmul(block, weighted) for levels in wide])

    means = []
    for levels, part in zip(wide, rows.sum(sums, features.width).split([b.width for b in wide]), strict=True):
        overall = part[:, 1:].sum(0) / rows.weight
        means.append(Expansion.of((levels, (part[:, 1:] / part[:, :1] - overall).nan_to_num(0.0))))
    return (Stack(means),)
