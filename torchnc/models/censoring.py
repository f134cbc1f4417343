"""The chance of staying uncensored, and outcomes that are weighted by its inverse.

Follow-up is cut into cells, each of one time if there are few. In a cell, events come before censoring.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.module import DataclassModule
from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.basis import Basis, Expansion, Ones
from torchnc.kernels.fused import fused
from torchnc.kernels.kernel import Columns

MOST_WEIGHT = 100.0
"""No row stands for more people than this. A time at which many would is marked unsupported."""
_STRETCHES = 24
"""A censored row is credited with the outcome expected of those still followed, in this many stretches of time."""


class Censoring(DataclassModule):
    """Proportional hazards: a row passes the cells before j uncensored with chance exp(−exp(score) × cumulative[j])."""

    time: int
    event: int
    censored: int
    """The code of censoring in the event's column, or −1."""
    bounds: Tensor
    """The latest encoded time in each cell, rising."""
    cumulative: Tensor
    """(cells + 1,)."""
    score: Expansion
    incidence: Tensor
    """The whole sample's chance of ending in each cell with each code, by Aalen and Johansen: (cells, codes)."""

    @cached_property
    def _score(self) -> Basis:
        return fused(self.score, self.bounds.device)

    def cells(self, times: Tensor) -> Tensor:
        return torch.searchsorted(self.bounds, times.contiguous()).clamp_max(len(self.bounds) - 1)

    def weights(self, rows: Tensor, cells: Tensor) -> Tensor:
        """The inverse of each row's chance of reaching some cells, (b, k)."""
        hazard = self._score(rows).clamp(-30, 30).exp() * self.cumulative[cells]
        return hazard.clamp_max(np.log(MOST_WEIGHT)).exp()


class Events(Basis):
    """Whether a cause occurs by each time or, if `lost`, how long before it: unbiased although rows are censored.

    An event is weighted by the inverse of its chance of being seen. To that is added a sum with mean zero, which
    credits a censored row with what is expected of it and debits those that stay. It lowers the variance.
    """

    censoring: Censoring
    times: Tensor
    causes: Tensor
    """1 for each code that counts, and otherwise 0."""
    lost: bool
    edges: Tensor
    """The cells at which the stretches meet."""
    expected: Tensor
    """Each output's mean among those still followed in each stretch, (stretches, times)."""

    @classmethod
    def of(
        cls, censoring: Censoring, times: Sequence[float], codes: Sequence[int], lost: bool
    ) -> tuple[Self, np.ndarray]:
        """The outcomes at encoded `times`, and their means in the whole sample if censoring were at random."""
        bounds, incidence = (part.numpy() for part in on_host(censoring.bounds, censoring.incidence))
        causes, limits = np.isin(np.arange(incidence.shape[1]), codes) * 1.0, np.array(times)
        worth = np.maximum(limits - bounds[:, None], 0) if lost else bounds[:, None] <= limits
        later = ((incidence @ causes)[:, None] * worth)[::-1].cumsum(0)[::-1]
        free = 1 - incidence.sum(1).cumsum()
        ends = np.searchsorted(bounds, limits).clip(max=len(bounds) - 1)
        edges = np.unique(np.r_[np.linspace(0, ends.max(), _STRETCHES + 1).round().astype(int), ends])
        middles = (edges[:-1] + edges[1:] - 1) // 2
        expected = later[middles + 1] / np.maximum(free[middles], 1e-12)[:, None] * (edges[1:, None] <= ends)
        device = censoring.bounds.device
        parts = on_device(limits, device), on_device(causes, device)
        return cls(
            censoring, *parts, lost, on_device(edges, device, torch.long), on_device(expected, device)
        ), later[0]

    @property
    def width(self) -> int:
        return self.times.shape[0]

    @property
    def reads(self) -> Columns:
        return self.censoring.score.reads | {self.censoring.time, self.censoring.event}

    def seen(self, rows: Tensor) -> Tensor:
        """The outcomes as they were observed, with 0 for a censored row."""
        times, counts = (
            rows[:, self.censoring.time, None],
            self.causes[rows[:, self.censoring.event, None].long()],
        )
        return counts * ((self.times - times).clamp_min(0) if self.lost else times <= self.times)

    def forward(self, rows: Tensor) -> Tensor:
        model = self.censoring
        own = model.cells(rows[:, model.time])[:, None]
        weights = model.weights(rows, torch.hstack([own, torch.minimum(own, self.edges)]))
        staying = weights[:, 1:] * ((rows[:, model.event, None] != model.censored) | (own >= self.edges))
        return weights[:, :1] * self.seen(rows) - staying.diff(dim=1) @ self.expected


def no_score(device: torch.device) -> Expansion:
    return Expansion.of((Ones(), on_device([[0.0]], device)))


def cell_bounds(sample: Tensor, time: int, most: int) -> np.ndarray:
    """The sample's distinct times, or `most` of their quantiles. Tied times stay in one cell."""
    times, weights = sample[:, [time, WEIGHT]].numpy().T
    values, inverse = np.unique(times, return_inverse=True)
    if len(values) <= most:
        return values
    shares = np.bincount(inverse, weights).cumsum() / weights.sum()
    return values[np.unique(np.searchsorted(shares, np.linspace(0, 1, most + 1)[1:] - 1e-9))]
