"""How many rows lie near each point of a curve."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, WEIGHT, Column
from torchnc.core.rows import BlockFunction, Rows
from torchnc.estimators.effects import Question
from torchnc.estimators.features import jumps_at_zero
from torchnc.estimators.stages import Stages
from torchnc.kernels.basis import Linear

FEWEST_ROWS, FEWEST_EVENTS, FEWEST_CLUSTERS = 20, 5, 5
_CLUSTER_BUCKETS = 31
FARTHEST_PROXY = 2.5
"""The most that the target's W may lie from W's mean near a dose, in root mean square standard deviations."""
_MOST_PROXIES = 8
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
    """A point is supported when it lies inside the data, enough of its group's rows are near its dose, and
    their W is not far narrower than that of the rows which the effect averages over."""
    layout, rows = stages.plan.layout, stages.samples.second
    neighbours = _Neighbours(stages, question)
    nearby, target = neighbours.sums(rows, lambda block: block[:, layout.outcome.index, None] > 0)
    supported = (
        (nearby[0] >= FEWEST_ROWS) & (target[0] >= FEWEST_ROWS) & _inside(layout.treatment, neighbours.doses)
    )
    for place, column in enumerate(question.conditions):
        supported &= _inside(column, neighbours.groups[:, place])[:, None]
    if is_risk(layout.outcome):
        supported &= torch.minimum(nearby[1], nearby[0] - nearby[1]) >= FEWEST_EVENTS
    if layout.clusters:
        # Counting the buckets that clusters fall in can only undercount them, and needs no list of clusters.
        buckets = rows.machine.tensor(list(range(_CLUSTER_BUCKETS)))
        for part in neighbours.sums(
            rows, lambda block: block[:, CLUSTER, None] % _CLUSTER_BUCKETS == buckets
        ):
            supported &= (part[1:] > 0).sum(0) >= FEWEST_CLUSTERS
    proxies = [column.index for column in layout.nc_outcome if not column.discrete][:_MOST_PROXIES]
    if proxies:
        read = Linear.of(proxies, rows.machine.device)
        sums = neighbours.sums(stages.samples.first, lambda b: torch.cat([read(b), read(b).square()], dim=1))
        (mean, square), (target_mean, target_square) = ((part[1:] / part[0]).chunk(2) for part in sums)
        distance = target_square - 2 * mean * target_mean + mean.square()
        supported &= (distance <= FARTHEST_PROXY**2 * (square - mean.square()) + _SLACK).all(0)
    events = nearby[1].flatten() if is_risk(layout.outcome) else None
    return Support(nearby[0].flatten(), events, supported.flatten())


class _Neighbours:
    def __init__(self, stages: Stages, question: Question) -> None:
        self.plan, self.conditions = stages.plan, question.conditions
        self.doses, self.groups = map(stages.samples.whole.machine.tensor, (question.doses, question.groups))

    def sums(self, rows: Rows, values: BlockFunction) -> tuple[Tensor, Tensor]:
        """The count of rows and the sums of k `values`: near each dose in each group, (1 + k, groups, doses),
        and over the rows that each group's effect is for, (1 + k, groups, 1)."""
        dose = self.plan.layout.treatment

        def add(block: Tensor) -> Tensor:
            members, taken = (
                block[:, COPIES, None].expand(-1, len(self.groups)),
                block.new_ones(len(block), 1),
            )
            for place, column in enumerate(self.conditions):
                if column.index == dose.index:
                    taken = self._near(block, dose, self.groups[:, place])
                else:
                    members = members * self._near(block, column, self.groups[:, place])
            weighted = torch.cat([members[None], values(block).T[:, :, None] * members]).mT
            close = self._near(block, dose, self.doses).double()
            return torch.cat([weighted @ close, (weighted * taken.T).sum(2, keepdim=True)], dim=2)

        totals = rows.sum(add, len(self.doses) + (2 + _CLUSTER_BUCKETS) * len(self.groups))
        return totals[..., :-1], totals[..., -1:]

    def _near(self, block: Tensor, column: Column, values: Tensor) -> Tensor:
        reach = 0.0 if column.discrete else _REACH * self.plan.kernels.distances[column.name] / column.scale
        close = (block[:, column.index, None] - values).abs() <= reach + _SLACK
        if column.index == self.plan.layout.treatment.index and jumps_at_zero(column):
            zero = -column.centre / column.scale + _SLACK
            close &= (block[:, column.index, None] <= zero) == (values <= zero)
        return close


def _inside(column: Column, values: Tensor) -> Tensor:
    if column.categorical:
        return torch.ones_like(values, dtype=torch.bool)
    low, high = ((edge - column.centre) / column.scale for edge in (column.low, column.high))
    return (values >= low - _SLACK) & (values <= high + _SLACK)


def histogram(rows: Rows, column: Column) -> tuple[list[float], list[float]]:
    """Raw values, or level codes, and the rows at each. Many distinct values are put in equal bins."""
    listed = range(len(column.levels)) or column.values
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
