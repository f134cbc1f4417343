"""Least squares of the search's targets on what has been found so far."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import torch
from torch import Tensor

from torchnc.core.blocks import inserted, square_part
from torchnc.core.columns import WEIGHT
from torchnc.core.groups import demeaned
from torchnc.core.rows import Rows
from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis, Expansion, indexed, product
from torchnc.kernels.fused import fused, moments
from torchnc.solvers.controls import control_factor, control_sums
from torchnc.solvers.design import Design, Features
from torchnc.solvers.ridge import Factor
from torchnc.solvers.within import projected

PENALTY = 0.02
"""On the scale of sums. Whatever is shrunk from a measured confounder stays as confounding, so it is slight."""
_NOTHING_LEFT = 1e-7
"""A standardised target with less variance left is determined by the other columns."""


@dataclass(frozen=True, eq=False)
class Regression:
    """Each target is also given the earlier ones, so their residuals are uncorrelated."""

    rows: Rows
    """A sample, held whole."""
    targets: Basis
    design: Design
    gram: Tensor

    @classmethod
    def of(cls, rows: Rows, targets: Basis, bases: Sequence[Basis]) -> Self:
        return cls(rows, targets, *control_sums(bases, rows, targets))

    def plus(self, basis: Basis) -> Self:
        """Where it can, this sums only the products with the new features."""
        features = self.design.features
        bases = [f.basis for f in features]
        if indexed(basis) or self.rows.groups:
            return self.of(self.rows, self.targets, [*bases[1:], basis])
        device = self.rows.machine.device
        dense = sum(not indexed(other) for other in bases)
        design = Design((*features[:dense], Features(features[0].term, basis), *features[dense:]))
        summed = moments([*(f.basis for f in design.features), self.targets], device)
        new = fused(basis, device)
        cross = self.rows.sum(lambda b: summed(b, new(b) * b[:, WEIGHT, None]), design.footprint)
        start = sum(design.widths[:dense])
        own = slice(start, start + basis.width)
        cross = cross.to(self.gram.device)
        gram = inserted(self.gram, start, torch.cat([cross[:start], cross[own.stop :]]))
        gram[own, own] = cross[own].T
        return replace(self, design=design, gram=gram)

    def without(self, *bases: Basis) -> Self:
        features = self.design.features
        kept = [f.basis not in bases for f in features for _ in range(f.width)] + [True] * self.targets.width
        places = on_device(kept, self.gram.device, torch.bool).nonzero()[:, 0]
        design = Design(tuple(f for f in features if f.basis not in bases))
        return replace(self, design=design, gram=square_part(self.gram, places))

    @property
    def width(self) -> int:
        return sum(self.design.widths)

    @cached_property
    def factor(self) -> Factor:
        return control_factor(self.design, self.gram, self.rows, PENALTY)

    @cached_property
    def coefficients(self) -> Tensor:
        return self.factor.solve(self.gram[: self.width, self.width :])

    @cached_property
    def spare(self) -> float:
        """The residual degrees of freedom."""
        absorbed = self.rows.groups.count - 1 if self.rows.groups else 0
        return max(self.rows.weight - absorbed - float(torch.cat(self.factor.freedom()).sum()), 1.0)

    @cached_property
    def squares(self) -> Tensor:
        """The residuals' sums of squares and products."""
        width = self.width
        return self.gram[width:, width:] - self.gram[width:, :width] @ self.coefficients

    @cached_property
    def whitening(self) -> Tensor:
        """From residuals to uncorrelated ones of variance 1. A target that has nothing left becomes 0."""
        identity = torch.ones_like(self.squares.diagonal()).diag()
        root = torch.linalg.cholesky_ex(self.squares / self.spare + 0.1 * _NOTHING_LEFT * identity)[0]
        inverse = torch.linalg.solve_triangular(root, identity, upper=False).T
        return torch.where(root.diagonal().square() > _NOTHING_LEFT, inverse, 0.0)

    def fitted(self, combination: Tensor) -> Expansion:
        """The fitted values of a combination of the targets."""
        return self.design.function(self.rows.machine.tensor(self.coefficients @ combination))

    def residuals(self, combination: Tensor) -> Tensor:
        """Those of a combination of the targets, (k, rows)."""
        matrix = self.rows.machine.tensor(combination)
        fitted = fused(self.fitted(combination), matrix.device)
        misses = demeaned(self.rows, lambda b: product(self.targets(b), matrix) - fitted(b), fitted.footprint)
        return self.rows.map(misses, fitted.footprint).T.contiguous()

    def unexplained(self, values: Tensor) -> Tensor:
        """The sum of squares that the design leaves of each of `values`, (rows, k)."""
        values = projected(self.rows, values)
        sums = self._moments(values)
        return self.rows.values[:, WEIGHT] @ values.square() - (sums * self.factor.solve(sums)).sum(0)

    def explained(self, values: Tensor) -> Tensor:
        """The fitted values of one more target, (rows,)."""
        within = projected(self.rows, values[:, None])
        function = fused(self.design.function(self.factor.solve(self._moments(within))), values.device)
        return values - (within - projected(self.rows, self.rows.map(function, function.footprint)))[:, 0]

    def _moments(self, values: Tensor) -> Tensor:
        sample = self.rows.values
        summed = moments((f.basis for f in self.design.features), sample.device)
        size = self.rows.machine.block_rows(self.design.footprint)
        blocks = zip(sample.split(size), (values * sample[:, WEIGHT, None]).split(size), strict=True)
        return reduce(torch.add, (summed(*block) for block in blocks))
