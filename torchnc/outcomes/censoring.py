"""The fitted models of follow-up: each row's chance of staying uncensored, and its hazard of each event.

Follow-up is cut into cells, each of one time if there are few. In a cell, events come before censoring.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnc.core.module import DataclassModule
from torchnc.kernels.basis import Basis, Expansion
from torchnc.kernels.fused import fused

MOST_WEIGHT = 100.0
"""No row stands for more people than this. A time at which many would is marked unsupported."""
THIN_WEIGHT = MOST_WEIGHT / 5
"""Follow-up is thin where a row, or an event, stands for more than this many."""
FARTHEST_SCORE = 30.0


def ratios_of(scores: Tensor) -> Tensor:
    """From log hazard ratios to ratios that are neither 0 nor infinite."""
    return scores.clamp(-FARTHEST_SCORE, FARTHEST_SCORE).exp()


class Censoring(DataclassModule):
    """A row passes the cells before j uncensored with chance exp(−exp(score) × cumulative[its stratum, j])."""

    time: int
    event: int
    censored: int
    """The code of censoring in the event's column, or −1."""
    bounds: Tensor
    """The latest encoded time in each cell, rising."""
    cumulative: Tensor
    """(strata × (cells + 1),)."""
    score: Expansion
    incidence: Tensor
    """The whole sample's chance of ending in each cell with each code, by Aalen and Johansen: (cells, codes)."""
    dose: int
    cuts: Tensor | None
    """The encoded doses at which the strata meet, if there are several."""
    risks: Expansion | None
    """A row's log hazard ratio for each code. Without it, every row has the whole sample's hazards."""
    baseline: Tensor | None
    """As `incidence`, for a row whose `risks` are 0."""

    @cached_property
    def _score(self) -> Basis:
        return fused(self.score, self.bounds.device)

    @cached_property
    def _risks(self) -> Basis | None:
        return None if self.risks is None else fused(self.risks, self.bounds.device)

    @property
    def stratum_count(self) -> int:
        return 1 if self.cuts is None else len(self.cuts) + 1

    def cells(self, times: Tensor) -> Tensor:
        return torch.searchsorted(self.bounds, times.contiguous()).clamp_max(len(self.bounds) - 1)

    def strata(self, rows: Tensor) -> Tensor:
        if self.cuts is None:
            return rows.new_zeros(len(rows), dtype=torch.long)
        return torch.searchsorted(self.cuts, rows[:, self.dose].contiguous())

    def weights(self, rows: Tensor, cells: Tensor) -> Tensor:
        """The inverse of each row's chance of reaching some cells, (b, k)."""
        places = self.strata(rows)[:, None] * (len(self.bounds) + 1) + cells
        ratios = ratios_of(self._score(rows))
        return (ratios * self.cumulative[places]).clamp_max(np.log(MOST_WEIGHT)).exp()

    def unseen(self, rows: Tensor, times: Tensor) -> Tensor:
        """Whether each row had under a twentieth of a chance to be followed until each time, (b, times)."""
        return self.weights(rows, self.cells(times)[None]) > THIN_WEIGHT

    def hazard_ratios(self, rows: Tensor) -> Tensor:
        """Of each code, (b, codes)."""
        if self._risks is None:
            return rows.new_ones(len(rows), self.incidence.shape[1])
        return ratios_of(self._risks(rows))
