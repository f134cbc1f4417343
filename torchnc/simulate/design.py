"""What every simulated design returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated rows with a known dose-response curve."""

    data: pd.DataFrame
    roles: dict[str, Any]
    """Keywords for `torchnc.fit`."""
    doses: tuple[Any, ...]
    """The grid on which the design's errors are measured."""
    curve: Callable[..., np.ndarray]

    def truth(self, doses: Sequence[Any] | np.ndarray | None = None, **effect: Any) -> np.ndarray:
        """The true curve. A design that knows another effect takes `treated_at=` or `given=`."""
        grid = np.atleast_1d(np.asarray(self.doses if doses is None else doses))
        return self.curve(grid if isinstance(self.doses[0], str) else grid.astype(float), **effect)

    def with_noise(self, count: int, seed: int = 0) -> "Simulation":
        """The same rows with `count` more covariates that affect nothing: coin flips and normals in turn."""
        random = np.random.default_rng([seed, count])
        n = len(self.data)
        noise = {
            f"noise{place + 1}": random.standard_normal(n) if place % 2 else 1.0 * (random.random(n) < 0.5)
            for place in range(count)
        }
        roles = self.roles | {"covariates": [*self.roles.get("covariates", ()), *noise]}
        return replace(self, data=self.data.assign(**noise), roles=roles) if count else self


def logistic(values: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-values))


def midpoints(low: float, high: float, count: int = 4000) -> np.ndarray:
    """Points whose plain mean integrates over a uniform distribution."""
    return low + (high - low) * (np.arange(count) + 0.5) / count


def normal_nodes(count: int = 80) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that integrate over a standard normal distribution."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()
