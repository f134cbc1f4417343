"""The normal equations (S + P) β = b, arranged so that each new set of penalties P is cheap.

The widest term's block of S is diagonalised once. The other terms enter through a Schur complement.
"""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchnc.core.blocks import rows_of
from torchnc.core.errors import ConvergenceError
from torchnc.core.threads import all_threads
from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.basis import product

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
    _last: list["_Wide"] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def of(cls, gram: Tensor, wide: Tensor, diagonal: bool) -> "Ridge":
        """`wide` is a mask of the features to diagonalise, which must always share one penalty."""
        if not bool(gram.sum().isfinite()):
            raise ConvergenceError(
                "A kernel or feature overflowed. Check the kernels and lengthscales given, and look for "
                "extreme values in the table."
            )
        first = wide.nonzero()[:, 0]
        rest = (~wide).nonzero()[:, 0]
        narrow = gram.index_select(0, rest).T
        coupling = rows_of(narrow, first)
        corner = rows_of(narrow, rest).T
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
        own = penalties[self.wide]
        if not (self._last and torch.equal(self._last[0].penalties, own)):
            self._last[:] = [_Wide.of(self, own)]
        wide = self._last[0]
        size = (self.corner.diagonal() + penalties[self.narrow]).clamp_min(1e-300).sqrt()
        schur = wide.schur.clone()
        schur.diagonal().add_(penalties[self.narrow])
        schur.div_(size).div_(size[:, None])
        root, failed = torch.linalg.cholesky_ex(schur)
        pivots = root.diagonal().square()
        if bool((failed == 0) & (pivots > _COLLINEAR).all()):
            half = torch.linalg.solve_triangular(root, torch.ones_like(pivots).diag(), upper=False)
        else:
            values, vectors = torch.linalg.eigh(schur)
            pivots = values.clamp_min(_COLLINEAR)
            half = (vectors * (values > _COLLINEAR) / pivots.sqrt()).T
        log_determinant = wide.log_determinant + (pivots * size.square()).log().sum()
        return Factor(self, penalties, wide, half.div_(size), log_determinant)


@dataclass(frozen=True, eq=False)
class _Wide:
    """What depends on the wide block's penalty alone. It is most of a factor's cost, so the last one is kept."""

    penalties: Tensor
    inverse: Tensor
    scaled: Tensor
    schur: Tensor
    """The complement, before the narrow block's penalties."""
    log_determinant: Tensor

    @classmethod
    def of(cls, ridge: Ridge, penalties: Tensor) -> "_Wide":
        shifted = ridge.values + penalties
        kept = (shifted > _COLLINEAR * ridge.values.max()) | (penalties > 0)
        inverse = torch.where(kept, 1 / shifted, 0.0)
        scaled = ridge.coupling * inverse[:, None]
        schur = torch.addmm(ridge.corner, ridge.coupling.T, scaled, alpha=-1)
        return cls(penalties, inverse, scaled, schur, torch.where(kept, shifted, 1.0).log().sum())

    def through(self, half: Tensor) -> Tensor:
        """The sum of the squares of half @ scaledᵀ, by whichever way is shorter."""
        if len(self.scaled) <= len(half):
            return (half @ self.scaled.T).square_().sum()
        return (half @ self._squares).mul_(half).sum()

    @cached_property
    def _squares(self) -> Tensor:
        return self.scaled.T @ self.scaled


@dataclass(frozen=True, eq=False)
class Factor:
    """(S + P)⁻¹ for one set of penalties."""

    ridge: Ridge
    penalties: Tensor
    wide: _Wide
    half: Tensor
    """The inverse of the complement is halfᵀ half. Tuning never needs it written out."""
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
        narrow = product(self.half.T, product(self.half, narrow - product(self.wide.scaled.T, wide)))
        return self.wide.inverse[:, None] * wide - product(self.wide.scaled, narrow), narrow

    def rank(self) -> int:
        """The number of independent features, if none is penalised."""
        return round(float((self.wide.inverse > 0).sum() + (self.half @ self.wide.schur * self.half).sum()))

    def freedom(self) -> tuple[Tensor, Tensor]:
        """1 − P_jj [(S + P)⁻¹]_jj: its mean over the wide features for each of them, and for each narrow one."""
        wide = self.wide
        with all_threads(self.ridge.cost):
            through_narrow = wide.through(self.half)
        total = self.ridge.values @ wide.inverse - wide.penalties[0] * through_narrow
        narrow = 1 - self.penalties[self.ridge.narrow] * self.half.square().sum(0)
        return (total / len(wide.inverse)).expand(len(wide.inverse)), narrow
