"""The kernel matrix of a set of rows, as a linear operator that never holds more than one tile."""

from collections.abc import Iterator
from itertools import islice

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from torchnc.core.processes import ALONE, Processes
from torchnc.core.progress import progress
from torchnc.core.threads import in_order
from torchnc.kernels.basis import product
from torchnc.kernels.kernel import Kernel
from torchnc.kernels.strata import strata_of

_RUN = 16
"""Tiles that a thread takes at a time."""


class KernelOperator(LinearOperator):
    """The symmetric matrix `kernel(rows, rows)`.

    A product computes each tile on or above the diagonal once and uses it twice. Indicator factors make
    the matrix block diagonal once the rows are sorted, and the tiles that they zero are skipped. With
    several processes, each holds all rows and computes its share of the tiles. Tiles are in
    `precision`, by default that of the rows.
    """

    def __init__(
        self,
        rows: Tensor,
        kernel: Kernel,
        tile: int = 512,
        precision: torch.dtype | None = None,
        processes: Processes = ALONE,
    ) -> None:
        super().__init__(rows, kernel=kernel, tile=tile, precision=precision, processes=processes)
        self.rows = rows
        self.kernel = kernel
        self.tile = tile
        self.precision = precision
        self.processes = processes

    def type(self, dtype: torch.dtype) -> "KernelOperator":
        return KernelOperator(self.rows.to(dtype), self.kernel, self.tile, self.precision, self.processes)

    def _size(self) -> torch.Size:
        return torch.Size([*self.rows.shape[:-1], self.rows.shape[-2]])

    def _transpose_nonbatch(self) -> "KernelOperator":
        return self

    def _diagonal(self) -> Tensor:
        return self.kernel.diagonal(self.rows.flatten(end_dim=-2)).reshape(self.rows.shape[:-1])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        left, right = torch.broadcast_tensors(
            self.rows[(*batch_indices, row_index)], self.rows[(*batch_indices, col_index)]
        )
        pairs = zip(left.flatten(end_dim=-2).split(64), right.flatten(end_dim=-2).split(64), strict=True)
        return torch.cat([self.kernel.block(a, b, a.dtype).diagonal() for a, b in pairs]).reshape(
            left.shape[:-1]
        )

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.ndim == 1:
            return self._matmul(rhs[:, None])[..., 0]
        batch = torch.broadcast_shapes(self.rows.shape[:-2], rhs.shape[:-2])
        if not batch:
            return self._multiply(self.rows, rhs)
        rows, columns = (t.expand(*batch, -1, -1).flatten(end_dim=-3) for t in (self.rows, rhs))
        products = [self._multiply(*pair) for pair in zip(rows, columns, strict=True)]
        return torch.stack(products).reshape(*batch, *rhs.shape[-2:])

    def _multiply(self, rows: Tensor, rhs: Tensor) -> Tensor:
        group, order = strata_of(self.kernel, rows).sort(stable=True)
        points = rows[order].split(self.tile)
        values = rhs[order].split(self.tile)
        dtype = self.precision or rows.dtype
        sums = [torch.zeros_like(part) for part in values]
        embedded = [self.kernel.embed(part, dtype) for part in points]

        def multiply(run: tuple[int, list[int]]) -> list[tuple[int, Tensor]]:
            j = run[0]
            against = self.kernel.against(points[run[0]], dtype)
            found = []
            for i in run[1]:
                block = against(embedded[i])
                found.append((i, product(block, values[j])))
                if i != j:
                    found.append((j, product(block.T, values[i])))
            return found

        runs = list(islice(self._runs(group), self.processes.rank, None, self.processes.size))
        results = in_order(multiply, runs, len(runs)) if rows.device.type == "cpu" else map(multiply, runs)
        for found in progress(results, "Kernel product", len(runs)):
            for place, part in found:
                sums[place] += part
        return self.processes.total(torch.cat(sums)[order.argsort()])

    def _runs(self, group: Tensor) -> Iterator[tuple[int, list[int]]]:
        """Each tile j with some of the tiles i ≤ j that share a group with it, for rows sorted by group."""
        firsts = group[:: self.tile].tolist()
        lasts = [*group[self.tile - 1 :: self.tile].tolist(), int(group[-1])]
        for j, first in enumerate(firsts):
            near = [i for i in range(j + 1) if first <= lasts[i]]
            yield from ((j, near[start : start + _RUN]) for start in range(0, len(near), _RUN))
