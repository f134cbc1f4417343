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
    random = np.random.default_rng(seed)
    clusters = np.arange(n) // cluster_size

    def shared() -> np.ndarray:
        return (random.standard_normal(n) + random.standard_normal(n)[clusters]) / np.sqrt(2)

    u = shared()
    z = random.normal(u, 1)
    w = random.normal(u, 1)
    d = u + 0.3 * z + shared()
    data = pd.DataFrame({"y": _bend(d) + 2 * u + shared(), "d": d, "z": z, "w": w, "cluster": clusters})
    return Simulation(data, _PROXIES | ({"cluster": "cluster"} if cluster_size > 1 else {}), _GRID, _bend)


def binary(n: int = 2000, seed: int = 0) -> Simulation:
    """A text treatment whose effect is 1 in group a and 2 in group b. `truth` takes `given={"group": ...}`."""
    random = np.random.default_rng(seed)
    u = random.standard_normal(n)
    x = random.standard_normal(n)
    second = random.random(n) < 0.4
    z = random.normal(u + 0.3 * x, 1)
    w = random.normal(u - 0.3 * x, 1)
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
    u = random.standard_normal(n)
    x = random.standard_normal(n)
    z = random.uniform(-3, 3, n)
    d = random.normal(z + 0.7 * u + 0.3 * x, 0.3)
    data = pd.DataFrame({"y": random.normal(_bend(d) + u + np.sin(x), 0.5), "d": d, "z": z, "x": x})
    roles = {"outcome": "y", "treatment": "d", "instruments": ["z"], "covariates": ["x"]}
    return Simulation(data, roles, _GRID, _bend)


def weak(n: int = 2000, seed: int = 0, strength: float = 3.0, instrument: bool = False) -> Simulation:
    """A slope of 1, where Z's first-stage F is about 1 + `strength`. With `instrument`, the roles are `fit_iv`'s."""
    random = np.random.default_rng(seed)
    u, x, z = random.standard_normal((3, n))
    # The variance of what Z predicts is 2 for the dose, and 1.5 for W once the dose is known.
    if instrument:
        d = random.normal(np.sqrt(2 * strength / n) * z + u + 0.3 * x, 1)
        columns = {"d": d, "z": z}
        roles = {"outcome": "y", "treatment": "d", "instruments": ["z"]}
    else:
        d = random.normal(u + 0.3 * x, 1)
        w = random.normal(u, 1)
        columns = {"d": d, "z": z + np.sqrt(6 * strength / n) * u, "w": w}
        roles = _PROXIES
    data = pd.DataFrame({"y": random.normal(d + 2 * u + x, 1), **columns, "x": x})
    return Simulation(data, roles | {"covariates": ["x"]}, (0.0, 1.0), lambda doses: doses)


def clustered(
    n: int = 3000,
    seed: int = 0,
    clusters: int = 12,
    largest: float | None = None,
    assigned: bool = False,
    noise_proxies: bool = False,
) -> Simulation:
    """A slope of 1 in a few clusters whose sizes fall as 1, 1/2, 1/3, ..., or of which one has the share `largest`.

    A cluster shares half the variance of U, of the dose's noise and of the outcome's. If `assigned`, the dose is
    a flag that whole clusters share. With `noise_proxies`, Z and W are unrelated noise that varies only between
    clusters.
    """
    random = np.random.default_rng(seed)
    shares = 1 / np.arange(1, clusters + 1)
    if largest is not None:
        shares = np.r_[largest, np.full(clusters - 1, (1 - largest) / (clusters - 1))]
    cluster = np.searchsorted(np.cumsum(shares / shares.sum()), (np.arange(n) + 0.5) / n)

    def shared() -> np.ndarray:
        return (random.standard_normal(n) + random.standard_normal(clusters)[cluster]) / np.sqrt(2)

    u = shared()
    d = 1.0 * (random.permutation(clusters) % 2)[cluster] if assigned else u + shared()
    columns = {"d": d, "z": random.normal(u, 0.7), "w": random.normal(u, 0.7), "cluster": cluster}
    if noise_proxies:
        columns |= {name: random.standard_normal(clusters)[cluster] for name in "zw"}
    data = pd.DataFrame({"y": d + 2 * u + shared(), **columns})
    return Simulation(data, _PROXIES | {"cluster": "cluster"}, (0.0, 1.0), lambda doses: doses)
