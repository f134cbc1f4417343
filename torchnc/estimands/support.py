"""How many rows lie near each point of a curve."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, SLACK, WEIGHT, Column
from torchnc.core.groups import demeaned, group_means
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.samples import Samples
from torchnc.estimands.target import Target
from torchnc.features.linear import jumps_at_zero
from torchnc.kernels.basis import Linear
from torchnc.plans.plan import Plan

# With fewer near a dose, a sandwich standard error there is too noisy to trust.
FEWEST_ROWS = 20
FEWEST_CLUSTERS = 5

MOST_OUTSIDE = 0.05
"""The share of a target population that may lie outside the sample's range. Some always does, by chance."""
_CLUSTER_BUCKETS = 31
"""Counting the buckets that clusters fall in can only undercount them, and needs no list of clusters."""
FARTHEST_PROXY = 2.5
"""The most that the target's W may lie from W's mean near a dose, in root mean square standard deviations."""
_MOST_PROXIES = 8
"""Each column of W that is checked adds two sums for every point."""
_REACH = 0.5
"""A row is near a value when it lies within this share of the column's median distance."""
_BINS = 40
"""As many bars as the foot of a plot can show."""


@dataclass(frozen=True, eq=False)
class Support:
    """One entry for each point of the curve."""

    rows: Tensor
    events: Tensor | None
    """Of those rows, the events; None if the outcome has none to count."""
    supported: Tensor
    unknown: Tensor
    """Marks the points that lie beyond the follow-up of the rows near them."""

    def replacing(self, way: int, ways: int, outputs: int, other: "Support") -> "Support":
        """With one of each group's `ways` of assigning doses judged as `other` judges it."""

        def mixed(own: Tensor, new: Tensor) -> Tensor:
            both = own.view(-1, ways, outputs).clone()
            both[:, way] = new.view(-1, outputs)
            return both.flatten()

        events = None if self.events is None or other.events is None else mixed(self.events, other.events)
        return Support(
            mixed(self.rows, other.rows),
            events,
            mixed(self.supported, other.supported),
            mixed(self.unknown, other.unknown),
        )


