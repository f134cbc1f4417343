"""The residuals as the scans read them, and the evidence in their sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchnc.core.blocks import binned
from torchnc.core.columns import COPIES, WEIGHT, Way
from torchnc.core.transfers import on_host
from torchnc.search.axes import Axis

_FEW_CELLS = 256
_LANES = 4
"""An addition waits for the last one to its cell. So the rows take turns among this many copies of a small table."""


def evidence(statistics: np.ndarray, freedom: ArrayLike) -> np.ndarray:
    """From each target's χ², along the first axis, to the log likelihood that the best prior would gain.

    Under noise, the chance that one target's exceeds x is below exp(−x).
    """
    freedom = np.maximum(freedom, 1.0)
    ratios = np.maximum(statistics / freedom, 1.0)
    return 0.5 * freedom * (ratios - 1 - np.log(ratios)).sum(0)


@dataclass(frozen=True, eq=False)
class Residuals:
    """A *table* holds sums over the rows in each cell: of `usual` first, and then of each target."""

    values: Tensor
    """Uncorrelated, and of variance 1: (targets, rows)."""
    sample: Tensor
    spare: float
    """The degrees of freedom that are left."""
    clumps: Sequence[Way]

    @cached_property
    def usual(self) -> Tensor:
        """The variance of each row's weighted residual, if the noise were the same everywhere."""
        return self.sample[:, WEIGHT].square() / self.sample[:, COPIES]

    @cached_property
    def weighted(self) -> Tensor:
        return torch.vstack([self.usual, self.values * self.sample[:, WEIGHT]])

    @cached_property
    def squares(self) -> Tensor:
        """Each row's own estimate of that variance."""
        return self.values.square() * self.usual * (float(self.sample[:, WEIGHT].sum()) / self.spare)

    def table(self, axes: Sequence[Axis], bins: int, values: Tensor | None = None) -> np.ndarray:
        """With a dimension for each of `axes`. It is of `values`, if those are given."""
        sizes = [axis.size(bins) for axis in axes]
        values = self.weighted if values is None else values
        count = prod(sizes)
        codes = cells(axes, bins)
        lanes = _LANES if count <= _FEW_CELLS else 1
        if lanes > 1:
            codes = codes.add(self._lanes, alpha=count)
        (sums,) = on_host(binned(values, codes, lanes * count))
        return sums.numpy().reshape(-1, lanes, *sizes).sum(1)

    @cached_property
    def _lanes(self) -> Tensor:
        return torch.arange(len(self.sample), device=self.sample.device) % _LANES

    def cell_effects(self, axes: Sequence[Axis], bins: int) -> np.ndarray:
        """`design_effects` for the cells of a table."""
        return self.design_effects(cells(axes, bins)) if self.clumps else np.ones(len(self.values))

    def design_effects(self, codes: Tensor, feature: Tensor | float = 1.0) -> np.ndarray:
        """For each target, how far clusters inflate the variance of `feature`'s sum in each cell."""
        if not self.clumps:
            return np.ones(len(self.values))
        size = int(codes.max()) + 1
        shares = 1 / binned(self.usual[None], codes, size)[0].clamp_min(1e-300)
        apart = (self.values * feature).square() @ (self.usual * shares[codes])
        together = apart
        for way in (way for way in self.clumps if way.sign > 0):
            pairs, inverse = (self.sample[:, way.column].long() * size + codes).unique(return_inverse=True)
            sums = binned(self.weighted[1:] * feature, inverse, len(pairs))
            together = together - apart + sums.square() @ shares[pairs % size]
        return on_host((together / apart).nan_to_num(1.0).clamp_min(1))[0].numpy()


def cells(axes: Sequence[Axis], bins: int) -> Tensor:
    first, *others = axes
    codes = first.merged(bins)
    for axis in others:
        codes = torch.add(axis.merged(bins), codes, alpha=axis.size(bins))
    return codes
