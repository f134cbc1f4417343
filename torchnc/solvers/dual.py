"""What the exact solvers share: a solution with one coefficient for each row.

Write each kernel matrix as K = FFᵀ + (the rest), with features F, and let E = Σ (the rest) W / p over the
kernels. If R maps targets to the residuals of the ridge regression on the features, the exact residuals r
of targets t satisfy r = R(t − E r). The exact fit is the regression of t − E r on the features, plus E r.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchnc.core.columns import POSITION, WEIGHT, Way
from torchnc.core.machine import Machine
from torchnc.core.memo import Memo
from torchnc.kernels.basis import Basis, Expansion, Lookup, Sections
from torchnc.kernels.fused import fused, moments
from torchnc.solvers.base import Accuracy, Fit, Penalties, Rule, Shrinkage, System, Tuning
from torchnc.solvers.design import Design
from torchnc.solvers.functional import Functional
from torchnc.solvers.iteration import Solution
from torchnc.solvers.primal import PrimalSystem
from torchnc.solvers.ridge import Factor
from torchnc.solvers.within import projected

_STORED_ENTRIES = 2**27
"""A gigabyte."""


@dataclass(frozen=True, eq=False)
class DualSystem(System):
    primal: PrimalSystem
    """The regression on the features, on all processes' rows. Tuning uses it alone."""
    sections: dict[str, Sections]
    """For each kernel term, the kernel against every row."""
    machine: Machine
    stored: Design | None = field(default=None, kw_only=True)
    """The design with each kernel's features looked up, while a solve keeps them."""
    memo: Memo = field(default_factory=Memo, kw_only=True, repr=False)

    @abstractmethod
    def iterate(
        self, start: Tensor | None, targets: Tensor, factor: Factor, penalties: Penalties
    ) -> Solution | None:
        """The r that solves r = start + R(targets − E r), with E r; None if E is 0. All are (rows, k)."""

    def tune(
        self,
        rule: Rule,
        columns: int | None = None,
        effects: Mapping[str, float] | None = None,
    ) -> Tuning:
        return self.primal.tune(rule, columns, effects)

    def design_effects(self, columns: int, clumps: Sequence[Way]) -> dict[str, float]:
        return self.primal.design_effects(columns, clumps)

    def shrinkage(self, functional: Functional, tuning: Tuning, hidden: Mapping[str, Tensor]) -> Shrinkage:
        return self.primal.shrinkage(functional, tuning, hidden)

    def saved_design(self) -> Design:
        return self.primal.design

    def sections_for(self, penalties: Penalties) -> dict[str, Sections]:
        """`sections`, as a solution with these penalties is to evaluate them."""
        return self.sections

    def _storing(self) -> Self:
        """A solve applies the features dozens of times, so they are computed once if memory allows."""
        design = self.primal.design
        rows = self.primal.rows
        entries = rows.count * sum(f.basis.width for f in design.features if f.kernel is not None)
        if entries > min(_STORED_ENTRIES, self.machine.budget / 32):
            return self
        stored = (
            f if f.kernel is None else replace(f, basis=self._lookup(rows.map(f.basis, f.basis.width)))
            for f in design.features
        )
        return replace(self, stored=Design(tuple(stored)))

    def solve(self, penalties: Penalties) -> Fit:
        return self._storing()._solve(penalties)

    def representer(self, functional: Functional, penalties: Penalties, anywhere: bool = False) -> Fit:
        return self._storing()._representer(functional, penalties, anywhere)

    def _solve(self, penalties: Penalties) -> Fit:
        targets = self.evaluate(self.primal.targets)
        factor = self.primal.factor(penalties)
        solution = self.iterate(None, targets, factor, penalties)
        reduced = targets if solution is None else targets - solution.image
        coefficients = factor.solve(self.moments(reduced))
        residuals = reduced - self.predict(coefficients)
        # Only the iteration's own r goes with E r. Recomputed residuals would magnify its error by 1/p.
        duals = residuals if solution is None else solution.values
        function = self._function(coefficients, duals, self.moments(duals), penalties)
        # Within groups those are the fitted values less their groups' means, and not the function's own.
        fitted = function if self.primal.rows.groups else self._lookup(targets - residuals)
        return Fit(function, fitted, self._accuracy(solution))

    def _representer(self, functional: Functional, penalties: Penalties, anywhere: bool) -> Fit:
        """a = F(S + P)⁻¹ L(F) + R(t − E a), where t is the functional L of the rest of each kernel, over p."""
        every = self.sections_for(penalties)
        functional.means([*every.values(), *(f.basis for f in self.primal.design.features)])
        factor = self.primal.factor(penalties)
        means = self.primal.means(functional)
        weights = self.inverse_penalties(penalties)
        targets = -self.predict(weights * means)
        for name, sections in every.items():
            targets += projected(self.primal.rows, functional.means([sections])[0]) / (
                self.primal.rows.weight * penalties[name]
            )
        solution = self.iterate(self.predict(factor.solve(means)), targets, factor, penalties)
        reduced = targets if solution is None else targets - solution.image
        coefficients = factor.solve(means - self.moments(reduced))
        values = self.predict(coefficients) + reduced if solution is None else solution.values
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
        return Fit(function, self._lookup(values), self._accuracy(solution))

    def _function(
        self, coefficients: Tensor, duals: Tensor, spanned: Tensor, penalties: Penalties
    ) -> Expansion:
        """F·coefficients + Σ (K W duals − F·spanned) / p over the kernels."""
        rows = self.primal.rows
        low_rank = self.primal.design.function(coefficients - self.inverse_penalties(penalties) * spanned)
        weighted = rows.values[:, WEIGHT, None] * duals / rows.weight
        return Expansion.of(
            *low_rank.pairs, *((s, weighted / penalties[n]) for n, s in self.sections_for(penalties).items())
        )

    def inverse_penalties(self, penalties: Penalties) -> Tensor:
        """1/p for the features of a kernel and 0 for the others, (features, 1)."""
        sums = self.primal.sums
        by_term = [1 / penalties[t.name] if t.name in self.sections else 0.0 for t in sums.terms]
        return self.machine.tensor(sums.traces.new_tensor(by_term)[sums.owner, None] / sums.weight)

    def evaluate(self, function: Basis) -> Tensor:
        rows = self.primal.rows
        return projected(rows, rows.map(fused(function, self.machine.device), function.footprint))

    def predict(self, coefficients: Tensor) -> Tensor:
        """F · coefficients, (rows, k)."""
        return self.evaluate((self.stored or self.primal.design).function(coefficients))

    def moments(self, values: Tensor) -> Tensor:
        """FᵀW · values, (features, k)."""
        design = self.stored or self.primal.design
        rows = self.primal.rows
        summed = moments((f.basis for f in design.features), self.machine.device)
        both = replace(
            rows, values=torch.hstack([rows.values, rows.values[:, WEIGHT, None] * projected(rows, values)])
        )
        return design.whiten(both.sum(lambda b: summed(b, b[:, rows.values.shape[1] :]), design.footprint))

    def _lookup(self, values: Tensor) -> Lookup:
        return Lookup(self.primal.rows.values[:, POSITION].contiguous(), values)

    def _accuracy(self, solution: Solution | None) -> Accuracy:
        if solution is None:
            return Accuracy(self.primal.accuracy.rank)
        precision = str(self.machine.precision).removeprefix("torch.")
        return Accuracy(
            self.primal.accuracy.rank, 0.0, True, precision, solution.iterations, solution.residual
        )
