"""Rows of an encoded table, handed out in blocks on the device."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchnc.core.blocks import beside, by_columns, rows_of, stacked
from torchnc.core.columns import COPIES, WEIGHT, Groups
from torchnc.core.machine import Machine
from torchnc.core.progress import progress
from torchnc.core.random import generator
from torchnc.core.threads import in_order, shared_out
from torchnc.core.transfers import HOST, on_device, on_host

BlockFunction = Callable[[Tensor], Tensor]
"""Maps a block of rows (b, columns) to values (b, k)."""
Result = TypeVar("Result")

PILOT_ROWS = 8192
"""Lengthscales and features come from a seeded sample of this many rows, which fixes a median to about 1%."""
_WORTH_HALVING = 2048
"""From this many rows there are at least two blocks, so that a second thread has work."""
_SQUARES = 16
"""A block may be as long as it is wide if the budget holds this many such squares."""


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
    groups: Groups | None = None
    """If regressions on these rows are to be within groups."""

    @classmethod
    def of(cls, values: Tensor, machine: Machine, index: Tensor | None = None) -> "Rows":
        values = by_columns(values)
        weights = values[:, WEIGHT : COPIES + 1]
        if index is not None:
            weights = weights[index.to(values.device)]
        total, unequal = torch.stack([weights[:, 0].sum(), (weights != 1).any()]).tolist()
        values = values.to(machine.device) if resident(values, machine) else values
        return cls._counted(values, machine, index, len(weights), total, unequal > 0)

    @classmethod
    def _counted(
        cls, values: Tensor, machine: Machine, index: Tensor | None, count: int, total: float, weighted: bool
    ) -> "Rows":
        counts, totals, flags = zip(*machine.processes.gather((count, total, weighted)), strict=True)
        index = None if index is None else on_device(index, values.device, torch.long)
        offset = sum(counts[: machine.processes.rank])
        return cls(values, machine, index, (), sum(counts), offset, sum(totals), any(flags))

    @property
    def local_count(self) -> int:
        return len(self.values if self.index is None else self.index)

    def blocks(self, width: int = 0) -> Iterator[Tensor]:
        """This process's rows, in blocks sized for a computation with `width` columns."""
        return map(self._block, self._slices(self._block_rows(width)))

    def each(
        self, function: Callable[[Tensor], Result], width: int = 0, label: str = "", square: bool = False
    ) -> Iterable[Result]:
        """`function` of each block in order, or of an empty one if there are none. It may run in other threads.

        A `square` result has `width` rows and columns, and longer blocks spread the cost of adding it up.
        """
        machine = self.machine
        size = self._block_rows(width)
        if square and machine.holds(_SQUARES * width**2):
            size = max(size, width)
        if machine.device == HOST and width and self.local_count >= _WORTH_HALVING:
            size = min(size, -(-self.local_count // 2))
        slices = self._slices(size) or [slice(0)]

        def on_block(chosen: slice) -> Result:
            return function(self._block(chosen))

        if machine.device != HOST or not shared_out(len(slices)):
            return progress(map(on_block, slices), label, len(slices))
        on_block(slice(0))  # Whatever the function prepares on first use is prepared here, in this thread.
        return progress(in_order(on_block, slices, machine.workers(square * width**2)), label, len(slices))

    def _block_rows(self, width: int) -> int:
        return self.machine.block_rows(max(width, self.values.shape[1]))

    def _slices(self, most: int) -> list[slice]:
        """As few as will do, of equal length, so that no thread is left with a scrap."""
        count = -(-self.local_count // most)
        edges = [self.local_count * place // max(count, 1) for place in range(count + 1)]
        return [slice(*ends) for ends in pairwise(edges)]

    def _block(self, chosen: slice) -> Tensor:
        values = self.values
        index = self.index
        return self.complete(values[chosen] if index is None else rows_of(values, index[chosen]))

    def complete(self, block: Tensor) -> Tensor:
        """Rows in the table's layout, on the device and with the derived columns appended."""
        if block.device != self.machine.device:
            block = self.machine.tensor(block.T).T
        for function in self.derived:
            block = beside(block, function(block))
        return block

    def total(self, tensor: Tensor) -> Tensor:
        """Add up a sum over this process's rows with those of the other processes."""
        return self.machine.processes.total(tensor)

    def sum(self, function: BlockFunction, width: int = 0) -> Tensor:
        """Add up `function(block)`, itself a sum over the block's rows, over all blocks and processes."""
        return self.total(reduce(torch.add, self.each(function, width)))

    def map(self, function: BlockFunction, width: int = 0) -> Tensor:
        """`function` on this process's rows, (local rows, k)."""
        return stacked(list(self.each(function, width)))

    def extend(self, *functions: BlockFunction) -> "Rows":
        return replace(self, derived=self.derived + functions)

    def where(self, test: BlockFunction, derived: bool = False) -> "Rows":
        """The rows that pass `test`, which maps a block to a mask. It sees the `derived` columns if asked to."""
        plain = self if derived else replace(self, derived=())
        return self._subset(plain.map(test).nonzero()[:, 0].to(self.values.device))

    def _subset(self, places: Tensor) -> "Rows":
        index = places if self.index is None else self.index[places]
        if self.weighted:
            subset = Rows.of(self.values, self.machine, index)
        else:
            subset = Rows._counted(self.values, self.machine, index, len(index), float(len(index)), False)
        return replace(subset, derived=self.derived, groups=self.groups)

    def portion(self, copies: BlockFunction) -> "Rows":
        """A new table that keeps `copies(block)` of the copies that each row stands for."""
        parts = [self.values[:0].to(self.machine.device)]
        for block in replace(self, derived=()).blocks():
            kept = copies(block)
            part = block.clone()
            part[:, WEIGHT] *= kept / block[:, COPIES]
            part[:, COPIES] = kept
            parts.append(part)
        return Rows.of(torch.cat(parts), self.machine).where(lambda block: block[:, COPIES] > 0)

    def sample(self, size: int, seed: int) -> Tensor:
        """Up to `size` rows in table order, the same on every process: all of them if there are no more."""
        drawn = self._drawn(size, seed)
        own = drawn.map(lambda block: block, 512)
        if self.machine.processes.size == 1:
            return own
        taken = own.new_zeros(drawn.count, own.shape[1])
        taken[drawn.offset : drawn.offset + len(own)] = own
        return self.total(taken)

    def sampled(self, size: int, seed: int) -> "Rows":
        """The rows of `sample`, left where they are. A sample would break groups up, so those keep every row."""
        return self if self.groups else self._drawn(size, seed)

    def _drawn(self, size: int, seed: int) -> "Rows":
        """Each copy of a row has the same chance, and a row keeps only the copies that were drawn."""
        if size >= self.count:
            return self
        random = generator(seed, "sample")
        device = self.values.device
        if not self.weighted:
            places = np.sort(random.choice(self.count, size, replace=False)) - self.offset
            own = places[(places >= 0) & (places < self.local_count)]
            return self._subset(on_device(own, device, torch.long))
        copies = self.values[:, COPIES] if self.index is None else self.values[self.index, COPIES]
        ends = np.r_[0, on_host(copies)[0].numpy().cumsum()]
        totals = self.machine.processes.gather(round(ends[-1]))
        draws = random.choice(sum(totals), size, replace=False) - sum(totals[: self.machine.processes.rank])
        draws = draws[(draws >= 0) & (draws < ends[-1])]
        own, hits = np.unique(np.searchsorted(ends, draws, side="right") - 1, return_counts=True)
        chosen = on_device(own, device, torch.long)
        values = self.values[chosen if self.index is None else self.index[chosen]]
        kept = on_device(hits, device)
        values[:, WEIGHT] *= kept / values[:, COPIES]
        values[:, COPIES] = kept
        return replace(Rows.of(values, self.machine), derived=self.derived, groups=self.groups)

    def gathered(self) -> "Rows":
        """All processes' rows on this one, with the derived columns computed once and stored."""
        values = self.sample(self.count, 0)
        return Rows(
            values, self.machine.alone, None, (), self.count, 0, self.weight, self.weighted, self.groups
        )

    def copies(self) -> int:
        """The number of observations: rows, each counted as often as its frequency weight says."""
        return round(float(replace(self, derived=()).sum(lambda block: block[:, COPIES].sum())))
