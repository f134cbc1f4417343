"""Designs for rare outcomes, counts, times to an event and siblings."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchnc.core.errors import require_choice
from torchnc.simulate.design import Simulation, logistic, midpoints, normal_nodes

_ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": ["z"], "nc_outcome": ["w"], "covariates": ["x"]}
_DOSES = (-1.0, 0.0, 1.0)


def _people(
    n: int, random: np.random.Generator, flag: bool = False
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A standard normal confounder, and the measured columns. With `flag`, the dose is 0 or 1."""
    u, x = random.standard_normal((2, n))
    columns = {
        "d": random.normal(0.5 * u + 0.3 * x, 0.8),
        "z": random.normal(u, 0.6),
        "w": random.normal(u, 0.6),
    }
    return u, columns | {"x": x} | ({"d": 1 * (columns["d"] > 0)} if flag else {})


def rare(n: int = 20_000, seed: int = 0, flag: bool = False) -> Simulation:
    """A 0/1 outcome that 3% have. The treatment is a dose or, with `flag`, 0 or 1."""
    random = np.random.default_rng(seed)
    (points, weights) = normal_nodes()
    u, columns = _people(n, random, flag)
    y = random.random(n) < logistic(-3.7 + 0.3 * columns["d"] + 0.4 * u + 0.3 * columns["x"])
    data = pd.DataFrame({"y": 1 * y, **columns})
    return Simulation(
        data,
        _ROLES,
        _DOSES[flag:],
        lambda doses: logistic(-3.7 + 0.3 * doses[:, None] + 0.5 * points) @ weights,
    )


def rates(n: int = 4000, seed: int = 0) -> Simulation:
    """Counts over a person-time that the dose and the confounder shorten. The truth is the rate in that time."""
    random = np.random.default_rng(seed)
    u, columns = _people(n, random)
    years = random.gamma(4, np.exp(-0.1 * columns["d"] - 0.2 * u) / 2)
    y = random.poisson(years * np.exp(-1 + 0.25 * columns["d"] + 0.4 * u + 0.2 * columns["x"]))
    data = pd.DataFrame({"y": y, "years": years, **columns})
    return Simulation(
        data, _ROLES | {"person_time": "years"}, _DOSES, lambda doses: np.exp(-1.006 + 0.25 * doses)
    )


def tabulated(n: int = 50_000, seed: int = 0, cells: bool = True) -> Simulation:
    """Events and person-years of `n` people, summed over cells of the other columns. The rate ratio is 1.5."""
    random = np.random.default_rng(seed)
    u, columns = _people(n, random, flag=True)
    untreated = 0.03 * np.exp(0.4 * u + 0.3 * columns["x"].round())
    years = random.uniform(1, 9, n)
    y = random.poisson(years * untreated * 1.5 ** columns["d"])
    data = pd.DataFrame({"y": y, "years": years} | {name: values.round() for name, values in columns.items()})
    if cells:
        data = data.groupby(list(columns), as_index=False).sum()
    steps = np.arange(-8, 9)
    mean = 0.03 * np.exp(0.08) * np.exp(0.3 * steps) @ (ndtr(steps + 0.5) - ndtr(steps - 0.5))
    return Simulation(data, _ROLES | {"person_time": "years"}, (0, 1), lambda doses: mean * 1.5**doses)


