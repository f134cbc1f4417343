"""Five designs with what real registers have. In each but `codes`, the true curve is half the dose."""

import numpy as np
import pandas as pd

from torchnc.simulate.choices import Columns
from torchnc.simulate.design import Simulation, logistic, normal_nodes

_ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": ["z"], "nc_outcome": ["w"]}
_GRID = tuple(np.linspace(-1.5, 1.5, 7).tolist())


def _normals(count: int, n: int, random: np.random.Generator) -> Columns:
    return {f"x{place + 1}": random.standard_normal(n) for place in range(count)}


def _simulation(columns: Columns, covariates: Columns) -> Simulation:
    roles = _ROLES | {"covariates": list(covariates)}
    return Simulation(pd.DataFrame(columns | covariates), roles, _GRID, lambda doses: 0.5 * doses)


def _confounded_by(measured: np.ndarray, covariates: Columns, random: np.random.Generator) -> Simulation:
    """`measured` is a function of the covariates, with mean 0."""
    u = random.standard_normal(len(measured))
    d = random.normal(0.6 * u + 0.7 * measured, 0.7)
    y = random.normal(0.5 * d + u + measured)
    return _simulation({"y": y, "d": d, "z": random.normal(u, 0.6), "w": random.normal(u, 0.6)}, covariates)


def seasons(n: int = 4000, seed: int = 0) -> Simulation:
    """The time of year confounds, and the table has only the day, over eight years."""
    random = np.random.default_rng(seed)
    day = random.integers(0, 8 * 365, n)
    return _confounded_by(np.cos(2 * np.pi * day / 365), {"day": day} | _normals(2, n, random), random)


def crossed(n: int = 4000, seed: int = 0) -> Simulation:
    """The product of two among thirty covariates confounds, and neither does alone."""
    random = np.random.default_rng(seed)
    x = _normals(30, n, random)
    lines = sum(x[f"x{place}"] for place in range(1, 9)) / np.sqrt(8)
    return _confounded_by(0.8 * x["x18"] * x["x24"] + 0.3 * lines, x, random)


def assays(n: int = 4000, seed: int = 0) -> Simulation:
    """Each of thirty laboratories measures W with its own offset and gain."""
    random = np.random.default_rng(seed)
    offsets = random.standard_normal(30)
    gains = np.exp(0.6 * random.standard_normal(30))
    laboratory = random.integers(0, 30, n)
    u, x = random.standard_normal((2, n))
    d = random.normal(0.7 * u + 0.3 * x, 0.7)
    y = random.normal(0.5 * d + (1.5 + 0.4 * d) * u + x)
    w = offsets[laboratory] + gains[laboratory] * random.normal(u, 0.6)
    covariates = {"x1": x, "laboratory": np.char.add("lab ", laboratory.astype(str))}
    return _simulation({"y": y, "d": d, "z": random.normal(u, 0.6), "w": w}, covariates)


def slope(n: int = 4000, seed: int = 0) -> Simulation:
    """The hidden confounder changes the dose's effect."""
    random = np.random.default_rng(seed)
    u, x = random.standard_normal((2, n))
    d = random.normal(0.7 * u + 0.3 * x, 0.7)
    y = random.normal(0.5 * d + (1.5 + 0.6 * d) * u + x, 0.5)
    return _simulation({"y": y, "d": d, "z": random.normal(u, 0.7), "w": random.normal(u, 0.7)}, {"x1": x})


def codes(n: int = 20_000, seed: int = 0) -> Simulation:
    """No effect, and a hundred rare diagnoses as each kind of control. Each alone is a weak proxy."""

    def risk(u: np.ndarray) -> np.ndarray:
        return 0.1 + 0.05 * np.tanh(u)

    random = np.random.default_rng(seed)
    u = random.standard_normal(n)
    columns = {"y": random.binomial(1, risk(u)), "d": 1 * (random.normal(u) > 0)}
    names = {letter: [f"{letter}{place + 1}" for place in range(100)] for letter in "zw"}
    for name in (*names["z"], *names["w"]):
        columns[name] = random.binomial(1, logistic(0.6 * u - 3.5))
    roles = _ROLES | {"nc_treatment": names["z"], "nc_outcome": names["w"]}
    nodes, weights = normal_nodes()
    mean = weights @ risk(nodes)
    return Simulation(pd.DataFrame(columns), roles, (0.0, 1.0), lambda doses: np.full(len(doses), mean))
