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
from torchnc.outcomes.censoring import MOST_WEIGHT, THIN_WEIGHT, ratios_of
from torchnc.outcomes.occurrences import Occurrences, cell_worth, endings

_MOST_THIN = 0.1
"""A time is supported if at most this share of the risk by then comes from thinly observed stretches."""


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
        return ratios_of(self._risks(rows))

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

    def scales_at(self, positions: Tensor) -> Tensor:
        """(strata, positions)."""
        return self.scales[:, torch.searchsorted(self.edges, positions, right=True) - 1]

    def weights(self, rows: Tensor) -> Tensor:
        """The inverse of each row's chance of lasting until its entry."""
        before = (self.hazard_ratios(rows) * self.hazards(self.spans(rows)[0])).sum(1)
        return before.clamp_max(np.log(MOST_WEIGHT)).exp()

    def unseen(self, rows: Tensor, times: Tensor) -> Tensor:
        """Whether too few rows of the same stratum were observed before each time, (b, times)."""
        cells = torch.arange(len(self.bounds), device=times.device)
        thin = self.scales_at(cells) > THIN_WEIGHT
        risks = self.incidence.sum(1, keepdim=True) * (self.bounds[:, None] <= times)
        return (thin.double() @ risks > _MOST_THIN * risks.sum(0))[self.strata(rows)]


class LateEvents(Occurrences):
    """One expected person begins at 0. While a row is observed, it takes the place of as many of them as its scale."""

    model: Entrants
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
        worth = cell_worth(bounds, limits, lost)
        chances = incidence @ causes
        shares = chances[:, None] + 1e-300
        means = np.add.reduceat(shares * worth, starts) / np.add.reduceat(shares, starts)
        device = model.bounds.device
        events = cls(
            times=on_device(limits, device),
            causes=on_device(causes, device),
            lost=lost,
            model=model,
            starts=on_device(starts, device, torch.long),
            worth=on_device(means, device),
        )
        return events, chances @ worth

    @property
    def ends(self) -> tuple[int, int]:
        return self.model.time, self.model.event

    @property
    def footprint(self) -> int:
        return 6 * len(self.starts)

    @property
    def reads(self) -> Columns:
        model = self.model
        return model.risks.reads | {model.time, model.event, model.entry, model.dose}

    def forward(self, rows: Tensor) -> Tensor:
        model = self.model
        steps = len(self.starts)
        ratios = model.hazard_ratios(rows)
        cumulative = torch.vstack([model.cumulative[self.starts], model.cumulative[-1]])
        hazards, shares = self.step_hazards(ratios, cumulative.diff(dim=0).T)
        scales = model.scales_at(self.starts)[model.strata(rows)]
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
            ahead = cumulative[step[:, 0] + 1] - model.hazards(position[:, 0])
            lasting = gain * (-ratios * ahead).sum(1, keepdim=True).exp()
            ending.scatter_add_(1, step, gain - lasting)
            joining.scatter_add_(1, (step + 1) % steps, lasting * (step + 1 < steps))
        ending += endings(hazards, joining)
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
    entered = Rows.of(with_entry_weights(rows.values, layout, -1), rows.machine, rows.index)
    return replace(entered, groups=rows.groups)
