"""The terms of a regression, and their design matrix, which exists only block by block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnc.kernels.basis import Basis, Expansion, indexed
from torchnc.kernels.kernel import Kernel


@dataclass(frozen=True)
class Term:
    """One summand of a regression, with a penalty of its own."""

    name: str
    parts: Kernel | tuple[Basis, ...]
    """A lazy kernel, or explicit features."""
    penalty: float | None = None
    """None is tuned, and 0 is unpenalised."""
    limits: tuple[float, float] | None = None
    """The least and the most that marginal-likelihood tuning may make the penalty, times the total weight."""
    doubt: float = 0.0
    """Tuning counts this many more coefficients, of the size that the greatest of those penalties expects."""


@dataclass(frozen=True, eq=False)
class Features:
    """Some columns of the design: `basis` times `whitening`, if there is one."""

    term: str
    basis: Basis
    kernel: Kernel | None = None
    """The kernel that the features stand for."""
    whitening: Tensor | None = None
    form: str = "triangular"
    """How the whitening is applied. "triangular": to each block, skipping its zeros. "orthogonal": to each
    block, giving orthogonal columns. "dense": to each block. "late": to the sums, which is safe only if it is
    well conditioned."""
    precision: torch.dtype = torch.float64

    @property
    def width(self) -> int:
        return self.basis.width if self.whitening is None else self.whitening.shape[1]

    def whiten(self, sums: Tensor) -> Tensor:
        """From sums of the basis's columns, (basis.width, k), to sums of the features, (width, k)."""
        return sums if self.whitening is None else self.whitening.T @ sums

    def unwhiten(self, coefficients: Tensor) -> Tensor:
        return coefficients if self.whitening is None else self.whitening @ coefficients


@dataclass(frozen=True, eq=False)
class Design:
    features: tuple[Features, ...]
    """Dense features first, then the indexed ones."""

    @classmethod
    def of(
        cls, terms: Sequence[Term], approximate: Callable[[str, Kernel], Features] | None = None
    ) -> "Design":
        features: list[Features] = []
        for term in terms:
            if not isinstance(term.parts, Kernel):
                features += [Features(term.name, basis) for basis in term.parts]
            elif approximate is not None:
                features.append(approximate(term.name, term.parts))
        return cls(tuple(sorted(features, key=lambda f: indexed(f.basis))))

    @property
    def widths(self) -> list[int]:
        return [f.width for f in self.features]

    @property
    def footprint(self) -> int:
        return sum(f.basis.footprint for f in self.features)

    def parts(self, stacked: Tensor) -> list[tuple[Features, Tensor]]:
        """Each of the features with its rows of `stacked`, (width, k)."""
        return list(zip(self.features, stacked.split(self.widths), strict=True))

    def function(self, coefficients: Tensor) -> Expansion:
        return Expansion.of(*((f.basis, f.unwhiten(part)) for f, part in self.parts(coefficients)))

    def whiten(self, sums: Tensor) -> Tensor:
        """From sums of every basis's columns, one above the other, to sums of the features."""
        parts = sums.split([f.basis.width for f in self.features])
        return torch.cat([f.whiten(part) for f, part in zip(self.features, parts, strict=True)])
