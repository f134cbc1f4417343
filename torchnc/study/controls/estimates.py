"""The same analysis of each negative control, in which the true effect is none."""

import numpy as np

from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import DataError
from torchnc.inference.joint import joint_covariance
from torchnc.results.controls import ControlEstimates
from torchnc.study.controls.outcomes import control_outcomes
from torchnc.study.controls.parts import Question
from torchnc.study.controls.treatments import control_treatment, own_estimate
from torchnc.study.fitted import Fitted

_CORRECTED = (
    "These estimates adjust for the covariates alone. They show the bias that the study's own method uses the controls "
    "to remove, and do not test that method."
)


def require_unused_controls(workspace: Workspace) -> None:
    method = workspace.plan.spec.method
    if workspace.plan.spec.uses_controls:
        raise DataError(
            f"The {method} method has used the controls to remove bias, so calibrating by them would remove it twice. "
            "Fit with method='conventional'."
        )


def control_estimates(study: Fitted, question: Question) -> ControlEstimates:
    workspace = study.workspace
    spec = workspace.plan.spec
    parts = [own_estimate(study, question), *control_outcomes(study, question)]
    parts += [control_treatment(study, question, name, doses) for name, doses in question.exposures]
    controls = [control for part in parts for control in part.controls]
    fitted = np.array([part.fit is not None for part in parts for _ in part.controls])
    covariance = np.zeros((len(controls), len(controls)))
    if fits := [part.fit for part in parts if part.fit]:
        covariance[np.ix_(fitted, fitted)] = joint_covariance(fits, workspace.samples.whole, spec.layout.ways)
    roles = study.table.roles
    listed = [roles.outcome, *roles.nc_outcome, *roles.nc_treatment]
    order = np.argsort([listed.index(control.column) for control in controls], kind="stable")
    notes = [note for part in parts for note in part.notes]
    if spec.uses_controls:
        notes.append(_CORRECTED)
    return ControlEstimates(
        tuple(controls[place] for place in order),
        np.concatenate([part.values for part in parts])[order],
        covariance[np.ix_(order, order)],
        np.concatenate([part.freedom for part in parts])[order],
        question.scale,
        tuple(dict.fromkeys(notes)),
    )
