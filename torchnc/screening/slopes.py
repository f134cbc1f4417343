"""The straight-line estimate from a pair of negative controls."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torchnc.screening.moments import Moments


@dataclass(frozen=True, eq=False)
class Slope:
    """Of the outcome on the dose. Its error is the mean of a weight times a residual."""

    moments: Moments
    value: float
    weights: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, moments: Moments, z: np.ndarray, w: int, adjusted: list[int]) -> Self:
        """`z` has a weight for each candidate, and `w` is a place among them."""
        free = moments.columns(adjusted)
        held = moments.columns([*moments.treatment, *adjusted])
        dose = free[moments.dose] / moments.products(free[moments.dose], free[moments.dose])
        instrument = z @ held[: moments.count]
        instrument = instrument / moments.products(instrument, held[w])
        weights = dose - instrument * moments.products(free[w], dose)
        residuals = held[moments.outcome] - held[w] * moments.products(instrument, held[moments.outcome])
        return cls(moments, float(moments.products(weights, free[moments.outcome])), weights, residuals)

    @property
    def error(self) -> float:
        return float(self.moments.errors(self.weights, self.residuals))

    def gap(self, other: Self) -> float:
        """In standard errors."""
        sides = np.stack([self.weights, self.residuals, other.weights, other.residuals])
        covariance = sides @ self.moments.covariance @ sides.T
        spreads = np.sqrt(np.diag(covariance).clip(1e-300))
        shared = covariance / np.outer(spreads, spreads)
        correlation = shared[0, 2] * shared[1, 3] + shared[0, 3] * shared[1, 2]
        variance = self.error**2 + other.error**2 - 2 * self.error * other.error * correlation
        return float((self.value - other.value) / max(variance, 1e-300) ** 0.5)
