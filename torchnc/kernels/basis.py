"""Feature maps on rows of an encoded table, and fitted functions built from them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torchnc.core.blocks import beside, binned, columns_of, rows_of
from torchnc.core.columns import DENSE_LEVELS, POSITION, Column
from torchnc.core.module import DataclassModule
from torchnc.core.precision import summed_in_runs
from torchnc.core.transfers import on_device
from torchnc.kernels.kernel import Columns, Kernel, flags_last, pick

Pairs = list[tuple["Basis", "Basis"]]


class Basis(DataclassModule):
    """Maps a block of rows (b, columns) to features (b, width)."""

    @property
    def width(self) -> int:
        raise NotImplementedError

    @property
    def reads(self) -> Columns:
        raise NotImplementedError

    @property
    def footprint(self) -> int:
        """Columns of the widest matrix that `matmul` forms for a block."""
        return self.width

    def matmul(self, rows: Tensor, coefficients: Tensor) -> Tensor:
        """features @ coefficients, (b, k)."""
        return product(self(rows), coefficients)

    def rmatmul(self, rows: Tensor, values: Tensor) -> Tensor:
        """featuresᵀ @ values, (width, k)."""
        return product(self(rows).T, values)

    def split(self, columns: Columns) -> Pairs:
        """Pairs (u, v) with features = Σ u ⊙ v, where u depends only on `columns` and v on none of them.

        This is what lets one pass over the rows serve every dose of a curve.
        """
        if self.reads <= columns:
            return [(self, Ones(self.width))]
        if self.reads & columns:
            raise ValueError(f"{type(self).__name__} does not factorise over columns {sorted(columns)}.")
        return [(Ones(self.width), self)]


def product(features: Tensor, values: Tensor) -> Tensor:
    """A matrix product in the features' precision, returned in that of the values.

    With few values, a CPU takes the transposed product up to three times faster.
    """
    if features.dtype == values.dtype:
        return (values.T @ features.T).T
    return summed_in_runs(values.to(features.dtype).T, features.T).T.to(values.dtype)


class Ones(Basis):
    count: int = 1

    @property
    def width(self) -> int:
        return self.count

    @property
    def reads(self) -> Columns:
        return frozenset()

    def forward(self, rows: Tensor) -> Tensor:
        return rows.new_ones(rows.shape[0], self.count)

    def matmul(self, rows: Tensor, coefficients: Tensor) -> Tensor:
        return coefficients.sum(0).expand(rows.shape[0], -1)

    def rmatmul(self, rows: Tensor, values: Tensor) -> Tensor:
        return values.sum(0).expand(self.count, -1)


class Linear(Basis):
    """Numbers as they are stored, and flags for given values, each less a centre."""

    columns: tuple[int, ...]
    """The column that each feature reads."""
    index: Tensor
    codes: Tensor
    centres: Tensor

    @classmethod
    def of(cls, columns: Iterable[Column | int], device: torch.device) -> "Linear":
        """Standardised numbers, then centred one-hot levels. A bare index is a derived column."""
        features: list[tuple[int, int, float]] = []
        for column in columns:
            if isinstance(column, Column) and column.categorical:
                total = sum(column.counts)
                features += [(column.index, code, count / total) for code, count in enumerate(column.counts)]
            else:
                features.append((column if isinstance(column, int) else column.index, -1, 0))
        features.sort(key=lambda feature: feature[1] >= 0)
        return cls(tuple(feature[0] for feature in features), *flags_last(features, device))

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def reads(self) -> Columns:
        return frozenset(self.columns)

    def forward(self, rows: Tensor) -> Tensor:
        return pick(rows, self.index, self.codes).sub_(self.centres)

    def split(self, columns: Columns) -> Pairs:
        if self.reads <= columns or not self.reads & columns:
            return super().split(columns)
        inside = on_device([column in columns for column in self.columns], self.index.device, torch.bool)
        return [(Masked(self, inside), Masked(self, ~inside))]


class Masked(Basis):
    """A basis with 1 in place of the features that are not kept."""

    basis: Basis
    kept: Tensor

    @property
    def width(self) -> int:
        return self.basis.width

    def forward(self, rows: Tensor) -> Tensor:
        return torch.where(self.kept, self.basis(rows), 1.0)


class Equals(Basis):
    """A flag for each row of `values` (width, len(columns)): whether the columns hold those values."""

    columns: tuple[int, ...]
    values: Tensor

    @property
    def width(self) -> int:
        return self.values.shape[0]

    @property
    def reads(self) -> Columns:
        return frozenset(self.columns)

    def forward(self, rows: Tensor) -> Tensor:
        flags = rows.new_ones(rows.shape[0], self.width)
        for place, column in enumerate(self.columns):
            # The tolerance lets a float32 or compiled encoding of the same raw value count as equal.
            flags = flags * ((rows[:, column, None] - self.values[:, place]).abs() < 1e-12)
        return flags


class Local(Basis):
    """Features of which each row has only a few. Products use indexed sums and never form them."""

    @property
    def depth(self) -> int:
        """How many features a row has."""
        raise NotImplementedError

    def entries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Which features each row has, and their values. Both are (depth, b)."""
        raise NotImplementedError

    @property
    def footprint(self) -> int:
        return 3 * self.depth

    def forward(self, rows: Tensor) -> Tensor:
        places, heights = self.entries(rows)
        return rows.new_zeros(self.width, rows.shape[0]).scatter(0, places, heights).T

    def matmul(self, rows: Tensor, coefficients: Tensor) -> Tensor:
        pairs = zip(*(part.unbind() for part in self.entries(rows)), strict=True)
        return reduce(torch.add, (rows_of(coefficients, at) * height[:, None] for at, height in pairs))

    def rmatmul(self, rows: Tensor, values: Tensor) -> Tensor:
        pairs = zip(*self.entries(rows), strict=True)
        return reduce(torch.add, (binned(values.T * height, at, self.width) for at, height in pairs)).T


