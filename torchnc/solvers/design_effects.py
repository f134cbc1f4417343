"""How much noisier each term's sums are than independent rows with one variance would make them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import COPIES, WEIGHT, Way
from torchnc.core.groups import group_means
from torchnc.core.rows import Rows
from torchnc.core.transfers import on_host
from torchnc.kernels.basis import Basis, indexed, product
from torchnc.kernels.fused import fused, side_by_side
from torchnc.solvers.design import Design

_ROWS = 8192
"""Without clusters, a sample of this many rows fixes a design effect to about a tenth."""
_BUCKETS = 1024
"""Independent clusters add in variance, so many may share a bucket, and memory does not grow with them."""
_TARGETS = 4
"""With clusters each target needs sums of its own, so only the first few are used."""


def design_effects(
    design: Design,
    coefficients: Tensor,
    rows: Rows,
    targets: Basis,
    clumps: Sequence[Way],
    seed: int,
    traces: dict[str, float] | None = None,
) -> dict[str, float]:
    """For each term, the sandwich variance of its features' sums over the classical one, and at least 1.

    The residuals are those of the explicit features' `coefficients`. Clusters, unequal weights and noise that
    grows where the features are large all raise the ratio. A kernel, or a column of many levels, can single
    out one cluster, so it is judged as one feature: the root of its diagonal. A kernel can also single out the
    noisiest rows, so it then takes the largest ratio of any term. Within groups, `traces` gives each term's sum
    of squares there, over the share of the rows' degrees of freedom that the groups leave.
    """
    # Where two ways overlap, the rows' own variance stands for what both have counted.
    clumps = [way for way in clumps if way.sign > 0]
    count = min(coefficients.shape[1], _TARGETS) if clumps else coefficients.shape[1]
    device = rows.machine.device
    parts = design.parts(coefficients[:, :count])
    whole = [f for f in design.features if f.kernel is not None or indexed(f.basis)]
    explicit = [f for f in design.features if f not in whole]
    features = side_by_side((f.basis for f in explicit), device)
    observed = fused(targets, device)
    slopes = torch.cat([coefficients[:0, :count], *(part for f, part in parts if f in explicit)])

    def misses(block: Tensor, values: Tensor | None = None) -> Tensor:
        residuals = observed(block)[:, :count] - product(
            features(block) if values is None else values, slopes
        )
        for f, part in parts:
            if indexed(f.basis):
                residuals = residuals - f.basis.matmul(block, part)
        return residuals

    means = group_means(rows, misses, features.footprint) if rows.groups else None

    def terms(block: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        values = features(block)
        weights = block[:, WEIGHT]
        residuals = misses(block, values) if means is None else misses(block, values) - means(block)
        sizes = [f.kernel.diagonal(block).sqrt() if f.kernel else torch.ones_like(weights) for f in whole]
        values = torch.vstack([values.T, *sizes])
        noise = residuals.square().sum(1)
        sums = values.square() @ torch.stack([weights.square() / block[:, COPIES] * noise, weights], dim=1)
        totals = torch.stack([weights.sum(), weights @ noise])
        return torch.vstack([sums, totals]), block, values, weights * residuals.T

    widths = [f.width for f in explicit] + [1] * len(whole)
    sums = slopes.new_zeros(sum(widths) + 1, 2)
    buckets = slopes.new_zeros(len(clumps), count, sum(widths), _BUCKETS)
    for part, block, values, residuals in (rows if clumps else rows.sampled(_ROWS, seed)).each(
        terms, sum(widths)
    ):
        sums += part
        for way, place in np.ndindex(buckets.shape[:2]):
            codes = block[:, clumps[way].column].long()
            buckets[way, place].index_add_(1, codes % _BUCKETS, values * residuals[place])
    sums = rows.total(sums)
    if clumps:
        sums[:-1, 0] = rows.total(buckets).square().sum((0, 1, 3)) - (len(clumps) - 1) * sums[:-1, 0]
    (sums,) = on_host(sums)
    both = sums[:-1]
    (weight, noise) = sums[-1]
    both[:, 1] *= noise / weight
    by_term: dict[str, Tensor] = {}
    for f, part in zip([*explicit, *whole], both.split(widths), strict=True):
        by_term[f.term] = by_term.get(f.term, 0) + part.sum(0)
    robust, classical = torch.stack(list(by_term.values())).T
    if traces is not None:
        classical = classical.new_tensor([traces[name] or math.inf for name in by_term]) * noise / weight
    found = dict(zip(by_term, (robust / classical).nan_to_num(1.0, 1.0).clamp_min(1).tolist(), strict=True))
    return found | {f.term: max(found.values()) for f in design.features if f.kernel is not None}
