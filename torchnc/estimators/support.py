"""How many rows lie near each point of a curve."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnc.core.columns import COPIES, WEIGHT, Column
from torchnc.core.rows import Rows
from torchnc.estimators.effects import Question
from torchnc.estimators.features import jumps_at_zero
from torchnc.estimators.stages import Stages

FEWEST_ROWS, FEWEST_EVENTS = 20, 5
_REACH = 0.5
"""A row is near a value when it lies within this share of the column's median distance."""
_SLACK = 1e-9
_BINS = 40


@dataclass(frozen=True, eq=False)
class Support:
    """One entry for each point of the curve."""

    rows: Tensor
    events: Tensor | None
    """Of those rows, how many have the outcome 1; None unless the outcome is 0/1."""
    supported: Tensor


def is_risk(outcome: Column) -> bool:
    return outcome.values == (0.0, 1.0)


def support(stages: Stages, question: Question) -> Support:
    """A point is supported when it lies inside the data, and enough of its group's rows are near its dose."""
    layout, rows = stages.plan.layout, stages.samples.second
    dose, doses = layout.treatment, rows.machine.tensor(question.doses)
    groups = rows.machine.tensor(question.groups)

    def near(block: Tensor, column: Column, values: Tensor) -> Tensor:
        reach = 0.0 if column.discrete else _REACH * stages.plan.kernels.distances[column.name] / column.scale
        close = (block[:, column.index, None] - values).abs() <= reach + _SLACK
        if column is dose and jumps_at_zero(dose):
            zero = -dose.centre / dose.scale + _SLACK
            close &= (block[:, column.index, None] <= zero) == (values <= zero)
        return close

    def counts(block: Tensor) -> Tensor:
        members, taken = block[:, COPIES, None].expand(-1, len(groups)), block.new_ones(len(block), 1)
        for place, column in enumerate(question.conditions):
            if column is dose:
                taken = near(block, dose, groups[:, place])
            else:
                members = members * near(block, column, groups[:, place])
        events = members * (block[:, layout.outcome.index, None] > 0)
        close = near(block, dose, doses).double()
        return torch.stack(
            [members.T @ close, events.T @ close, (members * taken).sum(0)[:, None].expand(-1, len(doses))]
        )

    nearby, events, takers = rows.sum(counts, len(doses) + len(groups))
    supported = (nearby >= FEWEST_ROWS) & (takers >= FEWEST_ROWS) & _inside(dose, doses)
    for place, column in enumerate(question.conditions):
        supported &= _inside(column, groups[:, place])[:, None]
    if not is_risk(layout.outcome):
        return Support(nearby.flatten(), None, supported.flatten())
    supported &= torch.minimum(events, nearby - events) >= FEWEST_EVENTS
    return Support(nearby.flatten(), events.flatten(), supported.flatten())


def _inside(column: Column, values: Tensor) -> Tensor:
    if column.categorical:
        return torch.ones_like(values, dtype=torch.bool)
    low, high = ((edge - column.centre) / column.scale for edge in (column.low, column.high))
    return (values >= low - _SLACK) & (values <= high + _SLACK)


def histogram(rows: Rows, column: Column) -> tuple[list[float], list[float]]:
    """Raw values, or level codes, and the rows at each. Many distinct values are put in equal bins."""
    listed = list(range(len(column.levels))) or list(column.values)
    step = (column.high - column.low) / _BINS
    centres = [float(value) for value in listed] or [column.low + step * (i + 0.5) for i in range(_BINS)]
    points = (rows.machine.tensor(centres) - column.centre) / column.scale
    edges = (points[1:] + points[:-1]) / 2

    def counts(block: Tensor) -> Tensor:
        bins = torch.searchsorted(edges, block[:, column.index].contiguous())
        return torch.zeros_like(points).index_add_(0, bins, block[:, COPIES])

    return centres, replace(rows, derived=()).sum(counts).tolist()


def distance_from_sample(population: Rows, columns: tuple[Column, ...]) -> tuple[float, dict[str, float]]:
    """The share of a population outside the sample's range, and how far each column has moved.

    A number's move is that of its mean, in the sample's standard deviations. A categorical column's is the
    largest change in a level's share.
    """
    outside = population.sum(
        lambda b: b[:, WEIGHT] @ (~torch.stack([_inside(c, b[:, c.index]) for c in columns]).all(0)).double()
    )
    moves = {}
    for column in columns:
        if column.categorical:
            shares = population.machine.tensor([histogram(population, column)[1], column.counts])
            moves[column.name] = float((shares / shares.sum(1, keepdim=True)).diff(dim=0).abs().max())
    means = (population.sum(lambda block: block[:, WEIGHT] @ block) / population.weight).tolist()
    return float(outside) / population.weight, moves | {
        c.name: abs(means[c.index]) for c in columns if not c.categorical
    }
