"""The disclosure gate for the negative controls' own estimates, which follow the same rules as the outcome's."""

from dataclasses import replace

import numpy as np
import torch

from torchnc.core.columns import Column, Label
from torchnc.core.people import People, between_values, unusual
from torchnc.core.sentences import Name, say
from torchnc.estimands.support import reach
from torchnc.output.gate import Gate
from torchnc.results.controls import Control, ControlEstimates
from torchnc.study.controls.observed import Observed
from torchnc.tables import encode_value

_NEAR = 0.5
"""Standard deviations within which a row is near a value of a control treatment."""
_WITHHELD = "It is withheld, since it would give away a small count or one person's value."


def shown_controls(gate: Gate, found: ControlEstimates, doses: tuple[Label, Label]) -> ControlEstimates:
    """A control that fails is one uninformative row, which names no level, and so is in no joint result."""
    roles = {control.column: control.role for control in found.controls[1:]}
    failing = {name for name, role in roles.items() if gate.cells.active and _fails(gate, name, role, doses)}
    controls = {0: found.controls[0]}
    for place, control in enumerate(found.controls[1:], 1):
        name = control.column
        if name not in failing:
            controls[place] = replace(control, obstacle=gate.sentence(control.obstacle))
        elif all(own.column != name for own in controls.values()):
            controls[place] = Control(
                name, control.role, say(Name(name)), say(Name(name)), obstacle=_WITHHELD
            )
    places = list(controls)
    idle = np.array([bool(control.obstacle) for control in controls.values()])
    return replace(
        found,
        controls=tuple(controls.values()),
        values=np.where(idle, np.nan, found.values[places]),
        covariance=found.covariance[np.ix_(places, places)],
        freedom=found.freedom[places],
        notes=tuple(map(gate.sentence, found.notes)),
    )


def _fails(gate: Gate, name: str, role: str, doses: tuple[Label, Label]) -> bool:
    study = gate.study
    samples = study.workspace.samples
    control = Observed.of(study.table, name, samples.two_tables)
    if control is None:
        return False
    column = control.column
    everyone = People.of(study.table.values, False, study.machine.processes)
    people = everyone.where(control.present(torch.from_numpy(everyone.values)).numpy())
    if role == "nc_treatment":
        compared = _groups(gate, people, column, control.compared(samples.whole))
        counts = [count for x in compared for count in gate.kind.counts(x, [gate.kind.moment])]
        dominated = [x.dominated(gate.kind.contributions(x)) for x in compared]
    else:
        compared = _groups(gate, people, gate.treatment, doses)
        counts = [_events(x, column) for x in compared]
        dominated = [x.dominated(x[column]) for x in compared]
    counts += [x.count() for x in compared]
    return any(gate.cells.small(count).any() for count in counts) or any(x.any() for x in dominated)


def _groups(gate: Gate, people: People, column: Column, values: tuple[Label, ...]) -> list[People]:
    """Those at every level, or those near each of the values of a number."""
    if column.discrete:
        return [people.cut(column, between_values(column))]
    near = reach(gate.study.workspace.plan, column) if column == gate.treatment else _NEAR
    return [people.where(np.abs(people[column] - encode_value(column, value)) <= near) for value in values]


def _events(groups: People, column: Column) -> np.ndarray:
    if column.discrete:
        return groups.cut(column, between_values(column)).count()
    return groups.count(unusual(groups, column))
