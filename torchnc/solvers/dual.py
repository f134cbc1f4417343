"""What the exact solvers share: a solution with one coefficient for each row.

Write each kernel matrix as K = FFᵀ + (the rest), with features F, and let E = Σ (the rest) W / p over the
kernels. If R maps targets to the residuals of the ridge regression on the features, the exact residuals r
of targets t satisfy r = R(t − E r). The exact fit is the regression of t − E r on the features, plus E r.
"""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnc.core.columns import POSITION, WEIGHT
from torchnc.core.machine import Machine
from torchnc.kernels.basis import Basis, Expansion, Lookup, Sections
from torchnc.solvers.base import Accuracy, Fit, Penalties, Rule, System, Tuning
from torchnc.solvers.functional import Functional
from torchnc.solvers.primal import PrimalSystem
from torchnc.solvers.ridge import Factor


@dataclass(frozen=True, eq=False)
class DualSystem(System):
    primal: PrimalSystem
    """The regression on the features, on all processes' rows. Tuning uses it alone."""
    sections: dict[str, Sections]
    """For each kernel term, the kernel against every row."""
    machine: Machine

    @abstractmethod
    def remainder(
        self, start: Tensor | None, targets: Tensor, factor: Factor, penalties: Penalties
    ) -> tuple[Tensor | None, Accuracy]:
        """E r for the r that solves r = start + R(targets − E r); None if E is 0. All are (rows, k)."""

    def tune(self, rule: Rule, columns: int | None = None, off: Collection[str] = ()) -> Tuning:
        return self.primal.tune(rule, columns, off)

    def solve(self, penalties: Penalties) -> Fit:
        targets, factor = self.evaluate(self.primal.targets), self.primal.factor(penalties)
        remainder, accuracy = self.remainder(None, targets, factor, penalties)
        reduced = targets if remainder is None else targets - remainder
        coefficients = factor.solve(self.moments(reduced))
        residuals = reduced - self.predict(coefficients)
        function = self._function(coefficients, residuals, self.moments(residuals), penalties)
        return Fit(function, self._lookup(targets - residuals), accuracy)

    def representer(self, functional: Functional, penalties: Penalties, anywhere: bool = False) -> Fit:
        """a = F(S + P)⁻¹ L(F) + R(t − E a), where t is the functional L of the rest of each kernel, over p."""
        functional.means([*self.sections.values(), *(f.basis for f in self.primal.design.features)])
        factor, means = self.primal.factor(penalties), self.primal.means(functional)
        weights = self.inverse_penalties(penalties)
        targets = -self.predict(weights * means)
        for name, sections in self.sections.items():
            targets += functional.means([sections])[0] / (self.primal.rows.weight * penalties[name])
        remainder, accuracy = self.remainder(self.predict(factor.solve(means)), targets, factor, penalties)
        reduced = targets if remainder is None else targets - remainder
        coefficients = factor.solve(means - self.moments(reduced))
        values = self.predict(coefficients) + reduced
        function = self._function(coefficients, -values, means - self.moments(values), penalties)
        if anywhere:
            identity = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
            embeddings: list[tuple[Basis, Tensor]] = [
                (
                    functional.embedding(sections.kernel),
                    identity / (self.primal.rows.weight * penalties[name]),
                )
                for name, sections in self.sections.items()
            ]
            function = Expansion.of(*function.pairs, *embeddings)
        return Fit(function, self._lookup(values), accuracy)

    def _function(
        self, coefficients: Tensor, duals: Tensor, spanned: Tensor, penalties: Penalties
    ) -> Expansion:
        """F·coefficients + Σ (K W duals − F·spanned) / p over the kernels."""
        rows = self.primal.rows
        low_rank = self.primal.design.function(coefficients - self.inverse_penalties(penalties) * spanned)
        weighted = rows.values[:, WEIGHT, None] * duals / rows.weight
        return Expansion.of(
            *low_rank.pairs, *((s, weighted / penalties[n]) for n, s in self.sections.items())
        )

    def inverse_penalties(self, penalties: Penalties) -> Tensor:
        """1/p for the features of a kernel and 0 for the others, (features, 1)."""
        sums = self.primal.sums
        by_term = [1 / penalties[t.name] if t.name in self.sections else 0.0 for t in sums.terms]
        return sums.traces.new_tensor(by_term)[sums.owner, None] / sums.weight

    def evaluate(self, function: Basis) -> Tensor:
        return torch.cat([function(block) for block in self.primal.rows.blocks(function.footprint)])

    def predict(self, coefficients: Tensor) -> Tensor:
        """F · coefficients, (rows, k)."""
        return self.evaluate(self.primal.design.function(coefficients))

    def moments(self, values: Tensor) -> Tensor:
        """FᵀW · values, (features, k)."""
        design, start = self.primal.design, 0
        sums = [values.new_zeros(f.basis.width, values.shape[1]) for f in design.features]
        for block in self.primal.rows.blocks(design.footprint):
            weighted = block[:, WEIGHT, None] * values[start : start + len(block)]
            for f, total in zip(design.features, sums, strict=True):
                total += f.basis.rmatmul(block, weighted)
            start += len(block)
        return design.whiten(sums)

    def _lookup(self, values: Tensor) -> Lookup:
        return Lookup(self.primal.rows.values[:, POSITION].contiguous(), values)

    @property
    def exact(self) -> Accuracy:
        return replace(self.primal.accuracy, leftover=0.0, exhausted=True)
