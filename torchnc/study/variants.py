"""Other analyses of a study's rows: the comparators, and the sensitivity analyses."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchnc.core.columns import Layout
from torchnc.core.errors import DataError, suggestion
from torchnc.estimators.model import Model
from torchnc.estimators.plan import Plan
from torchnc.estimators.stages import Samples, Stages
from torchnc.kernels.basis import Expansion, Linear
from torchnc.solvers import Solver
from torchnc.study.auto import Choice, solve
from torchnc.study.doses import listed
from torchnc.study.settings import number
from torchnc.tables import encode_value


@dataclass(frozen=True, eq=False)
class Variant:
    plan: Callable[[], Plan] | None = None
    """Makes the changed plan, when its turn comes. None is the study itself."""
    samples: Samples | None = None
    same_solver: bool = False
    """Whether to keep the study's rank, instead of choosing afresh."""
    note: str = ""
    offset: Expansion | None = None
    """A known part of the outcome: taken out before the fit, and put back into the bridge."""

    def fit(
        self, stages: Stages, choice: Choice, solver: Solver | None
    ) -> tuple[Stages, Choice, tuple[str, ...]]:
        notes = [self.note] if self.note else []
        if self.plan is not None:
            plan, samples = self.plan(), self.samples or stages.samples
            stages, choice = solve(
                self._less_offset(plan), samples, stages.solver if self.same_solver else solver
            )
            notes += plan.notes
            if self.offset is not None:
                fit, one = stages.bridge, samples.whole.machine.tensor([[1.0]])
                function = Expansion.of(*fit.function.pairs, *self.offset.pairs)
                fitted = Expansion.of((fit.fitted, one), *self.offset.pairs)
                stages = replace(stages, plan=plan, bridge=replace(fit, function=function, fitted=fitted))
        return stages, choice, tuple(notes)

    def _less_offset(self, plan: Plan) -> Plan:
        removed = [] if self.offset is None else [(basis, -values) for basis, values in self.offset.pairs]
        return replace(plan, outcome=Expansion.of(*plan.outcome.pairs, *removed))


Variants = dict[str, Variant]


def _replanned(
    stages: Stages, model: Model, layout: Layout, samples: Samples | None = None, **rest: Any
) -> Variant:
    rows = (samples or stages.samples).first
    return Variant(lambda: Plan.of(model, layout, rows), samples, **rest)


def comparators(stages: Stages, named: Collection[str] = ()) -> Variants:
    """Crude and adjusted regressions of the study's own kind, the linear estimate, and the study's.

    The crude curve keeps only the `named` modifiers, which define the groups that it is asked about.
    """
    plan, samples = stages.plan, stages.samples
    model, layout = replace(plan.model, penalties={}), plan.layout
    single = Samples.of(samples.second if samples.two_tables else samples.whole, divided=False)
    adjusted, seen = replace(model, method="adjusted"), layout
    if samples.two_tables or model.method == "instrumental":
        seen = replace(layout, nc_outcome=(), nc_treatment=layout.nc_treatment if samples.two_tables else ())
    kept = tuple(column for column in layout.modifiers if column.name in named)
    bare = replace(layout, nc_treatment=(), nc_outcome=(), covariates=kept, modifiers=kept)
    note = (
        "The adjusted curve leaves out W, which is not on the outcome's rows." if samples.two_tables else ""
    )
    changed = {
        "crude": _replanned(stages, adjusted, bare, single),
        "adjusted": Variant()
        if model.method == "adjusted"
        else _replanned(stages, adjusted, seen, single, note=note),
    }
    if model.method == "adjusted":
        if not (layout.nc_treatment and layout.nc_outcome):
            return changed
        model = replace(model, method="negative_control")
    for name, wanted in (("linear", replace(model, name="linear", kernels={})), (model.method, model)):
        own = (wanted.name, wanted.method) == (plan.model.name, plan.model.method)
        changed[name] = Variant() if own else _replanned(stages, wanted, layout)
    return changed


def other_settings(stages: Stages, penalties: Any, lengthscales: Any) -> Variants:
    plan = stages.plan
    model, layout, changed = plan.model, plan.layout, {"as fitted": Variant()}
    if model.name != "linear":
        for factor in (number("A factor of penalties", f, 0, strictly=True) for f in listed(penalties)):
            changed[f"penalties × {factor:g}"] = _fixed(stages, factor)
        for factor in (number("A factor of lengthscales", f, 0, strictly=True) for f in listed(lengthscales)):
            scaled = {name: factor * value for name, value in plan.kernels.lengthscales.items()}
            changed[f"lengthscales × {factor:g}"] = _replanned(
                stages, replace(model, lengthscales=scaled), layout
            )
    for role in ("nc_treatment", "nc_outcome"):
        columns = getattr(layout, role)
        # A role's last column cannot go, and a user's kernel is made for all of its role's columns.
        for column in columns if len(columns) > 1 and role not in model.kernels else ():
            fewer: dict[str, Any] = {role: tuple(other for other in columns if other is not column)}
            changed[f"without {column.name}"] = _replanned(stages, model, replace(layout, **fewer))
    return changed


def direct_effects(stages: Stages, name: str, sizes: Any) -> Variants:
    """Take the stated effect of Z out of the outcome, and solve again with the same penalties."""
    plan, machine = stages.plan, stages.samples.whole.machine
    known = {column.name: column for column in plan.layout.nc_treatment}
    if name not in known:
        raise DataError(
            f"{name!r} is not a negative-control treatment or instrument. {suggestion(name, known)}"
        )
    column, changed = known[name], {"none": Variant()}
    basis = Linear.of([column], machine.device)
    for size in [sizes] if isinstance(sizes, Mapping) else listed(sizes):
        effects = torch.zeros_like(basis.centres)
        if column.categorical != isinstance(size, Mapping):
            form = "a dictionary of changes by level" if column.categorical else "a number"
            raise DataError(f"A direct effect of {name!r} is {size!r}. Give {form}.")
        for level, change in size.items() if column.categorical else [(None, size)]:
            place = int(encode_value(column, level)) if column.categorical else 0
            effects[place] = number("A direct effect", change) * column.scale / plan.layout.outcome.scale
        label = str(dict(size)) if column.categorical else f"{size:+g} per unit of {name}"
        changed[label] = replace(_fixed(stages, 1.0), offset=Expansion.of((basis, effects[:, None])))
    return changed


def _fixed(stages: Stages, factor: float) -> Variant:
    """The study's plan, with its penalties times `factor`."""
    plan = stages.plan
    terms: dict[str, Any] = {
        stage: tuple(
            replace(term, penalty=factor * tuning.penalties[term.name]) for term in getattr(plan, stage)
        )
        for stage, tuning in stages.tunings.items()
    }
    return Variant(lambda: replace(plan, **terms), same_solver=True)
