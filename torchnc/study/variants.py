"""Other analyses of a study's rows: the comparators, and the sensitivity analyses."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import Column
from torchnc.core.errors import DataError
from torchnc.core.samples import Samples
from torchnc.core.sentences import Name, say
from torchnc.core.validation import Positive, checked
from torchnc.core.values import listed
from torchnc.estimands import SetDoses
from torchnc.estimands.shifted_proxy import ShiftedProxy
from torchnc.kernels.basis import Expansion
from torchnc.models.base import Model
from torchnc.models.flexible import FlexibleModel
from torchnc.models.linear import LinearModel
from torchnc.plans.plan import Plan
from torchnc.plans.specification import Specification


@dataclass(frozen=True, eq=False)
class Variant:
    change: Specification | Plan | None = None
    """What to fit instead. A ready plan keeps the study's solver and rank. None is the study itself."""
    samples: Samples | None = None
    notes: tuple[str, ...] = ()
    offset: Expansion | None = None
    """A known part of the outcome: taken out before the fit, and put back into the bridge."""
    shift: tuple[Column, tuple[float, ...]] | None = None
    """A column of W, and the treatment's effect on it."""
    model: Model | None = None
    """In place of the study's own."""
    targets: Expansion | None = None
    """Other outcomes, in place of the study's own."""

    def estimand(self, doses: SetDoses) -> SetDoses:
        return doses if self.shift is None else ShiftedProxy(doses.doses, *self.shift)

    def without_offset(self, plan: Plan) -> Plan:
        if self.offset is None:
            return plan
        taken = [(basis, -values) for basis, values in self.offset.pairs]
        return replace(plan, outcome=Expansion.of(*plan.outcome.pairs, *taken))

    def with_offset(self, workspace: Workspace, plan: Plan) -> Workspace:
        """From the fit to `without_offset(plan)` to one of `plan` itself."""
        if self.offset is None:
            return workspace
        fit = workspace.bridge.second
        one = workspace.samples.whole.machine.tensor([[1.0]])
        function = Expansion.of(*fit.function.pairs, *self.offset.pairs)
        fitted = Expansion.of((fit.fitted, one), *self.offset.pairs)
        second = replace(fit, function=function, fitted=fitted)
        return replace(workspace, bridge=replace(workspace.bridge, plan=plan, second=second))


Variants = dict[str, Variant]


def comparators(workspace: Workspace, named: Collection[str] = (), conventional: bool = False) -> Variants:
    """Crude and adjusted regressions of the study's own kind, the linear estimate, and the study's.

    The crude curve keeps only the `named` modifiers, which define the groups that it is asked about. The
    `conventional` one keeps every covariate, and is left out where it would repeat the crude or the adjusted one.
    """
    own = workspace.plan.spec
    samples = workspace.samples
    layout = workspace.plan.layout
    spec = replace(own, penalties={})
    two_tables = samples.two_tables
    single = Samples.of(samples.second if two_tables else samples.whole, divided=False)
    adjusted = replace(spec, method="adjusted")
    if two_tables or spec.method == "instrumental":
        seen = replace(layout, nc_outcome=(), nc_treatment=layout.nc_treatment if two_tables else ())
        adjusted = replace(adjusted, layout=seen)
    kept = tuple(column for column in layout.modifiers if column.name in named)
    bare = replace(layout, nc_treatment=(), nc_outcome=(), covariates=kept, modifiers=kept, groups=None)
    notes = ("The adjusted curve leaves out W, which is not on the outcome's rows.",) if two_tables else ()
    changed = {
        "crude": Variant(
            replace(adjusted, layout=bare), Samples.of(replace(single.whole, groups=None), divided=False)
        ),
    }
    if own.method == "conventional":
        return changed | {"conventional": Variant()}
    differs = (layout.groups or layout.covariates != kept) and (
        adjusted.layout.nc_treatment or adjusted.layout.nc_outcome
    )
    if conventional and differs:
        usual = replace(layout, nc_treatment=(), nc_outcome=())
        changed["conventional"] = Variant(replace(adjusted, layout=usual), single)
    changed["adjusted"] = Variant(adjusted, single, notes)
    main = Variant()
    if own.method == "adjusted":
        changed["adjusted"] = Variant()
        if not (layout.nc_treatment and layout.nc_outcome):
            return changed
        spec = replace(spec, method="negative_control")
        main = Variant(spec)
    linear = main if is_linear(own) else Variant(replace(spec, kernels={}), model=LinearModel())
    return changed | {"linear": linear, spec.method: main}


def with_default_model(workspace: Workspace) -> Variant:
    return Variant(replace(workspace.plan.spec, penalties={}), model=FlexibleModel())


def as_covariate(workspace: Workspace, name: str) -> Variant:
    """With a column of Z among the covariates, where it may affect the outcome and W."""
    spec = workspace.plan.spec
    layout = spec.layout
    moved = tuple(column for column in layout.nc_treatment if column.name == name)
    others = tuple(column for column in layout.nc_treatment if column.name != name)
    layout = replace(layout, nc_treatment=others, covariates=layout.covariates + moved)
    kernels = {role: x for role, x in spec.kernels.items() if role not in ("nc_treatment", "covariates")}
    return Variant(replace(spec, layout=layout.as_stored(), kernels=kernels))


def is_linear(spec: Specification) -> bool:
    """Whether the linear comparator would repeat the study's own fit."""
    return LinearModel().made(spec.model)


def other_settings(workspace: Workspace, penalties: Any, lengthscales: Any) -> Variants:
    plan = workspace.plan
    spec = workspace.plan.spec
    changed = {"as fitted": Variant()}
    if not spec.model.parametric:
        for factor in checked(list[Positive], listed(penalties), "penalties"):
            changed[f"penalties × {factor:g}"] = Variant(fixed_plan(workspace, factor))
        for factor in checked(list[Positive], listed(lengthscales), "lengthscales"):
            scaled = {name: factor * value for name, value in plan.kernels.lengthscales.items()}
            changed[f"lengthscales × {factor:g}"] = Variant(replace(spec, lengthscales=scaled))
    for role in ("nc_treatment", "nc_outcome"):
        columns = getattr(spec.layout, role)
        # A role's last column cannot go, and a user's kernel is made for all of its role's columns.
        for column in columns if len(columns) > 1 and role not in spec.kernels else ():
            fewer: dict[str, Any] = {role: tuple(other for other in columns if other is not column)}
            changed[say("without ", Name(column.name))] = Variant(
                replace(spec, layout=replace(spec.layout, **fewer))
            )
    return changed


def require_one_outcome(workspace: Workspace, asker: str) -> None:
    if workspace.plan.kind.divisor:
        raise DataError(
            f"{asker} needs one outcome, and this study was saved with a rate that is a ratio of two. Fit it again "
            "from the data."
        )


def fixed_plan(workspace: Workspace, factor: float) -> Plan:
    """The study's plan, with its penalties times `factor`."""
    plan = workspace.plan
    terms: dict[str, Any] = {
        name: tuple(replace(t, penalty=factor * stage.tuning.penalties[t.name]) for t in getattr(plan, name))
        for name, stage in workspace.bridge.stages.items()
    }
    return replace(plan, **terms)
