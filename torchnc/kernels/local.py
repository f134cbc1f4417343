"""Features of which each row has only a few, and flags for rules."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.blocks import columns_of
from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis, Local, Pairs, entries_of
from torchnc.kernels.kernel import Columns
from torchnc.kernels.pieces import Pieces, padded


class Bumps(Local):
    """Quadratic B-splines of one column. They add up to 1, and are constant beyond the outer knots."""

    column: int
    knots: Tensor
    """In rising order, with each outer one twice."""

    @property
    def width(self) -> int:
        return self.knots.shape[0] - 1

    @property
    def reads(self) -> Columns:
        return frozenset([self.column])

    @property
    def depth(self) -> int:
        return 3

    def entries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        knots = self.knots
        values = rows[:, self.column].clamp(knots[0], knots[-1])
        steps = torch.arange(4, device=rows.device)[:, None]
        places = torch.bucketize(values, knots[2:-2], right=True) + steps
        return places[:3], torch.stack(_heights(values, *knots.index_select(0, places.flatten()).view(4, -1)))


class ManyBumps(Basis):
    """The features of several `Bumps` at once, written out."""

    index: Tensor
    pieces: Pieces
    knots: Tensor
    """(sets, knots)."""
    highs: Tensor
    """Each set's last knot, and the place of its first feature. Both are (sets, 1)."""
    offsets: Tensor
    count: int

    @classmethod
    def of(cls, sets: Sequence[tuple[int, np.ndarray]], device: torch.device) -> Self:
        """From each one's column and knots."""
        columns, knots = zip(*sets, strict=True)
        edges = np.cumsum([0, *(len(own) - 1 for own in knots)])
        return cls(
            on_device(columns, device, torch.long),
            Pieces.of([own[2:-2] for own in knots], device),
            on_device(padded(knots), device),
            on_device([[own[-1]] for own in knots], device),
            on_device(edges[:-1, None], device, torch.long),
            int(edges[-1]),
        )

    @property
    def width(self) -> int:
        return self.count

    def forward(self, rows: Tensor) -> Tensor:
        values = rows.T.index_select(0, self.index).clamp(self.knots[:, :1], self.highs)
        piece = self.pieces(values)
        heights = _heights(values, *(self.knots[:, step:].gather(1, piece) for step in range(4)))
        places = piece + self.offsets
        features = values.new_zeros(self.count, rows.shape[0])
        for step, height in enumerate(heights):
            features[step:].scatter_(0, places, height)
        return features.T


def _heights(values: Tensor, before: Tensor, start: Tensor, end: Tensor, after: Tensor) -> list[Tensor]:
    """Of the three B-splines between the knots `start` and `end`."""
    length = end - start
    falling = (end - values).square() / ((end - before) * length)
    rising = (values - start).square() / ((after - start) * length)
    return [falling, 1 - falling - rising, rising]


class Grid(Local):
    """Every product of one feature of each factor, with the last factor's varying fastest."""

    factors: Sequence[Basis]

    @property
    def width(self) -> int:
        width = 1
        for factor in self.factors:
            width *= factor.width
        return width

    @property
    def reads(self) -> Columns:
        return frozenset().union(*(factor.reads for factor in self.factors))

    @property
    def depth(self) -> int:
        depth = 1
        for factor in self.factors:
            depth *= factor.depth if isinstance(factor, Local) else factor.width
        return depth

    def entries(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        first, *others = self.factors
        places, heights = entries_of(first, rows)
        for factor in others:
            own, values = entries_of(factor, rows)
            places = (places[:, None] * factor.width + own).flatten(0, 1)
            heights = (heights[:, None] * values).flatten(0, 1)
        return places, heights

    def split(self, columns: Columns) -> Pairs:
        if self.reads <= columns or not self.reads & columns:
            return super().split(columns)
        inside, outside = zip(
            *(pair for factor in self.factors for pair in factor.split(columns)), strict=True
        )
        return [(Grid(list(inside)), Grid(list(outside)))]


class Box(Basis):
    """A flag for the rows that meet every condition. Each says that a column lies in a range, or outside it."""

    columns: tuple[int, ...]
    index: Tensor
    lows: Tensor
    highs: Tensor
    within: Tensor
    """1 for inside, and 0 for outside."""

    @property
    def width(self) -> int:
        return 1

    @property
    def reads(self) -> Columns:
        return frozenset(self.columns)

    def forward(self, rows: Tensor) -> Tensor:
        values = columns_of(rows, self.index)
        inside = (values > self.lows) & (values <= self.highs)
        return (inside == self.within).all(1, keepdim=True).to(rows.dtype)

    def split(self, columns: Columns) -> Pairs:
        if self.reads <= columns or not self.reads & columns:
            return super().split(columns)
        return [(self._on(columns), self._on(self.reads - columns))]

    def _on(self, columns: Columns) -> "Box":
        places = [place for place, column in enumerate(self.columns) if column in columns]
        kept = on_device(places, self.index.device, torch.long)
        parts = (part.index_select(0, kept) for part in (self.index, self.lows, self.highs, self.within))
        return Box(tuple(self.columns[place] for place in places), *parts)
