"""A part of a report that is not a curve."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.axes import Axes

from torchnc.output.grids import Grid
from torchnc.results.control_plots import Maker


@dataclass(frozen=True, eq=False)
class Section:
    """All of it has passed the gate."""

    title: str
    verdict: str
    """What it found, for the top of the report."""
    method: str
    """What was done and found, for the methods paragraph."""
    text: str
    tables: dict[str, pd.DataFrame]
    """By the stem of their files' names."""
    grids: list[Grid] = field(default_factory=list)
    draw: Callable[[Maker], Axes] | None = None
    warning: bool = False
    """Whether the verdict is one."""

    def reads_as(self, other: "Section") -> bool:
        return self.draw is None and (self.text, self.grids) == (other.text, other.grids)
