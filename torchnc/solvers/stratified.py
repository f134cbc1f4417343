"""The exact solution where the only term is a kernel with strata. Its matrix is then block diagonal."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import COPIES, POSITION, WEIGHT, Way
from torchnc.core.errors import ConvergenceError
from torchnc.core.progress import progress
from torchnc.core.rows import Rows
from torchnc.core.threads import all_threads
from torchnc.kernels.basis import Basis, Expansion, Lookup, Sections
from torchnc.kernels.kernel import Kernel
from torchnc.kernels.strata import indicators, strata_of
from torchnc.solvers.base import Accuracy, Fit, Penalties, Rule, Shrinkage, System, Term, Tuning
from torchnc.solvers.functional import Functional
from torchnc.solvers.tuning import LEFT_OUT_ROWS, Spectrum, leave_one_out

_FEWEST_ROWS = 128
"""Smaller strata share a block, since each block costs some calls."""
_TUNING_COST = 2e10
"""Beyond `LEFT_OUT_ROWS`, tuning takes further blocks while the cubes of their sizes add up to less than this."""
_WIDEST_TUNED = 4096
_WIDEST_FACTORISED = 12_000
_COPIES = 4
"""Of the widest block, while it is factorised."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """The blocks of a stage's kernel matrix. If it does not split, there is one."""

    sizes: np.ndarray
    """In the order of their strata."""
    split: bool

    @classmethod
    def of(cls, terms: Sequence[Term], rows: Rows) -> Self:
        kernel = terms[0].parts
        if len(terms) > 1 or rows.groups or not isinstance(kernel, Kernel) or not indicators(kernel):
            return cls(np.array([rows.count]), split=False)
        codes, counts = replace(rows, derived=()).map(partial(strata_of, kernel)).unique(return_counts=True)
        own = Counter(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
        sizes = [0]
        for _, count in sorted(sum(rows.machine.processes.gather(own), Counter()).items()):
            if sizes[-1] >= _FEWEST_ROWS:
                sizes.append(0)
            sizes[-1] += count
        return cls(np.array(sizes), split=True)

    @property
    def cost(self) -> float:
        return float((self.sizes.astype(float) ** 3).sum())

    @cached_property
    def tuned(self) -> np.ndarray:
        """The places of those on which the leave-one-out loss is taken. Their fits are exact without the others."""
        order = self.sizes.argsort(kind="stable")
        rising = self.sizes[order].astype(float)
        return order[(rising.cumsum() - rising < LEFT_OUT_ROWS) | ((rising**3).cumsum() <= _TUNING_COST)]

    @property
    def small(self) -> bool:
        """Whether factorising them takes less time than iterating would."""
        return bool(self.sizes[self.tuned].max() <= _WIDEST_TUNED and self.sizes.max() <= _WIDEST_FACTORISED)

    @property
    def entries(self) -> float:
        """About how many numbers tuning or solving holds at its peak."""
        squares = self.sizes.astype(float) ** 2
        tuned = squares[self.tuned]
        return float(max(2 * tuned.sum() + _COPIES * tuned.max(), _COPIES * squares.max()))


@dataclass(frozen=True, eq=False)
class StratifiedSystem(System):
    """With A = W^½ K W^½ and the penalty p on the scale of sums, the residuals are p W^−½ (A + p)⁻¹ W^½ t."""

    term: Term
    sections: Sections
    rows: Rows
    """Those of all processes."""
    targets: Basis
    blocks: Blocks
    general: Callable[[], System]
    """The same regression without the blocks, for a model that is not tuned by leaving rows out."""

    @classmethod
    def of(
        cls, term: Term, rows: Rows, targets: Basis, blocks: Blocks, general: Callable[[], System]
    ) -> Self:
        assert isinstance(term.parts, Kernel)
        return cls(term, Sections(term.parts, rows.values, rows.machine.tile), rows, targets, blocks, general)

    def tune(
        self, rule: Rule, columns: int | None = None, effects: Mapping[str, float] | None = None
    ) -> Tuning:
        if rule != "leave_one_out":
            return self.general().tune(rule, columns, effects)
        values = self.rows.values
        chosen = [self._places[place] for place in self.blocks.tuned]
        spectra = [self._spectrum(values[places], columns) for places in progress(chosen, "Tuning")]
        trace = float(values[:, WEIGHT] @ self.sections.kernel.diagonal(values))
        tuning = leave_one_out(self.term, spectra, self.rows.weight, trace)
        share = sum(map(len, chosen)) / len(values)
        return replace(tuning, freedom={name: value / share for name, value in tuning.freedom.items()})

    def design_effects(self, columns: int, clumps: Sequence[Way]) -> dict[str, float]:
        return self.general().design_effects(columns, clumps)

    def shrinkage(self, functional: Functional, tuning: Tuning, hidden: Mapping[str, Tensor]) -> Shrinkage:
        return self.general().shrinkage(functional, tuning, hidden)

    def solve(self, penalties: Penalties) -> Fit:
        penalty = self.rows.weight * penalties[self.term.name]
        targets = self.rows.map(self.targets, self.targets.footprint)
        duals = self._duals(targets, penalty)
        function = Expansion.of((self.sections, self.rows.values[:, WEIGHT, None] * duals))
        return self._fit(function, targets - penalty * duals)

    def representer(self, functional: Functional, penalties: Penalties, anywhere: bool = False) -> Fit:
        penalty = self.rows.weight * penalties[self.term.name]
        duals = self._duals(functional.means([self.sections])[0], penalty)
        parts: list[tuple[Basis, Tensor]] = [
            (self.sections, self.rows.values[:, WEIGHT, None] * duals / -penalty)
        ]
        if anywhere:
            parts.append(
                (functional.embedding(self.sections.kernel), torch.ones_like(duals[0]).diag() / penalty)
            )
        return self._fit(Expansion.of(*parts), duals)

    @cached_property
    def _places(self) -> tuple[Tensor, ...]:
        order = strata_of(self.sections.kernel, self.rows.values).argsort(stable=True)
        return order.split(self.blocks.sizes.tolist())

    def _matrix(self, rows: Tensor) -> Tensor:
        """A's block."""
        roots = rows[:, WEIGHT].sqrt()
        matrix = Rows.of(rows, self.rows.machine).map(partial(self.sections.kernel.block, b=rows), len(rows))
        return matrix.mul_(roots).mul_(roots[:, None])

    def _spectrum(self, rows: Tensor, columns: int | None) -> Spectrum:
        weights = rows[:, WEIGHT]
        targets = self.targets(rows)[:, :columns]
        matrix = self._matrix(rows)
        with all_threads(len(rows) ** 3):
            values, vectors = torch.linalg.eigh(matrix)
        values = values.clamp_min(0)
        features = vectors.mul_(values.sqrt()).div_(weights.sqrt()[:, None])
        moments = features.T @ (weights[:, None] * targets)
        return Spectrum(features, values, moments, targets, weights, rows[:, COPIES])

    def _duals(self, targets: Tensor, penalty: float) -> Tensor:
        """(KW + p)⁻¹ targets. The factors are not kept, since together they may be far larger than the widest."""
        duals = torch.empty_like(targets)
        for places in progress(self._places, "Solving each stratum"):
            rows = self.rows.values[places]
            roots = rows[:, WEIGHT, None].sqrt()
            matrix = self._matrix(rows)
            matrix.diagonal().add_(penalty)
            with all_threads(len(rows) ** 3):
                factor, failed = torch.linalg.cholesky_ex(matrix)
                duals[places] = torch.cholesky_solve(roots * targets[places], factor) / roots
            if failed:
                raise ConvergenceError(
                    "A block of the kernel matrix is singular at this penalty. Use a larger one, and check any "
                    "kernels and lengthscales that you gave."
                )
        return duals

    def _fit(self, function: Expansion, fitted: Tensor) -> Fit:
        known = Lookup(self.rows.values[:, POSITION].contiguous(), fitted)
        return Fit(function, known, Accuracy(self.rows.count))
