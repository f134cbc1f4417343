"""The scales on which one estimate is set against another."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchnc.core.errors import DataError
from torchnc.inference.intervals import IntervalRule


@dataclass(frozen=True)
class Scale:
    contrast: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]]
    """From estimates and their references to the contrasts, and the derivatives of those in each."""
    null: float
    """The contrast that means no effect."""
    words: str
    rule: IntervalRule = field(default_factory=IntervalRule)


def _difference(estimate: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, ...]:
    return estimate - base, np.ones_like(base), -np.ones_like(base)


def _ratio(estimate: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, ...]:
    if not (base > 0).all():
        raise DataError(
            f"A ratio needs a positive reference, and the estimate there is {base.min():.3g}. "
            "Choose another reference, or scale='difference'."
        )
    return estimate / base, 1 / base, -estimate / base / base


SCALES = {"difference": Scale(_difference, 0.0, "difference from"), "ratio": Scale(_ratio, 1.0, "ratio to")}
