"""The distribution of bias that some negative controls show (Schuemie and others, 2014).

Each control's estimate is its bias plus its sampling error, and the biases are N(μ, τ²).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

_TRIED = np.r_[0, np.geomspace(1e-4, 4, 80)]
"""Values of τ, as shares of the estimates' range. The likelihood may have two peaks."""
_KEPT_CORRELATION = 0.95
"""Two controls may be nearly one column, and would then seem to show that τ is 0."""


@dataclass(frozen=True)
class Null:
    mean: float
    sd: float
    mean_variance: float = 0.0
    shared: float = 0.0
    """The covariance of the mean with the study's own estimate, over that estimate's standard error."""

    @classmethod
    def plug_in(cls, values: np.ndarray, errors: np.ndarray) -> Self:
        """By maximum likelihood, and then taken as known."""
        sd, weights, _ = _fitted(values, np.ones_like(values), errors**2, np.ptp(values), restricted=False)
        return cls(float(weights @ values), sd)

    @classmethod
    def restricted(cls, values: np.ndarray, covariance: np.ndarray) -> Self:
        """By REML. `covariance` has the study's own estimate first, and then the controls' `values`."""
        kept = _KEPT_CORRELATION * covariance + (1 - _KEPT_CORRELATION) * np.diag(np.diag(covariance))
        variances, vectors = np.linalg.eigh(kept[1:, 1:])
        sd, weights, variance = _fitted(
            values @ vectors, vectors.sum(0), variances, np.ptp(values), restricted=True
        )
        weights = vectors @ weights
        return cls(float(weights @ values), sd, variance, float(weights @ kept[0, 1:] / np.sqrt(kept[0, 0])))

    def error(self, own: np.ndarray | float) -> np.ndarray:
        """The standard error of a calibrated estimate, from its `own`."""
        return np.sqrt(self.sd**2 + self.mean_variance + own * (own - 2 * self.shared))


def _fitted(
    values: np.ndarray, ones: np.ndarray, variances: np.ndarray, span: float, restricted: bool
) -> tuple[float, np.ndarray, float]:
    """τ, and the weights and the variance of μ's estimate. `values` are independent, with means μ × `ones`."""

    def mean(sd: float) -> tuple[np.ndarray, float]:
        shares = ones / (variances + sd**2)
        return shares / (shares @ ones), float(1 / (shares @ ones))

    def loss(sd: float) -> float:
        weights, variance = mean(sd)
        totals = variances + sd**2
        gaps = values - weights @ values * ones
        return float((np.log(totals) + gaps**2 / totals).sum() - restricted * np.log(variance))

    tried = span * _TRIED
    best = int(np.argmin([loss(sd) for sd in tried]))
    sd = 0.0
    if best:
        bounds = tried[best - 1], tried[min(best + 1, len(tried) - 1)]
        sd = float(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9 * span}).x)
    return sd, *mean(sd)
