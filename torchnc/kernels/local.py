"""Features of which each row has only a few, and flags for rules."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis, Local, Pairs, entries_of
from torchnc.kernels.kernel import Columns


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
        before, start, end, after = knots.index_select(0, places.flatten()).view(4, -1).unbind()
        length = end - start
        falling = (end - values).square() / ((end - before) * length)
        rising = (values - start).square() / ((after - start) * length)
        return places[:3], torch.stack([falling, 1 - falling - rising, rising])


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
        values = rows.index_select(1, self.index)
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
