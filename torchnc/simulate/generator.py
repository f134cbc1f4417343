"""Designs drawn at random, each of them identified.

The outcome is h(D, X, W′) plus noise, where W′ is a second draw from W's law given the confounders and the
covariates. So h is a bridge, and the true curve is the mean of h(d, X, W). Each confounder has a column of Z
with nine values or more, so any other bridge that is smooth in W gives the same curve.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from torchnc.simulate.choices import POPULATION, Choices, Columns, Map, Scales, usual_doses
from torchnc.simulate.design import Simulation, logistic

# Each table gives the chance of each choice.
_CONFOUNDERS = {"normal": 0.45, "uniform": 0.2, "skewed": 0.2, "two_groups": 0.15}
_COVARIATES = {"plain": 0.35, "skewed": 0.15, "flag": 0.25, "count": 0.1, "levels": 0.15}
_PROXIES = {"plain": 0.4, "skewed": 0.25, "count": 0.1, "rounded": 0.1, "censored": 0.15}
_SPARE_PROXIES = {"plain": 0.3, "flag": 0.4, "rounded": 0.15, "levels": 0.15}
_DOSES = {"plain": 0.4, "skewed": 0.2, "censored": 0.15, "rounded": 0.1, "flag": 0.15}
_NOISES = {"normal": 0.4, "heavy": 0.15, "skewed": 0.15, "unequal": 0.2, "binary": 0.1}
_RISING = {"line": 0.5, "step": 0.25, "growth": 0.25}


def random_design(n: int = 4000, seed: int = 0, design: int = 0) -> Simulation:
    """One of an endless family of identified designs: `design` picks the equations, and `seed` the rows.

    A design has one or two hidden confounders and up to six covariates. Its columns may be skewed, counted,
    rounded, censored or binary, and the dose, the proxies and the covariates interact in its outcome.
    """
    equations = _equations(design)
    columns = equations.draw(n, np.random.default_rng([design, seed, 2]))
    names = {letter: [name for name in columns if name[0] == letter] for letter in "zwx"}
    roles: dict[str, Any] = {"outcome": "y", "treatment": "d", "covariates": names["x"]}
    roles |= {"nc_treatment": names["z"], "nc_outcome": names["w"], "categorical": equations.categorical}
    return Simulation(pd.DataFrame(columns), roles, equations.doses, equations.curve)


@lru_cache(maxsize=2)
def _equations(design: int) -> "_Equations":
    return _Equations(design)


class _Equations:
    """One design. Each draw of rows replays the same choices, and the first fixes every column's scale."""

    def __init__(self, design: int) -> None:
        self.design = design
        self.categorical: list[str] = []
        self._standard = Scales()
        self._truths: dict[float, float] = {}
        columns, self._population_bridge = self._draw(POPULATION, np.random.default_rng([design, 0, 1]))
        self.doses = usual_doses(columns["d"])

    def draw(self, n: int, random: np.random.Generator) -> Columns:
        return self._draw(n, random)[0]

    def curve(self, doses: np.ndarray) -> np.ndarray:
        for dose in set(doses.tolist()) - set(self._truths):
            self._truths[dose] = float(self._population_bridge(np.array([dose])).mean())
        return np.array([self._truths[dose] for dose in doses.tolist()])

    def _draw(self, n: int, random: np.random.Generator) -> tuple[Columns, Map]:
        """The columns, and the bridge on those rows as a function of the dose."""
        choices = Choices(np.random.default_rng([self.design, 0, 0]))
        columns: Columns = {}

        def record(name: str, latent: np.ndarray, form: str) -> np.ndarray:
            """Observe a latent column in some form, and return the score by which it acts on others."""
            observe, score = choices.form(form, random)
            values = observe(self._standard(f"latent {name}", latent))
            columns[name] = values[0] if values.ndim == 2 else values
            if form == "levels" and name not in self.categorical:
                self.categorical.append(name)
            return self._standard(name, score(values))

        shared = random.standard_normal(n)
        x = [
            record(f"x{j + 1}", random.normal(choices.between(0, 0.7) * shared), choices.of(_COVARIATES))
            for j in range(int(choices.of({"0": 0.2, "1": 0.15, "2": 0.2, "3": 0.2, "4": 0.1, "6": 0.15})))
        ]

        def of_covariates(size: float) -> np.ndarray:
            return sum((choices.signed(0, size) * v for v in x if choices.chance(0.5)), np.zeros(n))

        u = [
            self._standard(f"u{j}", _confounder(choices.of(_CONFOUNDERS), n, random) + of_covariates(0.3))
            for j in range(1 + choices.chance(0.3))
        ]

        def proxies(letter: str, copies: tuple[int, ...]) -> list[np.ndarray]:
            forms = [choices.of(_PROXIES) for _ in u]
            spare = choices.of(_SPARE_PROXIES)
            if choices.chance(0.35):
                forms.append(spare)
            scores = []
            for j, form in enumerate(forms):
                own = self._standard(f"signal {letter}{j}", choices.shape(_RISING)(u[j % len(u)]))
                signal = own + choices.signed(0, 0.3) * u[(j + 1) % len(u)] + of_covariates(0.3)
                latent = random.normal(signal, choices.between(0.35, 0.8), (*copies, n))
                scores.append(record(f"{letter}{j + 1}", latent, form))
            return scores

        z = proxies("z", ())
        both = proxies("w", (2,))
        pull = sum(
            choices.signed(0.4, 0.8)
            * self._standard(f"pull {j}", v + choices.signed(0, 1) * choices.shape()(v))
            for j, v in enumerate(u)
        ) / np.sqrt(len(u))
        pull = pull + of_covariates(0.4) + choices.chance(0.4) * choices.signed(0.1, 0.3) * z[0]
        observe, score = choices.form(choices.of(_DOSES), random)
        columns["d"] = dose = observe(
            self._standard("latent d", random.normal(pull, choices.between(0.7, 1)))
        )
        bridge = self._bridge(choices, lambda d: self._standard("d", score(d)), dose, x, both)
        noise = choices.of(_NOISES)
        if noise == "binary":
            columns["y"] = 1.0 * (random.random(n) < logistic(bridge(dose)[1]))
            return columns, lambda d: logistic(bridge(d)[0])
        spread = choices.between(0.5, 1.2) * (
            np.exp(0.4 * np.tanh(pull) + 0.3 * u[0]) if noise == "unequal" else 1
        )
        columns["y"] = bridge(dose)[1] + spread * _noise(noise, n, random)
        return columns, lambda d: bridge(d)[0]

    def _bridge(
        self, choices: Choices, score: Map, dose: np.ndarray, x: list[np.ndarray], w: list[np.ndarray]
    ) -> Map:
        """h as a function of the dose, (2, n): at the rows' own W, and at the second draw."""

        def piece(name: str, values: np.ndarray, low: float, high: float) -> np.ndarray:
            return choices.signed(low, high) * self._standard(f"piece {name}", choices.shape()(values))

        level = sum(piece(f"w{j}", v, 0.6, 1.5) for j, v in enumerate(w)) / np.sqrt(len(w))
        level = level + sum(piece(f"x{j}", v, 0, 0.8) for j, v in enumerate(x))
        slope = choices.chance(0.5) * piece("dose by w", w[0], 0.1, 0.4)
        level = level + choices.chance(0.3) * choices.signed(0.1, 0.4) * np.tanh(w[0]) * w[-1]
        if x:
            level = level + choices.chance(0.5) * choices.signed(0.1, 0.5) * x[0] * np.tanh(w[0])
            level = level + choices.chance(0.4) * choices.signed(0.1, 0.5) * np.tanh(x[0]) * x[-1]
            slope = slope + choices.chance(0.5) * piece("dose by x", x[-1], 0.1, 0.4)
        shape = choices.shape()
        size = choices.signed(0.3, 1.0)
        bent = choices.chance(0.4)

        def bridge(doses: np.ndarray) -> np.ndarray:
            d = score(doses)
            effect = self._standard("effect", shape(d))
            return level + size * effect + slope * (effect if bent else d)

        bridge(dose)
        return bridge


def _confounder(law: str, n: int, random: np.random.Generator) -> np.ndarray:
    if law == "uniform":
        return random.uniform(-1.7, 1.7, n)
    if law == "skewed":
        return random.gamma(4, 0.5, n)
    return (
        random.normal(1.6 * (random.random(n) < 0.4), 0.6)
        if law == "two_groups"
        else random.standard_normal(n)
    )


def _noise(law: str, n: int, random: np.random.Generator) -> np.ndarray:
    if law == "heavy":
        return random.standard_t(5, n) / 1.3
    return random.exponential(1, n) - 1 if law == "skewed" else random.standard_normal(n)
