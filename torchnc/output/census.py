"""What exact estimates for some groups would tell of their outcomes: the figures that the gate judges."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from torchnc.core.columns import Column
from torchnc.core.memo import Memo
from torchnc.core.people import People, between_values
from torchnc.outcomes.horizon import Moment
from torchnc.outcomes.mean import Mean
from torchnc.output.disclosure import SmallCells
from torchnc.study.study import Study


@dataclass(frozen=True, eq=False)
class Census:
    """Arrays with an axis for each modifier, and then one for the dose."""

    rows: np.ndarray
    outcomes: np.ndarray
    """Along one more axis: the events, the non-events, and so on. A number with many values has none."""
    dominated: np.ndarray


@dataclass(frozen=True, eq=False)
class Counter:
    everyone: People
    kind: Mean
    cells: SmallCells
    _memo: Memo = field(default_factory=Memo, init=False)

    def census(
        self, modifiers: tuple[Column, ...], cuts: tuple[float, ...], moments: Collection[Moment]
    ) -> Census:
        """By the `modifiers`' values and between the `cuts` of the dose. `moments` is for a time to an event."""
        groups = self._memo.once((modifiers, cuts), lambda: self._groups(modifiers, cuts))
        counts = self.kind.counts(groups, moments)
        outcomes = np.moveaxis(np.reshape(counts, (-1, *groups.shape)), 0, -1)
        dominated = groups.memo.once("dominated", lambda: self._dominated(groups))
        return Census(groups.sizes, outcomes, dominated)

    def _groups(self, modifiers: tuple[Column, ...], cuts: tuple[float, ...]) -> People:
        groups = self.everyone
        for column in modifiers:
            groups = groups.cut(column, between_values(column))
        return groups.cut(self.kind.layout.treatment, cuts)

    def _dominated(self, groups: People) -> np.ndarray:
        return groups.dominated(self.kind.contributions(groups)) & ~self.cells.small(groups.sizes)


def people_of(study: Study) -> People:
    return People.of(study.table.values, study.workspace.samples.two_tables, study.machine.processes)
