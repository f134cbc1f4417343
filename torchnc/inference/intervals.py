"""How standard errors become intervals, and the largest deviation that makes a band or a joint test."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from torchnc.core.random import generator
from torchnc.core.threads import whole_blocks

_DRAWS = 20_000
"""These fix a 95% band's multiple to about 0.01."""
_FARTHEST = 2.0
"""An interval that reaches this far on the log or logit scale belongs to an estimate within its error of 0."""
_MOST_ENTRIES = 2**21
"""Numbers drawn at a time, 16 MB."""


@dataclass(frozen=True)
class IntervalRule:
    """Estimate ± multiple × standard error. A subclass may work on another scale, such as the logarithm's."""

    def limits(self, estimate: np.ndarray, error: np.ndarray, multiple: np.ndarray) -> tuple[np.ndarray, ...]:
        """The lower and upper limits. An interval and a band differ only in `multiple`."""
        return estimate - multiple * error, estimate + multiple * error

    def forward(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate on the scale where intervals are symmetric, and that scale's slope. NaN where it has none."""
        return estimate, np.ones_like(estimate)

    def back(self, values: np.ndarray) -> np.ndarray:
        return values


class LogRule(IntervalRule):
    """For what cannot be negative. Near 0 the logarithm says nothing, so there the interval starts from 0."""

    def forward(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positive = np.where(estimate > 0, estimate, np.nan)
        return np.log(positive), 1 / positive

    def back(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values)

    def limits(self, estimate: np.ndarray, error: np.ndarray, multiple: np.ndarray) -> tuple[np.ndarray, ...]:
        (centre, slope) = self.forward(estimate)
        margin = multiple * error
        reach = np.minimum(margin * slope, _FARTHEST)
        lower = self.back(centre - reach)
        upper = self.back(centre + reach)
        plain = ~(reach < _FARTHEST) & ~np.isnan(margin + estimate)
        possible = self._possible(estimate)
        lower = np.where(plain, np.fmin(lower, self._possible(possible - margin)), lower)
        return lower, np.where(plain, np.fmax(upper, self._possible(possible + margin)), upper)

    def _possible(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(values, 0)


class LogitRule(LogRule):
    """For a risk."""

    def forward(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        risk = np.where((estimate > 0) & (estimate < 1), estimate, np.nan)
        return logit(risk), 1 / (risk * (1 - risk))

    def back(self, values: np.ndarray) -> np.ndarray:
        return expit(values)

    def _possible(self, values: np.ndarray) -> np.ndarray:
        return values.clip(0, 1)


class AttributableRule(IntervalRule):
    """For one less a ratio."""

    def forward(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slope = LogRule().forward(1 - estimate)
        return -values, slope

    def back(self, values: np.ndarray) -> np.ndarray:
        return -np.expm1(-values)

    def limits(self, estimate: np.ndarray, error: np.ndarray, multiple: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(1 - limit for limit in LogRule().limits(1 - estimate, error, multiple)[::-1])


LINKS = {"identity": IntervalRule(), "log": LogRule(), "logit": LogitRule()}


def largest_deviations(covariance: np.ndarray) -> np.ndarray:
    """Seeded draws of max |error| / standard error, for normal errors with this covariance."""
    errors = np.sqrt(np.clip(np.diag(covariance), 0, None))
    varying = errors > 0
    if not varying.any():
        return np.zeros(1)
    correlations = (covariance[varying][:, varying] / errors[varying]).T / errors[varying]
    random = generator(0, "band")
    step = max(1, _MOST_ENTRIES // len(correlations))
    sizes = [min(step, _DRAWS - start) for start in range(0, _DRAWS, step)]
    # NumPy's threads spin for a while after their work, and would slow whatever the caller does next.
    with whole_blocks() if len(sizes) == 1 else nullcontext():
        values, vectors = np.linalg.eigh(correlations)
        # The symmetric root moves smoothly with the covariance, so rounding cannot shift the band.
        root = (vectors * np.sqrt(np.clip(values, 0, None))) @ vectors.T
        draws = (root @ random.standard_normal((size, len(root))).T for size in sizes)
        return np.concatenate([np.abs(part, out=part).max(0) for part in draws])
