"""Weighted sums over all processes' rows, whose every bit is independent of how the rows are divided.

Each term is cut into a few whole numbers, short enough that adding them never rounds. So shares may be
added in any order, and a row with frequency weight 3 counts exactly as three rows do.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchnc.core.processes import Processes

_BLOCK = 2**15
"""Terms cut at a time, so that they stay in cache."""
_PRECISION = 64
"""Bits kept of each term, a few more than a float64 has."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of this process's rows. None stands for all ones."""

    processes: Processes
    copies: np.ndarray | None = None
    sampling: np.ndarray | None = None

    def take(self, rows: np.ndarray | slice) -> "Weights":
        return Weights(
            self.processes, *(None if x is None else x[rows] for x in (self.copies, self.sampling))
        )

    def count(self, rows: int) -> float:
        """How many rows all processes' rows stand for, given that this one has `rows`."""
        return sum(self.processes.gather(float(rows if self.copies is None else self.copies.sum())))

    def total(self, rows: int) -> float:
        return self.count(rows) if self.sampling is None else float(self._sums(self.sampling)[0])

    def by_group(self, groups: np.ndarray, size: int) -> np.ndarray:
        """The total weight of each of `size` groups."""
        if self.sampling is not None:
            return self._sums(self.sampling, groups, size)
        return np.sum(self.processes.gather(np.bincount(groups, self.copies, size)), axis=0, dtype=float)

    def mean(self, terms: np.ndarray) -> float:
        weighted = terms if self.sampling is None else terms * self.sampling
        return float(self._sums(weighted)[0]) / self.total(len(terms))

    def extremes(self, numbers: np.ndarray) -> tuple[float, float]:
        """The least and the greatest number; (inf, -inf) if there is none."""
        own = (float(numbers.min()), float(numbers.max())) if len(numbers) else (math.inf, -math.inf)
        lows, highs = zip(*self.processes.gather(own), strict=True)
        return min(lows), max(highs)

    def moments(self, numbers: np.ndarray, low: float, high: float) -> tuple[float, float]:
        """The mean and the population standard deviation of numbers that run from `low` to `high`."""
        if low == high:
            return low, 0.0
        mean = min(max(self.mean(numbers), low), high)
        deviations = np.subtract(numbers, mean, dtype=float)
        deviations /= high - low
        return mean, math.sqrt(self.mean(np.square(deviations, out=deviations))) * (high - low)

    def _sums(self, terms: np.ndarray, groups: np.ndarray | None = None, size: int = 1) -> np.ndarray:
        low, high = self.extremes(terms)
        exponent = math.frexp(max(-low, high, 1e-200))[1]
        bits = 52 - math.frexp(self.count(len(terms)))[1]
        sums = np.zeros((math.ceil(_PRECISION / bits), size))
        for start in range(0, len(terms), _BLOCK):
            block = slice(start, start + _BLOCK)
            rest = np.multiply(terms[block], 2.0**-exponent, dtype=float)
            for piece in sums:
                rest *= 2.0**bits
                whole = np.rint(rest)
                rest -= whole
                if self.copies is not None:
                    whole *= self.copies[block]
                piece += whole.sum() if groups is None else np.bincount(groups[block], whole, size)
        sums = np.sum(self.processes.gather(sums), axis=0)
        return np.sum([piece * 2.0 ** (exponent - bits * (i + 1)) for i, piece in enumerate(sums)], axis=0)
