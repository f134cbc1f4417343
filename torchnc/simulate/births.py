"""A simulated birth registry, with the columns and heaped doses of the paper's Pennsylvania smokers."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchnc.simulate.design import Simulation, logistic

_CIGARETTES = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 20, 25, 30, 40])
_PERCENT = np.array([3, 4, 4, 3, 9, 4, 2, 2, 29, 2, 7, 1, 23, 1, 4, 2])
_TRIMESTERS = np.array([0.74, 0.20, 0.06])
_COUNTIES = 1 / (np.arange(67) + 3) / np.sum(1 / (np.arange(67) + 3))
# Each flag's chance, and its effect on birth weight in grams.
_FLAGS = {
    "foreign": (0.02, 0),
    "alcohol": (0.09, -60),
    "chronic": (0.006, -200),
    "gestational": (0.02, -150),
    "diabetes": (0.02, 120),
    "herpes": (0.007, 0),
    "eclampsia": (0.003, -400),
}
_INCOME_RANGE = 0.9 * np.sqrt(3)
_CHUNK = 500_000


def registry(n: int = 73_834, seed: int = 0, nonsmokers: bool = False) -> Simulation:
    """Birth weight against cigarettes a day, confounded by an income that is not in the table.

    With `nonsmokers`, about 81% of mothers smoke nothing, and the curve jumps by 120 g at zero.
    """
    random = np.random.default_rng(seed)
    sizes = [min(_CHUNK, n - start) for start in range(0, n, _CHUNK)]
    data = pd.concat([_births(size, random, nonsmokers)[0] for size in sizes], ignore_index=True)
    roles = {
        "outcome": "birth_weight",
        "treatment": "cigarettes",
        "nc_treatment": ["mother_education", "father_education"],
        "nc_outcome": ["birth_order", "male", "rh"],
        "covariates": [
            *("age", "married", "father_age", "father_race", "trimester", "visits", "gain", "county", "year"),
            *_FLAGS,
        ],
        "categorical": ["father_race", "county"],
    }

    def curve(doses: np.ndarray) -> np.ndarray:
        level, slope = _population_means()
        return level + slope * doses + _dose_effect(doses, nonsmokers)

    return Simulation(data, roles, ((0,) if nonsmokers else ()) + (1, 2, 5, 10, 15, 20, 30, 40), curve)


@cache
def halving_effect() -> float:
    """The change in smokers' mean birth weight if each smoked half as much, from a million of them."""
    data, income = _births(10**6, np.random.default_rng(0), False)
    dose = data["cigarettes"].to_numpy(float)
    slope = 1.5 * income - 2 * np.tanh((data["age"].to_numpy() - 25) / 5)
    return float(np.mean(_dose_effect(dose / 2, False) - _dose_effect(dose, False) - slope * dose / 2))


def _dose_effect(doses: np.ndarray, nonsmokers: bool) -> np.ndarray:
    return 3330 - 210 * (1 - np.exp(-doses / 7)) - 1.5 * doses + 120 * nonsmokers * (doses == 0)


def _births(n: int, random: np.random.Generator, nonsmokers: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows, and the income that is not among them."""

    def rounded(mean: np.ndarray | float, spread: float, low: int, high: int) -> np.ndarray:
        return np.clip(np.rint(random.normal(mean, spread, n)), low, high)

    def flag(chance: np.ndarray | float) -> np.ndarray:
        return 1.0 * (random.random(n) < chance)

    age = rounded(25, 5, 14, 45)
    a = (age - 25) / 5
    married = flag(logistic(0.3 + 0.6 * a))
    trimester = random.choice(3, n, p=_TRIMESTERS)
    visits = rounded(11.5 - 2.5 * trimester, 3, 0, 30)
    gain = rounded(30, 12, 0, 90)
    county = random.choice(67, n, p=_COUNTIES)
    flags = {name: flag(chance) for name, (chance, _) in _FLAGS.items()}
    income = _INCOME_RANGE * random.uniform(-1, 1, n) + 0.3 * (married - 0.5) + 0.15 * np.cos(county)
    education = rounded(12 + 1.3 * income + 0.3 * a, 1, 6, 17)
    order = 1 + random.binomial(5, 0.36 - 0.15 * income + 0.05 * np.tanh(a))
    male = flag(0.51)
    habit = random.normal(-0.55 * income - 0.08 * (education - 12) + 0.15 * a + 0.3 * flags["alcohol"], 0.75)
    dose = _CIGARETTES[np.searchsorted(_PERCENT.cumsum()[:-1], 100 * ndtr(habit))]
    if nonsmokers:
        dose = dose * (random.normal(-0.55 * income, 0.85) > 0.84)
    mean = (
        _dose_effect(dose, nonsmokers)
        + (70 + 1.5 * dose) * income
        - 2 * dose * np.tanh(a)
        + (20 * a - 12 * a**2 + 40 * married + 12 * (visits - 11) + 9 * (gain - 30) - 0.06 * (gain - 30) ** 2)
        + sum(grams * flags[name] for name, (_, grams) in _FLAGS.items())
        + (25 * np.sin(county) + 20 * (order - 1) + 120 * (male - 0.5))
    )
    columns = {
        "birth_weight": np.rint(random.normal(mean, 480)),
        "cigarettes": dose,
        "mother_education": education,
        "father_education": rounded(12 + 1.3 * income, 1.2, 6, 17),
        "birth_order": order,
        "male": male,
        "rh": flag(0.007),
        "age": age,
        "married": married,
        "father_age": rounded(age + 3, 4, 15, 65),
        "father_race": random.choice(3, n, p=[0.92, 0.05, 0.03]),
        "trimester": trimester,
        "visits": visits,
        "gain": gain,
        "county": county,
        "year": 1989 + random.choice(3, n),
        **flags,
    }
    return pd.DataFrame({name: values.astype(np.int16) for name, values in columns.items()}), income


@cache
def _population_means() -> tuple[float, float]:
    """The population's mean of the outcome's other terms: a level, and a slope in the dose."""

    def rounded(mean: float, spread: float, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
        values = np.arange(low, high + 1)
        return values, np.diff(ndtr((values[:-1] + 0.5 - mean) / spread), prepend=0, append=1)

    ages, by_age = rounded(25, 5, 14, 45)
    gains, by_gain = rounded(30, 12, 0, 90)
    a = (ages - 25) / 5
    counties = np.arange(67)
    married = by_age @ logistic(0.3 + 0.6 * a)
    bend = by_age @ np.tanh(a)
    income = 0.3 * (married - 0.5) + 0.15 * _COUNTIES @ np.cos(counties)
    visits = sum(p * np.dot(*rounded(11.5 - 2.5 * t, 3, 0, 30)) for t, p in enumerate(_TRIMESTERS))
    level = (
        70 * income
        + by_age @ (20 * a - 12 * a**2)
        + 40 * married
        + 12 * (visits - 11)
        + by_gain @ (9 * (gains - 30) - 0.06 * (gains - 30) ** 2)
        + sum(chance * grams for chance, grams in _FLAGS.values())
        + 25 * _COUNTIES @ np.sin(counties)
        + 100 * (0.36 - 0.15 * income + 0.05 * bend)
        + 120 * 0.01
    )
    return float(level), float(1.5 * income - 2 * bend)
