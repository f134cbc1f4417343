"""The squared bias of smoothing, which a plan may ask to have added to the sandwich covariance."""

import torch
from scipy.special import chdtri
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import WEIGHT
from torchnc.core.sandwich import paired
from torchnc.solvers import Fit, Functional
from torchnc.solvers.base import Shrinkage

_UNLUCKY = 0.025


def squared_bias(
    workspace: Workspace, effect: Functional, representer: Fit, correction: Tensor
) -> Tensor | float:
    """`correction` is what the estimates would gain from a fit to the bridge's residuals at the observed W."""
    match workspace.plan.spec.model.allowance:
        case "posterior":
            # Weak proxies may predict W by chance alone, and what stage 2 learns of its slope is then no guide.
            strength = workspace.plan.strength
            weak = strength is not None and strength.weak
            shrinkage = _shrinkage(workspace, effect, weak)
            spread = shrinkage.prior if weak else shrinkage.posterior
            mean = shrinkage.mean.flatten()
            return torch.kron(spread.contiguous(), workspace.noise_shares) + mean.outer(mean)
        case "prior":
            expected = torch.kron(_shrinkage(workspace, effect).prior.contiguous(), workspace.noise_shares)
            return expected + correction.outer(correction)
        case "second_fit":
            return _shown_by_second_fit(workspace, representer)
        case _:
            return 0.0


def _shrinkage(workspace: Workspace, effect: Functional, at_worst: bool = False) -> Shrinkage:
    """That of stage 2.

    Stage 1's noise shrinks too. With κ degrees of freedom and residuals of covariance V, it acts as a
    penalty κV that pulls W's slopes towards those of plain adjustment, most where the proxies are weak.
    κ is the mean of a χ², and `at_worst` takes its upper limit instead.
    """
    model = workspace.plan.spec.model
    first = workspace.bridge.first
    hidden = {}
    if first is not None:
        freedom = sum(value for name, value in first.tuning.freedom.items() if name not in model.absorbed)
        freedom = float(chdtri(max(freedom, 1), _UNLUCKY)) if at_worst else freedom
        missed = workspace.unpredicted(model.predicted)
        hidden = {name: freedom * covariance for name, covariance in missed.items()}
    return workspace.system.shrinkage(effect, workspace.bridge.second.tuning, hidden)


def _shown_by_second_fit(workspace: Workspace, representer: Fit) -> Tensor:
    """The square of what a second fit, to stage 2's own residuals, would add."""
    weights = representer.predictor(fitted_rows=True)

    def sums(block: Tensor) -> Tensor:
        return block[:, WEIGHT] @ paired(weights(block), workspace.residuals(block))

    gap = workspace.rows.sum(sums, weights.footprint)
    return gap.outer(gap)
