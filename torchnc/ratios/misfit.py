"""Whether the data reject a fit for ratios: a score test for the functions of the dose and Z that it leaves out."""

from functools import partial

import torch

from torchnc.bridges.workspace import Workspace
from torchnc.core.rows import PILOT_ROWS
from torchnc.core.transfers import on_device
from torchnc.inference.misfit import ChiSquare
from torchnc.inference.probes import probes
from torchnc.kernels.fused import side_by_side
from torchnc.likelihoods.regression import Information
from torchnc.ratios.stages import Stages
from torchnc.solvers.design import Design, Features

_NEW = 0.02
"""A combination of the probes is tested if the fit's own features leave this share of its information."""


def ratio_misfit(workspace: Workspace) -> ChiSquare:
    return workspace.memo.once(ratio_misfit, partial(_measured, workspace))


def _measured(workspace: Workspace) -> ChiSquare:
    stages = Stages.of(workspace)
    plan = stages.plan
    second = stages.second
    machine = stages.rows.machine
    sample = workspace.samples.whole.sample(PILOT_ROWS, plan.spec.seed)
    tried = side_by_side(probes(plan, sample, machine).values(), machine.device)
    if not tried.width:
        return ChiSquare(0.0, 0)
    own = Information.of(second.likelihood, Design((Features("probes", tried),)))
    shared = Information.between(second.likelihood, second.design, tried)
    explained = stages.inverse @ shared
    values, vectors = torch.linalg.eigh(own.matrix)
    varying = values > 1e-9 * own.sizes.max()
    white = vectors[:, varying] / values[varying].sqrt()
    shares, turn = torch.linalg.eigh(white.T @ (own.matrix - shared.T @ explained) @ white)
    spare = machine.processes.agreed(white @ turn[:, shares > _NEW])
    freedom = spare.shape[1]
    if not freedom:
        return ChiSquare(0.0, 0)
    slopes = explained @ spare
    design = Design((Features("probes", tried), *second.design.features))
    function = side_by_side(
        [design.function(on_device(torch.cat([spare, -slopes]), machine.device))], machine.device
    )
    covariance, _ = stages.covariance(stages.influences(function, freedom), freedom)
    # What is shrunk from the fit stays in its residuals.
    covariance = covariance + second.dispersion * (slopes.T * second.penalties) @ slopes
    unsettled = stages.information.gradient - second.penalties * second.coefficients
    moments = own.gradient @ spare - unsettled @ slopes
    statistic = moments @ torch.linalg.pinv(covariance, hermitian=True, rtol=1e-10) @ moments
    return ChiSquare(float(machine.processes.agreed(statistic)), freedom)
