"""The mean of the outcome over the mean of its kind's divisor, each under the dose."""

from dataclasses import replace

import torch

from torchnc.bridges.workspace import Workspace
from torchnc.estimands import Estimand
from torchnc.inference.influence import Estimate, estimate
from torchnc.kernels.basis import Expansion, Linear, Ones


def ratio_of_means(workspace: Workspace, estimand: Estimand, intervals: bool) -> Estimate:
    """Both means come from one set of weights on the rows, so their joint covariance gives the ratio's."""
    time = workspace.plan.kind.divisor
    assert time is not None
    both = estimate(workspace.memo.once("count and time", lambda: _with_time(workspace)), estimand, intervals)
    counts, times = both.values.view(-1, 2).T
    unit = time.centre / workspace.plan.layout.outcome.centre
    rates = torch.where(times > 0, counts / (unit * times), torch.nan)
    if both.covariance is None:
        return Estimate(rates, None)
    slopes = torch.stack([1 / (unit * times), -rates.nan_to_num() / times], dim=1)
    size = len(rates)
    covariance = torch.einsum("ia,iajb,jb->ij", slopes, both.covariance.view(size, 2, size, 2), slopes)
    return Estimate(rates, covariance, None if both.freedom is None else both.freedom[::2])


def _with_time(workspace: Workspace) -> Workspace:
    """The second output is the person-time, rescaled to the count's mean so that one origin centres both."""
    plan = workspace.plan
    machine = workspace.samples.whole.machine
    time = workspace.plan.kind.divisor
    assert time is not None
    parts = [(basis, torch.hstack([values, 0 * values])) for basis, values in plan.outcome.pairs]
    mean = plan.layout.outcome.centre / plan.scale
    parts.append((Linear.of([time], machine.device), machine.tensor([[0, mean * time.scale / time.centre]])))
    parts.append((Ones(), machine.tensor([[0, mean - plan.origin / plan.scale]])))
    return workspace.retargeted(replace(plan, outcome=Expansion.of(*parts)), tune=False)
