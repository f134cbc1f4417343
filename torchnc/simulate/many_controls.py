"""Designs with many negative controls of one kind."""

import numpy as np
import pandas as pd

from torchnc.simulate.design import Simulation, logistic, normal_nodes

_EFFECT = 0.5


def controls(
    n: int = 5000,
    seed: int = 0,
    count: int = 15,
    bias: float = 1.0,
    bent: bool = False,
    risk: float | None = None,
    missing: float = 0.0,
) -> Simulation:
    """A 0/1 treatment and `count` control outcomes. Each outcome has its own slope in U, of about 0.3 × `bias`.

    If it is `bent`, a measured season and an age also move the treatment and every outcome. With a `risk`, the
    outcomes are 0/1, and the treatment multiplies the real one's risk by exp(0.5). Each control lacks its own
    `missing` share of the rows.
    """
    random = np.random.default_rng(seed)
    u = random.standard_normal(n)
    slopes = bias * random.normal(0.3, 0.2, 1 + count)
    covariates = {"day": random.uniform(0, 1460, n), "age": random.uniform(20, 90, n)} if bent else {}
    shapes = np.zeros((n, 2))
    if bent:
        shapes = np.column_stack(
            [np.cos(covariates["day"] * 2 * np.pi / 365), np.sign(covariates["age"] - 55)]
        )
    d = 1 * (random.random(n) < logistic(u + 0.6 * shapes.sum(1)))
    loadings = random.uniform(-0.4, 0.4, (2, 1 + count))
    means = np.outer(u, slopes) + shapes @ loadings
    means[:, 0] += _EFFECT * d
    outcomes = 1.0 * (random.random(means.shape) < risk * np.exp(means)) if risk else random.normal(means)
    outcomes[:, 1:][random.random((n, count)) < missing] = np.nan
    names = [f"w{place + 1}" for place in range(count)]
    data = pd.DataFrame(outcomes, columns=["y", *names]).assign(d=d, **covariates)

    def curve(doses: np.ndarray) -> np.ndarray:
        if not risk:
            return _EFFECT * doses
        points, weights = normal_nodes()
        measured = np.i0(loadings[0, 0]) * np.cosh(loadings[1, 0]) if bent else 1.0
        return risk * measured * (weights @ np.exp(slopes[0] * points)) * np.exp(_EFFECT * doses)

    roles = {"outcome": "y", "treatment": "d", "nc_outcome": names, "covariates": list(covariates)}
    return Simulation(data, roles | {"method": "conventional"}, (0, 1), curve)
