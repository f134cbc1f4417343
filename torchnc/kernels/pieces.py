"""Which piece of a spline each value lies in, for several columns at once."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.module import DataclassModule
from torchnc.core.transfers import on_device

_CELLS = 2048


class Pieces(DataclassModule):
    """A binary search mispredicts half of its branches. An even grid says at once which knots are near."""

    lows: Tensor
    rates: Tensor
    """A value's cell is (value − low) × rate. Both are (sets, 1)."""
    before: Tensor
    """The knots in earlier cells, (sets, cells)."""
    knots: Tensor
    """(sets, knots), padded with NaN, which no value reaches."""
    halvings: int
    """Those that settle the most crowded cell."""

    @classmethod
    def of(cls, sets: Sequence[np.ndarray], device: torch.device) -> Self:
        """Each set holds the rising knots between its pieces."""
        ends = np.array([(own[0], own[-1]) if len(own) else (0.0, 0.0) for own in sets])
        lows = ends[:, :1]
        spans = ends[:, 1:] - lows
        rates = (_CELLS - 1) / np.where(spans > 0, spans, 1.0)
        cells = (((own - low) * rate).astype(int) for own, low, rate in zip(sets, lows, rates, strict=True))
        counts = np.array([np.bincount(own, minlength=_CELLS) for own in cells])
        halvings = int(counts.max()).bit_length()
        return cls(
            on_device(lows, device),
            on_device(rates, device),
            on_device(counts.cumsum(1) - counts, device, torch.long),
            on_device(padded(sets, 2**halvings, np.nan), device),
            halvings,
        )

    def forward(self, values: Tensor) -> Tensor:
        """How many of its set's knots each value has reached, (sets, b)."""
        cells = ((values - self.lows) * self.rates).clamp(0, _CELLS - 1).nan_to_num()
        pieces = self.before.gather(1, cells.long())
        for halving in reversed(range(self.halvings)):
            step = 2**halving
            reached = self.knots[:, step - 1 :].gather(1, pieces) <= values
            pieces = pieces.add(reached, alpha=step)
        return pieces


def padded(sets: Sequence[np.ndarray], spare: int = 0, filler: float = 0.0) -> np.ndarray:
    """The sets as rows, each followed by at least `spare` of `filler`."""
    table = np.full((len(sets), max(map(len, sets)) + spare), filler)
    for row, own in zip(table, sets, strict=True):
        row[: len(own)] = own
    return table
