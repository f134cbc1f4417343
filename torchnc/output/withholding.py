"""Which estimates a report must keep back: those of a few rows, and those that would give a small count away."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnc.core.columns import COPIES, HANDFUL, SLACK, Column, censored_code
from torchnc.core.errors import DataError, DataWarning, warn
from torchnc.core.memo import Memo
from torchnc.core.rows import Rows
from torchnc.core.values import is_list, listed
from torchnc.estimands.target import Target
from torchnc.output.disclosure import SmallCells
from torchnc.results.curve import Curve
from torchnc.results.estimates import TIME
from torchnc.study.query import dose_ranges, modifier
from torchnc.study.study import Study
from torchnc.tables import encode_value

Who = Mapping[str, Any]
"""The keywords of `Study.dose_response` that select the target population."""
_EXACT = 0.01
"""A risk that is this near to its cell's own, in events, is that by construction, as in a matched sample."""
_GIVEN_AWAY = "would give away a count below {}. Merge levels with recodes, or lower small_cells."


class Withheld(DataError):
    """No part of a result may be shown. The report says so, and goes on."""


def plain_rows(study: Study) -> Rows:
    """The rows that have an outcome."""
    samples = study.workspace.samples
    return replace(samples.second if samples.two_tables else samples.whole, derived=())