def entries_of(basis: Basis, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`Local.entries`, for any basis."""
    if isinstance(basis, Local):
        return basis.entries(rows)
    return torch.arange(basis.width, device=rows.device)[:, None].expand(-1, rows.shape[0]), basis(rows).T


def indexed(basis: Basis) -> TypeGuard[Local]:
    """Whether sums of its features are cheaper by index than with the features written out."""
    return isinstance(basis, Local) and basis.width > DENSE_LEVELS * basis.depth


class Levels(Local):
    """One-hot features of a column with levels."""

    column: int
    count: int

    @property
    def width(self) -> int:
        return self.count

    @property
    def reads(self) -> Columns:
        return frozenset([self.column])

    @property
    def depth(self) -> int:
        return 1

    @property
    def footprint(self) -> int:
        return 1

    def codes(self, rows: Tensor) -> Tensor:
        return rows[:, self.column].long()

    def entries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.codes(rows)[None], rows.new_ones(1, rows.shape[0])

    def matmul(self, rows: Tensor, coefficients: Tensor) -> Tensor:
        return rows_of(coefficients, self.codes(rows))

    def rmatmul(self, rows: Tensor, values: Tensor) -> Tensor:
        return binned(values.T, self.codes(rows), self.count).T


class Interaction(Basis):
    """Every product of a feature on the left with one on the right."""

    left: Basis
    right: Basis

    @property
    def width(self) -> int:
        return self.left.width * self.right.width

    @property
    def reads(self) -> Columns:
        return self.left.reads | self.right.reads

    def forward(self, rows: Tensor) -> Tensor:
        left = self.left(rows)
        right = self.right(rows)
        return (left[:, :, None] * right[:, None, :]).flatten(1)

    def split(self, columns: Columns) -> Pairs:
        return [
            (Interaction(left[0], right[0]), Interaction(left[1], right[1]))
            for left in self.left.split(columns)
            for right in self.right.split(columns)
        ]


class Products(Basis):
    """Chosen products of a feature on the left with one on the right, each times a scale."""

    left: Basis
    right: Basis
    left_index: Tensor
    right_index: Tensor
    scales: Tensor

    @property
    def width(self) -> int:
        return self.scales.shape[0]

    @property
    def reads(self) -> Columns:
        return self.left.reads | self.right.reads

    @property
    def footprint(self) -> int:
        return max(self.width, self.left.footprint, self.right.footprint)

    def forward(self, rows: Tensor) -> Tensor:
        left = self.left(rows)
        right = self.right(rows)
        return columns_of(left, self.left_index) * columns_of(right, self.right_index) * self.scales

    def split(self, columns: Columns) -> Pairs:
        if self.reads <= columns or not self.reads & columns:
            return super().split(columns)
        chosen = self.left_index, self.right_index
        ones = torch.ones_like(self.scales)
        return [
            (Products(left[0], right[0], *chosen, self.scales), Products(left[1], right[1], *chosen, ones))
            for left in self.left.split(columns)
            for right in self.right.split(columns)
        ]


class Predicted(Basis):
    """Appended columns that hold `definition`, or stage 1's prediction of it.

    An effect averages over rows that hold the former, so it may factorise the definition in their place.
    """

    stored: Basis
    definition: Basis

    @property
    def width(self) -> int:
        return self.stored.width

    @property
    def reads(self) -> Columns:
        return self.stored.reads | self.definition.reads

    def forward(self, rows: Tensor) -> Tensor:
        return self.stored(rows)

    def split(self, columns: Columns) -> Pairs:
        return self.definition.split(columns)


class Hadamard(Basis):
    """The elementwise product of two bases of one width."""

    left: Basis
    right: Basis

    @property
    def width(self) -> int:
        return self.left.width

    @property
    def footprint(self) -> int:
        return max(self.left.footprint, self.right.footprint)

    def forward(self, rows: Tensor) -> Tensor:
        return self.left(rows) * self.right(rows)


class Sections(Basis):
    """The kernel between a row and each of the centres. Products go tile by tile over the centres."""

    kernel: Kernel
    centres: Tensor
    tile: int
    precision: torch.dtype = torch.float64

    @property
    def width(self) -> int:
        return self.centres.shape[0]

    @property
    def reads(self) -> Columns:
        return self.kernel.reads

    @property
    def footprint(self) -> int:
        return min(self.width, self.tile)

    def forward(self, rows: Tensor) -> Tensor:
        return self.kernel.block(rows, self.centres, self.precision)

    def matmul(self, rows: Tensor, coefficients: Tensor) -> Tensor:
        tiles = zip(self._tiles(rows), coefficients.split(self.tile), strict=True)
        return reduce(torch.add, (product(block, part) for block, part in tiles))

    def rmatmul(self, rows: Tensor, values: Tensor) -> Tensor:
        return torch.cat([product(block.T, values) for block in self._tiles(rows)])

    def _tiles(self, rows: Tensor) -> Iterator[Tensor]:
        points = self.kernel.embed(rows, self.precision)
        return (against(points) for against in self._against_tiles())

    def _against_tiles(self) -> Iterable[Callable[[Any], Tensor]]:
        return (self.kernel.against(part, self.precision) for part in self.centres.split(self.tile))

    def split(self, columns: Columns) -> Pairs:
        inside, outside = (
            Sections(part, self.centres, self.tile, self.precision) for part in self.kernel.split(columns)
        )
        return [(inside, outside)]


class Applied(Basis):
    """A basis that takes the features of another for its columns."""

    inner: Basis
    outer: Basis

    @property
    def width(self) -> int:
        return self.outer.width

    @property
    def reads(self) -> Columns:
        return self.inner.reads

    @property
    def footprint(self) -> int:
        return max(self.inner.footprint, self.outer.footprint)

    def forward(self, rows: Tensor) -> Tensor:
        return self.outer(self.inner(rows))


class Composed(Basis):
    """A basis on rows that `move` has changed."""

    basis: Basis
    move: Callable[[Tensor], Tensor]

    @property
    def width(self) -> int:
        return self.basis.width

    def forward(self, rows: Tensor) -> Tensor:
        return self.basis(self.move(rows))


class Computed(Basis):
    """Any function of a block, for sums that are taken and not saved."""

    function: Callable[[Tensor], Tensor]
    count: int

    @property
    def width(self) -> int:
        return self.count

    def forward(self, rows: Tensor) -> Tensor:
        return self.function(rows)


class Lookup(Basis):
    """Values stored for known rows, found by their position in the table."""

    positions: Tensor
    values: Tensor

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def forward(self, rows: Tensor) -> Tensor:
        return rows_of(self.values, torch.searchsorted(self.positions, rows[:, POSITION].contiguous()))


class Weighted(DataclassModule):
    """A basis and its coefficients, (basis.width, k)."""

    basis: Basis
    coefficients: Tensor


class Expansion(Basis):
    """A function with k outputs: the sum of each basis times its coefficients."""

    parts: Sequence[Weighted]

    @classmethod
    def of(cls, *parts: tuple[Basis, Tensor]) -> "Expansion":
        """Add the parts up, merging those that share a basis so that it is evaluated once."""
        merged: dict[Basis, Tensor] = {}
        for basis, coefficients in parts:
            merged[basis] = merged[basis] + coefficients if basis in merged else coefficients
        return cls([Weighted(b, c if c.is_contiguous() else c.contiguous()) for b, c in merged.items()])

    @property
    def pairs(self) -> list[tuple[Basis, Tensor]]:
        return [(part.basis, part.coefficients) for part in self.parts]

    @property
    def width(self) -> int:
        return self.parts[0].coefficients.shape[1]

    @property
    def reads(self) -> Columns:
        return frozenset().union(*(part.basis.reads for part in self.parts))

    @property
    def footprint(self) -> int:
        return max(self.width, *(part.basis.footprint for part in self.parts))

    def forward(self, rows: Tensor) -> Tensor:
        return reduce(torch.add, (basis.matmul(rows, coefficients) for basis, coefficients in self.pairs))


class Stack(Basis):
    """Several bases side by side."""

    parts: Sequence[Basis]

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    @property
    def reads(self) -> Columns:
        return frozenset().union(*(part.reads for part in self.parts))

    def forward(self, rows: Tensor) -> Tensor:
        return beside(rows[:, :0], *(part(rows) for part in self.parts))

    def split(self, columns: Columns) -> Pairs:
        inside, outside = zip(*(pair for part in self.parts for pair in part.split(columns)), strict=True)
        return [(Stack(list(inside)), Stack(list(outside)))]
