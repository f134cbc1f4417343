"""One order for a table's rows, with equal rows merged.

Samples, landmarks and folds are drawn by a row's place. So that no answer depends on how a file was sorted, on
how processes shared it, or on whether equal rows were repeated or counted, the place follows from the values.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, DENSE_LEVELS, POSITION, SAMPLE, WEIGHT, Column, Layout
from torchnc.core.processes import Processes

_SPLITTING_ROWS = 4096
"""From each process, to find where the shares should meet."""


def in_own_order(table: Tensor, layout: Layout, processes: Processes) -> Tensor:
    """This process's share of the sorted and merged rows. It may reuse the memory of `table`."""
    keys = _keys(layout)
    if processes.size > 1:
        owners = _owners(table.numpy(), keys, processes)
        table = processes.exchanged(table, torch.from_numpy(owners))
    values = _merged(table.numpy(), _ranks(table.numpy(), keys))
    start = sum(processes.gather(len(values))[: processes.rank])
    values[:, POSITION] = np.arange(start, start + len(values))
    if not layout.clusters:
        values[:, CLUSTER] = values[:, POSITION]
    return torch.from_numpy(values)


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
    if layout.groups is not None:
        keys.append(layout.groups.column)
    if layout.clusters:
        keys.append(CLUSTER)
    return [*keys, SAMPLE, WEIGHT]


def _key(values: np.ndarray, rows: np.ndarray, column: int) -> np.ndarray:
    if column == WEIGHT:  # That of one copy, without the rounding of the product.
        return (values[rows, WEIGHT] / values[rows, COPIES]).astype(np.float32)
    return values[rows, column]


def _ranks(values: np.ndarray, keys: Sequence[int]) -> np.ndarray:
    """How many rows come before each. A key is read only where the earlier ones tie."""
    ranks = np.zeros(len(values), np.int64)
    tied = np.arange(len(values))
    waiting = list(keys)
    while waiting and len(tied):
        starts = _sort_into_runs(tied, _codes(values, tied, ranks[tied], waiting))
        still_tied = (np.bincount(starts) > 1)[starts]
        starts -= _run_starts(ranks[tied])
        ranks[tied] += starts
        tied = tied[still_tied]
    return ranks


def _codes(values: np.ndarray, rows: np.ndarray, codes: np.ndarray, waiting: list[int]) -> np.ndarray:
    """`codes`, refined by as many keys as fit in one whole number, to save sorts. Those leave `waiting`."""
    room = 2**62 // len(values)
    while waiting and room >= len(rows):
        own, levels = pd.factorize(_key(values, rows, waiting.pop(0)), sort=True)
        codes *= len(levels)
        codes += own
        room = room // len(levels) if 2 * len(levels) < len(rows) else 0
    return codes


def _sort_into_runs(rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Sort both in place by `codes`, and return where each row's run of equal codes starts."""
    order = codes.argsort()
    rows[:] = rows[order]
    codes[:] = codes[order]
    return _run_starts(codes)


def _run_starts(rising: np.ndarray) -> np.ndarray:
    """For each entry, the place of the first that equals it."""
    places = np.arange(len(rising))
    places[1:][rising[1:] == rising[:-1]] = 0
    return np.maximum.accumulate(places, out=places)


def _merged(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    for column in (WEIGHT, COPIES):
        values[:, column] = np.bincount(ranks, values[:, column])[ranks]
    chosen = np.full(len(ranks), -1)
    chosen[ranks] = np.arange(len(ranks))
    chosen = chosen[chosen >= 0]
    for column in values.T:
        column[: len(chosen)] = column[chosen]
    return values[: len(chosen)]


def _owners(values: np.ndarray, keys: Sequence[int], processes: Processes) -> np.ndarray:
    """The process that each row belongs to, such that the shares follow one another and are about equal."""
    step = 1 + sum(processes.gather(len(values))) // (_SPLITTING_ROWS * processes.size)
    sample = np.concatenate(processes.gather(values[::step]))
    places = len(sample) * np.arange(1, processes.size) // processes.size
    edges = sample[_ranks(sample, keys).argsort()[places]]
    ranks = _ranks(np.concatenate([edges, values]), keys)
    return np.searchsorted(ranks[: len(edges)], ranks[len(edges) :], side="right")
