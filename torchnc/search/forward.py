"""The search itself: add the pattern with the most evidence, until none has enough."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from math import comb, log
from typing import Self

import numpy as np

from torchnc.core.columns import Way
from torchnc.core.threads import shared
from torchnc.core.transfers import on_host
from torchnc.kernels.basis import Basis
from torchnc.search.axes import Axes, Axis, in_order
from torchnc.search.evidence import Residuals, evidence
from torchnc.search.patterns import Candidate, Pattern, Rule, Smooth
from torchnc.search.regression import Regression
from torchnc.search.rules import Cuts, Grower
from torchnc.search.screen import screened
from torchnc.search.smooths import Ladder
from torchnc.search.targets import Targets

# The gain that a pattern needs. Noise then gives one in about one search of a hundred.
_MARGIN = 2.5
_MARGIN_A_TARGET = 0.5
_RESOLUTIONS = 4
"""A column's resolutions are nested, and count as about this many tests."""
_NOMINEES = 8
_ROUNDS = 16
_ROWS_A_FEATURE = 5


@dataclass(frozen=True, eq=False)
class Scope:
    """What a search looks through."""

    targets: Targets
    axes: Sequence[Axis]
    fixed: Sequence[Basis]
    """Features that the regression holds throughout."""
    clumps: Sequence[Way]
    most_features: int
    leads: Sequence[Pattern] | None = None
    """In a search for slopes, the patterns of the main search. Their columns are tried, and other pairs are not.
    It is None in the main search, whose `fixed` are `features.linear.linear` of the columns."""

    @cached_property
    def cuts(self) -> Cuts | None:
        return Cuts.of(self.axes)

    @property
    def margin(self) -> float:
        return _MARGIN + _MARGIN_A_TARGET * len(self.targets.scored)

    def axes_of(self, pattern: Pattern) -> Axes:
        return in_order(axis for axis in self.axes if axis.column in pattern.columns)

    def cost(self, axes: Axes) -> float:
        """The logarithm of the number of smooth patterns like one in these columns."""
        curved = sum(axis.ordered and axis.distinct > 2 for axis in axes)
        return log(comb(len(self.axes), len(axes)) * _RESOLUTIONS**curved)


Proposal = Callable[["Search"], Candidate | None]


