"""Estimates and their covariance, from each row's influence on the curve."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, FIRST, SAMPLE, SECOND, WEIGHT
from torchnc.core.rows import BlockFunction, Rows
from torchnc.estimators.effects import Question, functional
from torchnc.estimators.plan import PILOT_ROWS
from torchnc.estimators.stages import Stages
from torchnc.solvers import Functional

# The most numbers held for the sums within clusters. More clusters than fit are taken in several rounds.
_CLUSTER_ENTRIES = 2**23


@dataclass(frozen=True, eq=False)
class Estimate:
    """In the outcome's raw units."""

    values: Tensor
    covariance: Tensor | None


def estimate(stages: Stages, question: Question, intervals: bool = True) -> Estimate:
    effect, scale = functional(stages, question), stages.plan.layout.outcome.scale
    values = effect(stages.bridge.function)
    covariance = scale**2 * _covariance(stages, question, effect) if intervals else None
    return Estimate(stages.plan.origin + scale * values, covariance)


def rough_errors(stages: Stages, effect: Functional) -> Tensor:
    """Standard errors as if stage 2's residuals were independent with one variance, from a sample of the rows.

    They cost almost nothing, and serve as a yardstick for the solver's error.
    """
    samples, plan = stages.samples, stages.plan
    representer = stages.system.representer(effect, stages.tuning.penalties).fitted
    sample = stages.predicted(samples.second.sample(PILOT_ROWS, plan.model.seed), not samples.divided)
    weights = sample[:, WEIGHT]
    noise = weights @ (plan.outcome(sample) - stages.bridge.fitted(sample)).square() / weights.sum()
    squares = weights @ representer(sample).square() * (samples.second.weight / weights.sum())
    return plan.layout.outcome.scale * (noise * squares).sqrt()


def _covariance(stages: Stages, question: Question, effect: Functional) -> Tensor:
    """Row i's influence is a(rowᵢ)(yᵢ − h(dᵢ, xᵢ, wᵢ)) + ωᵢ(h(d, xᵢ, wᵢ) − θ(d)).

    The residual uses the observed w, which accounts for stage 1, as in two-stage least squares. When the
    stages have their own rows it splits at stage 2's fitted value, and each stage's rows carry one part.
    """
    samples, plan, bridge = stages.samples, stages.plan, stages.bridge.function
    representer = stages.system.representer(effect, stages.tuning.penalties, anywhere=samples.divided)
    integrand, centre = effect.integrand(bridge), effect(bridge)

    def through_bridge(block: Tensor) -> Tensor:
        predicted, outcome = stages.predicted(block, not samples.divided), plan.outcome(block)
        if not samples.divided:
            return representer.fitted(predicted) * (outcome - bridge(block))
        fitted, stage = bridge(predicted), block[:, SAMPLE, None]
        first = (bridge(block) - fitted) * (samples.second.weight / samples.first.weight)
        return representer.function(predicted) * (
            (stage != FIRST) * (outcome - fitted) - (stage != SECOND) * first
        )

    def through_average(block: Tensor) -> Tensor:
        return effect.weights(block)[:, effect.which] * (integrand(block) - centre)

    rows, size = stages.observed(samples.whole), len(centre)
    width = max(integrand.footprint, size)
    if question.population is None:
        covariance = spread(
            rows, lambda b: through_bridge(b) + through_average(b), plan.layout.clusters, size, width
        )
    else:
        covariance = spread(rows, through_bridge, plan.layout.clusters, size, width)
        covariance += spread(effect.rows, through_average, question.population_clusters, size, width)
    if plan.model.name == "paper":
        # The paper's estimate is not undersmoothed. What it would add by fitting its own residuals stands
        # for its bias.
        def refit(block: Tensor) -> Tensor:
            predicted = stages.predicted(block, not samples.divided)
            residuals = plan.outcome(block) - stages.bridge.fitted(predicted)
            return block[:, WEIGHT] @ (representer.fitted(predicted) * residuals)

        gap = samples.second.sum(refit, width)
        covariance += gap.outer(gap)
    return covariance


def spread(rows: Rows, influence: BlockFunction, clusters: int, size: int, width: int) -> Tensor:
    """Σ ψψᵀ over independent units, (size, size), where `influence` gives ψ for each unit of a row's weight."""
    if not clusters:

        def squares(block: Tensor) -> Tensor:
            scaled = influence(block) * (block[:, WEIGHT] / block[:, COPIES].sqrt())[:, None]
            return scaled.T @ scaled

        return rows.sum(squares, width)
    step = max(1, min(_CLUSTER_ENTRIES, rows.machine.budget // 64) // size)
    covariance = torch.zeros(size, size, dtype=torch.float64, device=rows.machine.device)
    for start in range(0, clusters, step):
        some = rows.where(partial(_in_clusters, start, start + step)) if clusters > step else rows
        sums = covariance.new_zeros(min(step, clusters - start), size)
        for block in some.blocks(width, "Standard errors"):
            sums.index_add_(0, block[:, CLUSTER].long() - start, influence(block) * block[:, WEIGHT, None])
        sums = rows.total(sums)
        covariance += sums.T @ sums
    return covariance


def _in_clusters(start: int, stop: int, block: Tensor) -> Tensor:
    return (block[:, CLUSTER] >= start) & (block[:, CLUSTER] < stop)
