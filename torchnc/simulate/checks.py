"""Plain designs that each exercise one feature, for checking intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchnc.simulate.design import Simulation, logistic

_PROXIES = {"outcome": "y", "treatment": "d", "nc_treatment": ["z"], "nc_outcome": ["w"]}
_GRID = tuple(np.linspace(-2.5, 2.5, 11).tolist())


def _bend(doses: np.ndarray) -> np.ndarray:
    return np.tanh(doses) + 0.3 * doses


def additive(n: int = 2000, seed: int = 0, cluster_size: int = 1) -> Simulation:
    """A bent curve under linear confounding. Rows of a cluster share half the variance of U, D's noise and Y's."""
    random, clusters = np.random.default_rng(seed), np.arange(n) // cluster_size

    def shared() -> np.ndarray:
        return (random.standard_normal(n) + random.standard_normal(n)[clusters]) / np.sqrt(2)

    u = shared()
    z, w = random.normal(u, 1), random.normal(u, 1)
    d = u + 0.3 * z + shared()
    data = pd.DataFrame({"y": _bend(d) + 2 * u + shared(), "d": d, "z": z, "w": w, "cluster": clusters})
    return Simulation(data, _PROXIES | ({"cluster": "cluster"} if cluster_size > 1 else {}), _GRID, _bend)


def binary(n: int = 2000, seed: int = 0) -> Simulation:
    """A text treatment whose effect is 1 in group a and 2 in group b. `truth` takes `given={"group": ...}`."""
    random = np.random.default_rng(seed)
    u, x, second = random.standard_normal(n), random.standard_normal(n), random.random(n) < 0.4
    z, w = random.normal(u + 0.3 * x, 1), random.normal(u - 0.3 * x, 1)
    treated = random.random(n) < logistic(0.8 * u + 0.4 * x + 0.2 * z)
    y = random.normal(treated * (1 + second + 0.5 * x + 0.3 * u) + 2 * u + np.sin(x), 1)
    labels = {"d": np.where(treated, "treated", "control"), "group": np.where(second, "b", "a")}
    data = pd.DataFrame({"y": y, "z": z, "w": w, "x": x, **labels})

    def curve(doses: np.ndarray, given: Mapping[str, Any] | None = None) -> np.ndarray:
        share = 0.4 if given is None else np.asarray(given["group"]) == "b"
        return np.outer(1 + share, doses == "treated").ravel()

    roles = _PROXIES | {"covariates": ["x"], "modifiers": ["group"]}
    return Simulation(data, roles, ("control", "treated"), curve)


def instrumented(n: int = 2000, seed: int = 0) -> Simulation:
    """The bent curve with an instrument instead of proxies. Its roles are keywords for `fit_iv`."""
    random = np.random.default_rng(seed)
    u, x, z = random.standard_normal(n), random.standard_normal(n), random.uniform(-3, 3, n)
    d = random.normal(z + 0.7 * u + 0.3 * x, 0.3)
    data = pd.DataFrame({"y": random.normal(_bend(d) + u + np.sin(x), 0.5), "d": d, "z": z, "x": x})
    roles = {"outcome": "y", "treatment": "d", "instruments": ["z"], "covariates": ["x"]}
    return Simulation(data, roles, _GRID, _bend)
