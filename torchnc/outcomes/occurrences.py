"""What the outcomes of a time to an event share, however their rows were followed."""

from abc import abstractmethod

import numpy as np
from torch import Tensor

from torchnc.kernels.basis import Basis

_MOST_HAZARD = 600.0
"""Its exponential still fits a float64."""


class Occurrences(Basis):
    """Whether a cause occurs by each time or, if `lost`, how long before it."""

    times: Tensor
    causes: Tensor
    """1 for each code that counts, and otherwise 0."""
    lost: bool

    @property
    @abstractmethod
    def ends(self) -> tuple[int, int]:
        """The columns that say when each row's follow-up ended, and with which code."""

    @property
    def width(self) -> int:
        return self.times.shape[0]

    def seen(self, rows: Tensor) -> Tensor:
        """The outcomes as they were observed, with 0 for a censored row."""
        times, codes = (rows[:, column, None] for column in self.ends)
        worth = (self.times - times).clamp_min(0) if self.lost else times <= self.times
        return self.causes[codes.long()] * worth

    def step_hazards(self, ratios: Tensor, baseline: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's hazard in each step, and the share of it that counts. `baseline` is (codes, steps)."""
        hazards = (ratios @ baseline).clamp(1e-300, _MOST_HAZARD)
        return hazards, (ratios * self.causes) @ baseline / hazards


def endings(hazards: Tensor, joining: Tensor) -> Tensor:
    """How many are expected to have an event in each step, of the people who join at the steps' starts."""
    free = (hazards - hazards.cumsum(1)).clamp_min(-_MOST_HAZARD).exp()
    at_risk = free * (joining / free).cumsum(1)
    return at_risk * -(-hazards).expm1()


def cell_worth(bounds: np.ndarray, limits: np.ndarray, lost: bool) -> np.ndarray:
    """What an event in each cell adds to the outcome at each time."""
    return np.maximum(limits - bounds[:, None], 0) if lost else 1.0 * (bounds[:, None] <= limits)
