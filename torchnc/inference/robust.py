"""A confidence set for a contrast that holds however weak the proxies are, by Anderson and Rubin's test.

Add δᵀW to the fitted bridge. At the true δ its residuals are unrelated to Z, and their sum under the contrast's own
weights is the contrast's error. Both are sums that need no estimate of δ, so weak proxies do not distort them.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import chdtri, fdtri
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import WEIGHT
from torchnc.core.errors import DataError
from torchnc.core.sandwich import moment_covariance
from torchnc.features.linear import linear
from torchnc.inference.influence import Influence
from torchnc.inference.inversion import Moments
from torchnc.inference.probes import exogenous, linear_instruments, linear_proxies
from torchnc.kernels.basis import Expansion, Linear
from torchnc.proxies.partialling import Partialled

_PREDICTED = 0.05
"""A further direction of W is kept if the treatment and Z together predict it at this level."""
_FLOOR = 1e-5
"""In standard errors. With instruments the contrast's own sum has no noise, and this keeps it invertible."""
_ROUNDING = 1e-18
"""The least variance of the standardised outcome's noise, for an outcome that has none."""


@dataclass(frozen=True)
class RobustSet:
    """In the outcome's raw units."""

    estimate: float
    intervals: tuple[tuple[float, float], ...]
    directions: int
    """Of W, whose coefficients were left free."""
    ignored: int


def robust_set(
    influence: Influence, confidence: float, equal_variances: bool, directions: int | None
) -> RobustSet:
    """For the second of the influence's two points against the first."""
    workspace = influence.workspace
    rows = influence.rows
    device = influence.rows.machine.device
    plan = workspace.plan
    contrast = influence.centre.new_tensor([-1.0, 1.0])
    proxies = linear_proxies(plan, device)
    (free, ignored) = _directions(workspace, directions)
    lines = Expansion.of((proxies, rows.machine.tensor(torch.hstack([free, ignored]))))

    def responses(block: Tensor) -> Tensor:
        return torch.hstack(
            [workspace.bridge_residuals(block), lines(block) * workspace.first_weights(block)]
        )

    def weights(block: Tensor) -> Tensor:
        return rows.weight * influence.weights(block) @ contrast[:, None]

    # Appended to each block, so that the several uses of a value within one pass share it.
    both = rows.extend(weights, responses)
    start = rows.complete(rows.values[:0]).shape[1]
    a = Linear.of([start], device)
    y = Linear.of(range(start + 1, start + 2 + lines.width), device)
    groups = {"a": a, "y": y, "z": linear_instruments(plan, device)}
    found = Partialled.of(exogenous(plan, device), groups, both, plan.layout.clumps)
    z = found.whitened(found.at("z"))
    noise = found.without(found.at("y"), found.at("z"))
    # An ignored direction's coefficient is the one that leaves the least noise.
    kept = 1 + free.shape[1]
    noise = torch.hstack([found.without(noise[:, :1], noise[:, kept:]), noise[:, 1:kept]])
    mixing = noise[found.places["y"]]
    overlap = z.T @ found.covariance @ found.at("a")
    proxies_of = found.combined(z)
    mixing = rows.machine.tensor(mixing)
    overlap = rows.machine.tensor(overlap)

    def regressors(block: Tensor) -> Tensor:
        proxy = proxies_of(block)
        return torch.hstack([a(block) - proxy @ overlap, proxy]) / rows.weight

    def sums(block: Tensor) -> Tensor:
        left = regressors(block)
        return (left.T * block[:, WEIGHT]) @ torch.hstack([y(block) @ mixing, left])

    count = 1 + z.shape[1]
    width = max(influence.footprint, found.footprint)
    totals, squares = both.sum(sums, width).split([kept, count], dim=1)
    if equal_variances:
        variances = noise.T @ found.covariance @ noise * (rows.weight / (found.spare - z.shape[1]))
        covariance = torch.kron(squares.contiguous(), rows.machine.tensor(variances))
        clusters = float("inf")
    else:
        pairs = torch.cartesian_prod(
            *(torch.arange(*ends, device=device) for ends in ((count,), (count, count + kept)))
        )
        # Residuals from a regression on Z would vanish at a rare level of it. But a few clusters need them, since
        # a variance that still held Z's signal could never reject.
        residuals = found.combined(
            noise if plan.layout.clusters else found.at("y") @ noise[found.places["y"]]
        )
        covariance, clusters = moment_covariance(
            both,
            lambda block: torch.hstack([regressors(block), residuals(block)]),
            pairs.T,
            plan.layout.clumps,
            max(width, count * kept),
        )
    if not plan.spec.exposures:
        totals[0] -= contrast @ influence.effect.of_each(lines) @ mixing[1:]
    # The other terms are held as fitted, and add their allowance for bias.
    rest = influence.averaging() + influence.squared_bias(torch.zeros_like(contrast))
    variance = float(noise[:, 0] @ found.covariance @ noise[:, 0]) + _ROUNDING
    error = float((squares[0, 0] + overlap.square().sum() / rows.weight) * variance) ** 0.5
    covariance.diagonal()[::kept] += _ROUNDING * squares.diagonal()
    covariance[0, 0] += (contrast @ rest @ contrast).clamp_min(0)
    covariance.diagonal()[:kept] += (_FLOOR * error) ** 2
    critical = _critical(confidence, max(1, count - kept + 1), clusters)
    moments = Moments(totals.cpu().numpy(), covariance.view(count, kept, count, kept).cpu().numpy())
    estimate = float(contrast @ influence.centre)
    scale = plan.scale
    stretches = [(-np.inf, np.inf)] if np.isinf(critical) else moments.accepted(critical, error)
    intervals = tuple((scale * (estimate + low), scale * (estimate + high)) for low, high in stretches)
    return RobustSet(scale * estimate, intervals, free.shape[1], ignored.shape[1])


