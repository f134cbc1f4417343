"""Rules: flags for the rows that meet some conditions, grown one condition at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from math import inf, log, prod
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnc.core.blocks import binned, taken
from torchnc.core.columns import WEIGHT
from torchnc.core.machine import block_rows
from torchnc.core.memo import Memo
from torchnc.core.threads import shared
from torchnc.core.transfers import on_device, on_host
from torchnc.search.axes import BINS, Axis
from torchnc.search.evidence import Residuals, evidence
from torchnc.search.patterns import Candidate, Condition, Rule
from torchnc.search.regression import Regression

Conditions = tuple[Condition, ...]

_FEWEST_ROWS = 20
"""On either side of a rule. Fewer would single out people."""
_MOST_CONDITIONS = 16
_TRIED_FOR_NOTHING = 3
"""A rule on several columns may show only once it has them all, so it is grown this far whatever it gains."""
_COARSE = 32
"""The bins on which a rule is grown. Its thresholds are then moved to the best of all."""
_ROUNDS = 5
_MOST_CELLS = 1024


@dataclass(frozen=True, eq=False)
class Cuts:
    """The conditions that some columns allow."""

    axes: Sequence[Axis]
    bins: int
    codes: Tensor
    """Each row's cell in a few tables, (tables, rows). Columns share a table, so that a sum serves them all."""
    cells: int
    margins: Tensor
    """Each column's bins, once for each cell of its table: places among all the cells, and among all the bins."""

    @classmethod
    def of(cls, axes: Sequence[Axis], bins: int = _COARSE) -> Self | None:
        """Columns with more levels than `bins` are left out, and there may be none left."""
        kept = [axis for axis in axes if axis.size(bins) <= bins]
        if not kept:
            return None
        device = kept[0].codes.device
        held = [np.flatnonzero(axis.masses.reshape(axis.size(bins), -1).sum(1)) for axis in kept]
        tables = _packed([len(own) for own in held])
        shapes = [[len(held[place]) for place in table] for table in tables]
        cells = max(map(prod, shapes))
        codes = kept[0].codes.new_zeros(len(tables), len(kept[0].codes))
        margins = []
        for row, (table, shape) in enumerate(zip(tables, shapes, strict=True)):
            for place, digits in zip(table, np.indices(shape).reshape(len(shape), -1), strict=True):
                ranks = on_device(np.searchsorted(held[place], np.arange(bins)), device, torch.long)
                codes[row].mul_(len(held[place])).add_(ranks.index_select(0, kept[place].merged(bins)))
                margins.append([row * cells + np.arange(len(digits)), place * bins + held[place][digits]])
        return cls(kept, bins, codes, cells, on_device(np.hstack(margins), device, torch.long))

    def best(self, values: Tensor, weights: Tensor, inside: Tensor | None) -> tuple[Condition, float] | None:
        """The condition that best divides `values` once it is added to `inside`, and the χ² of that rule."""
        total = weights.sum()
        both = torch.vstack([weights, weights * (values - (values @ weights / total)[:, None])])
        tables = self._tables(both, None if inside is None else inside.nonzero()[:, 0])
        cells, bins = self.margins
        sums = binned(taken(tables.flatten(1), cells), bins, len(self.axes) * self.bins)
        own, weight = (part.numpy() for part in on_host(sums.view(len(both), -1, self.bins), total))
        met = np.where(np.array([axis.ordered for axis in self.axes])[:, None], own.cumsum(2), own)
        sides = np.stack([met, own.sum(2, keepdims=True) - met], axis=1)
        sizes = sides[0]
        allowed = (own[0] > 0) & (sizes.min(0) > 1e-6) & (np.minimum(sizes, weight - sizes) >= _FEWEST_ROWS)
        statistics = allowed * (sides[1:] ** 2).sum(0) / np.maximum(sizes * (1 - sizes / weight), 1)
        side, place, code = np.unravel_index(statistics.astype(np.float32).argmax(), statistics.shape)
        if not allowed[side, place, code]:
            return None
        axis = self.axes[place]
        low, high = (-inf, axis.edge(code, self.bins)) if axis.ordered else (code - 0.5, code + 0.5)
        return Condition(axis.column, float(low), float(high), not side), float(statistics[side, place, code])

    def _tables(self, values: Tensor, places: Tensor | None) -> Tensor:
        """The sums of `values`, (k, rows), over the rows at `places` or over all: (k, tables, cells)."""
        chosen = values if places is None else taken(values, places)

        def sums(codes: Tensor) -> Tensor:
            codes = codes if places is None else taken(codes, places)
            shape = (len(chosen), *codes.shape)
            tables = chosen.new_zeros(*shape[:2], self.cells)
            return tables.scatter_add_(2, codes.expand(shape), chosen[:, None].expand(shape))

        parts = self.codes.split(block_rows(values.device, values.shape[1]))
        return torch.cat(shared(sums, parts, values.device), dim=1)


def _packed(sizes: Sequence[int]) -> list[list[int]]:
    """The places of the columns in each table, given how many bins each fills."""
    tables: list[list[int]] = []
    cells = inf
    for place in np.argsort(sizes, kind="stable").tolist():
        if cells * sizes[place] > _MOST_CELLS:
            tables.append([])
            cells = 1
        tables[-1].append(place)
        cells *= sizes[place]
    return tables


