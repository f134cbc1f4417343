"""An outcome that is any number. The other kinds derive from it."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import Column, Layout
from torchnc.core.machine import Machine
from torchnc.core.people import People, unusual
from torchnc.core.sentences import Name, Part
from torchnc.kernels.basis import Expansion, Linear, Ones
from torchnc.outcomes.horizon import Horizon, Moment
from torchnc.outcomes.quantity import MEAN

FEWEST_EVENTS = 5
"""The usual least count for a normal approximation to a proportion."""


@dataclass(frozen=True, eq=False)
class Mean:
    layout: Layout
    horizon: Horizon | None = None

    quantity = MEAN

    def applies(self) -> bool:
        return True

    # What is fitted.

    @property
    def outputs(self) -> int:
        """How many targets share stage 2."""
        return 1

    def target(self, centred: bool, machine: Machine) -> tuple[Expansion, float, float]:
        """Stage 2's target, and the origin and the scale that return it to the outcome's units."""
        column = self.layout.outcome
        origin = column.centre if centred else 0.0
        line = Linear.of([column], machine.device), machine.tensor([[1.0]])
        shift = Ones(), machine.tensor([[(column.centre - origin) / column.scale]])
        return Expansion.of(line, shift), origin, column.scale

    @property
    def departures(self) -> np.ndarray:
        """How far each output's own mean lies from a centred target's origin. The target leaves these out too."""
        return np.zeros(1)

    @property
    def divisor(self) -> Column | None:
        """A column whose own mean under the dose divides each estimate."""
        return None

    @property
    def unasked(self) -> str:
        """What the user has yet to say before there is a curve, if anything."""
        return ""

    # Which estimates are possible and supported.

    def tallies(self, block: Tensor) -> Tensor:
        """What `enough` needs to have counted near a dose, (b, kinds × outputs). Any events come first."""
        return block[:, :0]

    def enough(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        """From the `rows` near each dose, their tallies (kinds, outputs, ...), and those of the target population."""
        return torch.ones_like(rows, dtype=torch.bool)[None]

    def unknown(self, rows: Tensor, near: Tensor, everyone: Tensor) -> Tensor:
        """From the same, the points of which the rows say nothing, and which get no estimate."""
        return torch.zeros_like(rows, dtype=torch.bool)[None]

    def cautions(self, estimates: np.ndarray) -> tuple[str, ...]:
        """Warnings about estimates that such an outcome cannot have."""
        return ()

    # Its words.

    @property
    def subject(self) -> Column:
        """The column that a reader takes for the outcome."""
        return self.layout.outcome

    @property
    def columns(self) -> dict[str, Column]:
        """All of its columns, by the heading that a summary gives each."""
        return {"Outcome": self.layout.outcome}

    @property
    def words(self) -> str:
        """What an estimate is, where the outcome's name does not say."""
        return ""

    @property
    def condition(self) -> str:
        """The end of a phrase, if an estimate is only for some of those who began."""
        return ""

    @property
    def events(self) -> Part:
        """What an odds, a rate or a hazard is of."""
        return Name(self.subject.name)

    @property
    def amount(self) -> Part:
        """What stage 2 is fitted to, for a sentence that gives an amount of it."""
        return Name(self.layout.outcome.name)

    @property
    def follow_up(self) -> str:
        """A summary's line on how the rows were followed."""
        return ""

    @property
    def method(self) -> str:
        """A sentence for a paper's methods."""
        return ""

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What it assumes beyond the design, for a report."""
        return ()

    @property
    def interval_scales(self) -> str:
        return "the log scale for ratios"

    # What its estimates could give away.

    @property
    def moment(self) -> Moment:
        return Moment()

    def counts(self, groups: People, moments: Collection[Moment]) -> list[np.ndarray]:
        """The counts that each group's exact estimates would tell. A number with many values has none."""
        outcome = self.layout.outcome
        if outcome.discrete:
            return [groups.count(groups[outcome] > 0), groups.count(groups[outcome] < 0)]
        if outcome.values:
            return [groups.count(unusual(groups, outcome))]
        return []

    def contributions(self, groups: People) -> np.ndarray:
        """The values whose spread is that of each group's estimate."""
        return groups[self.layout.outcome]
