"""Estimates and their covariance, from each row's influence on the curve."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, FIRST, SAMPLE, SECOND, WEIGHT
from torchnc.core.rows import BlockFunction, Rows
from torchnc.estimands import Estimand
from torchnc.estimands.target import Target
from torchnc.fitting.workspace import Workspace
from torchnc.models.base import Smoothing
from torchnc.solvers import Functional

_CLUSTER_ENTRIES = 2**23
"""The most numbers held for the sums within clusters, 64 MB. More clusters are taken in several rounds."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """In the outcome's raw units."""

    values: Tensor
    covariance: Tensor | None


def estimate(workspace: Workspace, estimand: Estimand, intervals: bool = True) -> Estimate:
    plan = workspace.plan
    effect, scale = estimand.functional(plan, workspace.samples), plan.layout.outcome.scale
    values = effect(workspace.bridge.second.function)
    covariance = scale**2 * _covariance(workspace, estimand.target, effect) if intervals else None
    return Estimate(plan.origin + scale * values, covariance)


def _covariance(workspace: Workspace, target: Target, effect: Functional) -> Tensor:
    """Row i's influence is a(rowᵢ)(yᵢ − h(dᵢ, xᵢ, wᵢ)) + ωᵢ(h(d, xᵢ, wᵢ) − θ(d)).

    The residual uses the observed w, which accounts for stage 1, as in two-stage least squares. When the
    stages have their own rows it splits at stage 2's fitted value, and each stage's rows carry one part.
    """
    samples, plan, second = workspace.samples, workspace.plan, workspace.bridge.second
    bridge, representer = second.function, workspace.representer(effect, anywhere=samples.divided)
    integrand, centre = effect.integrand(bridge), effect(bridge)

    def through_bridge(block: Tensor) -> Tensor:
        predicted, outcome = workspace.own_predicted(block), plan.outcome(block)
        if not samples.divided:
            return representer.fitted(predicted) * (outcome - bridge(block))
        fitted, stage = bridge(predicted), block[:, SAMPLE, None]
        first = (bridge(block) - fitted) * (samples.second.weight / samples.first.weight)
        return representer.function(predicted) * (
            (stage != FIRST) * (outcome - fitted) - (stage != SECOND) * first
        )

    def through_average(block: Tensor) -> Tensor:
        return effect.weights(block)[:, effect.which] * (integrand(block) - centre)

    rows, size = plan.observed(samples.whole), len(centre)
    sandwich = partial(sandwich_covariance, size=size, width=max(bridge.footprint, integrand.footprint, size))
    if target.population is None:
        # The second part adds up to nothing, so the total is that of the first.
        total, covariance = sandwich(
            rows, lambda b: through_bridge(b) + through_average(b), plan.layout.clusters
        )
    else:
        total, covariance = sandwich(rows, through_bridge, plan.layout.clusters)
        covariance += sandwich(effect.rows, through_average, target.population_clusters)[1]
    first = workspace.bridge.first
    smoothing = Smoothing(
        system=workspace.system,
        tuning=second.tuning,
        effect=effect,
        representer=representer,
        rows=workspace.rows,
        residuals=workspace.residuals,
        correction=total,
        first=None if first is None else first.tuning,
        unpredicted=workspace.unpredicted,
    )
    return covariance + plan.spec.model.squared_bias(smoothing)


def sandwich_covariance(
    rows: Rows, influence: BlockFunction, clusters: int, size: int, width: int
) -> tuple[Tensor, Tensor]:
    """Σψ and Σψψᵀ over independent units, where `influence` gives ψ, (b, size), for each unit of a row's weight."""
    if not clusters:

        def squares(block: Tensor) -> Tensor:
            weighted = influence(block) * block[:, WEIGHT, None]
            return torch.cat(
                [weighted.sum(0, keepdim=True), weighted.T @ (weighted / block[:, COPIES, None])]
            )

        both = rows.sum(squares, width)
        return both[0], both[1:]
    step = max(1, min(_CLUSTER_ENTRIES, rows.machine.budget // 64) // size)
    covariance = torch.zeros(size, size, dtype=torch.float64, device=rows.machine.device)
    total = covariance.new_zeros(size)
    for start in range(0, clusters, step):
        some = rows.where(partial(_in_clusters, start, start + step)) if clusters > step else rows
        sums = covariance.new_zeros(min(step, clusters - start), size)
        for block in some.blocks(width, "Standard errors"):
            sums.index_add_(0, block[:, CLUSTER].long() - start, influence(block) * block[:, WEIGHT, None])
        sums = rows.total(sums)
        total, covariance = total + sums.sum(0), covariance + sums.T @ sums
    return total, covariance


def _in_clusters(start: int, stop: int, block: Tensor) -> Tensor:
    return (block[:, CLUSTER] >= start) & (block[:, CLUSTER] < stop)