def follow_up(
    n: int = 4000, seed: int = 0, competing: bool = False, flag: bool = False, ending: str = "dropout"
) -> Simulation:
    """Times to an event, of which about 40% are censored. With `competing`, there are two causes.

    With the `ending` "dropout", more leave at high doses. With "arms", positive doses are followed for 0.5 to 2,
    and the others for 0 to 4. With "date", the study ends on one date, and x ranks the entries over three years.

    `truth` takes `at_time=` with any `cause=`, or `restricted_mean=`. By default it is the risk by time 1.
    `flag` is as in `rare`.
    """
    require_choice("ending", ending, ("dropout", "arms", "date"))
    random = np.random.default_rng(seed)
    (points, weights) = normal_nodes()
    u, columns = _people(n, random, flag)

    def hazards(doses: np.ndarray, frailty: np.ndarray) -> np.ndarray:
        first = 0.5 * np.exp(0.3 * doses + frailty)
        return np.stack([first, competing * 0.25 * np.exp(-0.2 * doses + 0.5 * frailty)])

    own = hazards(columns["d"], 0.4 * u + 0.3 * columns["x"])
    event = random.exponential(1 / own.sum(0))
    cause = 1 + (random.random(n) < own[1] / own.sum(0))
    if ending == "arms":
        leaves = np.where(columns["d"] > 0, random.uniform(0.5, 2, n), random.uniform(0, 4, n))
    elif ending == "date":
        leaves = 3.5 - 3 * ndtr(columns["x"])
    else:
        staying = np.exp(-0.4 * columns["d"] - 0.2 * columns["x"])
        leaves = random.exponential(staying / (0.48 if competing else 0.31))
    data = pd.DataFrame({"y": np.minimum(event, leaves), "ended": cause * (event <= leaves), **columns})

    def curve(
        doses: np.ndarray,
        at_time: float = 1.0,
        cause: int | None = None,
        restricted_mean: float | None = None,
    ) -> np.ndarray:
        each = hazards(doses[:, None], 0.5 * points)
        total = each.sum(0)
        share = 1 / total if restricted_mean else 1 if cause is None else each[cause - 1] / total
        return (share * -np.expm1(-total * (restricted_mean or at_time))) @ weights

    roles = _ROLES | {"event": "ended"}
    return Simulation(data, roles | {"censored": [0]} if competing else roles, _DOSES[flag:], curve)


def siblings(n: int = 4000, seed: int = 0) -> Simulation:
    """Pairs share a confounder that no proxy sees. The treatment lowers the outcome by 100."""
    random = np.random.default_rng(seed)
    mother = np.arange(n) // 2
    family = random.standard_normal(n)[mother]
    u = random.standard_normal(n)
    d = 1 * (random.normal(family + u, 1) > 0.5)
    y = random.normal(3400 - 100 * d - 250 * family - 100 * u, 300)
    data = pd.DataFrame(
        {"y": y, "d": d, "z": random.normal(u, 1), "w": random.normal(u, 1), "mother": mother}
    )
    return Simulation(
        data, _ROLES | {"covariates": [], "within": "mother"}, (0, 1), lambda doses: 3400 - 100 * doses
    )


def pci2s(n: int = 2000, seed: int = 0, survival: bool = False) -> Simulation:
    """The examples of the R package pci2s: a count whose ratio is exp(0.2), or a time whose hazard rises by 0.2.

    For the time, `truth` is the risk by `at_time=`, by default 1.
    """
    random = np.random.default_rng(seed)
    grid = midpoints(0, 1)
    u, x = random.random((2, n))
    d = 1 * (random.random(n) < logistic(-3 + 5 * u + x))
    w = random.negative_binomial(25, 25 / (25 + np.exp(2.5 * u + 0.2 * x)))
    columns = {"d": d, "z": random.normal(2 * u + 0.5 * x, 1), "w": w, "x": x}
    line = 0.2 + 1.5 * u + 0.2 * x + 0.2 * d

    def mean_exp(factor: float, doses: np.ndarray) -> np.ndarray:
        return np.exp(factor * 0.2 * (1 + doses)) * np.exp(factor * np.outer([1.5, 0.2], grid)).mean(1).prod()

    if not survival:
        data = pd.DataFrame({"y": random.poisson(np.exp(line)), **columns})
        return Simulation(data, _ROLES, (0, 1), lambda doses: mean_exp(1, doses))
    times = random.exponential(1 / line)
    data = pd.DataFrame({"y": times.clip(max=5), "ended": 1 * (times <= 5), **columns})
    return Simulation(
        data, _ROLES | {"event": "ended"}, (0, 1), lambda doses, at_time=1: 1 - mean_exp(-at_time, doses)
    )
