"""What the randomly drawn designs share: their choices, and the scales of their columns."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import ndtr

Map = Callable[[np.ndarray], np.ndarray]
Columns = dict[str, np.ndarray]

POPULATION = 2**18
"""The truth is a mean over this many rows, which leaves it an error of about 0.002 of the outcome's spread."""
_GRID_SHARES = ndtr(np.linspace(-1.5, 1.5, 7))
_SHAPES = {"line": 0.2, "bowl": 0.2, "step": 0.2, "growth": 0.15, "wave": 0.15, "kink": 0.1}


def usual_doses(dose: np.ndarray) -> tuple[float, ...]:
    """Up to seven doses that people take, and 0 if any takes that."""
    usual = np.quantile(dose[dose != 0], _GRID_SHARES, method="nearest")
    return tuple(np.unique(np.r_[dose[dose == 0][:1], usual.round(2)]).tolist())


class Scales:
    """Standardises each named quantity by the moments that it had the first time, in the population."""

    def __init__(self) -> None:
        self._moments: dict[str, tuple[float, float]] = {}

    def __call__(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self._moments:
            self._moments[name] = float(values.mean()), float(values.std()) or 1.0
        centre, spread = self._moments[name]
        return (values - centre) / spread


class Choices:
    """The random choices that make a design. None depends on the rows."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random = random

    def of(self, chances: Mapping[str, float]) -> str:
        return str(self.random.choice(list(chances), p=list(chances.values())))

    def chance(self, share: float) -> bool:
        return bool(self.random.random() < share)

    def between(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def signed(self, low: float, high: float) -> float:
        return self.between(low, high) * (1 if self.chance(0.5) else -1)

    def shape(self, chances: Mapping[str, float] = _SHAPES) -> Map:
        """A function of a standardised value. Those that grow fast turn straight beyond three deviations."""
        place = self.between(-0.7, 0.7)
        rate = self.between(0.8, 1.6)
        shapes: dict[str, Map] = {
            "line": lambda v: v,
            "bowl": lambda v: (v - place) * np.clip(v - place, -3, 3) / 2,
            "step": lambda v: np.tanh(rate * (v - place)) + 0.2 * v,
            "growth": lambda v: (
                np.exp(0.4 * rate * np.minimum(v, 3)) * (1 + 0.4 * rate * np.maximum(v - 3, 0))
            ),
            "wave": lambda v: np.sin(rate * v + 2 * place),
            "kink": lambda v: np.maximum(v - place, 0),
        }
        return shapes[self.of(chances)]

    def form(self, name: str, rows: np.random.Generator) -> tuple[Map, Map]:
        """How a standardised latent value is recorded, and the scale on which the record acts."""
        cut = self.between(-0.8, 0.4)
        rate = self.between(0.4, 0.9)
        logged = self.chance(0.5)
        order = self.random.permutation(5)
        forms: dict[str, tuple[Map, Map]] = {
            "plain": (lambda v: 10 + 2 * v, lambda v: v),
            "skewed": (lambda v: np.exp(rate * np.clip(v, -5, 5)), np.log if logged else np.sqrt),
            "count": (lambda v: 1.0 * rows.poisson(8 * np.logaddexp(0, 1 + v) / 1.4), np.sqrt),
            "rounded": (lambda v: np.clip(np.rint(5 + 2 * v), 1, 9), lambda v: v),
            "censored": (lambda v: 3 * np.maximum(v - cut, 0), np.log1p if logged else lambda v: v),
            "flag": (lambda v: 1.0 * (v > -cut), lambda v: v),
            "levels": (lambda v: 1.0 * order[np.digitize(v, [-1, -0.3, 0.3, 1])], lambda v: v),
        }
        return forms[name]
