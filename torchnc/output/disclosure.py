"""The rules of disclosure, and the arithmetic of small counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchnc.core.people import DOMINANT
from torchnc.core.sentences import Detail, Part, Tally, parts_of, rewritten


def rules(threshold: int) -> dict[str, str]:
    """By heading, as a report prints them for its data custodian."""
    return {
        "Counts": f"No count from 1 to {threshold - 1} is shown. Such a count is called small.",
        "Groups": "Every estimate for a group is withheld if its people, its events or its non-events are a small "
        "count. A group is the people who had a treatment, or a dose near the one shown, within any subgroup.",
        "Extreme values": "A mean or standard deviation is withheld, with the group's estimates, if two people make "
        f"up over {DOMINANT:.0%} of its variance.",
        "Subtraction": "A figure is also withheld if a withheld one would follow from it: a total, an unadjusted "
        "estimate, the next smallest group, or a second time with few events since the first.",
        "No one's own value": "Default doses and times are round numbers, or values that many people share. No row, "
        "minimum, maximum or rare level is named.",
    }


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

    def concealed(
        self, counts: np.ndarray, already: np.ndarray | None = None, sizes: np.ndarray | None = None
    ) -> np.ndarray:
        """Which rows of a (levels, groups) table to hide, when its column totals are known.

        Rows with a small cell are hidden. The least of the others join them, until subtraction from the
        totals gives only sums of several rows, none of them small.
        """
        sizes = counts.sum(1) if sizes is None else sizes
        hidden = np.asarray(self.small(counts).any(1) | (False if already is None else already))
        for row in np.argsort(sizes, kind="stable"):
            pooled = hidden & (sizes > 0)
            if not pooled.any() or (pooled.sum() > 1 and not self.small(counts[hidden].sum(0)).any()):
                break
            hidden[row] |= sizes[row] > 0
        return hidden

    def covered(self, counts: np.ndarray, sizes: np.ndarray, already: np.ndarray, axes: int) -> np.ndarray:
        """`concealed` for an array of groups, whose totals along each of the first `axes` are known."""
        hidden = already.copy()
        while True:
            before = hidden.sum()
            for axis in range(axes):
                lines, marks, totals = (np.moveaxis(array, axis, 0) for array in (counts, hidden, sizes))
                for place in np.ndindex(marks.shape[1:]):
                    line = (slice(None), *place)
                    marks[line] = self.concealed(lines[line], marks[line], totals[line])
            if hidden.sum() == before:
                return hidden

    def sentence(self, text: str, exact: bool = True, known: Sequence[int] = ()) -> str:
        """A note or warning with the counts of rows that it quotes made safe.

        They stay exact only if `exact`, and if none is small, nor within a few of another or of a `known` one.
        """
        counts = np.array([0, *known, *(part.count for part in parts_of(text) if isinstance(part, Tally))])
        rounded = self.active and not (exact and not self.small(counts[:, None] - counts).any())

        def safe(part: Part) -> Part:
            if isinstance(part, Detail):
                large = part.counts and not rounded and not self.small(np.array(part.counts)).any()
                return part.text if large or (part.instead and not self.active) else part.instead
            if isinstance(part, Tally) and rounded:
                count = self.count(part.count, exact=False)
                return f"{count} {part.noun}s" if part.noun else f"{count}"
            return part

        return rewritten(text, safe)
