"""The median heuristic."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchnc.core.columns import WEIGHT, Column
from torchnc.core.threads import shared
from torchnc.core.transfers import HOST, on_host

_HALVINGS = 48
"""These narrow a column's range to about the last bit of a float64."""


def median_distances(sample: Tensor, columns: Sequence[Column]) -> dict[str, float]:
    """For each column, in raw units, the weighted median of |Δ| over pairs of rows that differ in it.

    The plain median would be 0 on a flag. Levels are at distance 1, and a column that happens to be
    constant in the sample gets its range.
    """
    rows = on_host(sample)[0].numpy()

    def distance(column: Column) -> float:
        gap = 0.0 if column.discrete else _median_gap(rows[:, column.index], rows[:, WEIGHT])
        return column.scale * gap or (1.0 if column.categorical else column.high - column.low)

    return dict(zip((column.name for column in columns), shared(distance, columns, HOST), strict=True))


def _median_gap(values: np.ndarray, weights: np.ndarray) -> float:
    """Pairs are counted by bisection, and listed only once few are left between its ends."""
    points, inverse = np.unique(values, return_inverse=True)
    if len(points) < 2:
        return 0.0
    mass = np.bincount(inverse, weights)
    below = mass.cumsum()

    def pairs(farthest: np.ndarray) -> float:
        return float(mass @ (below[farthest] - below))

    near = np.arange(len(points))
    far = np.full(len(points), len(points) - 1)
    low = 0.0
    high = 2 * (points[-1] - points[0])
    half = 0.5 * (1 - 1e-12) * pairs(far)
    for _ in range(_HALVINGS):
        if (far - near).sum() <= 2 * len(points):
            break
        middle = (low + high) / 2
        farthest = np.searchsorted(points, points + middle, "right") - 1
        if pairs(farthest) >= half:
            high = middle
            far = farthest
        else:
            low = middle
            near = farthest
    counts = far - near
    left = np.repeat(np.arange(len(points)), counts)
    right = far[left] - (np.arange(len(left)) - (counts.cumsum() - counts)[left])
    gaps = points[right] - points[left]
    order = gaps.argsort()
    reached = pairs(near) + (mass[left] * mass[right])[order].cumsum()
    return float(gaps[order[min(np.searchsorted(reached, half), len(gaps) - 1)]])
