"""The solver on random Fourier features."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchnc.core.rows import Rows
from torchnc.core.validation import AtLeast2, Checked
from torchnc.kernels.basis import Basis
from torchnc.kernels.fourier import fourier_features
from torchnc.kernels.kernel import Kernel
from torchnc.solvers.base import Term
from torchnc.solvers.design import Design, Features
from torchnc.solvers.primal import PrimalSolver, PrimalSystem, primal_entries


@dataclass(frozen=True)
class RandomFeatures(PrimalSolver, Checked):
    """Approximate the kernel with random Fourier features, drawn from the fit's seed.

    Time grows as rows × rank², and memory as rank².

    Parameters
    ----------
    rank : int
        The number of features.

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> torchnc.fit(sample.data, **sample.roles, solver=torchnc.RandomFeatures(32)).solver.name
    'random_features'
    """

    rank: AtLeast2 = 1024

    name = "random_features"

    def prepare(self, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int) -> PrimalSystem:
        plan = f"The random_features solver with {self.rank:,} features"
        rows.machine.require(
            primal_entries(terms, self.rank, targets, rows.count),
            plan,
            "Use fewer, as in solver=torchnc.RandomFeatures(rank=256), or raise memory_budget.",
            diagonalised=self.rank,
        )
        sample = rows.sample(4096, seed)
        precision = rows.machine.precision

        def features(name: str, kernel: Kernel) -> Features:
            basis = fourier_features(kernel, sample, self.rank, seed, precision)
            return Features(name, basis, kernel, precision=precision)

        design = Design.of(terms, features)
        exhausted = all(f.kernel is None for f in design.features)
        return PrimalSystem.of(design, terms, rows, targets, seed, exhausted)
