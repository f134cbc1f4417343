"""The terms of a regression, their design matrix that exists only block by block, and its sums over rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.compiling import compiled
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Basis, Expansion, Known, Levels
from torchnc.kernels.kernel import Kernel

# Splitting FᵀF into panels this wide skips the upper triangle and keeps each product efficient.
_PANEL = {"cpu": 96, "cuda": 1024}
# Sums of float32 products are right to about this share of the diagonal.
_FLOAT32_JITTER = 1e-6


@dataclass(frozen=True)
class Term:
    """One summand of a regression, with a penalty of its own."""

    name: str
    parts: Kernel | tuple[Basis, ...]
    """A lazy kernel, or explicit features."""
    penalty: float | None = None
    """None is tuned, and 0 is unpenalised."""
    undersmoothed: bool = False
    """Whether marginal-likelihood tuning ends by relaxing the penalty, trading a little variance for bias."""
    limits: tuple[float, float] | None = None
    """The least and the most that marginal-likelihood tuning may make the penalty, times the total weight."""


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
    """Dense features first, then those of many levels."""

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
        return cls(tuple(sorted(features, key=lambda f: isinstance(f.basis, Levels))))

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

    def whiten(self, sums: Sequence[Tensor]) -> Tensor:
        return torch.cat([f.whiten(part) for f, part in zip(self.features, sums, strict=True)])

    def sums(self, rows: Rows, targets: Basis | None = None) -> tuple[Tensor, float]:
        """[F T]ᵀ W [F T] for features F, targets T and row weights W, and the trace of the kernels."""
        dense = [f for f in self.features if not isinstance(f.basis, Levels)]
        indexed = [f.basis for f in self.features if isinstance(f.basis, Levels)]
        kernels = [f.kernel for f in dense if f.kernel is not None]
        single = bool(kernels) and all(f.precision == torch.float32 for f in dense if f.kernel is not None)
        dtype, panel = torch.float32 if single else torch.float64, _PANEL[rows.machine.device.type]
        writers = [_writer(f, dtype, panel, rows.machine.compile) for f in dense]
        sizes = [f.width for f in dense] + [0 if targets is None else targets.width]
        width, zero = sum(sizes), rows.machine.tensor(0.0)
        gram, trace = zero.new_zeros(width, width), zero.clone()
        crosses = [zero.new_zeros(levels.count, width) for levels in indexed]
        counts = {
            (a, b): zero.new_zeros(a.count * b.count) for a, b in combinations_with_replacement(indexed, 2)
        }
        buffer = zero.new_empty(min(rows.local_count, rows.machine.block_rows(width)), width, dtype=dtype)
        for block in rows.blocks(width, "Summing rows"):
            matrix, weights = buffer[: len(block)], block[:, WEIGHT]
            *slots, last = matrix.split(sizes, dim=1)
            known: Known = {}
            for write, slot in zip(writers, slots, strict=True):
                write(block, known, slot)
            if targets is not None:
                last.copy_(targets.shared(block, known))
            weighted = matrix * weights[:, None].to(dtype) if rows.weighted else matrix
            for start in range(0, width, panel):
                strip, left = gram[start:, start : start + panel], matrix[:, start:].T
                if single:
                    strip += left @ weighted[:, start : start + panel]
                else:
                    strip.addmm_(left, weighted[:, start : start + panel])
            for levels, cross in zip(indexed, crosses, strict=True):
                cross.index_add_(0, levels.codes(block), weighted.double())
            for (a, b), count in counts.items():
                count.index_add_(0, a.codes(block) * b.count + b.codes(block), weights)
            for kernel in kernels:
                trace += weights @ kernel.diagonal(block)
        gram = rows.total(gram).tril_()
        gram = gram + gram.tril(-1).T
        if single:
            gram.diagonal().mul_(1 + _FLOAT32_JITTER)
        if indexed:
            tables = {pair: rows.total(count).view(pair[0].count, -1) for pair, count in counts.items()}
            among = [[tables[a, b] if (a, b) in tables else tables[b, a].T for b in indexed] for a in indexed]
            gram = _insert(gram, rows.total(torch.cat(crosses)), among, width - sizes[-1])
        self._whiten_late(gram)
        return gram, float(rows.total(trace))

    def _whiten_late(self, gram: Tensor) -> None:
        start = 0
        for f in self.features:
            if f.form == "late":
                own = slice(start, start + f.width)
                gram[own] = f.whiten(gram[own])
                gram[:, own] = f.whiten(gram[:, own].T).T
            start += f.width


def _writer(
    f: Features, dtype: torch.dtype, panel: int, compile: bool
) -> Callable[[Tensor, Known, Tensor], None]:
    """A function that writes the features of a block into their slot of the block's design matrix."""
    evaluate = compiled(f.basis) if compile and f.kernel is not None else f.basis
    whitening = None if f.whitening is None or f.form == "late" else f.whitening.to(dtype)

    def write(block: Tensor, known: Known, slot: Tensor) -> None:
        values = f.basis.shared(block, known) if f.kernel is None else evaluate(block)
        if whitening is None:
            slot.copy_(values)
        elif f.form == "triangular":
            for start in range(0, f.width, panel):
                end = start + panel
                slot[:, start:end] = values[:, :end].to(dtype) @ whitening[:end, start:end]
        else:
            slot.copy_(values @ whitening)

    return write


def _insert(gram: Tensor, cross: Tensor, among: list[list[Tensor]], place: int) -> Tensor:
    """Put the sums of the indexed features between those of the dense features and those of the targets."""
    own = torch.cat([torch.cat(row, dim=1) for row in among])
    upper = torch.cat([gram[:, :place], cross.T, gram[:, place:]], dim=1)
    middle = torch.cat([cross[:, :place], own, cross[:, place:]], dim=1)
    return torch.cat([upper[:place], middle, upper[place:]])
