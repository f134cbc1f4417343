"""The treatment's effect on the control outcomes, which are further targets of one fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import SLACK, Column
from torchnc.core.samples import Samples
from torchnc.core.sentences import Name, say
from torchnc.estimands import SetDoses
from torchnc.estimands.support import FEWEST_ROWS, inside, nearby_sums
from torchnc.kernels.basis import Expansion, Linear
from torchnc.plans.plan import Plan
from torchnc.results.controls import Control
from torchnc.study.controls.observed import Observed, on_same_rows
from torchnc.study.controls.parts import (
    FEWEST_EVENTS,
    Part,
    Question,
    against,
    contrasts,
    counts_events,
    enough_events,
    spread,
    without_controls,
)
from torchnc.study.fitted import Fitted
from torchnc.study.variants import Variant


@dataclass(frozen=True)
class _Target:
    """A control outcome, or the flag for one of its levels."""

    column: Column
    label: str
    place: int
    """Among the column's linear features."""
    mean: float
    unit: float
    """The control is `mean` + `unit` × that feature."""
    sd: float
    usual: float
    """The feature at the control's commonest value. Any other value is an event."""

    @classmethod
    def all_of(cls, column: Column) -> list[Self]:
        if not column.categorical:
            common = column.values[int(np.argmax(column.counts))] if column.values else 0.0
            usual = (common - column.centre) / column.scale
            return [cls(column, say(Name(column.name)), 0, column.centre, column.scale, column.scale, usual)]
        targets = []
        for place in range(1, len(column.levels)):
            share = column.counts[place] / sum(column.counts)
            label = say(Name(column.name), f" = {column.levels[place]}")
            sd = (share * (1 - share)) ** 0.5
            targets.append(cls(column, label, place, share, 1.0, sd, round(share) - share))
        return targets


def control_outcomes(study: Fitted, question: Question) -> Iterator[Part]:
    samples = study.workspace.samples
    spec = without_controls(study)
    if spec.ratios == "case_control":  # Otherwise the share of cases at each dose would pass for an effect.
        covariates = (*spec.layout.covariates, spec.layout.outcome)
        spec = replace(spec, layout=replace(spec.layout, covariates=covariates).as_stored(), kernels={})
    contrast = against(spec.layout.treatment, *question.doses[::-1])
    found = {
        name: Observed.of(study.table, name, samples.two_tables) for name in study.table.roles.nc_outcome
    }
    for name in (name for name, control in found.items() if control is None):
        yield Part.lacking([Control(name, "nc_outcome", say(Name(name)), contrast)], "It does not vary.")
    varying = sorted(filter(None, found.values()), key=lambda control: control.column.index)
    if not varying:
        return
    device = study.machine.device
    every = _standardised([own for control in varying for own in _Target.all_of(control.column)], device)
    planned = Samples.of(samples.first if samples.two_tables else samples.whole, divided=False)
    plan = study._planned(spec, Variant(samples=planned, targets=every))
    for group in on_same_rows(varying, samples.whole):
        yield _of_group(study, question, plan, group)


def _of_group(study: Fitted, question: Question, plan: Plan, group: list[Observed]) -> Part:
    """From one fit to the rows that have these controls."""
    treatment = plan.layout.treatment
    rows = group[0].rows(study.workspace.samples.whole)
    machine = rows.machine
    targets = [own for control in group for own in _Target.all_of(control.column)]
    plan = replace(plan, outcome=_standardised(targets, machine.device))
    doses = machine.tensor(SetDoses(question.doses).codes(treatment))
    usual = machine.tensor([target.usual * target.unit / target.sd for target in targets])
    counts = nearby_sums(
        plan, rows, doses, lambda block: ((plan.outcome(block) - usual).abs() > SLACK).double()
    )
    near, *events = counts.cpu().numpy()
    contrast = against(treatment, *question.doses[::-1])
    total = rows.copies()
    controls = []
    for target, enough in zip(targets, enough_events(np.array(events), near), strict=True):
        obstacle = _obstacle(target, enough.all(), question.scale)
        size = spread(target.mean, target.sd, counts_events(target.column), question.scale)
        controls.append(
            Control(target.column.name, "nc_outcome", target.label, contrast, total, obstacle, size)
        )
    if near.min() < FEWEST_ROWS or not bool(inside(treatment, doses).all()):
        return Part.lacking(controls, "Too few of the rows that have it are near one of the doses.")
    workspace = Workspace.fit(
        plan, Samples.of(rows, divided=False), study.workspace.bridge.solver, len(targets)
    )
    units = np.array([(target.mean, target.sd) for target in targets])
    part = contrasts(workspace, question.doses, question.scale, controls, group[0].present, units)
    return replace(part, notes=plan.notes)


def _standardised(targets: Sequence[_Target], device: torch.device) -> Expansion:
    columns = list(dict.fromkeys(target.column for target in targets))
    basis = Linear.of(columns, device)
    factors = np.zeros((basis.width, len(targets)))
    for output, target in enumerate(targets):
        factors[basis.columns.index(target.column.index) + target.place, output] = target.unit / target.sd
    return Expansion.of((basis, basis.centres.new_tensor(factors)))


def _obstacle(target: _Target, enough: bool, scale: str) -> str:
    if scale == "odds_ratio" and not (target.column.categorical or target.column.values == (0.0, 1.0)):
        return "An odds ratio needs a 0/1 control."
    return "" if enough else f"It is too rare: fewer than {FEWEST_EVENTS} events are near one of the doses."
