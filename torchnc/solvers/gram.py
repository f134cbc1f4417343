"""A design's sums of squares and products, in one pass over the rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np
import torch
from scipy.sparse import csc_array
from torch import Tensor

from torchnc.core.blocks import by_columns, inserted, square_part
from torchnc.core.columns import WEIGHT
from torchnc.core.compiling import compiled
from torchnc.core.machine import Machine
from torchnc.core.precision import summed_in_runs
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.threads import all_threads
from torchnc.core.transfers import HOST
from torchnc.kernels.basis import Basis, Levels, Local, indexed, product
from torchnc.kernels.fused import fused, side_by_side
from torchnc.kernels.monomials import Fused
from torchnc.kernels.prepared import prepared
from torchnc.solvers.design import Design, Features

# Splitting FᵀF into panels this wide skips the upper triangle and keeps each product efficient.
_PANEL = {"cpu": 96, "cuda": 1024}
# Sums of float32 products are right to about this share of the diagonal.
_FLOAT32_JITTER = 1e-6
# A product with the flags of this many levels is faster than an indexed sum.
_FEW_PRESENT = 24
# On a CPU, a sparse product with this many columns is faster than an indexed sum for each of a row's entries.
_SPARSE_COLUMNS = 48


@dataclass(frozen=True, eq=False)
class _Group:
    """Some columns of the design or the targets, each of which is one of the values evaluated, times a scale."""

    evaluate: BlockFunction
    width: int
    sources: Tensor
    scales: Tensor
    places: np.ndarray
    """In the design, followed by the targets."""

    @classmethod
    def of(cls, function: BlockFunction, places: np.ndarray, machine: Machine) -> "_Group":
        if isinstance(function, Fused):
            return cls(
                function.monomials, function.monomials.width, function.places, function.scales[:, 0], places
            )
        own = np.arange(len(places))
        return cls(function, len(own), machine.tensor(own, torch.long), machine.tensor(own * 0 + 1), places)


def gram_matrix(design: Design, rows: Rows, targets: Basis) -> tuple[Tensor, Tensor]:
    """[F T]ᵀ W [F T] for features F, targets T and row weights W, and the trace of the kernels."""
    machine = rows.machine
    kernels = [f.kernel for f in design.features if f.kernel is not None]
    single = bool(kernels) and all(
        f.precision == torch.float32 for f in design.features if f.kernel is not None
    )
    dtype = torch.float32 if single else torch.float64
    groups, local = _groups(design, targets, dtype, machine)
    edges = [0, *accumulate(group.width for group in groups)]
    width = edges[-1]
    zero = machine.tensor(0.0)

    def products(block: Tensor) -> tuple[list[tuple[int, int, Tensor]], Tensor, list[Tensor], Tensor]:
        """The lower triangle's pieces with their corners, and what the other sums need of the block."""
        values = [group.evaluate(block).to(dtype) for group in groups]
        weights = block[:, WEIGHT]
        roots = weights[:, None].sqrt().to(dtype) if rows.weighted else None
        values = values if roots is None else [part * roots for part in values]
        pieces = list(_lower_triangle(values, edges))
        trace = sum((weights @ kernel.diagonal(block) for kernel in kernels), zero)
        return pieces, trace, [v if roots is None else v * roots for v in values if local], block

    gram = zero.new_zeros(width, width)
    trace = zero
    levels = _IndexedSums(local, edges, zero)
    # One block has no other to share the threads with.
    with all_threads(rows.local_count * width**2 * (rows.local_count <= width)):
        for pieces, part, weighted, block in rows.each(products, width, "Summing rows", square=True):
            for row, column, piece in pieces:
                gram[row : row + piece.shape[0], column : column + piece.shape[1]].add_(piece)
            trace = trace + part
            levels.add(block, weighted)
    gram = rows.total(gram).tril_()
    gram = gram + gram.tril(-1).T
    places = np.concatenate([group.places for group in groups])
    order = machine.tensor(places.argsort(), torch.long)
    sources = torch.cat([group.sources + start for group, start in zip(groups, edges, strict=False)])[order]
    scales = torch.cat([group.scales for group in groups])[order]
    gram = square_part(gram, sources).mul_(scales).mul_(scales[:, None])
    if single:
        gram.diagonal().mul_(1 + _FLOAT32_JITTER)
    if local:
        gram = levels.within(gram, sources, scales, targets.width, rows)
    for f, end in zip(design.features, accumulate(design.widths), strict=True):
        if f.form == "late":
            own = slice(end - f.width, end)
            with all_threads(len(gram) * f.width**2):
                gram[own] = f.whiten(gram[own])
                gram[:, own] = f.whiten(gram[:, own].T).T
    return gram, rows.total(trace)


def _lower_triangle(values: list[Tensor], edges: list[int]) -> Iterator[tuple[int, int, Tensor]]:
    """Pieces of VᵀV that cover its lower triangle, each with the row and column of its corner."""
    device = values[0].device
    if device == HOST and torch.get_num_threads() == 1:
        # NumPy has BLAS's symmetric product, which PyTorch lacks. Its threads are not PyTorch's, so it gets one.
        arrays = [part.numpy() for part in values]
        for i, j in combinations_with_replacement(range(len(values)), 2):
            yield edges[j], edges[i], torch.from_numpy(arrays[j].T @ arrays[i])
        return
    panel = _PANEL[device.type]
    for i, right in enumerate(values):
        for start in range(0, right.shape[1], panel):
            corner = edges[i] + start
            yield corner, corner, summed_in_runs(right[:, start:].T, right[:, start : start + panel])
        for j in range(i + 1, len(values)):
            yield edges[j], edges[i], summed_in_runs(values[j].T, right)


