"""All that screening needs of the rows: covariances given the covariates, and how far to trust them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

_NOTHING_LEFT = 1e-12
"""A combination of standardised columns with less variance than this is rounding error."""


@dataclass(frozen=True, eq=False)
class Moments:
    """The columns are the candidates, the dose, the outcome, and then any other functions of the treatment.

    A *combination* has a row for each new value, which holds its coefficients on those columns.
    """

    covariance: np.ndarray
    effects: np.ndarray
    """For all but the last kind, how far clusters, weights and unequal variances inflate the variance of the
    product of two columns' own noise."""
    spare: float
    """The residual degrees of freedom."""
    freedom: float
    """Student's."""

    @property
    def count(self) -> int:
        """Of the candidates."""
        return len(self.effects) - 2

    @property
    def dose(self) -> int:
        return self.count

    @property
    def outcome(self) -> int:
        return self.count + 1

    @property
    def treatment(self) -> list[int]:
        return [self.dose, *range(self.count + 2, len(self.covariance))]

    def columns(self, given: Sequence[int] = ()) -> np.ndarray:
        """The combination that is each column less its regression on those `given`."""
        found = np.eye(len(self.covariance))
        places = list(given)
        inverse = np.linalg.pinv(self.covariance[np.ix_(places, places)], rcond=1e-10, hermitian=True)
        found[:, places] -= self.covariance[:, places] @ inverse
        return found

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The covariance of each value on the left with the same one on the right."""
        return (left @ self.covariance * right).sum(-1)

    def errors(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The standard errors of `products`, where the two sides are unrelated."""
        variances = self.products(left, left).clip(_NOTHING_LEFT) * self.products(right, right).clip(
            _NOTHING_LEFT
        )
        return np.sqrt(variances * self.inflation(left, right) / max(self.spare, 1))

    def inflation(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`effects`, averaged over the columns on each side by their shares of its variance."""
        size = len(self.effects)
        first, second = ((side**2 * np.diag(self.covariance))[..., :size] + 1e-300 for side in (left, right))
        first, second = (side / side.sum(-1, keepdims=True) for side in (first, second))
        return (first @ self.effects * second).sum(-1)

    def scores(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`products` in standard errors."""
        return self.products(left, right) / self.errors(left, right)

    def strengths(self, adjusted: Sequence[int]) -> np.ndarray:
        """The F statistic of each pair of candidates, given the treatment and those that are `adjusted` for."""
        own = self.columns([*self.treatment, *adjusted])[: self.count]
        return self.scores(own[:, None], own[None]) ** 2 * (1 - np.eye(self.count))

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        return 2 * stdtr(self.freedom, -np.abs(scores))

    def limit(self, p_value: float) -> float:
        return -float(stdtrit(self.freedom, p_value / 2))
