"""Outcomes of a time to an event that are unbiased although rows are censored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.kernel import Columns
from torchnc.outcomes.censoring import Censoring
from torchnc.outcomes.occurrences import Occurrences, cell_worth, endings

_STRETCHES = 24
"""A censored row is credited with what is expected of it from the middle of one of this many stretches of time."""


@dataclass(frozen=True, eq=False)
class _Steps:
    """Runs of cells, which begin wherever a stretch has its middle or an output's time has passed."""

    hazards: Tensor
    """Of each code in each step, for a row whose hazard ratios are 1: (codes, steps)."""
    worth: Tensor
    """What an event in each step adds to each output, on average: (steps, times)."""
    entries: Tensor
    """The step that begins at each stretch's middle."""


class Events(Occurrences):
    """An event is weighted by the inverse of its chance of being seen.

    To that is added a sum that credits a censored row with what its own hazards lead one to expect, and debits the
    rows that stay for the weight that they gain. The mean is right if either the model of censoring or that of the
    events is.
    """

    censoring: Censoring
    edges: Tensor
    """The cells at which the stretches meet."""

    @classmethod
    def of(
        cls, censoring: Censoring, times: Sequence[float], codes: Sequence[int], lost: bool
    ) -> tuple[Self, np.ndarray]:
        """The outcomes at encoded `times`, and their means in the whole sample if censoring were at random."""
        bounds, incidence = (part.numpy() for part in on_host(censoring.bounds, censoring.incidence))
        causes = np.isin(np.arange(incidence.shape[1]), codes) * 1.0
        limits = np.array(times)
        ends = np.searchsorted(bounds, limits).clip(max=len(bounds) - 1)
        edges = np.unique(np.r_[np.linspace(0, ends.max(), _STRETCHES + 1).round().astype(int), ends])
        device = censoring.bounds.device
        events = cls(
            times=on_device(limits, device),
            causes=on_device(causes, device),
            lost=lost,
            censoring=censoring,
            edges=on_device(edges, device, torch.long),
        )
        return events, incidence @ causes @ cell_worth(bounds, limits, lost)

    @property
    def ends(self) -> tuple[int, int]:
        return self.censoring.time, self.censoring.event

    @property
    def footprint(self) -> int:
        return 4 * len(self._steps.worth)

    @property
    def reads(self) -> Columns:
        model = self.censoring
        functions = [model.score] if model.risks is None else [model.score, model.risks]
        return frozenset({model.time, model.event, model.dose}).union(*(f.reads for f in functions))

    def forward(self, rows: Tensor) -> Tensor:
        model = self.censoring
        own = model.cells(rows[:, model.time])[:, None]
        weights = model.weights(rows, torch.hstack([own, torch.minimum(own, self.edges)]))
        staying = weights[:, 1:] * ((rows[:, model.event, None] != model.censored) | (own >= self.edges))
        return weights[:, :1] * self.seen(rows) - self._expected(rows, staying.diff(dim=1))

    def _expected(self, rows: Tensor, gains: Tensor) -> Tensor:
        """The outcomes expected of `gains` people like each row, who join in the middle of each stretch."""
        steps = self._steps
        hazards, shares = self.step_hazards(self.censoring.hazard_ratios(rows), steps.hazards)
        joining = torch.zeros_like(hazards).index_copy_(1, steps.entries, gains)
        return (endings(hazards, joining) * shares) @ steps.worth

    @cached_property
    def _steps(self) -> _Steps:
        model = self.censoring
        baseline = model.incidence if model.baseline is None else model.baseline
        parts = on_host(model.bounds, baseline, self.times, self.causes, self.edges)
        bounds, incidence, limits, causes, edges = (part.numpy() for part in parts)
        middles = (edges[:-1] + edges[1:] + 1) // 2
        passed = np.searchsorted(bounds, limits, side="right")
        starts = np.unique(np.r_[0, middles, passed[passed < len(bounds)]])
        ended = np.add.reduceat(incidence, starts)
        total = ended.sum(1, keepdims=True)
        free = np.maximum(1 - (total.cumsum(0) - total), 1e-12)
        hazards = -np.log1p(-np.minimum(total / free, 1 - 1e-15)) * ended / np.maximum(total, 1e-300)
        counted = (incidence @ causes)[:, None]
        worth = np.add.reduceat(counted * cell_worth(bounds, limits, self.lost), starts)
        worth /= np.maximum(np.add.reduceat(counted, starts), 1e-300)
        device = self.times.device
        return _Steps(
            on_device(hazards.T, device),
            on_device(worth, device),
            on_device(np.searchsorted(starts, middles), device, torch.long),
        )
