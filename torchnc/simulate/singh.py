"""The paper's own designs.

Their confounder has two dimensions and each proxy sees only one, so the effect is not identified. They serve
to replicate the paper, and say nothing of consistency.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from torchnc.core.errors import require_choice
from torchnc.simulate.design import Simulation, logistic

_CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "quadratic": lambda d: d**2 + 1.2 * d,
    "sigmoid": lambda d: np.log(np.abs(16 * d - 8) + 1) * np.sign(d - 0.5) + 1.2 * d,
    "peaked": lambda d: 2 * (d**4 / 600 + np.exp(-4 * d**2) + d / 10 - 2) + 1.2 * d,
    # As printed, the paper's outcome has 2.2 for 2.2·D, and so no effect.
    "discrete": lambda d: 2.2 * d,
}


def paper(
    n: int = 1000,
    seed: int = 0,
    shape: str = "quadratic",
    dim_x: int = 5,
    dim_z: int = 1,
    dim_w: int = 1,
    confounded: bool = True,
    flat_weights: bool = False,
) -> Simulation:
    """`shape` is quadratic, sigmoid, peaked or discrete. Column j weighs 1/j², or 1/√dim with `flat_weights`."""
    require_choice("shape", shape, _CURVES)
    random = np.random.default_rng(seed)
    discrete = shape == "discrete"

    def index(values: np.ndarray) -> np.ndarray:
        places = np.arange(1, values.shape[1] + 1)
        return values @ (np.full(len(places), len(places) ** -0.5) if flat_weights else places**-2.0)

    noise = random.standard_normal((4, n))
    u_z = noise[0] + noise[2]
    u_w = noise[1] + noise[2 if confounded else 3]
    loading = 0.5 if discrete else 0.25
    z = random.uniform(-1, 1, (n, dim_z)) + loading * u_z[:, None]
    w = random.uniform(-1, 1, (n, dim_w)) + loading * u_w[:, None]
    # Neighbouring covariates share one of their two normal parts, so they correlate at ½.
    parts = random.standard_normal((n, dim_x + 1))
    x = (parts[:, 1:] + parts[:, :-1]) / np.sqrt(2)
    drive = index(x) + confounded * index(z)
    if discrete:
        d = 1.0 * (random.random(n) < 0.1 + 0.8 * logistic(drive + u_w))
    else:
        d = 0.1 + 0.8 * logistic(3 * drive) + 0.25 * u_w
    y = _CURVES[shape](d) + 1.2 * (index(x) + confounded * index(w)) + d * x[:, 0] + loading * u_z
    groups = {"covariates": ("x", x), "nc_treatment": ("z", z), "nc_outcome": ("w", w)}
    names = {role: [f"{letter}{j + 1}" for j in range(v.shape[1])] for role, (letter, v) in groups.items()}
    data = pd.DataFrame(
        np.column_stack([y, d, x, z, w]), columns=["y", "d", *(c for g in names.values() for c in g)]
    )
    # The paper's table is reproduced only with the indicator kernel on the treatment.
    names |= {"categorical": ["d"]} if discrete else {}
    doses = (0.0, 1.0) if discrete else tuple(np.linspace(0, 1, 100).tolist())
    return Simulation(data, {"outcome": "y", "treatment": "d", **names}, doses, _CURVES[shape])


def high_dimensional(n: int = 2000, seed: int = 0) -> Simulation:
    """The quadratic design with 100 covariates and 10 columns for each proxy, all weighted alike."""
    return paper(n, seed, dim_x=100, dim_z=10, dim_w=10, flat_weights=True)
