"""The scales on which one estimate is set against another."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchnc.core.errors import NoContrastError
from torchnc.inference.intervals import AttributableRule, IntervalRule, LogRule


@dataclass(frozen=True)
class Scale:
    contrast: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]]
    """From estimates and their references to the contrasts, and the derivatives of those in each."""
    null: float
    """The contrast that means no effect."""
    words: str
    rule: IntervalRule = field(default_factory=IntervalRule)
    divisor: tuple[float, float] | None = None
    """If the contrast divides, the range that its reference must clearly lie within."""


def _difference(estimate: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, ...]:
    return estimate - base, np.ones_like(base), -np.ones_like(base)


def _ratio(estimate: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, ...]:
    if not (base > 0).all():
        raise NoContrastError(
            f"A ratio needs a positive reference, and the estimate there is {base.min():.3g}. "
            "Choose another reference, or use differences."
        )
    return estimate / base, 1 / base, -estimate / base / base


def _odds_ratio(estimate: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, ...]:
    if not (base < 1).all():
        raise NoContrastError(
            f"An odds ratio needs a reference risk below 1, and the estimate there is {base.max():.3g}. "
            "Choose another reference, or use differences."
        )
    spared = np.where(estimate < 1, 1 - estimate, np.nan)
    ratio, own, other = _ratio(estimate / spared, base / (1 - base))
    return ratio, own / spared**2, other / (1 - base) ** 2


def _attributable(estimate: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, ...]:
    ratio, own, other = _ratio(estimate, base)
    return 1 - ratio, -own, -other


SCALES = {
    "difference": Scale(_difference, 0.0, "difference from"),
    "ratio": Scale(_ratio, 1.0, "ratio to", LogRule(), (0, np.inf)),
    "odds_ratio": Scale(_odds_ratio, 1.0, "odds ratio to", LogRule(), (0, 1)),
    "attributable": Scale(_attributable, 0.0, "fraction prevented, against", AttributableRule(), (0, np.inf)),
}
