"""Identified designs in which the confounding, or the curve, is far from linear."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchnc.simulate.design import Simulation

_PROXIES = {"outcome": "y", "treatment": "d", "nc_treatment": ["z"], "nc_outcome": ["w"]}
_GRID = tuple(np.linspace(-1.5, 1.5, 7).tolist())
Columns = dict[str, np.ndarray]


def _confounded(n: int, random: np.random.Generator, covariates: int = 3) -> tuple[np.ndarray, Columns]:
    """A normal confounder, and the dose, proxies and covariates that most designs here share."""
    u = random.standard_normal(n)
    x = {f"x{place + 1}": random.standard_normal(n) for place in range(covariates)}
    d = random.normal(0.7 * u + 0.3 * x["x1"], 0.7)
    return u, {"d": d, "z": random.normal(u, 0.6), "w": random.normal(u, 0.6), **x}


def _simulation(y: np.ndarray, columns: Columns, curve: Callable[[np.ndarray], np.ndarray]) -> Simulation:
    roles = _PROXIES | {"covariates": [name for name in columns if name.startswith("x")]}
    return Simulation(pd.DataFrame({"y": y, **columns}), roles, _GRID, curve)


def bowl(n: int = 4000, seed: int = 0) -> Simulation:
    """A straight curve, where both extremes of the confounder raise the dose and the outcome."""
    random = np.random.default_rng(seed)
    u, columns = _confounded(n, random, covariates=4)
    columns["d"] = d = random.normal(0.35 * (u**2 - 1) + 0.4 * u + 0.3 * columns["x1"], 0.8)
    y = random.normal(0.5 * d + u**2 - 1 + 0.5 * u + columns["x1"] - 0.5 * columns["x2"], 1)
    return _simulation(y, columns, lambda doses: 0.5 * doses)


def skewed(n: int = 4000, seed: int = 0) -> Simulation:
    """A parabola under linear confounding, with log-normal proxies."""
    random = np.random.default_rng(seed)
    u, columns = _confounded(n, random)
    columns |= {name: np.exp(random.normal(0.8 * u, 0.5)) for name in "zw"}
    y = random.normal(0.3 * columns["d"] ** 2 + 2 * u + columns["x1"], 1)
    return _simulation(y, columns, lambda doses: 0.3 * doses**2)


def costs(n: int = 4000, seed: int = 0) -> Simulation:
    """A positive, long-tailed outcome, which the dose, the confounder and a covariate each multiply."""
    random = np.random.default_rng(seed)
    u, columns = _confounded(n, random)
    y = np.exp(0.2 * columns["d"] + 0.6 * u + 0.3 * columns["x1"]) * random.gamma(1.5, 1 / 1.5, n)
    return _simulation(y, columns, lambda doses: np.exp(0.2 * doses + 0.225))


def threshold(n: int = 4000, seed: int = 0) -> Simulation:
    """No effect up to a dose of ½, and a steep one beyond."""

    def curve(doses: np.ndarray) -> np.ndarray:
        return 2 * np.maximum(doses - 0.5, 0)

    random = np.random.default_rng(seed)
    u, columns = _confounded(n, random)
    return _simulation(random.normal(curve(columns["d"]) + u + columns["x1"], 0.5), columns, curve)


def visits(n: int = 1200, seed: int = 0, visits_each: int = 4) -> Simulation:
    """People whose rows repeat at each visit, but for new noise in the outcome. Dose 12 adds 4 to dose 8."""
    random = np.random.default_rng(seed)
    person = np.arange(n) // visits_each
    u, x, habit, z, w = random.standard_normal((5, person[-1] + 1))[:, person]
    d = 10 + 2 * (u + 0.3 * x + habit)
    columns = {"d": d, "z": u + 0.5 * z, "w": u + 0.5 * w, "x": x, "person": person}
    data = pd.DataFrame({"y": random.normal(100 + d + 4 * u + x, 1), **columns})
    roles = _PROXIES | {"covariates": ["x"], "cluster": "person"}
    return Simulation(data, roles, (8.0, 12.0), lambda doses: 100 + doses)


def bend(n: int = 1000, seed: int = 0) -> Simulation:
    """Chen and Christensen's curve with a sharp bend at ½. Its roles are keywords for `fit_iv`."""

    def curve(doses: np.ndarray) -> np.ndarray:
        return np.log(np.abs(16 * doses - 8) + 1) * np.sign(doses - 0.5)

    random = np.random.default_rng(seed)
    t, v = random.standard_normal((2, n))
    d = ndtr((t + v) / np.sqrt(2))
    data = pd.DataFrame({"y": random.normal(curve(d) + 0.5 * v, np.sqrt(0.75)), "d": d, "z": ndtr(t)})
    roles = {"outcome": "y", "treatment": "d", "instruments": ["z"]}
    return Simulation(data, roles, tuple(np.linspace(0.05, 0.95, 37).tolist()), curve)
