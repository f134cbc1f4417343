"""The normal equations (S + P) β = b, arranged so that each new set of penalties P is cheap.

The widest term's block of S is diagonalised once. The other terms enter through a Schur complement.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnc.core.errors import ConvergenceError
from torchnc.core.threads import all_threads
from torchnc.core.transfers import on_device, on_host

# An unpenalised direction with less than this share of the largest eigenvalue is taken as collinear.
_COLLINEAR = 1e-12
_HOST_WIDTH = 2000
"""Up to this many features, a round of tuning takes the host less time than the device would spend on waits."""


def for_solving(gram: Tensor, *others: Tensor) -> list[Tensor]:
    """A matrix of sums, and what goes with it, on the host unless it is wide enough to repay the device."""
    return on_host(gram, *others) if len(gram) <= _HOST_WIDTH else [gram, *others]


@dataclass(frozen=True, eq=False)
class Ridge:
    wide: Tensor
    """The places of the diagonalised features."""
    narrow: Tensor
    vectors: Tensor | None
    """The eigenvectors of the wide block; None if it was diagonal already."""
    values: Tensor
    coupling: Tensor
    """The block between the two, rotated: (wide, narrow)."""
    corner: Tensor
    """The narrow block."""

    @classmethod
    def of(cls, gram: Tensor, wide: Tensor, diagonal: bool) -> "Ridge":
        """`wide` is a mask of the features to diagonalise, which must always share one penalty."""
        if not bool(gram.isfinite().all()):
            raise ConvergenceError(
                "A kernel or feature overflowed. Check the kernels and lengthscales given, and look for "
                "extreme values in the table."
            )
        first, rest = wide.nonzero()[:, 0], (~wide).nonzero()[:, 0]
        coupling, corner = (gram.index_select(0, part).index_select(1, rest) for part in (first, rest))
        if diagonal:
            return cls(first, rest, None, gram.diagonal()[first], coupling, corner)
        with all_threads(len(first) ** 3):
            values, vectors = torch.linalg.eigh(gram[first[:, None], first])
            return cls(first, rest, vectors, values.clamp_min(0), vectors.T @ coupling, corner)

    def rotate(self, stacked: Tensor) -> tuple[Tensor, Tensor]:
        """Split (features, k) into the wide part, in the eigenbasis, and the narrow part."""
        wide = stacked[self.wide]
        return wide if self.vectors is None else self.vectors.T @ wide, stacked[self.narrow]

    def factor(self, penalties: Tensor) -> "Factor":
        """`penalties` is the diagonal of P, (features,)."""
        with all_threads(self.cost):
            return self._factor(penalties)

    @property
    def cost(self) -> int:
        """About how many multiplications a set of penalties takes."""
        return (len(self.wide) + len(self.narrow)) * len(self.narrow) ** 2

    def _factor(self, penalties: Tensor) -> "Factor":
        shifted = self.values + penalties[self.wide]
        kept = (shifted > _COLLINEAR * self.values.max()) | (penalties[self.wide] > 0)
        inverse = torch.where(kept, 1 / shifted, 0.0)
        scaled = self.coupling * inverse[:, None]
        corner = self.corner + penalties[self.narrow].diag()
        size = corner.diagonal().clamp_min(1e-300).sqrt()
        schur = torch.addmm(corner, self.coupling.T, scaled, alpha=-1).div_(size).div_(size[:, None])
        root, failed = torch.linalg.cholesky_ex(schur)
        pivots = root.diagonal().square()
        if bool((failed == 0) & (pivots > _COLLINEAR).all()):
            half = torch.linalg.solve_triangular(root, torch.ones_like(pivots).diag(), upper=False)
            schur_inverse = half.T @ half  # Twice as fast as cholesky_inverse on a few hundred columns.
        else:
            schur_inverse = torch.linalg.pinv(schur, atol=_COLLINEAR, hermitian=True)
            pivots = torch.linalg.eigvalsh(schur).clamp_min(_COLLINEAR)
        log_determinant = torch.where(kept, shifted, 1.0).log().sum() + (pivots * size.square()).log().sum()
        return Factor(self, penalties, inverse, scaled, schur_inverse / size / size[:, None], log_determinant)


@dataclass(frozen=True, eq=False)
class Factor:
    """(S + P)⁻¹ for one set of penalties."""

    ridge: Ridge
    penalties: Tensor
    inverse: Tensor
    scaled: Tensor
    schur_inverse: Tensor
    log_determinant: Tensor

    def solve(self, rhs: Tensor) -> Tensor:
        """The solution, on the device of `rhs`."""
        if rhs.device != self.penalties.device:
            return on_device(self.solve(on_device(rhs, self.penalties.device)), rhs.device)
        wide, narrow = self.solve_rotated(*self.ridge.rotate(rhs))
        solution = torch.empty_like(rhs)
        solution[self.ridge.wide] = wide if self.ridge.vectors is None else self.ridge.vectors @ wide
        solution[self.ridge.narrow] = narrow
        return solution

    def solve_rotated(self, wide: Tensor, narrow: Tensor) -> tuple[Tensor, Tensor]:
        narrow = self.schur_inverse @ (narrow - self.scaled.T @ wide)
        return self.inverse[:, None] * wide - self.scaled @ narrow, narrow

    def rank(self) -> int:
        """The number of independent features, if none is penalised."""
        schur = self.ridge.corner - self.ridge.coupling.T @ self.scaled
        return round(float((self.inverse > 0).sum() + (self.schur_inverse * schur).sum()))

    def freedom(self) -> tuple[Tensor, Tensor]:
        """1 − P_jj [(S + P)⁻¹]_jj for the wide features, in the eigenbasis, and for the narrow ones."""
        with all_threads(self.ridge.cost):
            through_narrow = ((self.scaled @ self.schur_inverse) * self.scaled).sum(1)
        wide = self.ridge.values * self.inverse - self.penalties[self.ridge.wide] * through_narrow
        return wide, 1 - self.penalties[self.ridge.narrow] * self.schur_inverse.diagonal()
