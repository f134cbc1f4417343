"""A test of trend: the straight line that best fits a curve where the rows are."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtr, stdtrit

from torchnc.core.errors import DataError
from torchnc.results.estimates import Estimates


@dataclass(frozen=True)
class Slope:
    """The change for one unit of the dose."""

    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float

    @classmethod
    def of(cls, differences: Estimates) -> Self:
        doses = differences.doses.astype(float)
        weights = differences.nearby_rows * differences.supported
        if np.count_nonzero(weights) < 2:
            raise DataError(
                "A test of trend needs two doses that are supported. Ask for doses that more rows took."
            )
        centred = doses - np.average(doses, weights=weights)
        shares = weights * centred / (weights @ centred**2)
        estimate = float(shares @ differences.estimate)
        error = float(np.sqrt(shares @ differences.covariance @ shares))
        if np.isnan(error):
            raise DataError("This curve has no intervals. Ask for it with intervals=True.")
        varying = (weights > 0) & (differences.std_error > 0)
        freedom = differences.degrees_of_freedom[varying].min(initial=1e12)
        margin = float(stdtrit(freedom, (1 + differences.confidence) / 2)) * error
        p_value = float(2 * stdtr(freedom, -abs(estimate) / error)) if error else 1.0
        return cls(estimate, error, estimate - margin, estimate + margin, p_value)
