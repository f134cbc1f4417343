"""The cross-fitted, doubly robust estimate for a discrete treatment."""

import torch
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import CLUSTER, COPIES, Column
from torchnc.core.errors import DataError
from torchnc.core.random import keyed_uniform
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.samples import Samples
from torchnc.core.sandwich import (
    cluster_sums,
    effective_clusters,
    expected_variances,
    sandwich_covariance,
)
from torchnc.estimands import SetDoses
from torchnc.inference.influence import Estimate
from torchnc.plans.plan import Plan

FEWEST_EVENTS = 20
"""For each level. Each fold's events are scored by weights from the others, which leaves fewer effective ones."""


def debiased(workspace: Workspace, plan: Plan, estimand: SetDoses, folds: int, repeats: int) -> Estimate:
    """The median over `repeats` random splits, with their scatter in its covariance, as in Chernozhukov et al. (2018).

    The medians are of the first level and of each contrast with it, since contrasts are what is reported.
    """
    splits = [_split(workspace, plan, estimand, folds, f"folds{repeat or ''}") for repeat in range(repeats)]
    values = torch.stack([split[0] for split in splits])
    freedom = _freedom(workspace, estimand)
    if repeats == 1:
        return Estimate(*splits[0], freedom)
    contrasts = values - values[:, :1]
    centre = values[:, 0].quantile(0.5) + contrasts.quantile(0.5, dim=0)
    covariances = torch.stack([covariance + (v - centre).outer(v - centre) for v, covariance in splits])
    spreads = (covariances.diagonal(dim1=1, dim2=2) - 2 * covariances[:, 0] + covariances[:, :1, 0]).sum(1)
    order = (spreads if len(centre) > 1 else covariances[:, 0, 0]).argsort()
    compared, what = (contrasts, "a contrast") if len(centre) > 1 else (values, "the mean")
    scatter = float((compared.amax(0) - compared.amin(0)).max())
    note = f"The median of {repeats} splits into folds, between which {what} varies by up to {scatter:.3g}."
    return Estimate(
        centre, covariances[order[(repeats - 1) // 2 : repeats // 2 + 1]].mean(0), freedom, (note,)
    )


def _freedom(workspace: Workspace, estimand: SetDoses) -> Tensor | None:
    """From the clusters that hold each level. Residuals are out of sample already, so they need no jackknife."""
    plan = workspace.plan
    rows = workspace.samples.whole
    if not plan.layout.clusters:
        return None
    taken = _taken(rows, plan.layout.treatment, estimand)
    sums = cluster_sums(
        rows, lambda b: expected_variances(taken(b), b), plan.layout.clusters, len(estimand.doses), 0
    )
    return effective_clusters(run for _, run in sums)[:, None].expand(-1, 2)


def _taken(rows: Rows, treatment: Column, estimand: SetDoses) -> BlockFunction:
    values = rows.machine.tensor(estimand.codes(treatment))
    return lambda block: ((block[:, treatment.index, None] - values).abs() < 1e-9).double()


def _split(
    workspace: Workspace, plan: Plan, estimand: SetDoses, folds: int, purpose: str
) -> tuple[Tensor, Tensor]:
    """Average h(d, X, W) + q(D, X, Z)(Y − h(D, X, W)) over each fold, with both bridges fitted outside it.

    The second bridge q is stage 2's representer times the number of rows: the ridge solution of
    E[q h(D, X, W)] = E[h(d, X, W)] for all h. Each fold tunes its own penalties. A cluster stays in one fold.
    """
    rows = workspace.samples.whole
    size = len(estimand.doses)
    divisible = not plan.layout.clusters and rows.copies() > rows.count

    def held_out(fold: int) -> tuple[Tensor, Tensor]:
        def share(block: Tensor) -> Tensor:
            """How many of a row's copies the fold gets. They are dealt out evenly, from a random start."""
            start = keyed_uniform(block[:, CLUSTER], plan.spec.seed, purpose)
            copies = block[:, COPIES] if divisible else 1.0
            return (copies * (fold + 1) / folds - start).ceil() - (copies * fold / folds - start).ceil()

        if divisible:
            kept = rows.portion(share)
            outside = rows.portion(lambda block: block[:, COPIES] - share(block))
        else:
            kept = rows.where(lambda b: share(b) > 0)
            outside = rows.where(lambda b: share(b) == 0)
        _require_doses(outside, plan.layout.treatment, estimand)
        trained = Workspace.fit(plan, Samples.of(outside, divided=False), workspace.bridge.solver)
        scores = _scores(trained, estimand)
        inside = plan.observed(kept)
        return sandwich_covariance(inside, scores, plan.layout.ways, size + 1, 512)

    totals, squares = (torch.stack(parts).sum(0) for parts in zip(*map(held_out, range(folds)), strict=True))
    means = totals[:size] / rows.weight
    scale = plan.scale
    centring = torch.cat([torch.ones_like(means).diag(), -means[:, None]], dim=1) * (scale / rows.weight)
    return plan.origin + scale * means, centring @ squares @ centring.T


def _scores(trained: Workspace, estimand: SetDoses) -> BlockFunction:
    """Each row's score at each dose, and a last column of ones by which they are centred later."""
    effect = estimand.functional(trained.plan, trained.samples)
    bridge = trained.bridge.second.function
    second = trained.representer(effect, anywhere=True).predictor()
    integrand = effect.integrand(bridge)

    def scores(block: Tensor) -> Tensor:
        weights = effect.rows.weight * second(trained.predicted(block, fitted_rows=False))
        values = integrand(block) + weights * (
            trained.plan.outcome(block) - trained.bridge.second.predictor()(block)
        )
        return torch.cat([values, torch.ones_like(values[:, :1])], dim=1)

    return scores


def _require_doses(rows: Rows, treatment: Column, estimand: SetDoses) -> None:
    taken = _taken(rows, treatment, estimand)
    if not bool(rows.sum(lambda block: taken(block).sum(0)).all()):
        raise DataError(
            f"A level of {treatment.name!r} has no rows, or all in one fold, so the other folds cannot learn it. "
            "Merge that level with another, or leave it out of doses."
        )
