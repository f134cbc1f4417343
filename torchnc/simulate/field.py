"""The designs on which published negative-control methods are compared."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchnc.simulate.design import Simulation, logistic, midpoints

TREATED_AT = (-1.0, -0.5, 0.25, 1.0)
"""The doses taken, over which the error of the effect on the treated is averaged."""
_PROXY_LETTERS = {"nc_treatment": "z", "nc_outcome": "w"}


def _simulation(columns: dict[str, np.ndarray], doses: np.ndarray, curve: Any, **roles: Any) -> Simulation:
    proxies = {
        role: [name for name in columns if name[0] == letter] for role, letter in _PROXY_LETTERS.items()
    }
    return Simulation(
        pd.DataFrame(columns),
        {"outcome": "y", "treatment": "d", **proxies, **roles},
        tuple(doses.tolist()),
        curve,
    )


def cosine(n: int = 2000, seed: int = 0) -> Simulation:
    """A cosine whose phase two confounders shift. `truth` also takes `treated_at=` or `treated_above=`."""
    random = np.random.default_rng(seed)
    u1 = random.uniform(-1, 2, n)
    u2 = random.uniform(0, 1, n) - ((u1 >= 0) & (u1 <= 1))
    d = random.normal(u1, 1)
    columns = {
        "y": random.normal(3 * np.cos(1.5 * d + 0.6 * u1 + 0.6 * u2 + 0.4), 1),
        "d": d,
        "z1": random.normal(u2, 1),
        "z2": u1 + random.uniform(-1, 1, n),
        "w1": u2 + random.uniform(-1, 1, n),
        "w2": random.normal(u1, 1),
    }

    def curve(
        doses: np.ndarray, treated_at: float | None = None, treated_above: float = -np.inf
    ) -> np.ndarray:
        u = midpoints(-1, 2, 6000)
        chance = ndtr(u - treated_above) if treated_at is None else np.exp(-0.5 * (treated_at - u) ** 2)
        phase = np.average(np.exp(0.6j * (u - ((u >= 0) & (u <= 1)))), weights=chance)
        return 3 * np.real(np.exp(1j * (1.5 * doses + 0.4)) * phase * np.exp(0.6j * midpoints(0, 1)).mean())

    return _simulation(columns, np.linspace(-1, 2, 100), curve)


def att(n: int = 2000, seed: int = 0) -> Simulation:
    """The cosine rows, for the effect on those who took each dose in `TREATED_AT`."""
    return cosine(n, seed)


def demand(n: int = 2000, seed: int = 0, noise_covariates: int = 0) -> Simulation:
    """Ticket sales against price, confounded by demand. Only 4% of prices lie below 15.

    The first of the `noise_covariates`, which affect nothing, is a coin flip.
    """

    def g(u: np.ndarray) -> np.ndarray:
        return (u - 5) ** 4 / 300 + 2 * np.exp(-4 * (u - 5) ** 2) + u / 5 - 4

    def sales(d: np.ndarray, w: np.ndarray, level: np.ndarray) -> np.ndarray:
        return d * np.minimum(np.exp((w - d) / 10), 5) - 5 * level

    random = np.random.default_rng(seed)
    u = random.uniform(0, 10, n)
    z1 = random.normal(2 * np.sin(np.pi * u / 5), 1)
    z2 = random.normal(2 * np.cos(np.pi * u / 5), 1)
    w = random.normal(45 + 7 * g(u), 1)
    d = random.normal(35 + (z1 + 3) * g(u) + z2, 1)

    def curve(doses: np.ndarray) -> np.ndarray:
        level = g(midpoints(0, 10, 2000))[:, None]
        noise = midpoints(-6, 6, 240)
        chance = np.exp(-0.5 * noise**2) / np.exp(-0.5 * noise**2).sum()
        return np.array([(sales(dose, 45 + 7 * level + noise, level) @ chance).mean() for dose in doses])

    columns = {"y": random.normal(sales(d, w, g(u)), 1), "d": d, "z1": z1, "z2": z2, "w": w}
    return _simulation(columns, np.linspace(10, 30, 10), curve).with_noise(noise_covariates, seed)


def cate(n: int = 2000, seed: int = 0) -> Simulation:
    """A binary treatment whose effect varies with v. Errors are measured at dose 1, for v on [−½, ½]."""
    random = np.random.default_rng(seed)

    def near(centre: np.ndarray, reach: float) -> np.ndarray:
        return centre + random.uniform(-reach, reach, n)

    v = random.uniform(-0.5, 0.5, n)
    u1 = near(1 + 2 * v, 0.5)
    u2 = near(1 + 2 * v, 0.5)
    u3 = near((v - 1) ** 2, 0.5)
    d = 1.0 * (random.random(n) < logistic((v + u1 + u2 + u3) / 2))
    columns = {
        "y": d * random.normal(v * u1 * u2 * u3, 0.25),
        "d": d,
        "v": v,
        **{"z1": random.normal(u1, 0.1), "z2": near(u2, 0.1), "z3": near(u3, 0.1)},
        **{"w1": near(u1, 0.1), "w2": random.normal(u2, 0.1), "w3": random.normal(u3, 0.05)},
    }

    def curve(doses: np.ndarray, given: Mapping[str, Any] | None = None) -> np.ndarray:
        at = midpoints(-0.5, 0.5) if given is None else np.asarray(given["v"], dtype=float)
        effect = at * (1 + 2 * at) ** 2 * (at - 1) ** 2
        return np.outer(effect.mean() if given is None else effect, doses).ravel()

    return _simulation(columns, np.array([1.0]), curve, modifiers=["v"])
