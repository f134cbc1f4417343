"""A report's default doses and its histograms, which hold no value that is one person's own."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from torchnc.core.columns import SLACK, Column
from torchnc.core.errors import DataWarning, warn
from torchnc.core.people import People, between_values
from torchnc.core.rows import Rows
from torchnc.estimands.grids import default_grid, every_value, is_listed, round_grid
from torchnc.output.disclosure import SmallCells
from torchnc.results.curve import Curve
from torchnc.tables import encode_value


def shown_grid(people: People, rows: Rows, column: Column, cells: SmallCells) -> list[Any]:
    """Values that enough people share, or else round ones that have enough people on each side."""
    if column.discrete or not cells.active:
        return default_grid(column, rows)
    if is_listed(column):
        counts = people.cut(column, between_values(column)).count()
        shared = [x for x, count in zip(every_value(column), counts, strict=True) if count >= cells.threshold]
        if len(shared) > 1:
            return shared
    grid = round_grid(column, rows)
    points = np.array([encode_value(column, value) for value in grid])
    at_most = people.cut(column, list(points + SLACK)).count().cumsum()[:-1]
    at_least = people.count() - people.cut(column, list(points - SLACK)).count().cumsum()[:-1]
    fewest = np.minimum(at_most, at_least)
    inner = [value for value, count in zip(grid, fewest, strict=True) if count >= cells.threshold]
    if 2 * len(inner) <= len(grid):
        warn(
            f"Most of the default grid of {column.name!r} is left out, since fewer than {cells.threshold} "
            "rows lie beyond it. Give the values that you want, or lower the threshold for small cells.",
            DataWarning,
        )
    return inner or [grid[int(np.argmax(fewest))]]


def shown_distribution(people: People, column: Column, curve: Curve, cells: SmallCells) -> pd.Series | None:
    """The curve's histogram with rounded counts, and on round bins, whose ends are not the data's own."""
    counts = curve.distribution
    if counts is None:
        return None
    if not (column.levels or column.values):
        values = curve.points[curve.axis]
        if values.dtype.kind not in "iuf" or values.nunique() < 2:
            return None
        bins = int(np.clip((counts.sum() - counts.max()) / (4 * cells.threshold), 5, 40))
        ticks = np.array(MaxNLocator(bins).tick_values(values.min(), values.max()))
        binned = people.cut(column, list((ticks - column.centre) / column.scale - SLACK)).count()
        counts = pd.Series(binned[1:-1], (ticks[1:] + ticks[:-1]) / 2)
    return pd.Series(cells.rounded(counts.to_numpy()), counts.index, name=column.name)
