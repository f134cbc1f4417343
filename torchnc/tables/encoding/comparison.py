"""How the rows dropped for missing values differ from those kept."""

import math
from collections import Counter

import numpy as np

from torchnc.core.columns import Column
from torchnc.core.processes import Processes
from torchnc.tables.cells import Cells
from torchnc.tables.encoding.table import Comparison
from torchnc.tables.encoding.weights import Weights
from torchnc.tables.labels import Places

MAX_COMPARED_LEVELS = 20
"""A column with more levels is compared on its commonest ones."""

Summary = tuple[int, float | None, float | None]


def compare(column: Column, kept: Cells, dropped: Cells, processes: Processes) -> list[Comparison]:
    if not column.categorical:
        return [Comparison(column.name, None, *_numbers(kept, processes), *_numbers(dropped, processes))]
    commonest = np.sort(np.argsort(-np.array(column.counts), kind="stable")[:MAX_COMPARED_LEVELS])
    inside, outside = (_levels(column, cells, processes) for cells in (kept, dropped))
    return [
        Comparison(column.name, column.levels[place], *_share(inside, place), *_share(outside, place))
        for place in commonest.tolist()
        if inside[place]
    ]


def _numbers(cells: Cells, processes: Processes) -> Summary:
    numbers = cells.data[~cells.missing()]
    weights = Weights(processes)
    count = int(weights.count(len(numbers)))
    return (count, *weights.moments(numbers, *weights.extremes(numbers))) if count else (0, None, None)


def _levels(column: Column, cells: Cells, processes: Processes) -> Counter[int | None]:
    """Rows by their level's place in the column; None gathers levels that no kept row has."""
    cells = cells.as_codes()
    places = Places(column.levels)
    found: Counter[int | None] = Counter()
    for label, count in zip(cells.labels, cells.counts().tolist(), strict=True):
        if count:
            found[places.find(label)] += count
    return sum(processes.gather(found), Counter())


def _share(found: Counter[int | None], place: int) -> Summary:
    if not found:
        return 0, None, None
    share = found[place] / found.total()
    return found.total(), share, math.sqrt(share * (1 - share))
