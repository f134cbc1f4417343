"""The matrix-free exact solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.rows import Rows
from torchnc.core.validation import AtLeast1, Checked, Share
from torchnc.kernels.basis import Basis, Sections
from torchnc.kernels.kernel import Kernel
from torchnc.solvers.base import Penalties, Solver, System, Term
from torchnc.solvers.design import Design
from torchnc.solvers.dual import DualSystem
from torchnc.solvers.iteration import Solution, conjugate_gradients
from torchnc.solvers.nystrom import Nystrom
from torchnc.solvers.primal import PrimalSystem
from torchnc.solvers.ridge import Factor
from torchnc.solvers.stratified import Blocks, StratifiedSystem
from torchnc.solvers.within import projected

# A solve holds about this many matrices the size of its right-hand side.
_WORKING_COPIES = 14
# Standard errors need far fewer digits than estimates, and their smaller penalties allow fewer.
_REPRESENTER_SLACK = 100
# From this many rows float32 tiles are tried on a sample, and a few times their error there stands for all rows'.
_FEWEST_ROWS = 8192
_TESTED_ROWS = 512
_MARGIN = 4.0
# They serve the iterations, which float64 corrects, if they err by less than this.
_MOST_ROUGHNESS = 1e-3


@dataclass(frozen=True)
class CG(Solver, Checked):
    """Solve exactly, by conjugate gradients, without ever holding the kernel matrix.

    Each iteration takes time that grows as rows², and memory grows only as the rows do. Where the paper's kernel
    splits into small strata, those are factorised instead.

    Parameters
    ----------
    rank : int
        Of the Nyström fit that tunes the penalties and preconditions the iteration.
    tolerance : float
        The relative residual at which to stop.
    max_iterations : int
        Beyond this many, the fit is a `ConvergenceError`.

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> torchnc.fit(sample.data, **sample.roles, solver=torchnc.CG(rank=64)).solver.name
    'cg'
    """

    rank: AtLeast1 = 1024
    tolerance: Share = 1e-7
    max_iterations: AtLeast1 = 1000

    name = "cg"

    def prepare(self, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int) -> System:
        return self.resume(None, terms, rows, targets, seed)

    def resume(
        self, design: Design | None, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int
    ) -> System:
        _require_room(rows, targets.width)
        exact = _in_float64(rows)

        def iterative() -> System:
            if design is None or not design.features:
                return self._system(Nystrom(self.rank).prepare(terms, exact, targets, seed), rows)
            return self._system(PrimalSystem.of(design, terms, exact, targets, seed, False), rows)

        # Small strata give the exact fit's own leave-one-out loss, and their factors leave nothing to iterate on.
        blocks = Blocks.of(terms, rows)
        if blocks.split and blocks.small and rows.machine.holds(blocks.entries):
            return StratifiedSystem.of(terms[0], rows.gathered(), targets, blocks, cache(iterative))
        return iterative()

    def _system(self, primal: PrimalSystem, rows: Rows) -> System:
        whole = primal.rows.gathered()
        sections = {
            term.name: Sections(term.parts, whole.values, rows.machine.tile)
            for term in primal.sums.terms
            if isinstance(term.parts, Kernel)
        }
        return IterativeSystem(replace(primal, rows=whole), sections, rows.machine, solver=self)


@dataclass(frozen=True, eq=False)
class IterativeSystem(DualSystem):
    solver: CG

    def iterate(
        self, start: Tensor | None, targets: Tensor, factor: Factor, penalties: Penalties
    ) -> Solution | None:
        if not self.sections:
            return None
        _require_room(self.primal.rows, targets.shape[1])
        # Every process must stop at the same step, whatever its device rounds to.
        agreed = self.machine.processes.agreed
        roughness = sum(self._roughness(name, penalties) for name in self.sections)
        single = self.machine.precision == torch.float32 or roughness < _MOST_ROUGHNESS
        return conjugate_gradients(
            partial(self._rest, penalties, torch.float64),
            lambda values: agreed(values - self.predict(factor.solve(self.moments(values)))),
            agreed(targets),
            self.primal.rows.values[:, WEIGHT, None],
            self.solver.tolerance * (1 if start is None else _REPRESENTER_SLACK),
            self.solver.max_iterations,
            None if start is None else agreed(start),
            partial(self._rest, penalties, torch.float32) if single else None,
            roughness,
        )

    def sections_for(self, penalties: Penalties) -> dict[str, Sections]:
        """In float32 where its rounding is within the tolerance."""
        return {
            name: self.memo.once(name, partial(Sections, own.kernel, own.centres, own.tile, torch.float32))
            if self._roughness(name, penalties) <= self.solver.tolerance
            else own
            for name, own in self.sections.items()
        }

    def _roughness(self, name: str, penalties: Penalties) -> float:
        """A bound on what float32 tiles add to K·W·v / p, as a share of v. Their errors add up in squares."""
        rows = self.primal.rows
        kernel = self.sections[name].kernel

        def measure() -> float:
            some = rows.sample(_TESTED_ROWS, 0)
            errors = kernel.block(some, some, torch.float32) - kernel.block(some, some)
            bound = _MARGIN * errors.square().mean().sqrt() * rows.values[:, WEIGHT].norm()
            return float(self.machine.processes.agreed(bound.nan_to_num(math.inf)))

        if rows.count < _FEWEST_ROWS:
            return math.inf
        return self.memo.once((name, "rounding"), measure) / (rows.weight * penalties[name])

    def _rest(self, penalties: Penalties, precision: torch.dtype, values: Tensor) -> Tensor:
        """E · values: the kernels' part that the preconditioner's features miss."""
        from torchnc.kernels.operator import KernelOperator  # linear_operator is slow to import.

        rows = self.primal.rows
        machine = self.machine
        result = -machine.processes.agreed(
            self.predict(self.inverse_penalties(penalties) * self.moments(values))
        )
        for name, sections in self.sections.items():
            operator = KernelOperator(
                rows.values, sections.kernel, machine.tile, precision, machine.processes
            )
            image = operator @ (rows.values[:, WEIGHT, None] * projected(rows, values))
            result += projected(rows, image) / (rows.weight * penalties[name])
        return result


def _in_float64(rows: Rows) -> Rows:
    return replace(rows, machine=replace(rows.machine, precision=torch.float64))


def _require_room(rows: Rows, columns: int) -> None:
    width = rows.complete(rows.values[:0]).shape[1]
    rows.machine.require(
        rows.count * (_WORKING_COPIES * columns + 3 * width),
        f"The cg solver on {rows.count:,} rows with {columns} right-hand sides",
        "Use solver='nystrom', whose memory does not grow with the rows, or raise memory_budget.",
    )
