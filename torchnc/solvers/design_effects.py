"""How much noisier each term's sums are than independent rows with one variance would make them."""

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, WEIGHT
from torchnc.core.rows import BlockFunction, Rows
from torchnc.kernels.basis import Levels
from torchnc.solvers.design import Design

_ROWS = 8192
"""Without clusters, a sample of this many rows fixes a design effect to about a tenth."""
_BUCKETS = 1024
"""Independent clusters add in variance, so many may share a bucket, and memory does not grow with them."""
_TARGETS = 4
"""With clusters each target needs sums of its own, so only the first few are used."""


def design_effects(
    design: Design, rows: Rows, residuals: BlockFunction, clustered: bool, seed: int
) -> dict[str, float]:
    """For each term, the sandwich variance of its features' sums over the classical one, and at least 1.

    Clusters, unequal weights and noise that grows where the features are large all raise it. A kernel, or a
    column of many levels, can single out one cluster, so it is judged as one feature: the root of its diagonal.
    """

    def features(block: Tensor) -> list[Tensor]:
        return [
            f.kernel.diagonal(block).sqrt()[:, None]
            if f.kernel is not None
            else block.new_ones(len(block), 1)
            if isinstance(f.basis, Levels)
            else f.basis(block)
            for f in design.features
        ]

    empty = rows.complete(rows.values[:0])
    widths = [part.shape[1] for part in features(empty)]
    targets = min(residuals(empty).shape[1], _TARGETS)
    # For each feature, Σ w f² and the sandwich; and Σ w and Σ w r².
    squares, sandwich, totals = empty.new_zeros(sum(widths)), empty.new_zeros(sum(widths)), empty.new_zeros(2)
    buckets = empty.new_zeros(targets * clustered, _BUCKETS, sum(widths))
    if not clustered and rows.count > _ROWS:
        rows = Rows.of(rows.sample(_ROWS, seed), rows.machine.alone)
    for block in rows.blocks(sum(widths)):
        values, weights, errors = torch.cat(features(block), dim=1), block[:, WEIGHT], residuals(block)
        noise = errors[:, : targets if clustered else None].square().sum(1)
        squares += weights @ values.square()
        totals += torch.stack([weights.sum(), weights @ noise])
        if not clustered:
            sandwich += (weights.square() / block[:, COPIES] * noise) @ values.square()
        for sums, error in zip(buckets, errors.T, strict=False):
            sums.index_add_(0, block[:, CLUSTER].long() % _BUCKETS, values * (weights * error)[:, None])
    sandwich = rows.total(buckets).square().sum((0, 1)) if clustered else rows.total(sandwich)
    weight, noise = rows.total(totals)
    found: dict[str, Tensor] = {}
    both = torch.stack([sandwich, rows.total(squares) * noise / weight], dim=1)
    for f, part in zip(design.features, both.split(widths), strict=True):
        found[f.term] = found.get(f.term, 0) + part.sum(0)
    sums = torch.stack(list(found.values()))
    return dict(zip(found, (sums[:, 0] / sums[:, 1]).nan_to_num(1.0, 1.0).clamp_min(1).tolist(), strict=True))
