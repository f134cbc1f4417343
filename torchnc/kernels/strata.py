"""A kernel with indicator factors is 0 between rows of different strata, so those entries are never computed."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchnc.kernels.basis import Sections, product
from torchnc.kernels.kernel import Indicator, Kernel

_MOST_STRATA = 2**62


def indicators(kernel: Kernel) -> list[Indicator]:
    """Those with the most levels first."""
    found = (factor for factor in kernel.factors if isinstance(factor, Indicator))
    return sorted(found, key=lambda factor: -factor.levels)


def strata_of(kernel: Kernel, rows: Tensor) -> Tensor:
    """A code for each row's levels. Indicators that would overflow it are left out, which only merges strata."""
    codes = rows.new_zeros(len(rows), dtype=torch.long)
    count = 1
    for factor in indicators(kernel):
        count *= factor.levels
        if count <= _MOST_STRATA:
            codes = codes * factor.levels + rows[:, factor.column].long()
    return codes


class Stratified(Sections):
    """Each tile of centres meets only the rows of its own strata. The centres must stay as they are."""

    @cached_property
    def _sorted(self) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        """The places of each tile's centres, with its first stratum and its last."""
        codes, order = strata_of(self.kernel, self.centres).sort(stable=True)
        lasts = torch.cat([codes[self.tile - 1 : -1 : self.tile], codes[-1:]])
        return order.split(self.tile), codes[:: self.tile].contiguous(), lasts

    def matmul(self, rows: Tensor, coefficients: Tensor) -> Tensor:
        result = coefficients.new_zeros(len(rows), coefficients.shape[1])
        for near, centres, block in self._blocks(rows):
            result.index_add_(0, near, product(block, coefficients[centres]))
        return result

    def rmatmul(self, rows: Tensor, values: Tensor) -> Tensor:
        result = values.new_zeros(self.width, values.shape[1])
        for near, centres, block in self._blocks(rows):
            result.index_add_(0, centres, product(block.T, values[near]))
        return result

    def _blocks(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The places of some rows and of some centres, and the kernel between them."""
        tiles, firsts, lasts = self._sorted
        codes, order = strata_of(self.kernel, rows).sort(stable=True)
        ends = torch.stack([torch.searchsorted(codes, firsts), torch.searchsorted(codes, lasts, right=True)])
        for centres, start, stop in zip(tiles, *ends.tolist(), strict=True):
            if start < stop:
                near = order[start:stop]
                yield near, centres, self.kernel.block(rows[near], self.centres[centres], self.precision)