def _directions(workspace: Workspace, wanted: int | None) -> tuple[Tensor, Tensor]:
    """The directions of W whose coefficients are left free, and the others: each (linear features, k).

    One that neither Z nor the treatment predicts would make every set unbounded, although nothing leans on it.
    """
    plan = workspace.plan
    rows = workspace.samples.first
    device = rows.machine.device
    strength = plan.strength
    assert strength is not None
    causes = Linear.of(plan.spec.exposures, device), linear_instruments(plan, device)
    groups = {"w": linear_proxies(plan, device), "d": causes[0], "z": causes[1]}
    found = Partialled.of(linear(plan.layout.covariates, device), groups, rows, plan.layout.clumps)
    canonical = found.canonical(found.at("d", "z"), found.at("w"), found.at())
    loadings = canonical.loadings[found.places["w"]]
    count = most = loadings.shape[1]
    if wanted is not None and (wanted > most or (wanted < most and not plan.spec.exposures)):
        allowed = (
            f"from 1 to {most}" if plan.spec.exposures else f"{most}, since instruments must move them all"
        )
        raise DataError(f"directions is {wanted}. Give {allowed}, or leave it out.")
    if plan.spec.exposures:
        predicted = sum(direction.p_value < _PREDICTED for direction in canonical.directions)
        count = wanted or max(1, predicted, strength.strong + strength.leans_on_weak)
    return loadings[:, :count], loadings[:, count:]


def _critical(confidence: float, freedom: int, clusters: float) -> float:
    """The quantile of χ² or, with clusters, of Hotelling's T². Infinite if they are too few to weigh the sums."""
    if np.isinf(clusters):
        return float(chdtri(freedom, 1 - confidence))
    spare = clusters - freedom + 1
    return float(freedom * clusters / spare * fdtri(freedom, spare, confidence)) if spare >= 1 else np.inf
