"""The distribution of a curve's largest standardised deviation, which gives bands and joint tests."""

import numpy as np

from torchnc.core.random import generator

_DRAWS = 20_000
_MOST_ENTRIES = 2**21


def largest_deviations(covariance: np.ndarray) -> np.ndarray:
    """Seeded draws of max |error| / standard error, for normal errors with this covariance."""
    spread = np.sqrt(np.clip(np.diag(covariance), 0, None))
    varying = spread > 0
    if not varying.any():
        return np.zeros(1)
    values, vectors = np.linalg.eigh((covariance[varying][:, varying] / spread[varying]).T / spread[varying])
    # The symmetric root moves smoothly with the covariance, so rounding cannot shift the band.
    root = (vectors * np.sqrt(np.clip(values, 0, None))) @ vectors.T
    random, step = generator(0, "band"), max(1, _MOST_ENTRIES // len(root))
    sizes = [min(step, _DRAWS - start) for start in range(0, _DRAWS, step)]
    return np.concatenate([np.abs(random.standard_normal((size, len(root))) @ root).max(1) for size in sizes])
