"""How much noisier each term's sums are than independent rows with one variance would make them."""

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, WEIGHT
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Basis, Known, Levels
from torchnc.solvers.design import Design

_ROWS = 8192
"""Without clusters, a sample of this many rows fixes a design effect to about a tenth."""
_BUCKETS = 1024
"""Independent clusters add in variance, so many may share a bucket, and memory does not grow with them."""
_TARGETS = 4
"""With clusters each target needs sums of its own, so only the first few are used."""


def design_effects(
    design: Design, coefficients: Tensor, rows: Rows, targets: Basis, clustered: bool, seed: int
) -> dict[str, float]:
    """For each term, the sandwich variance of its features' sums over the classical one, and at least 1.

    The residuals are those of the explicit features' `coefficients`. Clusters, unequal weights and noise that
    grows where the features are large all raise the ratio. A kernel, or a column of many levels, can single
    out one cluster, so it is judged as one feature: the root of its diagonal. A kernel can also single out the
    noisiest rows, so it then takes the largest ratio of any term.
    """
    count = min(coefficients.shape[1], _TARGETS) if clustered else coefficients.shape[1]
    parts = design.parts(coefficients[:, :count])

    def evaluate(block: Tensor) -> tuple[Tensor, Tensor]:
        known: Known = {}
        features, residuals = [], targets.shared(block, known)[:, :count]
        for f, part in parts:
            if f.kernel is not None:
                features.append(f.kernel.diagonal(block).sqrt()[:, None])
            elif isinstance(f.basis, Levels):
                features.append(block.new_ones(len(block), 1))
                residuals = residuals - f.basis.matmul(block, part)
            else:
                features.append(f.basis.shared(block, known))
                residuals = residuals - features[-1] @ part
        return torch.hstack(features), residuals

    widths = [1 if f.kernel is not None or isinstance(f.basis, Levels) else f.width for f in design.features]
    squares, sandwich = (coefficients.new_zeros(sum(widths)) for _ in range(2))
    totals, buckets = squares.new_zeros(2), squares.new_zeros(count * clustered, _BUCKETS, sum(widths))
    if not clustered and rows.count > _ROWS:
        rows = Rows.of(rows.sample(_ROWS, seed), rows.machine.alone)
    for block in rows.blocks(sum(widths)):
        (values, residuals), weights = evaluate(block), block[:, WEIGHT]
        noise, squared = residuals.square().sum(1), values.square()
        squares += weights @ squared
        sandwich += (weights.square() / block[:, COPIES] * noise) @ squared
        totals += torch.stack([weights.sum(), weights @ noise])
        for sums, residual in zip(buckets, residuals.T, strict=False):
            sums.index_add_(0, block[:, CLUSTER].long() % _BUCKETS, values * (weights * residual)[:, None])
    sandwich = rows.total(buckets).square().sum((0, 1)) if clustered else rows.total(sandwich)
    weight, noise = rows.total(totals)
    both = torch.stack([sandwich, rows.total(squares) * noise / weight], dim=1)
    by_term: dict[str, Tensor] = {}
    for f, part in zip(design.features, both.split(widths), strict=True):
        by_term[f.term] = by_term.get(f.term, 0) + part.sum(0)
    robust, classical = torch.stack(list(by_term.values())).T
    found = dict(zip(by_term, (robust / classical).nan_to_num(1.0, 1.0).clamp_min(1).tolist(), strict=True))
    return found | {f.term: max(found.values()) for f in design.features if f.kernel is not None}
