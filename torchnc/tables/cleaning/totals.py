"""A row of totals at the foot of a file, which would be fitted as one more person or cell."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from torchnc.core.errors import DataError
from torchnc.tables.cleaning.sheet import ROWS_PER_FILE, Sheet

_ROUNDING = 1e-3
"""A total may have been taken before its parts were rounded."""
_FEWEST_PARTS = 3
"""With fewer values that are not 0 above it, a last row is often their sum by chance."""


@dataclass
class Totals:
    """Adds up each file's columns a chunk at a time, to tell by arithmetic whether its last row is their sum."""

    sums: dict[str, float] = field(default_factory=dict)
    parts: Counter[str] = field(default_factory=Counter)
    last: Sheet | None = None
    """The latest chunk, unless the recipe drops its last row."""

    def add(self, sheet: Sheet, kept: np.ndarray) -> None:
        """`kept` marks the rows that pass the filters."""
        if not len(sheet):
            return
        if sheet.index[0] % ROWS_PER_FILE == 1:
            self.check()
            self.sums.clear()
            self.parts.clear()
        incomplete = False
        for name in sheet.raw:
            cells = sheet.source(name)
            incomplete |= bool(cells.take(slice(-1, None)).missing()[0])
            if not cells.coded:
                numbers = cells.data[np.isfinite(cells.data)]
                self.sums[name] = self.sums.get(name, 0.0) + float(numbers.sum(dtype=float))
                self.parts[name] += int(np.count_nonzero(numbers))
        dropped = not kept[-1] or (incomplete and sheet.recipe.missing_covariates != "keep")
        self.last = None if dropped else sheet

    def check(self) -> None:
        """Refuse the latest row if it is the sum of its file's others in two columns."""
        sheet = self.last
        if sheet is None:
            return
        summed = []
        for name, total in self.sums.items():
            value = float(sheet.source(name).take(slice(-1, None)).as_numbers().data[0])
            if self.parts[name] > _FEWEST_PARTS and abs(total - 2 * value) < _ROUNDING * abs(value):
                summed.append(name)
        if len(summed) > 1:
            raise DataError(
                f"The last row, {sheet.place(len(sheet) - 1)}, is the sum of those above it in {summed[0]!r} "
                f"and {summed[1]!r}, so it holds totals. Remove it, or leave it out with filters."
            )
