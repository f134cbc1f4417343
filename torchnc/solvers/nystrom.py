"""The low-rank solver: landmarks, then streamed sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.core.validation import AtLeast1, Checked, Share
from torchnc.kernels.basis import Basis, Sections
from torchnc.kernels.invented import invented_rows
from torchnc.kernels.kernel import Kernel
from torchnc.kernels.landmarks import nystrom_features
from torchnc.solvers.base import Term
from torchnc.solvers.design import Design, Features
from torchnc.solvers.primal import PrimalSolver, PrimalSystem, primal_entries

# Whitening the sums instead of each block halves the arithmetic, but multiplies their rounding error by
# about mean k(x, x) · ‖whitening‖². Under this bound the error stays below the smallest penalty. Landmarks
# in a few dimensions pass it a thousandfold, and there the sums would silently turn indefinite.
_SAFE_AMPLIFICATION = 1e6
# Blocks stay in float64 when float32 would change the whitened features by more than this share.
_SAFE_FLOAT32_ERROR = 1e-4
# Landmarks come from a sample. If they cover it with rank to spare, yet leave out this many rows' worth of the
# whole table's trace, the rows that they miss join the sample and the choice is made again.
_MISSED_ROWS = 0.5
_MISSED_SHARE = 0.01
_ROUNDS = 3


@dataclass(frozen=True)
class Nystrom(PrimalSolver, Checked):
    """Approximate the kernel with `rank` landmark rows.

    Time grows as rows × rank², and memory as rank².

    Parameters
    ----------
    rank : int, optional
        By default, `fit` doubles it until the curve settles.
    max_rank : int
        The most that it is doubled to.
    tolerance : float
        Fewer landmarks are used once only this share of the kernel's trace is left.
    invented : bool
        Whether the landmarks are made-up rows, so that the bridge holds no person's. `auto` sets it for the
        default model.

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(rank=32)).solver.name
    'nystrom'
    """

    rank: AtLeast1 | None = None
    max_rank: AtLeast1 = 2048
    tolerance: Share = 1e-8
    invented: bool = False

    name = "nystrom"

    def prepare(self, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int) -> PrimalSystem:
        rank = self.rank or self.max_rank
        size = max(4096, 4 * rank)
        if not self.invented:
            rank = min(rank, rows.count)
            size = min(size, rows.count)
        plan = f"The nystrom solver at rank {rank:,}"
        rows.machine.require(
            max(primal_entries(terms, rank, targets, rows.count), (rank + 512) * size + 3 * rank**2),
            plan,
            "Lower the rank, as in solver=torchnc.Nystrom(rank=128), use fewer levels, or raise memory_budget.",
            diagonalised=rank,
        )
        sample = rows.sample(size, seed)
        for rounds_left in reversed(range(_ROUNDS)):
            design = Design.of(
                terms, partial(self._features, sample=sample, rank=rank, seed=seed, machine=rows.machine)
            )
            system = PrimalSystem.of(design, terms, rows, targets, seed, exhausted=True)
            lazy = [f for f in design.features if f.kernel is not None]
            if any(self.invented or f.width == rank < rows.count for f in lazy):
                break
            missed = None
            if size < rows.count and system.accuracy.leftover * rows.weight > _MISSED_ROWS:
                missed = rows.where(partial(_uncovered, lazy), derived=True)
            if missed is None or missed.count == 0:
                return system
            if rounds_left:
                sample = torch.cat([sample, missed.sample(size // 4, seed)])
        return replace(system, accuracy=replace(system.accuracy, exhausted=False))

    def _features(
        self, name: str, kernel: Kernel, sample: Tensor, rank: int, seed: int, machine: Machine
    ) -> Features:
        if self.invented:
            sample = invented_rows(sample, sorted(kernel.reads), max(1024, 4 * rank), seed)
        landmarks, whitening = map(
            machine.processes.agreed, nystrom_features(kernel, sample, rank, self.tolerance, seed)
        )
        precision = machine.precision
        if precision == torch.float32:
            exact, rough = (kernel.block(landmarks, landmarks, dtype) for dtype in (torch.float64, precision))
            if not ((rough - exact) @ whitening).norm() <= _SAFE_FLOAT32_ERROR * exact.trace().sqrt():
                precision = torch.float64
        amplification = kernel.diagonal(landmarks).mean() * whitening.square().sum()
        late = machine.precision == torch.float64 and bool(amplification < _SAFE_AMPLIFICATION)
        sections = Sections(kernel, landmarks, min(len(landmarks), machine.tile), precision)
        return Features(name, sections, kernel, whitening, "late" if late else "triangular", precision)


def _uncovered(features: Sequence[Features], block: Tensor) -> Tensor:
    """Whether each row has much of its kernel outside the span of the landmarks."""
    missed = torch.zeros_like(block[:, 0], dtype=torch.bool)
    for f in features:
        assert f.kernel is not None
        captured = f.whiten(f.basis(block).T.double()).square().sum(0)
        missed |= captured < (1 - _MISSED_SHARE) * f.kernel.diagonal(block)
    return missed
