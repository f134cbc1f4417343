"""How standard errors become intervals, and the largest deviation that makes a band or a joint test."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from torchnc.core.random import generator
from torchnc.core.threads import whole_blocks

_DRAWS = 20_000
"""These fix a 95% band's multiple to about 0.01."""
_MOST_ENTRIES = 2**21
"""Numbers drawn at a time, 16 MB."""


@dataclass(frozen=True)
class IntervalRule:
    """Estimate ± multiple × standard error. A subclass may work on another scale, such as the logarithm's."""

    def limits(self, estimate: np.ndarray, error: np.ndarray, multiple: np.ndarray) -> tuple[np.ndarray, ...]:
        """The lower and upper limits. An interval and a band differ only in `multiple`."""
        return estimate - multiple * error, estimate + multiple * error


def largest_deviations(covariance: np.ndarray) -> np.ndarray:
    """Seeded draws of max |error| / standard error, for normal errors with this covariance."""
    errors = np.sqrt(np.clip(np.diag(covariance), 0, None))
    varying = errors > 0
    if not varying.any():
        return np.zeros(1)
    correlations = (covariance[varying][:, varying] / errors[varying]).T / errors[varying]
    random, step = generator(0, "band"), max(1, _MOST_ENTRIES // len(correlations))
    sizes = [min(step, _DRAWS - start) for start in range(0, _DRAWS, step)]
    # NumPy's threads spin for a while after their work, and would slow whatever the caller does next.
    with whole_blocks() if len(sizes) == 1 else nullcontext():
        values, vectors = np.linalg.eigh(correlations)
        # The symmetric root moves smoothly with the covariance, so rounding cannot shift the band.
        root = (vectors * np.sqrt(np.clip(values, 0, None))) @ vectors.T
        draws = (root @ random.standard_normal((size, len(root))).T for size in sizes)
        return np.concatenate([np.abs(part, out=part).max(0) for part in draws])