@dataclass(frozen=True, eq=False)
class Search:
    """What has been found so far, and the regression on it."""

    scope: Scope
    found: dict[Pattern, Basis]
    regression: Regression

    @classmethod
    def of(cls, scope: Scope, patterns: Iterable[Pattern] = ()) -> Self:
        rows = scope.targets.rows
        found = {pattern: pattern.basis(rows.machine.device) for pattern in patterns}
        return cls(scope, found, Regression.of(rows, scope.targets.basis, [*scope.fixed, *found.values()]))

    @cached_property
    def residuals(self) -> Residuals:
        return self._residuals(self.regression)

    def finished(self) -> "Search":
        search = self
        for _ in range(_ROUNDS):
            before, search = search, search._round()
            if search is before:
                break
        return search._pruned()

    def candidates(self) -> list[tuple[Candidate, Proposal]]:
        """Those with enough evidence, each with the way to propose it again."""
        proposals = self._proposals()
        device = self.regression.rows.machine.device
        # Rules come last and take longest, so threads start on them.
        found = shared(lambda propose: propose(self), proposals[::-1], device)[::-1]
        pairs = zip(found, proposals, strict=True)
        return [(own, propose) for own, propose in pairs if own and own.gain > self.scope.margin]

    def _round(self) -> "Search":
        """Screen once, and add what passes. After a change, a candidate is judged again when its turn comes."""
        search = self
        queue = [(candidate, propose, self) for candidate, propose in self.candidates()]
        while queue:
            queue.sort(key=lambda entry: np.float32(entry[0].gain))
            candidate, propose, judge = queue.pop()
            if judge is search:
                rest = search._without(candidate.replaces) if candidate.replaces else search
                search = rest._with(candidate.pattern)
            elif (again := propose(search)) and again.gain > self.scope.margin:
                queue.append((again, propose, search))
        return search

    def _proposals(self) -> list[Proposal]:
        scope = self.scope
        held = [scope.axes_of(pattern) for pattern in self.found]
        hints = screened(scope.axes, self.residuals, held, scope.leads is None)
        ranked = sorted(hints, key=lambda axes: np.float32(scope.cost(axes) - hints[axes].evidence))
        sets = [
            axes for axes in ranked[:_NOMINEES] if hints[axes].evidence > scope.cost(axes) / 2 + scope.margin
        ]
        sets += [scope.axes_of(p) for p in (*self.found, *(scope.leads or ())) if isinstance(p, Smooth)]
        proposals: list[Proposal] = [
            partial(Search._smooth, axes=axes, least=hints[axes].bins if axes in hints else 2)
            for axes in dict.fromkeys(sets)
            if axes
        ]
        proposals += [partial(Search._revised, rule=rule) for rule in self.found if isinstance(rule, Rule)]
        proposals.append(partial(Search._rule, whole=False))
        return proposals if scope.leads is not None else [*proposals, partial(Search._rule, whole=True)]

    def _residuals(self, regression: Regression) -> Residuals:
        """Those of `regression`, on the scale of this search's own."""
        targets = self.scope.targets
        values = regression.residuals(self.regression.whitening[:, targets.scored])
        return Residuals(values, targets.rows.values, regression.spare, self.scope.clumps)

    @property
    def _room(self) -> float:
        spent = sum(pattern.width for pattern in self.found)
        return min(self.scope.most_features, (self.regression.spare + spent) / _ROWS_A_FEATURE) - spent

    def _smooth(self, axes: Axes, least: int) -> Candidate | None:
        scope = self.scope
        columns = tuple(axis.column for axis in axes)
        old = next((p for p in self.found if isinstance(p, Smooth) and p.columns == columns), None)
        held = None if old is None else tuple(factor.width for factor in old.factors)
        if old is None and len(axes) == 1 and scope.leads is None:
            held = (axes[0].size(2),)
        ladder = Ladder(axes, self.residuals, self._room + (old.width if old else 0), held)
        if (widths := ladder.clearest(least)) is None:
            return None
        gain = ladder.robust_evidence(widths) - (0 if old else scope.cost(axes))
        # A slope's pattern is part of the effect, where features too many would cost precision.
        ample = gain > scope.margin and scope.leads is None
        return Candidate(ladder.pattern(ladder.ample(widths) if ample else widths), gain, old)

    def _rule(self, whole: bool) -> Candidate | None:
        """A rule on several columns shows best in the `whole` targets, before lines take up part of it."""
        if self.scope.cuts is None or self._room < 1:
            return None
        residuals = self._residuals(self.regression.without(self.scope.fixed[0])) if whole else self.residuals
        return self._new(Grower(self.scope.cuts, self.regression, self.residuals).grown(residuals.values))

    def _revised(self, rule: Rule) -> Candidate | None:
        cuts = self.scope.cuts
        if rule not in self.found or cuts is None or not set(rule.columns) <= {a.column for a in cuts.axes}:
            return None
        rest = self.regression.without(self.found[rule])
        return self._new(Grower(cuts, rest, self._residuals(rest)).revised(rule))

    def _new(self, candidate: Candidate | None) -> Candidate | None:
        return None if candidate is None or candidate.pattern in self.found else candidate

    def _pruned(self) -> "Search":
        """Without the patterns that later ones have made needless."""
        search = self
        for pattern in sorted(self.found, key=lambda pattern: -pattern.width) if len(self.found) > 1 else ():
            whole = search.regression
            rest = search._without(pattern)
            whitening = whole.whitening[:, self.scope.targets.scored]
            gained = rest.regression.squares - whole.squares
            (statistics,) = on_host((gained @ whitening * whitening).sum(0))
            if evidence(statistics.numpy(), rest.regression.spare - whole.spare) < self.scope.margin:
                search = rest
        freed = {
            (column,) for pattern in self.found if pattern not in search.found for column in pattern.columns
        }
        curves = [
            pattern for pattern in search.found if isinstance(pattern, Smooth) and pattern.columns in freed
        ]
        return reduce(Search._coarsened, curves, search)

    def _coarsened(self, curve: Smooth) -> "Search":
        """A curve may have been made fine only to undo the steps of a rule that is now gone."""
        rest = self._without(curve)
        again = rest._smooth(self.scope.axes_of(curve), curve.width)
        if again is None or again.gain <= self.scope.margin or again.pattern.width >= curve.width:
            return self
        return rest._with(again.pattern)

    def _with(self, pattern: Pattern) -> "Search":
        basis = pattern.basis(self.regression.rows.machine.device)
        return replace(self, found=self.found | {pattern: basis}, regression=self.regression.plus(basis))

    def _without(self, pattern: Pattern) -> "Search":
        kept = {other: basis for other, basis in self.found.items() if other != pattern}
        return replace(self, found=kept, regression=self.regression.without(self.found[pattern]))
