"""What exact estimates for some groups would tell of their outcomes: the figures that the gate judges."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from torchnc.core.columns import SLACK, Column, Layout
from torchnc.core.memo import Memo
from torchnc.output.disclosure import SmallCells
from torchnc.output.people import People, between_values, unusual
from torchnc.tables import encode_value


@dataclass(frozen=True)
class Moment:
    """The events that an estimate counts: those by a time, and of one cause or of any."""

    time: float = math.inf
    cause: int | None = None
    """Its place among the event column's levels."""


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
    layout: Layout
    cells: SmallCells
    _memo: Memo = field(default_factory=Memo, init=False)

    def census(
        self, modifiers: tuple[Column, ...], cuts: tuple[float, ...], moments: Collection[Moment]
    ) -> Census:
        """By the `modifiers`' values and between the `cuts` of the dose. `moments` is for a time to an event."""
        groups = self._memo.once((modifiers, cuts), lambda: self._groups(modifiers, cuts))
        counts = self._counts(groups) if self.layout.event is None else self._steps(groups, moments)
        outcomes = np.moveaxis(np.reshape(counts, (-1, *groups.shape)), 0, -1)
        dominated = self._memo.once((groups, "dominated"), lambda: self._dominated(groups))
        return Census(self._rows(groups), outcomes, dominated)

    def _groups(self, modifiers: tuple[Column, ...], cuts: tuple[float, ...]) -> People:
        groups = self.everyone
        for column in modifiers:
            groups = groups.cut(column, between_values(column))
        return groups.cut(self.layout.treatment, cuts)

    def _rows(self, groups: People) -> np.ndarray:
        return self._memo.once((groups, "rows"), groups.count)

    def _dominated(self, groups: People) -> np.ndarray:
        layout = self.layout
        values = groups[layout.outcome]
        if layout.event is not None:
            values = groups[layout.event] != layout.event.censored
        elif layout.person_time is not None:
            # A rate's variance comes from each count's gap to the one that its person-time predicts.
            counts, times = groups.raw(layout.outcome), groups.raw(layout.person_time)
            rates = groups.count(counts) / groups.count(times).clip(1e-300)
            values = counts - rates.ravel()[groups.groups] * times
        return groups.dominated(values) & ~self.cells.small(self._rows(groups))

    def _counts(self, groups: People) -> list[np.ndarray]:
        """The events, or else the people without the outcome's usual value; and for a flag, the others."""
        outcome = self.layout.outcome
        if self.layout.person_time is not None:
            return [groups.count(groups.raw(outcome))]
        if outcome.discrete:
            return [groups.count(groups[outcome] > 0), groups.count(groups[outcome] < 0)]
        return [groups.count(unusual(groups, outcome))] if outcome.values else []

    def _steps(self, groups: People, moments: Collection[Moment]) -> list[np.ndarray]:
        """Each cause's events from one time to the next, and then the people who are left."""
        event = self.layout.event
        assert event is not None
        named = {x.cause for x in moments if x.cause is not None}
        kinds: list[tuple[int, ...]] = [(code,) for code in sorted(named)]
        if any(x.cause is None for x in moments):
            others = set(range(len(event.levels))) - named - {event.censored}
            kinds.append(tuple(sorted(others)))
        steps: list[np.ndarray] = []
        for codes in kinds:
            totals = [self._by(groups, time, codes) for time in sorted({x.time for x in moments})]
            steps.extend(np.diff(totals, axis=0, prepend=0))
        return [*steps, self._rows(groups) - sum(steps)]

    def _by(self, groups: People, time: float, codes: tuple[int, ...]) -> np.ndarray:
        outcome, event = self.layout.outcome, self.layout.event
        assert event is not None
        limit = time if math.isinf(time) else encode_value(outcome, time) + SLACK
        return self._memo.once(
            (groups, time, codes),
            lambda: groups.count((groups[outcome] <= limit) & np.isin(groups[event], codes)),
        )
