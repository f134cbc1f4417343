"""Keeping small counts of people out of a report, even by subtraction."""

from dataclasses import dataclass

import numpy as np

from torchnc.core.sentences import Detail, Part, Tally, parts_of, rewritten


@dataclass(frozen=True)
class Count:
    """A count as it may be shown."""

    value: int
    qualifier: str = ""
    """Empty if exact; else "about", "over", "fewer than" or "suppressed"."""

    def __str__(self) -> str:
        return self.qualifier if self == SUPPRESSED else f"{self.qualifier} {self.value:,}".strip()

    def fields(self, name: str) -> dict[str, object]:
        """Its cells in a table. The number is blank where the count is small."""
        small = self.qualifier == "fewer than" or self == SUPPRESSED
        return {name: None if small else self.value, f"{name}_note": str(self) if small else self.qualifier}


SUPPRESSED = Count(0, "suppressed")
"""A count that is not small, and from which a small one would follow."""


@dataclass(frozen=True)
class SmallCells:
    """A count is small from 1 up to, but not including, the threshold."""

    threshold: int = 10

    @property
    def active(self) -> bool:
        return self.threshold > 1

    def small(self, counts: np.ndarray | float) -> np.ndarray:
        whole = np.rint(counts)
        return np.asarray((whole > 0) & (whole < self.threshold))

    def count(self, value: float, exact: bool = True) -> Count:
        if self.small(value):
            return Count(self.threshold, "fewer than")
        if exact or not value or not self.active:
            return Count(round(value))
        return Count(int(self.rounded(np.array(value))), "about")

    def rounded(self, counts: np.ndarray) -> np.ndarray:
        """Counts to the nearest multiple of the threshold, with the small ones at 0."""
        step = max(self.threshold, 1)
        return np.where(self.small(counts), 0, step * np.floor(counts / step + 0.5))

    def concealed(self, counts: np.ndarray, already: np.ndarray | None = None) -> np.ndarray:
        """Which rows of a (levels, groups) table to hide, when its column totals are known.

        Rows with a small cell are hidden. The least of the others join them, until subtraction from the
        totals gives only sums of several rows, none of them small.
        """
        sizes = counts.sum(1)
        hidden = np.asarray(self.small(counts).any(1) | (False if already is None else already))
        for row in np.argsort(sizes, kind="stable"):
            pooled = hidden & (sizes > 0)
            if not pooled.any() or (pooled.sum() > 1 and not self.small(counts[hidden].sum(0)).any()):
                break
            hidden[row] |= sizes[row] > 0
        return hidden

    def sentence(self, text: str, exact: bool = True) -> str:
        """A note or warning with the counts of rows that it quotes made safe.

        They stay exact only if `exact`, and if none of them, and no difference of two, is small.
        """
        counts = np.array([0, *(part.count for part in parts_of(text) if isinstance(part, Tally))])
        rounded = self.active and not (exact and not self.small(counts[:, None] - counts).any())

        def safe(part: Part) -> Part:
            if isinstance(part, Detail):
                large = part.counts and not rounded and not self.small(np.array(part.counts)).any()
                return part.text if large or (part.instead and not self.active) else part.instead
            if isinstance(part, Tally) and rounded:
                return f"{self.count(part.count, exact=False)}" + f" {part.noun}s" * bool(part.noun)
            return part

        return rewritten(text, safe)
