"""The outcome's estimates: the study's own, and those with a control in the treatment's place."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import Label
from torchnc.core.errors import DataError
from torchnc.core.rows import BlockFunction
from torchnc.core.samples import Samples
from torchnc.core.sentences import Name, reason, say
from torchnc.core.values import spelt
from torchnc.estimands import SetDoses
from torchnc.results.controls import Control
from torchnc.study.controls.observed import Observed
from torchnc.study.controls.parts import (
    Part,
    Question,
    against,
    contrasts,
    counts_events,
    enough_events,
    log_ratios,
    spread,
    without_controls,
)
from torchnc.study.fitted import Fitted
from torchnc.study.variants import Variant


def own_estimate(study: Fitted, question: Question) -> Part:
    workspace = study.workspace
    plan = workspace.plan
    name = plan.layout.outcome.name
    own = Control(name, "outcome", name, against(plan.layout.treatment, *question.doses[::-1]))
    own = replace(own, spread=_outcome_spread(workspace, question.scale))
    if plan.spec.uses_controls or plan.kind.unasked or plan.kind.divisor:
        return Part.lacking([own], "It was not asked for.")
    return _of_outcome(workspace, question.doses, question.scale, [own], _everyone)


def control_treatment(study: Fitted, question: Question, name: str, doses: tuple[Label, ...]) -> Part:
    samples = study.workspace.samples
    control = Observed.of(study.table, name, samples.two_tables)
    if control is None:
        label = say(Name(name))
        return Part.lacking([Control(name, "nc_treatment", label, label)], "It does not vary.")
    spec = without_controls(study)
    layout = spec.layout
    column = control.column
    rows = control.rows(samples.whole)
    comparable = column.discrete and layout.treatment.discrete
    size = _outcome_spread(study.workspace, question.scale) if comparable else np.nan
    labels = [say(Name(name), f" = {spelt(dose)}" if len(doses) > 2 else "") for dose in doses[1:]]
    controls = [
        Control(name, "nc_treatment", label, against(column, dose, doses[0]), rows.copies(), spread=size)
        for label, dose in zip(labels, doses[1:], strict=True)
    ]
    swapped = replace(layout, treatment=column, covariates=(*layout.covariates, layout.treatment)).as_stored()
    variant = Variant(replace(spec, layout=swapped, kernels={}), Samples.of(rows, divided=False))
    try:
        other, notes = study._refitted(variant)
    except DataError as error:
        return Part.lacking(controls, say("It could not take the treatment's place", reason(error)))
    part = _of_outcome(other.workspace, doses, question.scale, controls, control.present)
    return replace(part, notes=notes)


def _of_outcome(
    workspace: Workspace, doses: Sequence[Label], scale: str, controls: list[Control], present: BlockFunction
) -> Part:
    plan = workspace.plan
    if scale in plan.kind.quantity.lacks:
        return Part.lacking(controls, "An odds ratio needs a 0/1 outcome.")
    support = SetDoses(doses).support(plan, workspace.samples)
    enough = support.supported.cpu().numpy()
    if support.events is not None:
        enough &= enough_events(support.events.cpu().numpy()[None], support.rows.cpu().numpy())[0]
    controls = [
        control if enough[0] and own else replace(control, obstacle="Too few rows or events are compared.")
        for control, own in zip(controls, enough[1:], strict=True)
    ]
    if plan.spec.ratios:
        return log_ratios(workspace, doses, scale, controls, present)
    return contrasts(workspace, doses, scale, controls, present, np.array([[plan.origin, plan.scale]]))


def _outcome_spread(workspace: Workspace, scale: str) -> float:
    if workspace.plan.spec.ratios:
        return 1.0
    kind = workspace.plan.kind
    _, mean, sd = kind.target(True, workspace.samples.whole.machine)
    return spread(mean, sd, kind.quantity.link != "identity" or counts_events(kind.layout.outcome), scale)


def _everyone(block: Tensor) -> Tensor:
    return torch.ones_like(block[:, 0], dtype=torch.bool)
