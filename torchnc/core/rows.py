"""Rows of an encoded table, handed out in blocks on the device."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import COPIES, WEIGHT
from torchnc.core.machine import Machine
from torchnc.core.progress import progress
from torchnc.core.random import generator

BlockFunction = Callable[[Tensor], Tensor]
"""Maps a block of rows (b, columns) to values (b, k)."""


def resident(values: Tensor, machine: Machine) -> bool:
    """Whether a table is small enough to keep on the device. A larger one streams from the host."""
    return values.nbytes <= machine.budget / 3


@dataclass(frozen=True, eq=False)
class Rows:
    """This process's share of some rows. Subsets and derived columns are lazy, so none copies the table."""

    values: Tensor
    """The encoded table, (local rows, columns), on the device or the host."""
    machine: Machine
    index: Tensor | None
    """Which rows of `values` belong; None for all."""
    derived: tuple[BlockFunction, ...]
    """Each appends its columns to a block."""
    count: int
    """Rows over all processes."""
    offset: int
    """Rows that earlier processes hold."""
    weight: float
    """The total weight: n in every formula."""
    weighted: bool

    @classmethod
    def of(cls, values: Tensor, machine: Machine, index: Tensor | None = None) -> "Rows":
        if resident(values, machine):
            values = values.to(machine.device)
        index = None if index is None else index.to(values.device)
        weights = values[:, WEIGHT] if index is None else values[:, WEIGHT][index]
        shares = machine.processes.gather((len(weights), float(weights.sum()), bool((weights != 1).any())))
        counts, totals, weighted = zip(*shares, strict=True)
        offset = sum(counts[: machine.processes.rank])
        return cls(values, machine, index, (), sum(counts), offset, sum(totals), any(weighted))

    @property
    def local_count(self) -> int:
        return len(self.values if self.index is None else self.index)

    def blocks(self, width: int = 0, label: str = "") -> Iterator[Tensor]:
        """This process's rows, in blocks sized for a computation with `width` columns."""
        size = self.machine.block_rows(max(width, self.values.shape[1]))
        for start in progress(range(0, self.local_count, size), label):
            chosen = slice(start, start + size)
            yield self.complete(self.values[chosen if self.index is None else self.index[chosen]])

    def complete(self, block: Tensor) -> Tensor:
        """Rows in the table's layout, on the device and with the derived columns appended."""
        if block.device != self.machine.device:
            block = block.pin_memory().to(self.machine.device, non_blocking=True)
        for function in self.derived:
            block = torch.cat([block, function(block)], dim=1)
        return block

    def total(self, tensor: Tensor) -> Tensor:
        """Add up a sum over this process's rows with those of the other processes."""
        return self.machine.processes.total(tensor)

    def sum(self, function: BlockFunction, width: int = 0) -> Tensor:
        """Add up `function(block)`, itself a sum over the block's rows, over all blocks and processes."""
        blocks = self.blocks(width) if self.local_count else [self.complete(self.values[:0])]
        return self.total(reduce(torch.add, map(function, blocks)))

    def extend(self, *functions: BlockFunction) -> "Rows":
        return replace(self, derived=self.derived + functions)

    def where(self, test: BlockFunction, derived: bool = False) -> "Rows":
        """The rows that pass `test`, which maps a block to a mask. It sees the `derived` columns if asked to."""
        plain = self if derived else replace(self, derived=())
        masks = [test(plain.complete(self.values[:0])), *map(test, plain.blocks())]
        index = torch.cat(masks).nonzero()[:, 0].to(self.values.device)
        subset = Rows.of(self.values, self.machine, index if self.index is None else self.index[index])
        return replace(subset, derived=self.derived)

    def portion(self, copies: BlockFunction) -> "Rows":
        """A new table that keeps `copies(block)` of the copies that each row stands for."""
        parts = [self.values[:0].to(self.machine.device)]
        for block in replace(self, derived=()).blocks():
            kept, part = copies(block), block.clone()
            part[:, WEIGHT] *= kept / block[:, COPIES]
            part[:, COPIES] = kept
            parts.append(part)
        return Rows.of(torch.cat(parts), self.machine).where(lambda block: block[:, COPIES] > 0)

    def take(self, ids: np.ndarray) -> Tensor:
        """The rows at the given places among all processes' rows, the same on every process."""
        mine = (ids >= self.offset) & (ids < self.offset + self.local_count)
        local = torch.as_tensor(ids[mine] - self.offset, device=self.values.device)
        held = replace(self, index=local if self.index is None else self.index[local])
        blocks = torch.cat(list(held.blocks(512)) or [self.complete(self.values[:0])])
        if self.machine.processes.size == 1:
            return blocks
        taken = blocks.new_zeros(len(ids), blocks.shape[1])
        taken[torch.as_tensor(np.flatnonzero(mine), device=blocks.device)] = blocks
        return self.total(taken)

    def sample(self, size: int, seed: int) -> Tensor:
        """Up to `size` rows in table order: all of them if there are no more."""
        if size >= self.count:
            return self.take(np.arange(self.count))
        return self.take(np.sort(generator(seed, "sample").choice(self.count, size, replace=False)))

    def gathered(self) -> "Rows":
        """All processes' rows on this one, with the derived columns computed once and stored."""
        values = self.sample(self.count, 0)
        return Rows(values, self.machine.alone, None, (), self.count, 0, self.weight, self.weighted)

    def copies(self) -> int:
        """The number of observations: rows, each counted as often as its frequency weight says."""
        return round(float(replace(self, derived=()).sum(lambda block: block[:, COPIES].sum())))