def support(plan: Plan, samples: Samples, target: Target, doses: Tensor | None, in_range: Tensor) -> Support:
    """A point is supported when it lies inside the data, enough of its group's rows are near its dose, and
    their W is not far narrower than that of the rows which the effect averages over.

    Without `doses`, all of a group's rows are near. `in_range` says which doses lie inside the data.
    """
    layout = plan.layout
    rows = samples.second
    outcome = plan.kind
    neighbours = _Neighbours(plan, target, rows.machine.tensor(target.groups), doses, in_range.shape[-1])
    proxies = [column.index for column in layout.nc_outcome if not column.discrete][:_MOST_PROXIES]
    read = Linear.of(proxies, rows.machine.device)
    buckets = range(_CLUSTER_BUCKETS if layout.clusters else 0)
    codes = rows.machine.tensor(buckets)

    def powers(block: Tensor) -> Tensor:
        return torch.cat([values := read(block), values.square()], dim=1)

    def values(block: Tensor) -> Tensor:
        clusters = [block[:, CLUSTER, None] % _CLUSTER_BUCKETS == codes] if buckets else []
        return torch.hstack([*clusters, outcome.tallies(block), powers(block)])

    nearby, members = sums = neighbours.sums(rows, values)
    supported = (nearby[0] >= FEWEST_ROWS) & (members[0] >= FEWEST_ROWS) & in_range
    tallied = (part[1 + len(buckets) : len(part) - 2 * len(proxies)] for part in sums)
    near, everyone = (part.unflatten(0, (len(part) // outcome.outputs, outcome.outputs)) for part in tallied)
    if rows.groups is not None:
        supported &= neighbours.sums(rows, _differing(rows, layout.treatment))[0][1] >= FEWEST_ROWS
    for place, column in enumerate(target.conditions):
        supported &= inside(column, neighbours.groups[:, place])[:, None]
    for part in sums if buckets else ():
        supported &= (part[1 : 1 + len(buckets)] > 0).sum(0) >= FEWEST_CLUSTERS
    if proxies:
        sums = neighbours.sums(samples.first, powers) if samples.divided else sums
        means = ((part[-2 * len(proxies) :] / part[0]).chunk(2) for part in sums)
        (mean, square), (target_mean, target_square) = means
        distance = target_square - 2 * mean * target_mean + mean.square()
        supported &= (distance <= FARTHEST_PROXY**2 * (square - mean.square()) + SLACK).all(0)
    supported = supported & outcome.enough(nearby[0], near, everyone)

    def flat(values: Tensor) -> Tensor:
        return values.expand_as(supported).permute(1, 2, 0).flatten()

    unknown = outcome.unknown(nearby[0], near, everyone)
    return Support(flat(nearby[0]), flat(near[0]) if len(near) else None, flat(supported), flat(unknown))


def _differing(rows: Rows, dose: Column) -> BlockFunction:
    """Flags the rows whose group differs in the dose, since only they are compared."""
    gaps = demeaned(rows, lambda block: block[:, dose.index, None])
    spread = group_means(rows, lambda block: gaps(block).abs())
    return lambda block: spread(block) > SLACK


def target_sums(plan: Plan, target: Target, rows: Rows, values: BlockFunction) -> Tensor:
    """The sums of k `values` over the rows that each of the target's groups is for, (k, groups)."""
    return _Neighbours(plan, target, rows.machine.tensor(target.groups), None, 1).sums(rows, values)[1][
        1:, :, 0
    ]


def nearby_sums(plan: Plan, rows: Rows, doses: Tensor, values: BlockFunction) -> Tensor:
    """The count of the rows near each encoded dose, and their sums of k `values`: (1 + k, doses)."""
    everyone = Target()
    neighbours = _Neighbours(plan, everyone, rows.machine.tensor(everyone.groups), doses, len(doses))
    return neighbours.sums(rows, values)[0][:, 0]


@dataclass(frozen=True, eq=False)
class _Neighbours:
    plan: Plan
    target: Target
    groups: Tensor
    doses: Tensor | None
    count: int

    def sums(self, rows: Rows, values: BlockFunction) -> tuple[Tensor, Tensor]:
        """The count of rows and the sums of k `values`: near each dose in each group, (1 + k, groups, doses),
        and over the rows that each group's effect is for, (1 + k, groups, 1)."""
        dose = self.plan.layout.treatment

        def add(block: Tensor) -> Tensor:
            ones = block.new_ones(len(block), 1)
            taken = self.target.took(block, dose) if self.target.taken else ones
            members = block[:, COPIES, None].expand(-1, len(self.groups))
            close = ones.expand(-1, self.count)
            for place, column in enumerate(self.target.conditions):
                if column.index == dose.index:
                    taken = self._near(block, dose, self.groups[:, place])
                else:
                    members = members * self._near(block, column, self.groups[:, place])
            weighted = torch.cat([members[None], values(block).T[:, :, None] * members]).mT
            close = close if self.doses is None else self._near(block, dose, self.doses).double()
            return torch.cat([weighted @ close, (weighted * taken.T).sum(2, keepdim=True)], dim=2)

        totals = rows.sum(
            add, self.count + (2 + _CLUSTER_BUCKETS + 5 * self.plan.kind.outputs) * len(self.groups)
        )
        return totals[..., :-1], totals[..., -1:]

    def _near(self, block: Tensor, column: Column, values: Tensor) -> Tensor:
        close = (block[:, column.index, None].contiguous() - values).abs_() <= reach(self.plan, column)
        if column.index == self.plan.layout.treatment.index and jumps_at_zero(column):
            zero = -column.centre / column.scale + SLACK
            close &= (block[:, column.index, None] <= zero) == (values <= zero)
        return close


def reach(plan: Plan, column: Column) -> float:
    """The encoded distance within which a row is near a value."""
    return SLACK + (0.0 if column.discrete else _REACH * plan.kernels.distances[column.name] / column.scale)


def inside(column: Column, values: Tensor) -> Tensor:
    if column.categorical:
        return torch.ones_like(values, dtype=torch.bool)
    low, high = ((edge - column.centre) / column.scale for edge in (column.low, column.high))
    return (values >= low - SLACK) & (values <= high + SLACK)


def occurs(column: Column, values: Tensor) -> Tensor:
    """Whether each encoded value is inside the column's range and, for levels or a flag, is one of its values."""
    if not column.discrete:
        return inside(column, values)
    known = (values.new_tensor(column.values or range(len(column.levels))) - column.centre) / column.scale
    return ((values[..., None] - known).abs() <= SLACK).any(-1)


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


def distance_from_sample(population: Rows, columns: tuple[Column, ...]) -> tuple[float, dict[Column, float]]:
    """The share of a population outside the sample's range, and how far each column has moved.

    A number's move is that of its mean, in the sample's standard deviations. A categorical column's is the
    largest change in a level's share.
    """
    outside = population.sum(
        lambda b: b[:, WEIGHT] @ (~torch.stack([inside(c, b[:, c.index]) for c in columns]).all(0)).double()
    )
    means = (population.sum(lambda block: block[:, WEIGHT] @ block) / population.weight).tolist()

    def move(column: Column) -> float:
        if not column.categorical:
            return abs(means[column.index])
        counts = population.machine.tensor([histogram(population, column)[1], column.counts])
        return float((counts / counts.sum(1, keepdim=True)).diff(dim=0).abs().max())

    return float(outside) / population.weight, {column: move(column) for column in columns}
