"""Covariances of sums over rows, when the rows or their clusters are independent."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, WEIGHT, Way
from torchnc.core.rows import BlockFunction, Rows

_CLUSTER_ENTRIES = 2**23
"""The most numbers held for the sums within clusters, 64 MB. More clusters are taken in several rounds."""
MOST_LEVERAGE = 0.99
"""A cluster that holds all of the information cannot be left out, so its correction is capped."""


def cluster_sums(
    rows: Rows, values: BlockFunction, clusters: int, size: int, width: int, column: int = CLUSTER
) -> Iterator[tuple[int, Tensor]]:
    """The weighted sums of `values`, (b, size), within runs of clusters, each run with its first cluster's code."""

    def terms(block: Tensor) -> tuple[Tensor, Tensor]:
        return block[:, column].long(), (values(block) * block[:, WEIGHT, None]).contiguous()

    step = max(1, min(_CLUSTER_ENTRIES, rows.machine.budget // 64) // size)
    for start in range(0, clusters, step):
        some = rows.where(partial(_in_clusters, column, start, start + step)) if clusters > step else rows
        sums = torch.zeros(min(step, clusters - start), size, dtype=torch.float64, device=rows.machine.device)
        for codes, weighted in some.each(terms, width, "Standard errors"):
            sums.index_add_(0, codes - start, weighted)
        yield start, rows.total(sums)


def related_sums(
    rows: Rows, values: BlockFunction, way: Way, size: int, width: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Runs of each unit's sums, and of their partners: Σ sumsᵀ partners, made symmetric, is the total's covariance.

    A cluster is its own partner. In a series, a time's partner adds twice the earlier times, under Bartlett's weights.
    """
    clock = way.clock
    if clock is None:
        yield from (
            (sums, sums) for _, sums in cluster_sums(rows, values, way.count, size, width, way.column)
        )
        return

    def timed(block: Tensor) -> Tensor:
        return torch.hstack([values(block), torch.ones_like(block[:, :1]), block[:, clock, None]])

    held = rows.machine.tensor([[0.0] * (size + 2)])[:0]
    for _, run in cluster_sums(rows, timed, way.count, size + 2, width, way.column):
        run = run[run[:, size] > 0]
        if not len(run):
            continue
        held = torch.cat([held, run])
        sums = held[:, :size]
        times = held[:, -1:] / held[:, size, None]
        times = times - times[0]
        first = torch.searchsorted(times[:, 0], times[:, 0] - 1, right=True)
        total, moment = ((before := part.cumsum(0) - part) - before[first] for part in (sums, sums * times))
        yield run[:, :size], (sums + 2 * (total * (1 - times) + moment))[-len(run) :]
        held = held[times[:, 0] > times[-1, 0] - 1]


def without_negative_variance(covariance: Tensor, ways: Sequence[Way]) -> Tensor:
    """Two ways' variances less their overlap may be negative. Cameron, Gelbach and Miller (2011) take that as 0."""
    covariance = (covariance + covariance.T) / 2
    if len(ways) < 2:
        return covariance
    spreads = covariance.diagonal().abs().clamp_min(1e-300).sqrt()
    values, vectors = torch.linalg.eigh(covariance / spreads / spreads[:, None])
    vectors = vectors * spreads[:, None]
    return (vectors * values.clamp_min(0)) @ vectors.T


def sandwich_covariance(
    rows: Rows, influence: BlockFunction, ways: Sequence[Way], size: int, width: int
) -> tuple[Tensor, Tensor]:
    """Σψ and its covariance, where `influence` gives ψ, (b, size), for each unit of a row's weight."""

    def squares(block: Tensor) -> Tensor:
        values = influence(block)
        weighted = values * block[:, WEIGHT, None] if rows.weighted else values
        each = weighted / block[:, COPIES, None] if rows.weighted else values
        return torch.cat([weighted.sum(0, keepdim=True), weighted.T @ each])

    if not ways:
        both = rows.sum(squares, width)
        return both[0], both[1:]
    both = rows.machine.tensor(0.0)
    for way in ways:
        for sums, partners in related_sums(rows, influence, way, size, width):
            both = both + way.sign * torch.cat([sums.sum(0, keepdim=True), sums.T @ partners])
    return both[0], without_negative_variance(both[1:], ways)


def expected_variances(weights: Tensor, block: Tensor) -> Tensor:
    """From some estimates' weights on the rows, (b, k), to the variance that each unit of a row's weight adds."""
    return weights.square() * (block[:, WEIGHT] / block[:, COPIES])[:, None]


def effective_clusters(variances: Iterable[Tensor]) -> Tensor:
    """Satterthwaite's count of equal clusters that would fix each of k variances as well, from runs of (clusters, k).

    It serves as Student's degrees of freedom. None is taken off, since a jackknife already errs on the wide side.
    """
    total, squares = torch.stack([torch.stack([run.sum(0), run.square().sum(0)]) for run in variances]).sum(0)
    return (total.square() / squares).nan_to_num(1.0).clamp_min(1)


def moment_covariance(
    rows: Rows,
    factors: BlockFunction,
    pairs: Tensor,
    ways: Sequence[Way],
    width: int,
    most: float = MOST_LEVERAGE,
) -> tuple[Tensor, float]:
    """The covariance of the sums of products of `factors`, and the fewest effective clusters of any sum.

    `pairs`, (2, sums), picks a regressor and a residual for each. A cluster's sums are divided by one less its largest
    leverage on a centred regressor and a constant, up to `most`. For one regressor that is nearly the jackknife.
    """
    left, right = pairs.contiguous()

    def products(values: Tensor) -> Tensor:
        return values.index_select(1, left) * values.index_select(1, right)

    if not ways:
        _, independent = sandwich_covariance(rows, lambda b: products(factors(b)), (), len(left), width)
        return independent, math.inf
    used = left.unique()

    def everything(block: Tensor) -> Tensor:
        values = factors(block)
        regressors = values.index_select(1, used)
        return torch.hstack(
            [products(values), regressors, regressors.square(), expected_variances(regressors, block)]
        )

    totals = rows.sum(lambda b: b[:, WEIGHT] @ factors(b).index_select(1, used).square(), width)
    sizes = [len(left), *[len(used)] * 3]
    covariance = totals.new_zeros(len(left), len(left))

    def runs(way: Way) -> Iterator[Tensor]:
        for _, sums in cluster_sums(rows, everything, way.count, sum(sizes), width, way.column):
            moments, plain, squares, variances = sums.split(sizes, dim=1)
            # The constant's share counts as far as the regressor is itself constant within the cluster.
            leverages = squares / totals + plain.square() / squares / rows.weight
            moments = moments / (1 - leverages.nan_to_num(0.0).amax(1, keepdim=True).clamp_max(most))
            covariance.addmm_(moments.T, moments, alpha=way.sign)
            yield variances

    fewest = min(float(effective_clusters(runs(way)).min()) for way in ways)
    return without_negative_variance(covariance, ways), fewest


def _in_clusters(column: int, start: int, stop: int, block: Tensor) -> Tensor:
    return (block[:, column] >= start) & (block[:, column] < stop)


def paired(left: Tensor, right: Tensor) -> Tensor:
    """Each column on the left times each on the right, which vary fastest."""
    return left * right if right.shape[1] == 1 else (left.T[:, None] * right.T).flatten(0, 1).T