def _groups(
    design: Design, targets: Basis, dtype: torch.dtype, machine: Machine
) -> tuple[list[_Group], list[Local]]:
    """The explicit features, each kernel's and the targets; and the indexed features."""
    *spans, last = np.split(np.arange(sum(design.widths) + targets.width), np.cumsum(design.widths))
    places = dict(zip(design.features, spans, strict=True))
    local = [f.basis for f in places if indexed(f.basis)]
    explicit = [f for f in places if f.kernel is None and f.whitening is None and f.basis not in local]
    groups = [
        _Group.of(_whitened(f, dtype, machine), span, machine)
        for f, span in places.items()
        if f not in explicit and f.basis not in local
    ]
    if explicit:
        whole = side_by_side((f.basis for f in explicit), machine.device)
        groups.append(_Group.of(whole, np.concatenate([places[f] for f in explicit]), machine))
    return [*groups, _Group.of(fused(targets, machine.device), last, machine)], local


def _whitened(f: Features, dtype: torch.dtype, machine: Machine) -> BlockFunction:
    evaluate = compiled(f.basis) if machine.compile else prepared(f.basis)
    panel = _PANEL[machine.device.type]
    if f.whitening is None or f.form == "late":
        return evaluate
    whitening = f.whitening.to(dtype) if f.form == "triangular" else f.whitening

    def triangular(block: Tensor) -> Tensor:
        values = evaluate(block).to(dtype)
        ends = range(panel, f.width + panel, panel)
        return torch.cat([whitening[:end, end - panel : end].T @ values[:, :end].T for end in ends]).T

    return triangular if f.form == "triangular" else lambda block: evaluate(block) @ whitening


def _few_present(codes: Tensor) -> Tensor | None:
    """The range of a block's codes, if it is short. Rows are sorted by the column with the most levels."""
    if codes.device != HOST or not len(codes):
        return None
    low, high = map(int, codes.aminmax())
    return torch.arange(low, high + 1, device=HOST) if high - low < _FEW_PRESENT else None


def _sparse_sums(places: Tensor, heights: Tensor, width: int, values: Tensor) -> Tensor:
    """featuresᵀ @ values on the host, from the features' `Local.entries`."""
    depth, count = places.shape
    starts = depth * np.arange(count + 1)
    entries = (heights.T.flatten().numpy(), places.T.flatten().numpy(), starts)
    return torch.from_numpy(csc_array(entries, shape=(width, count)) @ values.numpy())


def _diagonal(a: Local, b: Local) -> bool:
    return a is b and a.depth == 1


class _IndexedSums:
    """The sums that involve indexed features, which are never formed."""

    def __init__(self, bases: list[Local], edges: list[int], zero: Tensor) -> None:
        wide = zero.device == HOST and edges[-1] >= _SPARSE_COLUMNS
        self.sparse = [basis for basis in bases if wide and basis.depth > 1]
        self.crosses = {basis: zero.new_zeros(edges[-1], basis.width) for basis in bases}
        self.crosses |= {basis: zero.new_zeros(basis.width, edges[-1]).T for basis in self.sparse}
        self.counts = {
            (a, b): zero.new_zeros(a.width if _diagonal(a, b) else a.width * b.width)
            for a, b in combinations_with_replacement(bases, 2)
        }

    def add(self, block: Tensor, weighted: list[Tensor]) -> None:
        entries = {basis: basis.entries(block) for basis in self.crosses}
        by_rows = torch.hstack(weighted).double().contiguous() if self.sparse else block
        for basis, cross in self.crosses.items():
            places, heights = entries[basis]
            if basis in self.sparse:
                cross.T.add_(_sparse_sums(places, heights, basis.width, by_rows))
                continue
            present = _few_present(places[0]) if isinstance(basis, Levels) else None
            flags = None if present is None else (places[0, :, None] == present).double()
            for part, values in zip(cross.split([v.shape[1] for v in weighted]), weighted, strict=True):
                if present is not None and flags is not None:
                    part.index_add_(1, present, product(values.T.double(), flags))
                else:
                    columns = by_columns(values).T.double()
                    for at, height in zip(places, heights, strict=True):
                        scaled = columns if isinstance(basis, Levels) else columns * height
                        part.scatter_add_(1, at.expand(len(part), -1), scaled)
        for (a, b), count in self.counts.items():
            (first, left), (second, right) = entries[a], entries[b]
            cells = first if _diagonal(a, b) else first[:, None] * b.width + second
            count.scatter_add_(0, cells.flatten(), ((left * block[:, WEIGHT])[:, None] * right).flatten())

    def within(self, dense: Tensor, sources: Tensor, scales: Tensor, targets: int, rows: Rows) -> Tensor:
        """All the sums, with these between the dense features' and those of the last `targets` columns."""
        cross = (
            rows.total(torch.hstack(list(self.crosses.values())))
            .index_select(0, sources)
            .mul_(scales[:, None])
        )
        place = len(dense) - targets
        gram = inserted(dense, place, cross)
        edges = accumulate((basis.width for basis in self.crosses), initial=place)
        spans = {basis: slice(*ends) for basis, ends in zip(self.crosses, pairwise(edges), strict=True)}
        for (a, b), counts in self.counts.items():
            if _diagonal(a, b):
                gram.diagonal()[spans[a]] = rows.total(counts)
            else:
                table = rows.total(counts).view(a.width, -1)
                gram[spans[a], spans[b]] = table
                gram[spans[b], spans[a]] = table.T
        return gram
