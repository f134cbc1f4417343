"""Regression within groups: each value x becomes x − its group's mean + the mean of all rows.

The last part keeps the intercept, so the sums serve every solver and penalty as they did before.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.groups import group_means
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.sandwich import cluster_sums
from torchnc.core.threads import all_threads
from torchnc.kernels.basis import Basis, Expansion
from torchnc.kernels.fused import fused, side_by_side
from torchnc.solvers.design import Design
from torchnc.solvers.functional import Functional

_ROUNDING = 1e-10
"""A feature with less than this share of its sum of squares within the groups is constant in each."""


def within_groups(gram: Tensor, design: Design, rows: Rows, targets: Basis, level: bool = True) -> Tensor:
    """`gram_matrix`'s sums, changed in place to those within `rows.groups`. Without `level`, no mean is put back."""
    if rows.groups is None:
        return gram
    device = rows.machine.device
    before = gram.diagonal().clone()
    features = side_by_side((f.basis for f in design.features), device)
    observed = fused(targets, device)
    size = 1 + features.width + targets.width
    totals = torch.zeros_like(before)

    def values(block: Tensor) -> Tensor:
        return torch.hstack([torch.ones_like(block[:, :1]), features(block), observed(block)])

    for _, sums in cluster_sums(rows, values, rows.groups.count, size, size, rows.groups.column):
        weights, raw, own = sums.T.split([1, features.width, targets.width])
        with all_threads(sums.numel() * size):
            parts = torch.cat([design.whiten(raw), own])
            gram.addmm_(parts / weights.clamp_min(1e-300), parts.T, alpha=-1)
        totals += parts.sum(1)
    varies = gram.diagonal() > _ROUNDING * before
    gram.mul_(varies).mul_(varies[:, None])
    return gram.addr_(totals, totals / rows.weight) if level else gram


def projected(rows: Rows, values: Tensor) -> Tensor:
    """The same change to `values`, (rows, k), of rows that this process holds whole."""
    if rows.groups is None:
        return values
    codes = rows.groups.codes(rows.values)
    weights = rows.values[:, WEIGHT, None]
    sums, totals = (
        part.new_zeros(rows.groups.count, part.shape[1]).index_add_(0, codes, part)
        for part in (weights * values, weights)
    )
    return values - (sums / totals)[codes] + sums.sum(0) / rows.weight


@dataclass(frozen=True, eq=False)
class WithinFunctional(Functional):
    """An average in which each row keeps its group's own level: the group's mean outcome less its mean bridge.

    The part in the bridge is `plain` less `usual`. The part in the outcome is `level`.
    """

    plain: Functional | None = None

    @classmethod
    def of(cls, effect: Functional) -> Self:
        return cls(effect.rows, effect.weights, effect.which, effect.columns, effect.grid, plain=effect)

    @cached_property
    def usual(self) -> Functional:
        """The mean over the rows of the same groups, at the doses that they took."""
        assert self.plain is not None
        weights = group_means(self.rows, self.weights)
        return Functional(self.rows, weights, self.which, frozenset(), self.grid, totals=self.plain.totals)

    def level(self, outcome: BlockFunction) -> Tensor:
        weights = self.usual.weights
        rows = replace(self.rows, derived=())
        return rows.sum(lambda b: (weights(b) * b[:, WEIGHT, None]).T @ outcome(b))[self.which].flatten()

    def _new_means(self, bases: list[Basis]) -> list[Tensor]:
        assert self.plain is not None
        return [a - b for a, b in zip(self.plain.means(bases), self.usual.means(bases), strict=True)]

    def integrand(self, function: Expansion) -> Basis:
        assert self.plain is not None
        return self.plain.integrand(function)
