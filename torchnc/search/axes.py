"""The columns that are searched, each cut once into bins."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.blocks import binned
from torchnc.core.columns import WEIGHT, Column
from torchnc.core.memo import Memo
from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.local import Bumps
from torchnc.kernels.pieces import Pieces

BINS = 1024
"""A threshold then puts at most one row in 2,000 on the wrong side."""


@dataclass(frozen=True, eq=False)
class Axis:
    """A number's bin is its rank times `BINS`, so ties leave bins empty, and neighbours merge by halving."""

    column: Column
    codes: Tensor
    """Each row's bin, or its level."""
    edges: np.ndarray
    """Between the bins, each halfway between two values."""
    masses: np.ndarray
    means: np.ndarray
    ends: tuple[float, float]
    """The least and the greatest value."""
    _designs: Memo = field(default_factory=Memo, init=False, repr=False)

    @classmethod
    def of(cls, column: Column, sample: Tensor, pilot: np.ndarray) -> Self:
        """The edges come from `pilot`, some of the rows of `sample`."""
        values = sample[:, column.index].contiguous()
        weights = sample[:, WEIGHT]
        if column.categorical:
            edges = np.arange(len(column.levels) - 1) + 0.5
            codes = values.long()
        else:
            edges = _edges(pilot[:, column.index], pilot[:, WEIGHT])
            codes = _bins(values, edges)
        sums = binned(torch.stack([weights, weights * values]), codes, len(edges) + 1)
        (masses, totals), ends = (part.numpy() for part in on_host(sums, torch.stack(values.aminmax())))
        return cls(column, codes, edges, masses, totals / np.maximum(masses, 1e-300), tuple(ends.tolist()))

    @property
    def ordered(self) -> bool:
        return not self.column.categorical

    @cached_property
    def distinct(self) -> int:
        """The bins that hold rows."""
        return int((self.masses > 0).sum())

    @cached_property
    def finest(self) -> int:
        """The fewest bins that keep a number's values apart."""
        held = np.flatnonzero(self.masses)
        shared = int((held[1:] ^ held[:-1]).min(initial=BINS // 2)).bit_length() - 1
        return BINS >> shared if self.ordered else 2

    def edge(self, code: int, bins: int) -> float:
        """The upper edge of a number's bin, when it is merged into `bins`."""
        return float(self.edges[(code + 1) * (BINS // bins) - 1])

    def size(self, bins: int) -> int:
        """How many codes there are when a number is merged into `bins`."""
        return bins if self.ordered else len(self.masses)

    def merged(self, bins: int) -> Tensor:
        """Each row's code when a number is merged into `bins`, a power of 2."""
        return self.codes >> ((BINS // bins).bit_length() - 1) if self.ordered and bins < BINS else self.codes

    def knots(self, width: int) -> np.ndarray:
        """For `width` B-splines. They follow the root of the density, since a tail needs some too."""
        held = self.masses > 0
        places = np.r_[self.ends[0], self.means[held][1:-1], self.ends[1]]
        masses = self.masses[held]
        lengths = np.r_[0, np.sqrt(np.diff(places) * (masses[1:] + masses[:-1])).cumsum()]
        knots = np.interp(np.linspace(0, lengths[-1], width - 1), lengths, places)
        return np.r_[knots[0], knots, knots[-1]]

    def design(self, width: int, bins: int) -> np.ndarray:
        """A number's features at the mean of each of `bins`: a constant, with a line, or else B-splines."""

        def evaluate() -> np.ndarray:
            masses, totals = (
                part.reshape(bins, -1).sum(1) for part in (self.masses, self.masses * self.means)
            )
            means = (totals / np.maximum(masses, 1e-300))[:, None]
            if width <= 2:
                return means ** np.arange(width)
            return Bumps(0, torch.from_numpy(self.knots(width)))(torch.from_numpy(means)).numpy()

        return self._designs.once((width, bins), evaluate)


Axes = tuple[Axis, ...]


def in_order(axes: Iterable[Axis]) -> Axes:
    """Columns of levels first, and then as in the table."""
    return tuple(sorted(axes, key=lambda axis: (axis.ordered, axis.column.index)))


def _bins(values: Tensor, edges: np.ndarray) -> Tensor:
    """How many of the edges each value is above."""
    distinct = np.unique(edges[np.isfinite(edges)])
    passed = on_device(np.searchsorted(edges, np.r_[-np.inf, distinct], "right"), values.device, torch.long)
    return passed.index_select(0, Pieces.of([np.nextafter(distinct, np.inf)], values.device)(values[None])[0])


def _edges(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(values, return_inverse=True)
    masses = np.bincount(inverse, weights) / weights.sum()
    # The nudge keeps rounding from deciding a rank that lies on an edge.
    bins = np.minimum((masses.cumsum() - masses / 2) * BINS + 1e-7, BINS - 1).astype(int)
    halfway = np.r_[-np.inf, (distinct[1:] + distinct[:-1]) / 2, np.inf]
    return halfway[np.searchsorted(bins, np.arange(1, BINS))]
