"""Designs with candidate negative controls. Their roles are keywords for `torchnc.screen_controls`."""

from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.errors import require_choice
from torchnc.simulate.design import Simulation, logistic

SHAPES = ("flags", "curves", "counts", "skewed", "seasons")
FAULTS = ("noise", "outcome", "treatment", "both", "alike", "chain")


def candidates(n: int = 1000, seed: int = 0) -> Simulation:
    """Four candidates, of which the second gains 1.41 times the first. After Kummerfeld, Lim and Shi (2024)."""
    random = np.random.default_rng(seed)
    u = random.normal(0, 2, n)
    columns = random.normal(0.37 * u, 1, (4, n))
    columns[1] += 1.41 * columns[0]
    d = random.normal(0.38 * u)
    return _simulation(columns, d, random.normal(0.63 * d + 0.68 * u), 0.63)


def invalid_z(n: int = 2000, seed: int = 0) -> Simulation:
    """Ten candidates move the treatment a little, and the first three the outcome too. The eleventh does neither."""
    random = np.random.default_rng(seed)
    u = random.standard_normal(n)
    columns = random.normal(u, 1, (11, n))
    d = random.normal(u + 0.1 * columns[:10].sum(0))
    return _simulation(columns, d, random.normal(0.5 * d + u + 0.4 * columns[:3].sum(0)), 0.5)


def bent_candidates(n: int = 4000, seed: int = 0, shape: str = "curves") -> Simulation:
    """A 0/1 treatment and six candidates that are not straight lines. The first affects the outcome, and the second
    the treatment. With "seasons", every column also follows a measured cycle and a threshold."""
    require_choice("shape", shape, SHAPES)
    random = np.random.default_rng(seed)
    u = random.standard_normal(n)
    noisy = random.normal(u, 1, (6, n))
    covariates = {}
    shared = np.zeros((8, n))
    if shape == "seasons":
        covariates = {"day": random.uniform(0, 730, n), "age": random.uniform(20, 90, n)}
        cycle = np.cos(covariates["day"] * 2 * np.pi / 365)
        shared = random.uniform(-1, 1, (8, 2)) @ np.stack([cycle, np.sign(covariates["age"] - 55)])
    bends = np.stack([0 * u, 1.5 * np.tanh(u) - u, 0.2 * u**2, 0 * u, -0.2 * u**2, np.sin(2 * u) / 3])
    columns = {
        "flags": 1.0 * (noisy > np.linspace(-0.5, 1, 6)[:, None]),
        "curves": noisy + bends,
        "counts": 1.0 * random.poisson(np.exp(1 + 0.5 * u), (6, n)),
        "skewed": np.exp(0.4 * noisy),
        "seasons": noisy + shared[:6],
    }[shape]
    first, second = (columns[:2] - columns[:2].mean(1, keepdims=True)) / columns[:2].std(1, keepdims=True)
    d = 1.0 * (random.random(n) < logistic(1.2 * u + 0.8 * second + shared[6]))
    y = random.normal(0.5 * d + u + 0.5 * first + shared[7])
    return _simulation(columns, d, y, 0.5, **covariates)


def no_valid_pair(n: int = 4000, seed: int = 0, fault: str = "both") -> Simulation:
    """Five candidates. All are "noise"; or each has its own effect on the "outcome", the "treatment" or "both"; or all
    affect the outcome "alike"; or each affects the next, in a "chain"."""
    require_choice("fault", fault, FAULTS)
    random = np.random.default_rng(seed)
    u = random.standard_normal(n)
    loadings = random.uniform(0.6, 1.2, (5, 1)) * (fault != "noise")
    columns = random.normal(loadings * u)
    for place in range(1, 5) if fault == "chain" else ():
        columns[place] += 0.8 * columns[place - 1]
    effects = random.uniform(0.3, 1.2, (2, 5)) * random.choice([-1, 1], (2, 5))
    on_treatment = effects[0] * (fault in ("treatment", "both"))
    on_outcome = effects[1] * (fault in ("outcome", "both")) + 0.5 * loadings[:, 0] * (fault == "alike")
    d = random.normal(u + on_treatment @ columns)
    return _simulation(columns, d, random.normal(0.5 * d + u + on_outcome @ columns), 0.5)


def _simulation(
    columns: np.ndarray, d: np.ndarray, y: np.ndarray, effect: float, **covariates: Any
) -> Simulation:
    """Its truth is the curve less its value at dose 0."""
    names = [f"c{place + 1}" for place in range(len(columns))]
    data = pd.DataFrame(columns.T, columns=names).assign(y=y, d=d, **covariates)
    roles = {"outcome": "y", "treatment": "d", "covariates": list(covariates), "candidates": names}
    return Simulation(data, roles, (0, 1), lambda doses: effect * doses)
