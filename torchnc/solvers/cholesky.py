"""The dense exact solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

from torch import Tensor

from torchnc.core.rows import Rows
from torchnc.kernels.basis import Basis, Sections
from torchnc.kernels.kernel import Kernel
from torchnc.kernels.landmarks import eigenfeatures
from torchnc.solvers.base import Penalties, Solver, System, Term
from torchnc.solvers.design import Design, Features
from torchnc.solvers.dual import DualSystem
from torchnc.solvers.primal import PrimalSystem, primal_entries
from torchnc.solvers.ridge import Factor
from torchnc.solvers.stratified import Blocks, StratifiedSystem


@dataclass(frozen=True)
class Cholesky(Solver):
    """Solve exactly, with the whole kernel matrix in memory. It is the reference for the other solvers.

    Time grows as rows³, and memory as rows². The matrix is diagonalised once, so each penalty tried costs only
    a Cholesky factorisation of the explicit terms. The paper's model is solved one stratum at a time, so there
    the rows that count are those which share every level.

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> torchnc.fit(sample.data, **sample.roles, solver=torchnc.Cholesky()).solver.name
    'cholesky'
    """

    name = "cholesky"

    def prepare(self, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int) -> System:
        return self.resume(None, terms, rows, targets, seed)

    def resume(
        self, design: Design | None, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int
    ) -> System:
        blocks = Blocks.of(terms, rows)
        if not blocks.split:
            return self._whole(design, terms, rows, targets, seed)
        _require_room(rows, blocks.entries, int(blocks.sizes[blocks.tuned].max()))
        general = cache(partial(self._whole, None, terms, rows, targets, seed))
        return StratifiedSystem.of(terms[0], rows.gathered(), targets, blocks, general)

    def _whole(
        self, design: Design | None, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int
    ) -> System:
        _require_room(rows, primal_entries(terms, rows.count, targets, rows.count), rows.count)
        whole = rows.gathered()

        def features(name: str, kernel: Kernel) -> Features:
            sections = Sections(kernel, whole.values, rows.machine.tile)
            return Features(name, sections, kernel, eigenfeatures(kernel, whole.values), "orthogonal")

        design = design or Design.of(terms, features)
        sections = {f.term: f.basis for f in design.features if f.kernel and isinstance(f.basis, Sections)}
        return DenseSystem(PrimalSystem.of(design, terms, whole, targets, seed, True), sections, rows.machine)


def _require_room(rows: Rows, entries: float, diagonalised: int) -> None:
    plan = f"The cholesky solver on {rows.count:,} rows"
    rows.machine.require(
        entries, plan, "Use solver='cg', which is also exact, or solver='nystrom'.", diagonalised
    )


@dataclass(frozen=True, eq=False)
class DenseSystem(DualSystem):
    def iterate(self, start: Tensor | None, targets: Tensor, factor: Factor, penalties: Penalties) -> None:
        """The eigenfeatures leave nothing of the kernel to iterate on."""
