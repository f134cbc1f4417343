"""One order for a table's rows, with equal rows merged.

Samples, landmarks and folds are drawn by a row's place. So that no answer depends on how a file was sorted, on
how processes shared it, or on whether equal rows were repeated or counted, the place follows from the values.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnc.core.blocks import binned, stacked
from torchnc.core.columns import CLUSTER, COPIES, DENSE_LEVELS, POSITION, SAMPLE, WEIGHT, Column, Layout
from torchnc.core.machine import Machine
from torchnc.core.processes import Processes
from torchnc.core.rows import resident

_SPLITTING_ROWS = 4096
"""From each process, to find where the shares should meet."""
_HOST_ROWS = 2**17
"""The host sorts this many in a few hundredths of a second."""


def in_own_order(table: Tensor, layout: Layout, machine: Machine) -> Tensor:
    """This process's share of the sorted and merged rows, on the host. It may reuse the memory of `table`."""
    keys = _keys(layout)
    processes = machine.processes
    if processes.size > 1:
        table = processes.exchanged(table, _owners(table, keys, processes))
    values = table.to(machine.device) if len(table) > _HOST_ROWS and resident(table, machine) else table
    values = _merged(values, _ranks(values, keys))
    start = sum(processes.gather(len(values))[: processes.rank])
    values[:, POSITION] = torch.arange(start, start + len(values), device=values.device)
    if not layout.clusters:
        values[:, CLUSTER] = values[:, POSITION]
    return table[: len(values)].copy_(values)


def _keys(layout: Layout) -> list[int]:
    """The columns to sort by. Those with most values come first, since they leave the fewest ties.

    One with many levels comes before all, so that a block of rows has few of them.
    """

    def variety(column: Column) -> tuple[bool, float, float]:
        count = len(column.levels or column.values) or np.inf
        return (
            len(column.levels) <= DENSE_LEVELS,
            -count,
            float(np.float32((column.high - column.low) / column.scale)),
        )

    columns = [*sorted(layout.columns[1:], key=variety), layout.outcome, layout.event, layout.person_time]
    keys = [column.index for column in columns if column is not None]
    if layout.entry is not None:
        keys.append(layout.entry.column)
    if layout.groups is not None:
        keys.append(layout.groups.column)
    if layout.clusters:
        keys += dict.fromkeys([CLUSTER, *(way.column for way in layout.ways)])
    return [*keys, SAMPLE, WEIGHT, *sorted(column.index for column in layout.aside)]


def _key(values: Tensor, rows: Tensor, column: int) -> Tensor:
    """Whole numbers in the order of a column's values, since those sort several times faster."""
    numbers = values[:, column].index_select(0, rows)
    if column == WEIGHT:  # That of one copy, without the rounding of the product.
        numbers = (numbers / values[:, COPIES].index_select(0, rows)).float().double()
    signs = numbers.sign().to(torch.int8)
    return numbers.abs_().view(torch.long).mul_(signs)


def _ranks(values: Tensor, keys: Sequence[int]) -> Tensor:
    """How many rows come before each. A key is read only where the earlier ones tie."""
    tied = torch.arange(len(values), device=values.device)
    ranks = torch.zeros_like(tied)
    waiting = list(keys)
    while waiting and len(tied):
        tied = _refine(ranks, tied, _codes(values, tied, ranks.index_select(0, tied), waiting))
    return ranks


def _codes(values: Tensor, rows: Tensor, codes: Tensor, waiting: list[int]) -> Tensor:
    """`codes`, refined by as many keys as fit in one whole number, to save sorts. Those leave `waiting`."""
    room = 2**62 // len(values)
    while waiting and room >= len(rows):
        levels, own = _key(values, rows, waiting.pop(0)).unique(return_inverse=True)
        codes.mul_(len(levels)).add_(own)
        room = room // len(levels) if 2 * len(levels) < len(rows) else 0
        del levels, own
    return codes


def _refine(ranks: Tensor, rows: Tensor, codes: Tensor) -> Tensor:
    """Break the ties among `rows` by their `codes`, in place, and return those that still tie."""
    codes, order = codes.sort()
    rows = rows.index_select(0, order)
    starts = _run_starts(codes)
    del codes, order
    still_tied = (starts.bincount() > 1).index_select(0, starts)
    ranks.index_add_(0, rows, starts.sub_(_run_starts(ranks.index_select(0, rows))))
    return rows.masked_select(still_tied)


def _run_starts(rising: Tensor) -> Tensor:
    """For each entry, the place of the first that equals it."""
    places = torch.arange(len(rising), device=rising.device)
    places[1:].masked_fill_(rising[1:] == rising[:-1], 0)
    return places.cummax(0).values


def _merged(values: Tensor, ranks: Tensor) -> Tensor:
    for column in (WEIGHT, COPIES):
        values[:, column] = binned(values[None, :, column], ranks, len(ranks))[0].index_select(0, ranks)
    chosen = torch.full_like(ranks, -1).scatter_(0, ranks, torch.arange(len(ranks), device=ranks.device))
    chosen = chosen.masked_select(chosen >= 0)
    for own in values.unbind(1):
        own[: len(chosen)] = own.index_select(0, chosen)
    return values[: len(chosen)]


def _owners(values: Tensor, keys: Sequence[int], processes: Processes) -> Tensor:
    """The process that each row belongs to, such that the shares follow one another and are about equal."""
    step = 1 + sum(processes.gather(len(values))) // (_SPLITTING_ROWS * processes.size)
    sample = stacked(processes.gather(values[::step].clone()))
    places = [len(sample) * share // processes.size for share in range(1, processes.size)]
    edges = sample[_ranks(sample, keys).argsort()[places]]
    ranks = _ranks(stacked([edges, values]), keys)
    return torch.searchsorted(ranks[: len(edges)], ranks[len(edges) :], right=True)
