"""A quick look at every column, and at their pairs, for the few sets that deserve a close one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations, islice
from math import prod

import numpy as np
import torch
from torch import Tensor

from torchnc.core.blocks import columns_of
from torchnc.core.machine import block_rows
from torchnc.core.threads import shared
from torchnc.core.transfers import on_device, on_host
from torchnc.search.axes import BINS, Axes, Axis, in_order
from torchnc.search.evidence import Residuals, evidence

Effects = Mapping[Axis, np.ndarray]
"""Each column's design effects. Those of several together are taken as the least of theirs."""

_BINS = {1: BINS, 2: 32, 3: 8}
"""For each column of a table, by the number of its columns."""
_ROWS_A_CELL = 4
# Sets of columns that get a table, and columns whose products are tried. Both cost a pass over the sample.
_MOST_TABLES = 96
_MOST_LINES = 256


@dataclass(frozen=True, order=True)
class Hint:
    evidence: float = 0.0
    bins: int = 2
    """Of each column, where the evidence was greatest."""


def screened(
    axes: Sequence[Axis], residuals: Residuals, found: Sequence[Axes], paired: bool
) -> dict[Axes, Hint]:
    """For single columns, for pairs if `paired`, and for each `found` set with one more column.

    Where pairs are too many, tables go to the columns that are in a pattern, or show the most sign of one.
    """
    effects = {axis: residuals.cell_effects((axis,), _BINS[2]) for axis in axes}
    hints = _tables([(axis,) for axis in axes], residuals, effects)
    used = {axis for some in found for axis in some}
    ranked = sorted(axes, key=lambda axis: (axis not in used, -np.float32(hints[axis,].evidence)))
    sets = _first((*some, axis) for axis in ranked for some in found if len(some) < 3 and axis not in some)
    if paired:
        hints |= _products([axis for axis in ranked if axis.ordered][:_MOST_LINES], residuals, effects)
        pairs = ((a, b) for place, b in enumerate(ranked[:_MOST_LINES]) for a in ranked[:place])
        # A table of two flags would repeat their product.
        sets += _first(
            pair for pair in pairs if not all(axis.ordered and axis.distinct == 2 for axis in pair)
        )
    for some, hint in _tables(list(dict.fromkeys(sets)), residuals, effects).items():
        hints[some] = max(hints.get(some, Hint()), hint)
    return hints


def _tables(sets: Sequence[Axes], residuals: Residuals, effects: Effects) -> dict[Axes, Hint]:
    hints = shared(partial(_tabulated, residuals=residuals, effects=effects), sets, residuals.sample.device)
    return dict(zip(sets, hints, strict=True))


def _first(sets: Iterable[Axes]) -> list[Axes]:
    return [in_order(some) for some in islice(sets, _MOST_TABLES)]


def _tabulated(axes: Axes, residuals: Residuals, effects: Effects) -> Hint:
    """Whether the cells' means differ by more than fewer of the columns explain, at any size of cell."""
    most = residuals.spare / _ROWS_A_CELL
    if prod(axis.size(2) for axis in axes) > most:
        return Hint()
    bins = min(_BINS[len(axes)], max(axis.finest for axis in axes))
    while prod(min(axis.size(bins), axis.distinct) for axis in axes) > most:
        bins //= 2
    table = residuals.table(axes, bins)
    sizes = [bins >> halvings for halvings in range(bins.bit_length() - 1)]
    found = [_interaction(table)]
    for _ in sizes[1:]:
        for place, axis in enumerate(axes, 1):
            before = (slice(None),) * place
            table = table[*before, 0::2] + table[*before, 1::2] if axis.ordered else table
        found.append(_interaction(table))
    freedom, *statistics = np.transpose(found)
    effect = np.min([effects[axis] for axis in axes], axis=0)
    scores = evidence(np.array(statistics) / effect[:, None], freedom)
    return Hint(float(scores.max()), sizes[np.float32(scores).argmax()])


def _interaction(table: np.ndarray) -> np.ndarray:
    """The degrees of freedom, and then each target's χ², by inclusion and exclusion of the table's margins."""
    places = range(1, table.ndim)
    total = np.zeros(len(table))
    total[0] = (-1) ** len(places)
    for count in range(len(places)):
        for dropped in combinations(places, count):
            margin = (table.sum(dropped) if dropped else table).reshape(len(table), -1)
            parts = margin**2 @ (1 / np.maximum(margin[0], 1e-300))
            parts[0] = np.count_nonzero(margin[0])
            total += (-1) ** count * parts
    return total


def _products(axes: Sequence[Axis], residuals: Residuals, effects: Effects) -> dict[Axes, Hint]:
    """The few strongest products of two columns."""
    if len(axes) < 2:
        return {}
    sample = residuals.sample
    index = on_device([axis.column.index for axis in axes], sample.device, torch.long)
    size = block_rows(sample.device, len(axes))

    def sums(start: int) -> Tensor:
        lines = columns_of(sample[start : start + size], index).float()
        usual, *targets = residuals.weighted[:, start : start + size].float()
        squares = lines.square()
        return torch.stack([(squares.T * usual) @ squares, *((lines.T * own) @ lines for own in targets)])

    totals = reduce(torch.add, shared(sums, range(0, len(sample), size), sample.device))
    statistics = totals[1:].square() / totals[0]
    each = np.transpose([effects[axis] for axis in axes])
    effect = np.minimum(each[:, None], each[:, :, None])
    scores = np.triu(evidence(on_host(statistics.nan_to_num())[0].numpy() / effect, 1), 1)
    best = np.argsort(-scores, axis=None, kind="stable")[: len(axes)]
    pairs = zip(*np.unravel_index(best, scores.shape), strict=True)
    return {in_order((axes[a], axes[b])): Hint(float(scores[a, b])) for a, b in pairs if a < b}
