"""A checked and encoded table, with the account of how it came from its source."""

from dataclasses import asdict, dataclass, field, fields

import pandas as pd
from torch import Tensor

from torchnc.core.blocks import by_columns
from torchnc.core.columns import Label, Layout
from torchnc.tables.cleaning.recipe import Recipe
from torchnc.tables.cleaning.screening import Step
from torchnc.tables.roles import Roles


@dataclass(frozen=True)
class Comparison:
    """A number, or one level's share, among the kept rows and among those dropped for missing values.

    The counts are of rows that have a value in this column. Nothing is weighted.
    """

    column: str
    level: Label | None
    kept_rows: int
    kept_mean: float | None
    kept_sd: float | None
    dropped_rows: int
    dropped_mean: float | None
    dropped_sd: float | None


@dataclass(frozen=True, eq=False)
class Table:
    """Everything but `values` describes the whole table, and is the same on every process."""

    values: Tensor
    """This process's kept rows: float64 on the CPU, of shape (rows, layout.width)."""
    layout: Layout
    roles: Roles
    recipe: Recipe
    n_rows: int
    flow: tuple[Step, ...] = ()
    missing: dict[str, int] = field(default_factory=dict)
    """For each column, the rows without a value among those that passed the filters."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    comparison: tuple[Comparison, ...] = ()
    fills: dict[str, float] = field(default_factory=dict)
    """The raw value that stands in for each numeric covariate's missing cells."""
    code_labels: dict[str, tuple[tuple[Label, Label], ...]] = field(default_factory=dict)
    """The codes behind the levels that a Stata or SPSS file named."""
    matched: dict[str, int] = field(default_factory=dict)
    """For each condition of the filters and derived columns, the rows read that meet it."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", by_columns(self.values))

    def flow_frame(self) -> pd.DataFrame:
        """The flow, with columns step, removed and left."""
        steps = [(step.label, step.removed, step.left) for step in self.flow]
        return pd.DataFrame(steps, columns=["step", "removed", "left"])

    def comparison_frame(self) -> pd.DataFrame:
        """`comparison`, with each difference in pooled standard deviations. Empty if no row was dropped."""
        names = [item.name for item in fields(Comparison)]
        frame = pd.DataFrame([asdict(line) for line in self.comparison], columns=names, dtype=object)
        frame = frame.astype({name: int if name.endswith("rows") else float for name in names[2:]})
        pooled = ((frame["kept_sd"] ** 2 + frame["dropped_sd"] ** 2) / 2) ** 0.5
        frame["standardised_difference"] = (frame["dropped_mean"] - frame["kept_mean"]) / pooled.where(
            pooled > 0
        )
        return frame
