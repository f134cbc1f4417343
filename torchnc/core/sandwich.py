"""Covariances of sums over rows, when the rows or their clusters are independent."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, WEIGHT
from torchnc.core.rows import BlockFunction, Rows

_CLUSTER_ENTRIES = 2**23
"""The most numbers held for the sums within clusters, 64 MB. More clusters are taken in several rounds."""
_CORRELATION = 0.2
"""Of a cluster's rows, assumed only to count effective clusters. In large clusters any positive value does alike."""
MOST_LEVERAGE = 0.99
"""A cluster that holds all of the information cannot be left out, so its correction is capped."""


def cluster_sums(
    rows: Rows, values: BlockFunction, clusters: int, size: int, width: int
) -> Iterator[tuple[int, Tensor]]:
    """The weighted sums of `values`, (b, size), within runs of clusters, each run with its first cluster's code."""
    step = max(1, min(_CLUSTER_ENTRIES, rows.machine.budget // 64) // size)
    for start in range(0, clusters, step):
        some = rows.where(partial(_in_clusters, start, start + step)) if clusters > step else rows
        sums = torch.zeros(min(step, clusters - start), size, dtype=torch.float64, device=rows.machine.device)
        for block in some.blocks(width, "Standard errors"):
            sums.index_add_(0, block[:, CLUSTER].long() - start, values(block) * block[:, WEIGHT, None])
        yield start, rows.total(sums)


def sandwich_covariance(
    rows: Rows, influence: BlockFunction, clusters: int, size: int, width: int
) -> tuple[Tensor, Tensor]:
    """Σψ and Σψψᵀ over independent units, where `influence` gives ψ, (b, size), for each unit of a row's weight."""

    def squares(block: Tensor) -> Tensor:
        weighted = influence(block) * block[:, WEIGHT, None]
        return torch.cat([weighted.sum(0, keepdim=True), weighted.T @ (weighted / block[:, COPIES, None])])

    if clusters:
        both = rows.machine.tensor(0.0)
        for _, sums in cluster_sums(rows, influence, clusters, size, width):
            both = both + torch.cat([sums.sum(0, keepdim=True), sums.T @ sums])
    else:
        both = rows.sum(squares, width)
    return both[0], both[1:]


def with_squares(weights: Tensor, block: Tensor) -> Tensor:
    """Some estimates' weights on the rows, (b, k), as the (b, 2k) values whose sums `variance_shares` takes."""
    return torch.hstack([weights, weights.square() * (block[:, WEIGHT] / block[:, COPIES])[:, None]])


def variance_shares(sums: Tensor) -> Tensor:
    """Σv and Σv² over some clusters, (2, k), where v is the variance that a cluster is expected to add."""
    plain, squared = sums.chunk(2, dim=1)
    variances = _CORRELATION * plain.square() + (1 - _CORRELATION) * squared
    return torch.stack([variances.sum(0), variances.square().sum(0)])


def effective_clusters(shares: Tensor) -> Tensor:
    """The number of equal clusters that would fix a variance as well: Satterthwaite's count, (k,)."""
    return (shares[0].square() / shares[1]).nan_to_num(1.0).clamp_min(1)


def moment_covariance(
    rows: Rows, factors: BlockFunction, left: Tensor, right: Tensor, clusters: int, width: int
) -> tuple[Tensor, float]:
    """The covariance of Σ factors[:, left] × factors[:, right], and the fewest effective clusters of any sum.

    The left factors are regressors and the right ones residuals. Each cluster's sums are divided by one less its
    largest share of a regressor's sum of squares, which for one regressor is the jackknife.
    """

    def products(values: Tensor) -> Tensor:
        return values.index_select(1, left) * values.index_select(1, right)

    if not clusters:
        return sandwich_covariance(rows, lambda b: products(factors(b)), 0, len(left), width)[1], float("inf")
    used = left.unique()

    def everything(block: Tensor) -> Tensor:
        values = factors(block)
        regressors = values.index_select(1, used)
        return torch.hstack([products(values), regressors.square(), with_squares(regressors, block)])

    totals = rows.sum(lambda b: b[:, WEIGHT] @ factors(b).index_select(1, used).square(), width)
    sizes, covariance, shares = [len(left), len(used), 2 * len(used)], *rows.machine.tensor([0.0, 0.0])
    for _, sums in cluster_sums(rows, everything, clusters, sum(sizes), width):
        moments, squares, weights = sums.split(sizes, dim=1)
        moments = moments / (1 - (squares / totals).amax(1, keepdim=True).clamp_max(MOST_LEVERAGE))
        covariance, shares = covariance + moments.T @ moments, shares + variance_shares(weights)
    return covariance, float(effective_clusters(shares).min())


def _in_clusters(start: int, stop: int, block: Tensor) -> Tensor:
    return (block[:, CLUSTER] >= start) & (block[:, CLUSTER] < stop)
