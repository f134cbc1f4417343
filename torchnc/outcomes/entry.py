"""Risks from time zero, when rows came under observation late and only if they had lasted until then.

A row stands for the 1/S(entry) people like it who began. Its outcome is the risk that a model of the events expects of
it, corrected by how it fared while it was observed, over the share of such events that anyone observed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import SLACK, WEIGHT, Layout
from torchnc.core.module import DataclassModule
from torchnc.core.rows import Rows
from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.basis import Basis, Expansion
from torchnc.kernels.fused import fused
from torchnc.kernels.kernel import Columns
from torchnc.outcomes.censoring import FARTHEST_SCORE, MOST_WEIGHT

_MOST_HAZARD = 600.0
"""Its exponential still fits a float64."""
_THIN = MOST_WEIGHT / 5
"""A stretch of time is thinly observed if one event there stands for more than this many."""
_MOST_THIN = 0.1
"""A time is supported if at most this share of the risk by then comes from such stretches."""


class Entrants(DataclassModule):
    """Follow-up is cut into cells. A *position* counts the cells that have passed, with a share of the current one."""

    time: int
    event: int
    censored: int
    """The code of censoring in the event's column, or −1."""
    entry: int
    dose: int
    bounds: Tensor
    """The latest encoded time in each cell, rising. The first is the earliest entry."""
    cumulative: Tensor
    """Each code's hazard before each cell and after the last, for a row whose `risks` are 0: (cells + 1, codes)."""
    risks: Expansion
    """A row's log hazard ratio for each code."""
    incidence: Tensor
    """Roughly, the chance of ending in each cell with each code: (cells, codes)."""
    cuts: Tensor
    """The encoded doses at which the strata meet."""
    edges: Tensor
    """The positions at which the stretches begin."""
    scales: Tensor
    """The inverse of the share of each stratum's events in each stretch that are observed."""

    @cached_property
    def _risks(self) -> Basis:
        return fused(self.risks, self.bounds.device)

    def hazard_ratios(self, rows: Tensor) -> Tensor:
        return self._risks(rows).clamp(-FARTHEST_SCORE, FARTHEST_SCORE).exp()

    def strata(self, rows: Tensor) -> Tensor:
        return torch.searchsorted(self.cuts, rows[:, self.dose].contiguous())

    def spans(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The positions between which each row was at risk. An event takes up all of its cell."""
        start, stop = (self._positions(rows[:, column].contiguous()) for column in (self.entry, self.time))
        return start, torch.where(rows[:, self.event] == self.censored, stop, stop.ceil())

    def _positions(self, times: Tensor) -> Tensor:
        cells = torch.searchsorted(self.bounds, times).clamp(1, len(self.bounds) - 1)
        low = self.bounds[cells - 1]
        inside = cells + ((times - low) / (self.bounds[cells] - low)).clamp(0, 1)
        return inside * (times >= self.bounds[0] - SLACK)

    def hazards(self, positions: Tensor) -> Tensor:
        """`cumulative` at any positions, (..., codes)."""
        below = positions.long().clamp_max(len(self.bounds) - 1)
        return self.cumulative[below].lerp(self.cumulative[below + 1], (positions - below)[..., None])

    def weights(self, rows: Tensor) -> Tensor:
        """The inverse of each row's chance of lasting until its entry."""
        before = (self.hazard_ratios(rows) * self.hazards(self.spans(rows)[0])).sum(1)
        return before.clamp_max(np.log(MOST_WEIGHT)).exp()

    def unseen(self, rows: Tensor, times: Tensor) -> Tensor:
        """Whether too few rows of the same stratum were observed before each time, (b, times)."""
        cells = torch.arange(len(self.bounds), device=times.device)
        thin = self.scales[:, torch.searchsorted(self.edges, cells, right=True) - 1] > _THIN
        risks = self.incidence.sum(1, keepdim=True) * (self.bounds[:, None] <= times)
        return (thin.double() @ risks > _MOST_THIN * risks.sum(0))[self.strata(rows)]


class LateEvents(Basis):
    """As `Events`: whether a cause occurs by each time or, if `lost`, how long before it."""

    model: Entrants
    times: Tensor
    causes: Tensor
    lost: bool
    starts: Tensor
    """The positions at which steps begin. Each step lies within one stretch, and on one side of each time."""
    worth: Tensor
    """What an event in each step adds to each output, on average: (steps, times)."""

    @classmethod
    def of(
        cls, model: Entrants, times: Sequence[float], codes: Sequence[int], lost: bool
    ) -> tuple[Self, np.ndarray]:
        """The outcomes at encoded `times`, and roughly their means."""
        bounds, incidence, edges = (x.numpy() for x in on_host(model.bounds, model.incidence, model.edges))
        causes = np.isin(np.arange(incidence.shape[1]), codes) * 1.0
        limits = np.array(times)
        passed = np.searchsorted(bounds, limits, side="right")
        starts = np.union1d(edges, passed[passed < len(bounds)])
        worth = np.maximum(limits - bounds[:, None], 0) if lost else 1.0 * (bounds[:, None] <= limits)
        chances = (incidence @ causes)[:, None]
        means = np.add.reduceat((chances + 1e-300) * worth, starts) / np.add.reduceat(
            chances + 1e-300, starts
        )
        device = model.bounds.device
        places = on_device(starts, device, torch.long)
        events = cls(
            model,
            on_device(limits, device),
            on_device(causes, device),
            lost,
            places,
            on_device(means, device),
        )
        return events, chances[:, 0] @ worth

    @property
    def width(self) -> int:
        return self.times.shape[0]

    @property
    def footprint(self) -> int:
        return 6 * len(self.starts)

    @property
    def reads(self) -> Columns:
        model = self.model
        return model.risks.reads | {model.time, model.event, model.entry, model.dose}

    def seen(self, rows: Tensor) -> Tensor:
        """The outcomes as they were observed, with 0 for a censored row."""
        times = rows[:, self.model.time, None]
        counts = self.causes[rows[:, self.model.event, None].long()]
        return counts * ((self.times - times).clamp_min(0) if self.lost else times <= self.times)

    def forward(self, rows: Tensor) -> Tensor:
        """One expected person begins at 0. While the row is observed, it takes the place of that many of them."""
        model = self.model
        ratios = model.hazard_ratios(rows)
        cumulative = model.cumulative[torch.cat([self.starts, self.starts.new_full((1,), len(model.bounds))])]
        hazards = (ratios @ cumulative.diff(dim=0).T).clamp(1e-300, _MOST_HAZARD)
        shares = (ratios * self.causes) @ cumulative.diff(dim=0).T / hazards
        scales = model.scales[:, torch.searchsorted(model.edges, self.starts, right=True) - 1][
            model.strata(rows)
        ]
        start, stop = (position[:, None] for position in model.spans(rows))
        first = torch.searchsorted(self.starts.double(), start, right=True) - 1
        last = (torch.searchsorted(self.starts.double(), stop) - 1).maximum(first)
        # At each step's start, the row stands for another number of people.
        crossed = (self.starts > start) & (self.starts < stop)
        joining = torch.zeros_like(hazards)
        joining[:, 0] = 1
        joining[:, 1:] -= scales.diff(dim=1) * crossed[:, 1:]
        ending = torch.zeros_like(hazards)
        leaving = scales.gather(1, last) * (rows[:, model.event, None] == model.censored)
        for step, position, gain in ((first, start, -scales.gather(1, first)), (last, stop, leaving)):
            rest = (ratios * (cumulative[step[:, 0] + 1] - model.hazards(position[:, 0]))).sum(
                1, keepdim=True
            )
            lasting = gain * (-rest).exp()
            ending.scatter_add_(1, step, gain - lasting)
            joining.scatter_add_(1, (step + 1) % len(self.starts), lasting * (step + 1 < len(self.starts)))
        free = (hazards - hazards.cumsum(1)).clamp_min(-_MOST_HAZARD).exp()
        ending -= free * (joining / free).cumsum(1) * (-hazards).expm1()
        return (ending * shares) @ self.worth + scales.gather(1, last) * self.seen(rows)


def with_entry_weights(table: Tensor, layout: Layout, power: int = 1) -> Tensor:
    """The rows as all who began or, for a `power` of −1, again as those who entered."""
    if layout.entry is None:
        return table
    values = table.clone()
    values[:, WEIGHT] *= values[:, layout.entry.weight] ** power
    return values


def without_entry_weights(rows: Rows, layout: Layout) -> Rows:
    if layout.entry is None:
        return rows
    return replace(
        Rows.of(with_entry_weights(rows.values, layout, -1), rows.machine, rows.index), groups=rows.groups
    )
