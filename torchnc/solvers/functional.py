"""Weighted averages of a function over rows, with some columns set to given values."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.memo import Memo
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.sandwich import paired
from torchnc.kernels.basis import Basis, Composed, Expansion, Hadamard, Ones, Pairs, Sections, Stack
from torchnc.kernels.fused import fused, moments, side_by_side
from torchnc.kernels.kernel import Columns, Kernel


@dataclass(frozen=True, eq=False)
class Functional:
    """Maps f to the g numbers Σᵢ wᵢ ω_g(rowᵢ) f(rowᵢ with `columns` set as in `grid[g]`)."""

    rows: Rows
    weights: BlockFunction
    """Maps a block to the m distinct weightings ω, (b, m)."""
    which: Tensor
    """The weighting that each grid point uses, (g,)."""
    columns: Columns
    grid: Tensor
    """(g, columns of a block)."""
    totals: Memo = field(default_factory=Memo, repr=False, kw_only=True)
    """The sums over the rows, which do not depend on the grid. Functionals with the same weights may share them."""
    _means: dict[Basis, Tensor] = field(default_factory=dict, repr=False)

    def point_weights(self, block: Tensor) -> Tensor:
        """Each grid point's ω, (b, g), or (b, 1) if they are all the same."""
        weights = self.weights(block)
        return weights if weights.shape[1] == 1 else weights.T.index_select(0, self.which).T

    def means(self, bases: Iterable[Basis]) -> list[Tensor]:
        """The functional of each feature, (basis.width, g). New bases share one pass over the rows."""
        wanted = list(bases)
        new = [basis for basis in dict.fromkeys(wanted) if basis not in self._means]
        if new:
            self._means.update(zip(new, self._new_means(new), strict=True))
        return [self._means[basis] for basis in wanted]

    def _new_means(self, bases: list[Basis]) -> Iterable[Tensor]:
        pieces = [(basis, *pair) for basis in bases for pair in self._split(basis)]
        device = self.rows.machine.device
        outside = moments((outside for _, _, outside in pieces), device)

        def measure() -> Tensor:
            width = max(
                sum(b.footprint for b in bases if not isinstance(b, Sections)), *(b.footprint for b in bases)
            )
            return self.rows.sum(lambda b: outside(b, self.weights(b) * b[:, WEIGHT, None]), width)

        inside = side_by_side((inside for _, inside, _ in pieces), device)(self.grid).T
        products = inside * self.totals.once((self.columns, *bases), measure).index_select(1, self.which)
        means: dict[Basis, Tensor] = {}
        for (basis, *_), part in zip(pieces, products.split([p[0].width for p in pieces]), strict=True):
            means[basis] = means[basis] + part if basis in means else part
        return means.values()

    def _split(self, basis: Basis) -> Pairs:
        return self.totals.once((basis, self.columns, "split"), partial(basis.split, self.columns))

    def __call__(self, function: Expansion) -> Tensor:
        """The functional of a function's k outputs, which vary fastest: (g × k,)."""
        return self.of_each(function).flatten()

    def level(self, outcome: BlockFunction) -> Tensor | float:
        """What an estimate takes from the outcome itself, beside the functional of the bridge."""
        return 0.0

    def of_each(self, function: Expansion) -> Tensor:
        """The functional of each of a function's k outputs, (g, k)."""
        bases, coefficients = zip(*function.pairs, strict=True)
        return torch.cat(self.means(bases)).T @ torch.cat(coefficients)

    def integrand(self, function: Expansion) -> Basis:
        """The function whose output g is `function` on a row with the columns set as in `grid[g]`."""
        pieces = [(*pair, values) for basis, values in function.pairs for pair in self._split(basis)]
        device = self.rows.machine.device
        (insides, outsides, values) = zip(*pieces, strict=True)
        scaled = (paired(side_by_side(insides, device)(self.grid).T, torch.cat(values))).split(
            [len(v) for v in values]
        )
        return fused(Expansion.of(*zip(outsides, scaled, strict=True)), device)

    def embedding(self, kernel: Kernel) -> Basis:
        """The function that maps a row to the functional of kernel(·, row). It holds all of `rows`."""
        inside, outside = kernel.split(self.columns)
        rows = self.rows.sample(self.rows.count, 0)
        weights = (self.weights(rows) * rows[:, WEIGHT, None])[:, self.which]
        tile = self.rows.machine.tile
        return Hadamard(
            Sections(inside, self.grid, tile), Expansion.of((Sections(outside, rows, tile), weights))
        )

    @classmethod
    def at(cls, grid: Tensor, rows: Rows) -> "Functional":
        """Plain evaluation at each row of `grid`."""
        one = Rows.of(torch.ones_like(grid[:1]), rows.machine.alone)
        which = torch.zeros(len(grid), dtype=torch.long, device=grid.device)
        return cls(one, Ones(), which, frozenset(range(grid.shape[1])), grid)


@dataclass(frozen=True, eq=False)
class RowwiseFunctional(Functional):
    """Point g changes each row in its own way, by `moves[g]`. Nothing factorises, so each point costs a pass."""

    moves: tuple[BlockFunction, ...] = ()

    def _weights(self, block: Tensor) -> tuple[Tensor, ...]:
        return (self.weights(block) * block[:, WEIGHT, None])[:, self.which].split(1, dim=1)

    def _new_means(self, bases: list[Basis]) -> Iterable[Tensor]:
        summed = moments(bases, self.rows.machine.device)

        def sums(block: Tensor) -> Tensor:
            points = zip((move(block) for move in self.moves), self._weights(block), strict=True)
            return torch.hstack([summed(*point) for point in points])

        return self.rows.sum(sums, sum(basis.footprint for basis in bases)).split([b.width for b in bases])

    def integrand(self, function: Expansion) -> Basis:
        whole = fused(function, self.rows.machine.device)
        return Stack([Composed(whole, move) for move in self.moves])

    def embedding(self, kernel: Kernel) -> Basis:
        rows = self.rows.sample(self.rows.count, 0)
        tile = self.rows.machine.tile
        points = zip(self.moves, self._weights(rows), strict=True)
        return Stack([Expansion.of((Sections(kernel, move(rows), tile), w)) for move, w in points])
