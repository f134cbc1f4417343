"""A report's results: each is a curve, or several overlaid, that holds no small cell."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchnc.core.columns import COPIES, SLACK, Column
from torchnc.core.errors import DataWarning, warn
from torchnc.estimands.grids import default_grid
from torchnc.output.disclosure import SmallCells
from torchnc.output.withholding import plain_rows
from torchnc.results.captions import OWN
from torchnc.results.curve import Curve, Heterogeneity
from torchnc.results.curves import Curves
from torchnc.study.findings import p_words
from torchnc.study.study import Study
from torchnc.tables import encode_value


@dataclass(frozen=True, eq=False)
class Exhibit:
    title: str
    curves: Curve | Curves
    caption: str = ""
    test: Heterogeneity | None = None
    rows: int | None = None
    """The rows of its own fit, if it has one."""
    glossary: dict[str, str] = field(default_factory=dict)
    """What each of its curves is."""

    @property
    def test_words(self) -> str:
        if self.test is None:
            return ""
        return (
            f"Test that the effect is the same in all subgroups: {p_words(self.test.p_value)}; the largest "
            f"difference is {self.test.statistic:.1f} standard errors."
        )

    @property
    def members(self) -> list[Curve]:
        return [self.curves] if isinstance(self.curves, Curve) else list(self.curves.values())

    @property
    def first(self) -> Curve:
        return self.members[0]

    @property
    def own(self) -> Curve:
        """The study's own curve, where it is among others."""
        named = {} if isinstance(self.curves, Curve) else self.curves
        return next((curve for name, curve in named.items() if name in OWN), self.first)


def shown_grid(study: Study, column: Column, cells: SmallCells) -> list[Any]:
    """The default grid, without ends so far out that they would give away the most extreme rows."""
    grid, rows = default_grid(column, study.workspace.samples.second), plain_rows(study)
    if column.discrete or not cells.active:
        return grid
    points = rows.machine.tensor([encode_value(column, value) for value in grid])

    def beyond(block: Tensor) -> Tensor:
        gaps = block[:, column.index, None] - points
        return block[:, COPIES] @ torch.stack([gaps <= SLACK, gaps >= -SLACK]).double()

    fewest = rows.sum(beyond, 2 * len(grid)).amin(0).tolist()
    inner = [value for value, count in zip(grid, fewest, strict=True) if count >= cells.threshold]
    if 2 * len(inner) <= len(grid):
        warn(
            f"Most of the default grid of {column.name!r} is left out, since fewer than {cells.threshold} "
            "rows lie beyond it. Give the values that you want, or lower small_cells.",
            DataWarning,
        )
    return inner or [grid[int(np.argmax(fewest))]]


def shown_distribution(study: Study, column: Column, curve: Curve, cells: SmallCells) -> pd.Series | None:
    """The curve's histogram with rounded counts, and on round bins, whose ends are not the data's own."""
    counts, values = curve.distribution, curve.points[curve.axis]
    if counts is None or not cells.active:
        return counts
    if not (column.levels or column.values):
        if values.dtype.kind not in "iuf" or values.nunique() < 2:
            return None
        bins = int(np.clip((counts.sum() - counts.max()) / (4 * cells.threshold), 5, 40))
        rows, ticks = plain_rows(study), np.array(MaxNLocator(bins).tick_values(values.min(), values.max()))
        edges = rows.machine.tensor((ticks - column.centre) / column.scale - SLACK)

        def binned(block: Tensor) -> Tensor:
            bins = torch.searchsorted(edges, block[:, column.index].contiguous())
            return block.new_zeros(len(edges) + 1).index_add_(0, bins, block[:, COPIES])

        counts = pd.Series(rows.sum(binned)[1:-1].tolist(), (ticks[1:] + ticks[:-1]) / 2)
    return pd.Series(cells.rounded(counts.to_numpy()), counts.index, name=column.name)
