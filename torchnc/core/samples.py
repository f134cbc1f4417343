"""Which rows serve which stage."""

from dataclasses import dataclass

from torchnc.core.columns import FIRST, SAMPLE, SECOND
from torchnc.core.rows import Rows


@dataclass(frozen=True, eq=False)
class Samples:
    """The rows of each stage. They are the same rows, two halves of one table, or two tables."""

    whole: Rows
    first: Rows
    second: Rows
    two_tables: bool = False
    """Whether stage 2's rows lack W, so that effects can be averaged over stage 1's alone."""

    @classmethod
    def of(cls, rows: Rows, divided: bool, two_tables: bool = False) -> "Samples":
        if not divided:
            return cls(rows, rows, rows)
        first = rows.where(lambda block: block[:, SAMPLE] != SECOND)
        second = rows.where(lambda block: block[:, SAMPLE] != FIRST)
        return cls(rows, first, second, two_tables)

    @property
    def divided(self) -> bool:
        return self.first is not self.second