@dataclass(frozen=True, eq=False)
class Grower:
    cuts: Cuts
    regression: Regression
    residuals: Residuals
    _met: Memo = field(default_factory=Memo, init=False, repr=False)

    def grown(self, values: Tensor) -> Candidate | None:
        """The best of the rules that are met on the way, when each condition is chosen to divide `values`."""
        path = self._path((), values, _TRIED_FOR_NOTHING)
        return self._polished(*self._best(path)) if path else None

    def revised(self, rule: Rule) -> Candidate:
        """The rule with other thresholds or conditions. The regression must not hold it."""
        before, slopes = self._best([rule.conditions])
        after = self._polished(before, slopes)
        return Candidate(after.pattern, after.gain - before.gain, rule)

    def _polished(self, best: Candidate, slopes: np.ndarray) -> Candidate:
        """Lines take up part of a rule, and hide its edges. With the rule fitted, they show again."""
        for _ in range(_ROUNDS):
            assert isinstance(best.pattern, Rule)
            conditions = best.pattern.conditions
            if best.gain < -self._cost(conditions) / 3:
                break
            values = self._partial(conditions, slopes)
            moved = self._moved(conditions, values)
            shorter = [moved[:place] + moved[place + 1 :] for place in range(len(moved)) if len(moved) > 1]
            other, changed = self._best([moved, *shorter, *self._path(moved, values, 1)])
            if other.gain <= best.gain + 0.01:
                break
            best, slopes = other, changed
        return best

    def _moved(self, conditions: Conditions, values: Tensor) -> Conditions:
        """With each threshold in turn at its best place, given the others."""
        for _ in range(len(conditions)):
            first, *others = conditions
            axis = self._axis(first)
            fine = Cuts.of([axis], BINS) if axis.distinct > 2 else None
            step = fine and self._step(fine, tuple(others), values)
            conditions = (*others, step[0] if step else first)
        return conditions

    def _path(self, conditions: Conditions, values: Tensor, least: int) -> list[Conditions]:
        path: list[Conditions] = []
        last = 0.0
        while len(conditions) < _MOST_CONDITIONS:
            starts = [conditions]
            if len(conditions) == 1:  # One condition divides the rows as its opposite does.
                starts.append((replace(conditions[0], within=not conditions[0].within),))
            steps = [(*step, start) for start in starts if (step := self._step(self.cuts, start, values))]
            if not steps:
                break
            condition, statistic, start = max(steps, key=lambda step: np.float32(step[1]))
            if len(path) >= least and statistic < last + 2 * log(2 * len(self.cuts.axes)):
                break
            last = statistic
            conditions = (*start, condition)
            path.append(conditions)
        return path

    def _step(self, cuts: Cuts, conditions: Conditions, values: Tensor) -> tuple[Condition, float] | None:
        inside = self._flags(conditions) if conditions else None
        return cuts.best(values, self.residuals.sample[:, WEIGHT], inside)

    def _axis(self, condition: Condition) -> Axis:
        return next(axis for axis in self.cuts.axes if axis.column.index == condition.column.index)

    def _flags(self, conditions: Conditions) -> Tensor:
        sample = self.residuals.sample
        met = (self._met.once(condition, partial(condition.met, sample)) for condition in conditions)
        return reduce(torch.logical_and, met).to(sample.dtype)

    def _partial(self, conditions: Conditions, slopes: np.ndarray) -> Tensor:
        """The combination of the targets that the rule moves, less all that would be fitted beside the rule."""
        size = float(np.linalg.norm(slopes))
        direction = self.regression.rows.machine.tensor(slopes / max(size, 1e-300))
        return (
            direction @ self.residuals.values + size * self.regression.explained(self._flags(conditions))
        )[None]

    def _cost(self, conditions: Conditions) -> float:
        """The logarithm of the number of rules like this one. Neighbouring thresholds are nearly the same test."""
        choices = (min(self._axis(condition).distinct - 1, _COARSE) for condition in conditions)
        columns = len(self.cuts.axes)
        return sum(log(2 * count * max(columns / place, 1)) for place, count in enumerate(choices, 1))

    def _best(self, rules: list[Conditions]) -> tuple[Candidate, np.ndarray]:
        """The one with the most evidence, and its coefficient for each target."""
        residuals = self.residuals
        weights = residuals.sample[:, WEIGHT]
        flags = torch.stack([self._flags(conditions) for conditions in rules])
        left = self.regression.unexplained(flags.T).clamp_min(1e-6)
        centred = flags - (flags @ weights / weights.sum())[:, None]
        squares = centred.square().T
        usual = residuals.usual @ squares
        own = residuals.squares @ squares
        variances = own.maximum((own + usual) / 2) * left / (weights @ squares)
        sums = residuals.weighted[1:] @ flags.T
        statistics, slopes = (
            part.numpy() for part in on_host((sums**2 / variances).nan_to_num(), sums / left)
        )
        costs = np.array([self._cost(conditions) for conditions in rules])
        place = int((evidence(statistics, 1) - costs).astype(np.float32).argmax())
        effects = residuals.design_effects(torch.zeros_like(self.cuts.codes[0]), centred[place])
        gain = float(evidence(statistics[:, place] / effects, 1)) - costs[place]
        return Candidate(Rule(rules[place]), gain), slopes[:, place]
