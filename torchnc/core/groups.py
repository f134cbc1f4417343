"""Sums and means within groups of rows, for fixed effects."""

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT, Groups
from torchnc.core.rows import BlockFunction, Rows


def group_totals(rows: Rows, groups: Groups, function: BlockFunction, width: int = 0) -> Tensor:
    """The weighted sums of `function` within every group, (groups, k)."""
    size = function(rows.complete(rows.values[:0])).shape[1]

    def terms(block: Tensor) -> tuple[Tensor, Tensor]:
        return groups.codes(block), (block[:, WEIGHT, None] * function(block)).contiguous()

    sums = torch.zeros(groups.count, size, dtype=torch.float64, device=rows.machine.device)
    for codes, weighted in rows.each(terms, max(width, size)):
        sums.index_add_(0, codes, weighted)
    return rows.total(sums)


def group_means(rows: Rows, function: BlockFunction, width: int = 0) -> BlockFunction:
    """The function from a row to the weighted mean of `function` over its group. It holds a row for each group."""
    groups = rows.groups
    assert groups is not None
    size = function(rows.complete(rows.values[:0])).shape[1]
    rows.machine.require(
        2 * groups.count * (1 + size),
        f"Taking {size:,} means in each of {groups.count:,} groups",
        "Ask for fewer subgroups or times at once, or raise memory_budget.",
    )

    def counted(block: Tensor) -> Tensor:
        return torch.hstack([torch.ones_like(block[:, :1]), function(block)])

    sums = group_totals(rows, groups, counted, width)
    means = sums[:, 1:] / sums[:, :1].clamp_min(1e-300)
    return lambda block: means.index_select(0, groups.codes(block))


def demeaned(rows: Rows, function: BlockFunction, width: int = 0) -> BlockFunction:
    """`function` less its group's mean, or as it is if the rows have no groups."""
    if rows.groups is None:
        return function
    means = group_means(rows, function, width)
    return lambda block: function(block) - means(block)
