"""Two designs with skewed and discrete columns. They guard against tuning the defaults to smooth benchmarks."""

import numpy as np
import pandas as pd

from torchnc.simulate.design import Simulation, logistic, normal_nodes


def clinic(n: int = 2000, seed: int = 0) -> Simulation:
    """Days in hospital against a log-normal drug dose, confounded by a skewed frailty. Proxies are counts."""
    random = np.random.default_rng(seed)
    frailty = random.gamma(2, 0.5, n)
    ward = random.choice(5, n, p=[0.5, 0.25, 0.12, 0.08, 0.05])
    conditions = random.poisson(1.2, n)
    visits = random.poisson(0.5 + 4 * frailty)
    falls = random.binomial(4, logistic(1.5 * frailty - 2))
    dose = np.round(np.exp(random.normal(1.8 + 0.45 * frailty + 0.02 * visits + 0.08 * conditions, 0.5)), 1)
    noise = random.exponential(2, n) - 2
    days = (
        12
        - 6 * dose / (dose + 8)
        + (2 + np.log1p(dose) / 2) * frailty
        + 0.8 * conditions
        + 0.5 * ward
        + noise
    )
    data = pd.DataFrame(
        {
            "days": days,
            "dose": dose,
            "earlier_visits": visits,
            "earlier_falls": falls,
            "prescriptions": random.poisson(1 + 5 * frailty + 0.5 * conditions),
            "conditions": conditions,
            "ward": np.array(list("ABCDE"))[ward],
        }
    )
    roles = {
        "outcome": "days",
        "treatment": "dose",
        "nc_treatment": ["earlier_visits", "earlier_falls"],
        "nc_outcome": ["prescriptions"],
        "covariates": ["conditions", "ward"],
    }

    def curve(doses: np.ndarray) -> np.ndarray:
        return 12 - 6 * doses / (doses + 8) + 2 + np.log1p(doses) / 2 + 0.8 * 1.2 + 0.5 * 0.93

    return Simulation(data, roles, (4, 6, 8, 10, 13, 16, 20, 25, 30), curve)


def drinking(n: int = 2000, seed: int = 0) -> Simulation:
    """The risk of a 0/1 outcome against weekly drinks: a count with many zeros, and a J-shaped curve."""
    random = np.random.default_rng(seed)
    strain = random.beta(2, 4, n)
    income = np.exp(random.normal(10, 0.7, n))
    smoker = 1.0 * (random.random(n) < 0.25)
    drinks = random.poisson(random.gamma(3, (2 + 16 * strain + 2 * smoker) / 3))
    drinks = drinks * (random.random(n) < 0.55 + 0.4 * strain)

    def by_dose(dose: np.ndarray) -> np.ndarray:
        return 0.08 - 0.05 * dose / 3 * np.exp(1 - dose / 3) + 0.25 * logistic((dose - 12) / 3)

    def by_income(amount: np.ndarray) -> np.ndarray:
        return 0.1 * logistic(2 * (10 - np.log(amount)))

    risk = by_dose(drinks) + 0.5 * strain + 0.06 * smoker + by_income(income)
    data = pd.DataFrame(
        {
            "ill": 1 * (random.random(n) < risk),
            "drinks": drinks,
            "overtime": random.poisson(14 * strain),
            "night_shifts": 1 * (random.random(n) < logistic(6 * strain - 3)),
            "sleep_score": random.binomial(10, 0.05 + 0.9 * strain),
            "income": np.round(income, -2),
            "smoker": smoker,
        }
    )
    roles = {
        "outcome": "ill",
        "treatment": "drinks",
        "nc_treatment": ["overtime", "night_shifts"],
        "nc_outcome": ["sleep_score"],
        "covariates": ["income", "smoker"],
    }

    def curve(doses: np.ndarray) -> np.ndarray:
        points, weights = normal_nodes()
        return by_dose(doses) + 0.5 / 3 + 0.06 * 0.25 + weights @ by_income(np.exp(10 + 0.7 * points))

    return Simulation(data, roles, (0, 1, 2, 4, 6, 8, 11, 14, 18), curve)
