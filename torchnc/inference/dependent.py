"""Standard errors for two-way clusters, as in fixest, and for series, as Newey and West's."""

import torch
from torch import Tensor

from torchnc.core.columns import Layout
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.sandwich import expected_variances, related_sums, without_negative_variance
from torchnc.kernels.basis import Computed
from torchnc.kernels.keeping import kept


def clustered_covariance(
    rows: Rows, parts: BlockFunction, layout: Layout, sizes: tuple[int, int], spent: float, width: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The total of some influences, its covariance, and Student's degrees of freedom for some weights on the rows.

    `parts` gives the influences and then the weights, and `sizes` how many there are of each. The degrees of freedom
    are Satterthwaite's, for the way that has fewest. The fit has `spent` some of its own.
    """
    size, count = sizes

    def values(block: Tensor) -> Tensor:
        influences, weights = parts(block).split(list(sizes), dim=1)
        return torch.hstack([influences, expected_variances(weights, block)])

    reused = kept(Computed(values, size + count), rows, width) if len(layout.ways) > 1 else values
    total = rows.machine.tensor([0.0] * size)
    covariance = total.outer(total)
    freedoms = []
    for way in layout.ways:
        variance = total.new_zeros(count)
        squares = total.new_zeros(count)
        for sums, partners in related_sums(rows, reused, way, size + count, max(width, size + count)):
            total += way.sign * sums[:, :size].sum(0)
            covariance.addmm_(sums[:, :size].T, partners[:, :size], alpha=way.sign)
            variance += sums[:, size:].sum(0)
            squares += (sums * partners)[:, size:].sum(0)
        freedoms.append((variance.square() / squares).nan_to_num(1.0).clamp_min(1))
    covariance = without_negative_variance(covariance, layout.ways) * _inflation(layout, rows.copies(), spent)
    return total, covariance, torch.stack(freedoms).amin(0)


def _inflation(layout: Layout, rows: int, spent: float) -> float:
    """The correction that fixest and Stata make for a small sample. A series has Student's multiple alone."""
    dependence = layout.dependence
    if dependence is not None and dependence.lags is not None:
        return 1.0
    left = max(rows - spent - (dependence.absorbed if dependence else 0), 1)
    return (rows - 1) / left * layout.clusters / (layout.clusters - 1)
