"""The disclosure gate. Every estimate and sentence of a report passes it, by the rules in `disclosure.rules`."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchnc.core.columns import HANDFUL, SLACK, Column, Label
from torchnc.core.errors import DataError, DataWarning, warn
from torchnc.core.people import People, between_values, encoded_values
from torchnc.core.sentences import Part, rewritten
from torchnc.core.values import is_list, listed
from torchnc.estimands.policies import Policies
from torchnc.estimands.support import reach
from torchnc.features.linear import jumps_at_zero
from torchnc.outcomes.horizon import Moment
from torchnc.outcomes.mean import Mean
from torchnc.output.census import Census, Counter, people_of
from torchnc.output.disclosure import SUPPRESSED, Count, SmallCells
from torchnc.output.rounding import shown_distribution, shown_grid
from torchnc.results.curve import Curve
from torchnc.results.estimates import TIME
from torchnc.results.profiles import Profile
from torchnc.study.diagnostics import Diagnostics
from torchnc.study.follow_up import cause_of
from torchnc.study.patterns import profiles
from torchnc.study.query import dose_ranges, heading, modifier
from torchnc.study.study import Study
from torchnc.tables import encode_value
from torchnc.tables.labels import shown

Who = Mapping[str, Any]
"""The keywords of `Study.dose_response` that select the target population."""
_GAP = "The gap to the adjusted estimate is withheld, since it would tell an estimate that is."


class Withheld(DataError):
    """No part of a result may be shown. The report says so, and goes on."""


@dataclass(eq=False)
class Ledger:
    """What a report has shown of an outcome so far, since two of its results could be subtracted."""

    moments: set[tuple[Moment, frozenset[str]]] = field(default_factory=set)
    """Each with the modifiers by which it was shown."""
    cuts: set[float] = field(default_factory=set)
    """The ends of the ranges of treated_at."""


@dataclass(frozen=True, eq=False)
class Gate:
    study: Study
    cells: SmallCells
    ledger: Ledger = field(default_factory=Ledger)

    @property
    def treatment(self) -> Column:
        return self.study.table.layout.treatment

    @property
    def kind(self) -> Mean:
        return self.study.workspace.plan.kind

    @cached_property
    def people(self) -> People:
        return people_of(self.study)

    def grid(self, column: Column) -> list[Any]:
        """The default doses, or values of a modifier."""
        return shown_grid(self.people, self.study.workspace.samples.second, column, self.cells)

    def curve(self, curve: Curve, who: Who, crude: bool = False, cause: Any = None) -> Curve:
        """What may be shown of a curve over doses, a modifier, or times. The last may be for its own `cause`."""
        if not self.cells.active:
            return self._worded(curve)
        observed = crude or self.adjusts_for_nothing(who)
        if not curve.trend:
            return self._released(
                curve, who, self._passing(curve, who, [self._moment], observed), [self._moment]
            )
        passing, moments = self._over_time(curve, who, observed, cause_of(self.study.workspace, cause))
        return self._released(curve, who, passing, moments)

    def policies(self, curve: Curve, who: Who, rules: Mapping[str, Any]) -> Curve:
        """What may be shown of the outcomes under `rules`. Those whom two rules treat differently are a group too."""
        if not self.cells.active:
            return self._worded(curve)
        passing = self._passing(curve, who, [self._moment], observed=True)
        passing &= ~self._few_changed(who, rules)[self._subgroups(curve, who)]
        return self._released(curve, who, _throughout(passing, curve.points[curve.modifiers]), [self._moment])

    def adjusts_for_nothing(self, who: Who) -> bool:
        """Whether the study's own estimates are its groups' observed figures."""
        layout = self.study.table.layout
        named = {*who.get("given", ()), *who.get("by", ())}
        return layout.groups is None and all(column.name in named for column in layout.columns[2:])

    def counts(self, levels: Curve) -> dict[str, list[Count]]:
        """The rows and any events at each dose of the main curve, or near it if the dose is a number."""
        if not self.treatment.discrete:
            near = {"rows": levels.nearby_rows, "events": levels.event_counts}
            return {
                name: [self.cells.count(count, exact=False) for count in counts]
                for name, counts in near.items()
                if counts is not None
            }
        census = self._counter.census((), self._cuts, [self._moment])
        tables = {"rows": census.rows[:, None]}
        if levels.event_counts is not None:
            tables["events"] = census.outcomes
        doses = np.array([encode_value(self.treatment, dose) for dose in levels.doses.tolist()])
        places = np.searchsorted(self._cuts, doses)
        taken = np.abs(encoded_values(self.treatment)[places] - doses) <= SLACK
        found = {}
        for name, table in tables.items():
            hidden = self.cells.concealed(table)
            counts = [SUPPRESSED if hidden[place] else self.cells.count(table[place, 0]) for place in places]
            found[name] = [count if own else Count(0) for count, own in zip(counts, taken, strict=True)]
        return found

    def allows_total(self, cuts: Collection[float] = ()) -> bool:
        """Whether Table 1 may give the outcome, for everyone or between `cuts` of the dose.

        It may not if a withheld group would follow by subtraction. Ask last, so that the results come first.
        """
        if not self.cells.active:
            return True
        totals = tuple(sorted(cuts))
        shown = tuple(sorted({*self._cuts, *(self.ledger.cuts if cuts else ())}))
        both = tuple(sorted({*shown, *totals}))
        if self._leaves_one(self._census((), shown, [Moment()]), shown, totals):
            return False
        if self._leaves_one(self._counter.census((), both, [Moment()]), both, totals):
            return False
        whole = self._census((), (), [Moment()])
        return not (
            self._fails(whole).any() or self._fails(self._counter.census((), totals, [Moment()])).any()
        )

    def allows_cases_by(self, column: Column) -> bool:
        """Whether Table 1 may give a column for cases and controls apart. That totals the groups of some estimates."""
        if column is self.treatment:
            return self.allows_total(self._cuts)
        if column not in self.study.table.layout.modifiers or not (column.levels or column.values):
            return True
        return not self._fails(self._census((column,), self._cuts, [Moment()])).any()

    def diagnostics(self, found: Diagnostics) -> Diagnostics:
        """Without the size of the adjusted contrast, if one of its groups is withheld."""
        findings = [replace(x, sentence=self.sentence(x.sentence)) for x in found.findings]
        confounding = found.confounding
        if self._hides_contrast:
            findings = [replace(x, sentence=_GAP) if x.topic == "Confounding" else x for x in findings]
            confounding = {key: value for key, value in confounding.items() if not key.startswith("adjusted")}
        return replace(found, findings=tuple(findings), confounding=confounding)

    def checks(self, table: pd.DataFrame) -> pd.DataFrame:
        hidden = (table["test"] == "confounding") & self._hides_contrast
        return table.assign(sentence=table["sentence"].map(self.sentence).mask(hidden, _GAP))

    def is_rare(self, column: Column, value: Any) -> bool:
        """Whether only a few people have this level or value, so that it may not be named."""
        return value in self._rare.get(column, ())

    def profiles(self) -> list[Profile]:
        """Those of the patterns that were found, with their small cells blank."""
        with self.study.machine.running():
            found = profiles(self.study.workspace, self.cells.threshold)
        return [replace(profile, title=self.sentence(profile.title)) for profile in found]

    def sentence(self, text: str, exact: bool = True) -> str:
        """A note or warning without small counts, rows' values, or the names of rare levels."""
        flow = self.study.table.flow
        exact = exact and not any(self.cells.small(step.removed) for step in flow)

        def unnamed(part: Part) -> Part:
            for name in self._rare_names if isinstance(part, str) else ():
                part = str(part).replace(name, "(a rare level)")
            return part

        return rewritten(self.cells.sentence(text, exact, [step.left for step in flow]), unnamed)

    @cached_property
    def _counter(self) -> Counter:
        return Counter(self.people, self.kind, self.cells)

    @cached_property
    def _rare(self) -> dict[Column, set[Any]]:
        layout = self.study.table.layout
        found = {}
        for column in dict.fromkeys((*layout.columns, *layout.aside, self.kind.subject)):
            if column.levels or (column.values and column in layout.modifiers):
                counts = self.people.cut(column, between_values(column)).count()
                labels = column.levels or column.values
                found[column] = {labels[place] for place in np.flatnonzero(self.cells.small(counts))}
        return found

    @cached_property
    def _rare_names(self) -> list[str]:
        """As a message quotes them."""
        names = {column.name for column in self.study.table.layout.columns}
        words = {level for levels in self._rare.values() for level in levels if isinstance(level, str)}
        return sorted(map(shown, words - names))

    @cached_property
    def _cuts(self) -> tuple[float, ...]:
        """The edges of the groups whose observed figures could be had: each level, or each of a few values."""
        return between_values(self.treatment) if _has_groups(self.treatment) else self._smooth_cuts

    @cached_property
    def _smooth_cuts(self) -> tuple[float, ...]:
        """Those of the groups that an adjusted curve keeps apart. It pools values that are near one another."""
        dose = self.treatment
        if _has_groups(dose) and np.diff(encoded_values(dose)).min() > reach(self.study.workspace.plan, dose):
            return between_values(dose)
        return self._zero

    @property
    def _zero(self) -> tuple[float, ...]:
        """The edge between the unexposed and the exposed, if a curve may jump there."""
        return (encode_value(self.treatment, 0) + SLACK,) if jumps_at_zero(self.treatment) else ()

    @property
    def _moment(self) -> Moment:
        return self.kind.moment

    @property
    def _hides_contrast(self) -> bool:
        return self.cells.active and bool(self._withheld((), self._smooth_cuts, [self._moment], False).any())

    def _census(
        self, modifiers: tuple[Column, ...], cuts: tuple[float, ...], moments: list[Moment]
    ) -> Census:
        """With the events divided at each moment that these groups have been shown at, too."""
        names = {column.name for column in modifiers}
        earlier = [moment for moment, by in self.ledger.moments if names <= by]
        return self._counter.census(modifiers, cuts, [*earlier, *moments])

    def _fails(self, census: Census, rows: bool = True) -> np.ndarray:
        few = self.cells.small(census.outcomes).any(-1)
        return few | census.dominated | (self.cells.small(census.rows) & rows)

    def _leaves_one(self, census: Census, cuts: tuple[float, ...], totals: tuple[float, ...]) -> bool:
        """Whether one of the `totals`, less its groups that pass, leaves a single group or a small count."""
        withheld = self._fails(census, rows=False)
        owners = np.searchsorted(totals, [*cuts, math.inf])
        remainders = [withheld & (owners == owner) for owner in set(owners)]
        return any(x.sum() == 1 or self.cells.small(census.outcomes[x].sum(0)).any() for x in remainders)

    def _withheld(
        self, modifiers: tuple[Column, ...], cuts: tuple[float, ...], moments: list[Moment], exact: bool
    ) -> np.ndarray:
        """The groups that fail, those within one that fails, and the subgroups that cover for them.

        A subgroup's events could follow from the others' estimates, but its mean only from `exact` ones.
        """
        # A curve does not give the mean at a rare value of a number, and `_few_near` covers the point itself.
        rows = self.treatment.discrete or not _has_groups(self.treatment) or cuts != self._cuts
        census = self._census(modifiers, cuts, moments)
        failing = self._fails(census, rows)
        counts = census.outcomes
        if exact and rows:
            counts = np.concatenate([counts, census.rows[..., None]], axis=-1)
        covered = self.cells.covered(counts, census.rows, census.dominated & exact, len(modifiers))
        everyone = self._fails(self._census((), (), moments))
        doses = self._fails(self._census((), cuts, moments), rows)
        subgroups = self._fails(self._census(modifiers, (), moments))
        return failing | covered | everyone | doses | subgroups

    def _passing(self, curve: Curve, who: Who, moments: list[Moment], observed: bool) -> np.ndarray:
        """Marks the points whose groups pass. `observed` figures add up, so a subgroup has all or none."""
        modifiers = self._modifiers(who)
        subgroups = self._subgroups(curve, who)
        if observed:
            failing = _any(self._withheld(modifiers, self._cuts, moments, True), -1)[subgroups]
        else:
            withheld = self._withheld(modifiers, self._smooth_cuts, moments, False)
            failing = withheld[(*subgroups, _places(self.treatment, self._smooth_cuts, curve.doses.tolist()))]
            if curve.reference is not None:
                place = _places(self.treatment, self._smooth_cuts, [curve.reference])
                failing = failing | withheld[(*subgroups, place)]
        if ranges := self._taken(who):
            failing = failing | self._withheld_treated(modifiers, ranges, moments)[subgroups]
        for name in who.get("by", ()):
            column = modifier(self.study.table, name)
            failing = failing | np.array([self.is_rare(column, x) for x in self._values(curve, who, column)])
        return ~(failing | self._few_near(curve))

    def _withheld_treated(
        self, modifiers: tuple[Column, ...], ranges: tuple[tuple[float, float], ...], moments: list[Moment]
    ) -> np.ndarray:
        """By subgroup. A range of a number must also differ by enough people from everyone, and from earlier ranges."""
        if self.treatment.discrete:
            taken = _within(encoded_values(self.treatment), ranges)
            return _any(self._withheld(modifiers, self._cuts, moments, True)[..., taken], -1)
        cuts = {*self.ledger.cuts, *_ends(ranges), *self._zero}
        return _any(self._withheld(modifiers, tuple(sorted(cuts)), moments, True), -1)

    def _few_near(self, curve: Curve) -> np.ndarray:
        """On a smooth curve, a point's group is the people near it."""
        counts = [curve.nearby_rows]
        if curve.event_counts is not None:
            counts.append(curve.event_counts)
        if curve.nearby_events is not None:
            counts.append(curve.nearby_rows - curve.nearby_events)
        return _any(self.cells.small(np.array(counts)), 0)

    def _few_changed(self, who: Who, rules: Mapping[str, Any]) -> np.ndarray:
        dose = self.treatment
        groups = self.people
        for column in self._modifiers(who):
            groups = groups.cut(column, between_values(column))
        if ranges := self._taken(who):
            groups = groups.where(_within(groups[dose], ranges))
        taken = torch.from_numpy(groups.raw(dose)[:, None])
        doses = Policies.of(rules).assign(taken, dose).numpy().T
        changed = [groups.count(np.abs(a - b) > SLACK * dose.scale) for a, b in combinations(doses, 2)]
        return _any(self.cells.small(np.array(changed)), 0)

    def _over_time(
        self, curve: Curve, who: Who, observed: bool, cause: Label | None
    ) -> tuple[np.ndarray, list[Moment]]:
        """The times at which every line passes, given the times before. A line that passes at none is left out."""
        times = curve.points[TIME].to_numpy()
        asked = [Moment(time, cause) for time in np.unique(times).tolist()]

        def passing(moments: list[Moment]) -> np.ndarray:
            return self._passing(
                curve.take(np.flatnonzero(times == moments[-1].time)), who, moments, observed
            )

        lines = np.any([passing([moment]) for moment in asked], axis=0)
        kept: list[Moment] = []
        found = np.zeros(len(curve), bool)
        for moment in asked:
            if passing([*kept, moment])[lines].all():
                kept.append(moment)
                found[times == moment.time] = lines
        return found, kept

    def _released(self, curve: Curve, who: Who, passing: np.ndarray, moments: list[Moment]) -> Curve:
        """The points that pass, which go in the ledger."""
        why = (
            f"would give away a count below {self.cells.threshold}, or one person's value. Ask about larger groups or "
            "fewer times, merge levels, or lower the threshold for small cells."
        )
        if not passing.any():
            raise Withheld(f"Its estimates {why}")
        along = self.treatment if curve.axis in ("dose", TIME) else self._column(curve.axis)
        curve = replace(curve, distribution=shown_distribution(self.people, along, curve, self.cells))
        kept = curve.take(np.flatnonzero(passing))
        if not passing.all():
            message = f"Some estimates are withheld, since they {why}"
            lost_subgroup = along is self.treatment and kept.subgroups != curve.subgroups
            if along.discrete or lost_subgroup:
                warn(message, DataWarning)
            else:  # The thin ends of a smooth curve are no cause for alarm.
                kept = replace(kept, notes=(*kept.notes, message))
        by = frozenset(column.name for column in self._modifiers(who))
        self.ledger.moments.update((moment, by) for moment in moments)
        if not self.treatment.discrete:
            self.ledger.cuts.update(_ends(self._taken(who)))
        return self._worded(kept)

    def _worded(self, curve: Curve) -> Curve:
        return replace(curve, notes=tuple(self.sentence(note, exact=False) for note in curve.notes))

    def _column(self, axis: str) -> Column:
        return next(c for c in self.study.table.layout.modifiers if heading(c, self.study.workspace) == axis)

    def _modifiers(self, who: Who) -> tuple[Column, ...]:
        """Those that `who` names, if they divide the people into groups."""
        named = {*who.get("given", ()), *who.get("by", ())}
        return tuple(c for c in self.study.table.layout.modifiers if c.name in named and _has_groups(c))

    def _values(self, curve: Curve, who: Who, column: Column) -> list[Any]:
        name = heading(column, self.study.workspace)
        return (
            curve.points[name].tolist() if name in curve.points else [who["given"][column.name]] * len(curve)
        )

    def _subgroups(self, curve: Curve, who: Who) -> tuple[np.ndarray, ...]:
        """Each point's place along each modifier's axis."""
        modifiers = self._modifiers(who)
        return tuple(_places(c, between_values(c), self._values(curve, who, c)) for c in modifiers)

    def _taken(self, who: Who) -> tuple[tuple[float, float], ...]:
        """The ranges of doses that `treated_at` selects exactly. One value of a continuous dose is smoothed."""
        if is_list(who.get("treated_at")):
            return dose_ranges(self.treatment, who["treated_at"])[0]
        if "treated_at" in who and _has_groups(self.treatment):
            code = encode_value(self.treatment, listed(who["treated_at"])[0])
            return ((code - SLACK, code + SLACK),)
        return ()


def _has_groups(column: Column) -> bool:
    return column.discrete or 0 < len(column.values) <= HANDFUL


def _places(column: Column, edges: tuple[float, ...], values: list[Any]) -> np.ndarray:
    return np.searchsorted(edges, [encode_value(column, value) for value in values])


def _any(marks: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(marks.any(axis))


def _within(doses: np.ndarray, ranges: tuple[tuple[float, float], ...]) -> np.ndarray:
    return np.any([(doses >= low) & (doses <= high) for low, high in ranges], axis=0)


def _ends(ranges: tuple[tuple[float, float], ...]) -> list[float]:
    return [end for ends in ranges for end in ends if math.isfinite(end)]


def _throughout(passing: np.ndarray, subgroups: pd.DataFrame) -> np.ndarray:
    """Marks the points of the subgroups whose every point passes."""
    keys = [subgroups[name] for name in subgroups] or [np.zeros(len(passing))]
    return pd.Series(passing).groupby(keys, sort=False).transform("all").to_numpy()
