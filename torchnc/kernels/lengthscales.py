"""The median heuristic."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchnc.core.columns import WEIGHT, Column

_HALVINGS = 48
"""These narrow a column's range to about the last bit of a float64."""


def median_distances(sample: Tensor, columns: Sequence[Column]) -> dict[str, float]:
    """For each column, in raw units, the weighted median of |Δ| over pairs of rows that differ in it.

    The plain median would be 0 on a flag. Levels are at distance 1, and a column that happens to be
    constant in the sample gets its range. Pairs are counted by bisection and never listed.
    """
    distances = {column.name: 1.0 if column.categorical else column.high - column.low for column in columns}
    numbers = [column for column in columns if not column.discrete]
    if not numbers:
        return distances
    values, weights = [], []
    for column in numbers:
        distinct, inverse = torch.unique(sample[:, column.index], return_inverse=True)
        values.append(distinct - distinct[-1])
        weights.append(torch.zeros_like(distinct).index_add_(0, inverse, sample[:, WEIGHT]))
    # Each row of `points` rises to 0, so padding with weightless zeros keeps it sorted.
    points, mass = pad_sequence(values, batch_first=True), pad_sequence(weights, batch_first=True)
    below = mass.cumsum(1)
    half = 0.5 * (mass * (below[:, -1:] - below)).sum(1, keepdim=True)

    def farthest(reach: Tensor) -> Tensor:
        return torch.searchsorted(points, points + reach, right=True) - 1

    low, high = torch.zeros_like(half), -2 * points[:, :1]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        pairs = (mass * (below.gather(1, farthest(middle)) - below)).sum(1, keepdim=True)
        enough = pairs >= half * (1 - 1e-12)
        low, high = torch.where(enough, low, middle), torch.where(enough, middle, high)
    medians = (points.gather(1, farthest(high)) - points).amax(1).tolist()
    return distances | {c.name: m * c.scale for c, m in zip(numbers, medians, strict=True) if m > 0}
