"""The cross-fitted, doubly robust estimate for a discrete treatment."""

import torch
from torch import Tensor

from torchnc.core.columns import CLUSTER, COPIES, Column
from torchnc.core.errors import DataError
from torchnc.core.random import keyed_uniform
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.samples import Samples
from torchnc.estimands import SetDoses
from torchnc.fitting.workspace import Workspace
from torchnc.inference.influence import Estimate, sandwich_covariance


def debiased(workspace: Workspace, estimand: SetDoses, folds: int) -> Estimate:
    """Average h(d, X, W) + q(D, X, Z)(Y − h(D, X, W)) over each fold, with both bridges fitted outside it.

    The second bridge q is stage 2's representer times the number of rows: the ridge solution of
    E[q h(D, X, W)] = E[h(d, X, W)] for all h. Each fold tunes its own penalties. A cluster stays in one fold.
    """
    rows, plan, size = workspace.samples.whole, workspace.plan, len(estimand.doses)
    divisible = not plan.layout.clusters and rows.copies() > rows.count

    def held_out(fold: int) -> tuple[Tensor, Tensor]:
        def share(block: Tensor) -> Tensor:
            """How many of a row's copies the fold gets. They are dealt out evenly, from a random start."""
            start = keyed_uniform(block[:, CLUSTER], plan.spec.seed, "folds")
            copies = block[:, COPIES] if divisible else 1.0
            return (copies * (fold + 1) / folds - start).ceil() - (copies * fold / folds - start).ceil()

        if divisible:
            kept, outside = rows.portion(share), rows.portion(lambda block: block[:, COPIES] - share(block))
        else:
            kept, outside = rows.where(lambda b: share(b) > 0), rows.where(lambda b: share(b) == 0)
        _require_doses(outside, plan.layout.treatment, estimand)
        trained = Workspace.fit(plan, Samples.of(outside, divided=False), workspace.bridge.solver)
        scores, inside = _scores(trained, estimand), plan.observed(kept)
        return sandwich_covariance(inside, scores, plan.layout.clusters, size + 1, 512)

    totals, squares = (torch.stack(parts).sum(0) for parts in zip(*map(held_out, range(folds)), strict=True))
    means, scale = totals[:size] / rows.weight, plan.layout.outcome.scale
    centring = torch.cat([torch.ones_like(means).diag(), -means[:, None]], dim=1) * (scale / rows.weight)
    return Estimate(plan.origin + scale * means, centring @ squares @ centring.T)


def _scores(trained: Workspace, estimand: SetDoses) -> BlockFunction:
    """Each row's score at each dose, and a last column of ones by which they are centred later."""
    effect, bridge = estimand.functional(trained.plan, trained.samples), trained.bridge.second.function
    second, integrand = trained.representer(effect, anywhere=True).function, effect.integrand(bridge)

    def scores(block: Tensor) -> Tensor:
        weights = effect.rows.weight * second(trained.predicted(block, fitted_rows=False))
        values = integrand(block) + weights * (trained.plan.outcome(block) - bridge(block))
        return torch.cat([values, torch.ones_like(values[:, :1])], dim=1)

    return scores


def _require_doses(rows: Rows, treatment: Column, estimand: SetDoses) -> None:
    values = rows.machine.tensor(estimand.codes(treatment))
    if not bool(rows.sum(lambda b: ((b[:, treatment.index, None] - values).abs() < 1e-9).sum(0)).all()):
        raise DataError(
            f"A level of {treatment.name!r} has no rows, or all in one fold, so the other folds cannot learn it. "
            "Merge that level with another, or leave it out of doses."
        )
