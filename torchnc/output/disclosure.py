"""Keeping small counts of people out of a report, even by subtraction."""

import re
from dataclasses import dataclass

import numpy as np

from torchnc.tables.encoding.outliers import ROW_DETAIL

_COUNT = r"\d(?:[\d,]*\d)?"
_QUOTED = re.compile(
    rf"(?<![\d.,]){_COUNT}(?= rows?\b| were dropped| groups that differ)"
    rf"|(?<=removed ){_COUNT}(?= of )|(?<=['\"] \(){_COUNT}(?=\))"
)
_DOSE_LIST = re.compile(r" and has \d+ values: .*? rows?\)\.")
_KEPT = re.compile(rf"(?<=is missing in ){_COUNT} rows?")
_OUTSIDE = re.compile(r"([\d.]+)%(?= lie outside)")


@dataclass(frozen=True)
class Count:
    """A count as it may be shown."""

    value: int
    qualifier: str = ""
    """Empty if exact; else "about", "over" or "fewer than"."""

    def __str__(self) -> str:
        return f"{self.qualifier} {self.value:,}".strip()

    def fields(self, name: str) -> dict[str, object]:
        """Its cells in a table. The number is blank where the count is small."""
        small = self.qualifier == "fewer than"
        return {name: None if small else self.value, f"{name}_note": str(self) if small else self.qualifier}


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
        text = text.partition(ROW_DETAIL)[0]
        if not self.active:
            return text
        text = _OUTSIDE.sub(_rough_share, _KEPT.sub("some rows", text))
        counts = np.array([int(found.replace(",", "")) for found in _QUOTED.findall(text)])
        if _DOSE_LIST.search(text):
            safe = exact and not self.small(counts).any()
            return text if safe else _DOSE_LIST.sub(" and has only a few values.", text)
        if exact and not (self.small(counts).any() or self.small(counts[:, None] - counts).any()):
            return text
        text = _QUOTED.sub(lambda found: str(self.count(int(found[0].replace(",", "")), exact=False)), text)
        return re.sub(r"(?<=\d) row\b", " rows", text)


def _rough_share(found: re.Match[str]) -> str:
    share = 5 * round(float(found[1]) / 5)
    return f"About {share}%" if share else "Under 5%"
