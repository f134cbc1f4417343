"""Designs drawn at random with the shapes of real registers, each of them identified.

As in `generator`, the outcome is h(D, X, W′) plus noise, where W′ is a second draw of W. So h is a bridge.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from torchnc.simulate import patterns
from torchnc.simulate.choices import POPULATION, Choices, Columns, Map, Scales, usual_doses
from torchnc.simulate.design import Simulation, logistic

# Each table gives the chance of each choice.
_DOSES = {"plain": 0.35, "skewed": 0.15, "censored": 0.1, "clumps": 0.2, "flag": 0.2}
_Z_FORMS = {"plain": 0.5, "skewed": 0.25, "rounded": 0.25}
_W_FORMS = {"plain": 0.55, "skewed": 0.25, "laboratories": 0.2}
_NOISES = {"normal": 0.6, "heavy": 0.2, "binary": 0.2}

_CLUMPS = np.array([1.0, 2, 3, 5, 10, 15, 20, 30, 40])
"""The doses that people report."""
_CLUMP_EDGES = (-1.8, -1.5, -1.1, -0.5, 0.3, 0.5, 1.4, 1.9)


def register_design(n: int = 4000, seed: int = 0, design: int = 0, held_out: bool = False) -> Simulation:
    """One of an endless family of register-like designs: `design` picks the equations, and `seed` the rows.

    One confounder is hidden. One or two are measured, in shapes such as seasons in a date, a rule at an age, towns
    on a map or a trend in each practice. They may also shift the proxies and change the dose's effect. `held_out`
    takes other kinds of shape, which are kept for judging a finished model. A design may need 2,000 rows.
    """
    equations = _equations(design, held_out)
    rows = equations.draw(n, np.random.default_rng([design, seed, 2, held_out]))
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": ["z"], "nc_outcome": ["w"]}
    data = pd.DataFrame(rows.columns | rows.covariates)
    return Simulation(data, roles | {"covariates": list(rows.covariates)}, equations.doses, equations.curve)


@lru_cache(maxsize=2)
def _equations(design: int, held_out: bool) -> "_Equations":
    return _Equations(design, held_out)


@dataclass(frozen=True, eq=False)
class _Rows:
    columns: Columns
    """The outcome, the dose and the negative controls."""
    covariates: Columns
    bridge: Map
    """h on these rows, as a function of the dose."""


class _Equations:
    """One design. Each draw of rows replays the same choices, and the first fixes every column's scale."""

    def __init__(self, design: int, held_out: bool) -> None:
        self.design = design
        self.held_out = held_out
        self._standard = Scales()
        population = self.draw(POPULATION, np.random.default_rng([design, 0, 1, held_out]))
        self._bridge = population.bridge
        self.doses = usual_doses(population.columns["d"])

    def curve(self, doses: np.ndarray) -> np.ndarray:
        return np.array([self._bridge(np.array([dose])).mean() for dose in doses])

    def draw(self, n: int, random: np.random.Generator) -> _Rows:
        choices = Choices(np.random.default_rng([self.design, 0, 0, self.held_out]))
        covariates, shapes = self._covariates(choices, random, n)

        def measured(low: float, high: float) -> np.ndarray:
            return sum((choices.signed(low, high) * shape for shape in shapes), np.zeros(n))

        def shift() -> np.ndarray:
            return measured(0.2, 0.5) if choices.chance(0.3) else np.zeros(n)

        u = random.standard_normal(n)
        observe_z, _ = choices.form(choices.of(_Z_FORMS), random)
        z = observe_z(self._standard("z", random.normal(u + shift(), choices.between(0.4, 0.8))))
        own_w, second_w = random.normal(u + shift(), choices.between(0.4, 0.8), (2, n))
        w, laboratories = _recorded(own_w, choices, random)
        pull = choices.signed(0.4, 0.8) * u + measured(0.3, 0.6)
        observe_dose, score = _dose_form(choices, random)
        dose = observe_dose(self._standard("latent d", random.normal(pull, choices.between(0.7, 1))))

        level = measured(0.4, 1)
        effect = choices.shape()
        size = choices.signed(0.3, 1)
        by_w = choices.signed(0.6, 1.2)
        dose_by_w = choices.signed(0.1, 0.3) if choices.chance(0.3) else 0
        dose_by_shapes = measured(0.1, 0.3) if choices.chance(0.3) else 0
        noise = choices.of(_NOISES)

        def bridge(doses: np.ndarray, proxy: np.ndarray = own_w) -> np.ndarray:
            d = self._standard("d", score(doses))
            mean = size * self._standard("effect", effect(d)) + level + dose_by_shapes * d
            mean = mean + (by_w + dose_by_w * d) * proxy
            return logistic(mean - 1) if noise == "binary" else mean

        y = _outcome(bridge(dose, second_w), noise, choices, random)
        return _Rows({"y": y, "d": dose, "z": z, "w": w}, covariates | laboratories, bridge)

    def _covariates(
        self, choices: Choices, random: np.random.Generator, n: int
    ) -> tuple[Columns, list[np.ndarray]]:
        """The covariates, and the standardised functions of them that confound. Designs take each kind in turn."""
        kinds = patterns.HELD_OUT if self.held_out else patterns.DEVELOPMENT
        chosen = [kinds[self.design % len(kinds)]]
        if choices.chance(0.4):
            others = [kind for kind in kinds if kind not in chosen]
            chosen.append(others[choices.random.integers(len(others))])
        covariates: Columns = {}
        shapes = []
        for kind in chosen:
            columns, shape = kind(choices, random, n)
            covariates |= columns
            shapes.append(self._standard(kind.__name__, shape))
        for place in range(choices.random.integers(5)):
            covariates[f"x{place + 1}"] = random.standard_normal(n)
        return covariates, shapes


def _dose_form(choices: Choices, random: np.random.Generator) -> tuple[Map, Map]:
    name = choices.of(_DOSES)
    if name == "clumps":
        return lambda latent: _CLUMPS[np.digitize(latent, _CLUMP_EDGES)], np.log
    return choices.form(name, random)


def _recorded(w: np.ndarray, choices: Choices, random: np.random.Generator) -> tuple[np.ndarray, Columns]:
    """W as the table holds it, and any covariate that is needed to read it."""
    form = choices.of(_W_FORMS)
    if form == "plain":
        return w, {}
    if form == "skewed":
        return np.exp(0.6 * w), {}
    laboratory, count = patterns.levels(choices, random, len(w), 4, 30)
    offsets, log_gains = choices.random.standard_normal((2, count))
    readings = offsets[laboratory] + np.exp(0.4 * log_gains[laboratory]) * w
    return readings, {"laboratory": patterns.named("lab", laboratory)}


def _outcome(mean: np.ndarray, noise: str, choices: Choices, random: np.random.Generator) -> np.ndarray:
    if noise == "binary":
        return random.binomial(1, mean)
    spread = choices.between(0.5, 1.2)
    if noise == "heavy":
        return mean + spread * random.standard_t(5, len(mean)) / 1.3
    return random.normal(mean, spread)