@dataclass(frozen=True, eq=False)
class Guard:
    study: Study
    cells: SmallCells
    memo: Memo = field(default_factory=Memo, init=False)

    @property
    def treatment(self) -> Column:
        return self.study.table.layout.treatment

    def counts(self, who: Who, by_dose: bool = True) -> np.ndarray:
        """For each cell of the named modifiers and the treatment, which varies fastest: its rows, then `_outcomes`."""
        columns = [column for column in self._modifiers(who) if column.discrete]
        columns += [self.treatment] * (by_dose and self._listed)
        taken = self._taken(who) if by_dose and not self._listed else None
        key = tuple(column.index for column in columns), taken.taken if taken else None
        return self.memo.once(key, lambda: self._count(columns, taken))

    def _count(self, columns: list[Column], taken: Target | None) -> np.ndarray:
        rows = plain_rows(self.study)
        edges = [_edges(column, rows) for column in columns]
        size = math.prod(len(edge) + 1 for edge in edges) * (2 if taken else 1)

        def add(block: Tensor) -> Tensor:
            cell = taken.took(block, self.treatment)[:, 0].long() if taken else 0 * block[:, 0].long()
            for column, edge in zip(columns, edges, strict=True):
                cell = cell * (len(edge) + 1) + torch.searchsorted(edge, block[:, column.index].contiguous())
            values = block[:, COPIES, None] * torch.hstack(
                [block.new_ones(len(block), 1), self._outcomes(block)]
            )
            return values.new_zeros(size, values.shape[1]).index_add_(0, cell, values)

        return np.rint(rows.sum(add).cpu().numpy())

    def _outcomes(self, block: Tensor) -> Tensor:
        """The kinds of row whose count could follow from an exact mean outcome, if the outcome has such kinds.

        First come the events, or the rows without the outcome's usual value, and then the other rows. For a time to an
        event, Table 1 has the whole follow-up, so a subtraction could leave the later events, alone or with another
        cause's.
        """
        plan = self.study.workspace.plan
        events, outcome = plan.kind.tallies(block)[:, :1].double(), plan.layout.outcome
        if not events.shape[1] and outcome.counts:
            usual = encode_value(outcome, _commonest(outcome))
            events = ((block[:, outcome.index, None] - usual).abs() > SLACK).double()
        either = (
            plan.kind.link == "logit"
            or plan.layout.event
            or (outcome.discrete and not plan.layout.person_time)
        )
        parts = [events, *[1 - events] * bool(either)]
        if (event := plan.layout.event) and (horizon := plan.spec.horizon):
            codes, censored = block[:, event.index, None], censored_code(event)
            causes = [code for code in range(len(event.levels)) if code != censored]
            own = causes if horizon.cause is None else [event.levels.index(horizon.cause)]
            later = torch.isin(codes, codes.new_tensor(own)).double() - events
            parts += [later, *(later + codes.eq(code) for code in causes if code not in own)]
        return torch.hstack(parts)

    def shown(self, curve: Curve, who: Who, crude: bool = False) -> Curve:
        """A curve over doses or a modifier, without the estimates that may not be shown."""
        few = self._few_rows(curve, who)
        if few.all():
            raise Withheld(
                f"Every estimate rests on fewer than {self.cells.threshold} rows. Ask about larger groups, or lower "
                "small_cells."
            )
        telling = self._telling(curve, who, crude) & ~few
        telling = telling if curve.trend else _by_subgroup(curve, telling, "any")
        if (few | telling).all():
            raise Withheld(f"Its estimates {_GIVEN_AWAY.format(self.cells.threshold)}")
        if few.any():
            warn(
                f"Estimates for {'subgroups' if curve.modifiers else 'levels'} with fewer than "
                f"{self.cells.threshold} rows in a cell are withheld. Merge levels with recodes, or lower small_cells.",
                DataWarning,
            )
        if telling.any() and curve.trend:
            warn(
                f"Times are left out where some level had fewer than {self.cells.threshold} events since the one "
                "before. Give fewer times, or lower small_cells.",
                DataWarning,
            )
        elif telling.any():
            warn(
                f"Some estimates are withheld, since they {_GIVEN_AWAY.format(self.cells.threshold)}",
                DataWarning,
            )
        return curve.take(np.flatnonzero(~few & ~telling))

    def policies(self, curve: Curve, who: Who) -> Curve:
        """The observed mean is its population's own, and a rule may change nobody, so all are shown or none.

        A rule that sets a level gives that level's own mean too, if an adjusted sample was matched.
        """
        matched = self.treatment.discrete and self.study.workspace.plan.spec.method == "adjusted"
        if self.cells.small(
            self.counts(who, "treated_at" in who or matched or self._unadjusted(who))[:, 1:]
        ).any():
            raise Withheld(f"The observed outcome {_GIVEN_AWAY.format(self.cells.threshold)}")
        return self.shown(replace(curve, event_counts=None), who)

    def require_treated(self, who: Who) -> None:
        """Withhold the effect on a level, or on a range of doses, that only a few rows took."""
        if taken := self._taken(who):
            rows = plain_rows(self.study).sum(lambda b: b[:, COPIES] @ taken.took(b, self.treatment).double())
            if self.cells.small(float(rows)):
                raise Withheld(
                    f"Fewer than {self.cells.threshold} rows took the doses of treated_at. Widen it, or lower "
                    "small_cells."
                )

    @property
    def _listed(self) -> bool:
        return self.treatment.discrete or 0 < len(self.treatment.values) <= HANDFUL

    def _modifiers(self, who: Who) -> list[Column]:
        return [modifier(self.study.table, name) for name in (*who.get("given", ()), *who.get("by", ()))]

    def _taken(self, who: Who) -> Target | None:
        """Those whom `treated_at` selects exactly. One value of a continuous dose selects by smoothing."""
        if "treated_at" in who and is_list(who["treated_at"]):
            return Target(taken=dose_ranges(self.treatment, who["treated_at"])[0])
        if "treated_at" in who and self._listed:
            code = encode_value(self.treatment, listed(who["treated_at"])[0])
            return Target(taken=((code - SLACK, code + SLACK),))
        return None

    def _unadjusted(self, who: Who) -> bool:
        """Whether the study's own estimates are the plain means of their cells."""
        layout = self.study.table.layout
        return not (set(layout.columns[2:]) - set(self._modifiers(who)) or layout.groups)

    def _few_rows(self, curve: Curve, who: Who) -> np.ndarray:
        small = self.cells.small
        few = _by_subgroup(curve, small(curve.nearby_rows) & self.treatment.discrete, "any")
        if curve.modifiers:
            return few | small(_by_subgroup(curve, curve.nearby_rows, "max"))
        return few | ("given" in who and small(curve.nearby_rows.max()))

    def _telling(self, curve: Curve, who: Who, crude: bool) -> np.ndarray:
        """A cell's own mean gives its count, and with the totals another cell's. An adjusted risk gives a small count
        only if it happens to round to it."""
        telling = np.zeros(len(curve), bool)
        if not (self.cells.active and self._listed):
            return telling
        if curve.trend:
            return self._small_steps(curve)
        counts = self.counts(who)
        if not self.cells.small(counts if crude and self.treatment.discrete else counts[:, 1:]).any():
            return telling
        if crude or self._unadjusted(who) or ("treated_at" in who and curve.scale != "level"):
            return ~telling
        if taken := self._taken(who):
            codes = np.array([encode_value(self.treatment, dose) for dose in curve.doses])
            telling = np.any([(codes >= low) & (codes <= high) for low, high in taken.taken], axis=0)
        if curve.nearby_events is not None and curve.scale == "level":
            events, rows = curve.nearby_events, curve.nearby_rows
            small = self.cells.small(events) | self.cells.small(rows - events)
            telling |= (np.abs(curve.estimate * rows - events) <= np.where(small, 0.5, _EXACT)) & (rows > 0)
        elif (outcome := self.study.table.layout.outcome).discrete and curve.scale == "level":
            share = (curve.estimate[:, None] - _commonest(outcome)) / (outcome.high - outcome.low)
            telling |= (
                (np.abs(np.abs(share) * counts[:, 0] - counts[:, 1]) <= _EXACT) & (counts[:, 0] > 0)
            ).any(1)
        return telling

    def _small_steps(self, curve: Curve) -> np.ndarray:
        """Marks the times at which a curve would show that only a few events came since the last one shown."""
        assert curve.event_counts is not None
        times, kept = curve.points[TIME].to_numpy(), list[float]()
        shown, total = 0.0, curve.event_counts[times == times.max()]
        for time in np.unique(times):
            counts = curve.event_counts[times == time]
            steps = np.r_[counts - shown, total - counts, curve.nearby_rows[times == time] - counts]
            if not self.cells.small(steps).any():
                kept, shown = [*kept, time], counts
        return ~np.isin(times, kept)


def _by_subgroup(curve: Curve, values: np.ndarray, summary: str) -> np.ndarray:
    """Each row gets its subgroup's summary, if there are subgroups. One is shown whole or not at all."""
    groups = [curve.points[name] for name in curve.modifiers]
    return pd.Series(values).groupby(groups, sort=False).transform(summary).to_numpy() if groups else values


def _commonest(column: Column) -> float:
    return column.values[int(np.argmax(column.counts))]


def _edges(column: Column, rows: Rows) -> Tensor:
    """The encoded values that lie halfway between a column's own."""
    points = (
        rows.machine.tensor(list(column.values or range(len(column.levels)))) - column.centre
    ) / column.scale
    return (points[1:] + points[:-1]) / 2
