"""Other analyses of a study's rows: the comparators, and the sensitivity analyses."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchnc.core.columns import Column
from torchnc.core.errors import DataError, suggestion
from torchnc.core.samples import Samples
from torchnc.core.sentences import Name, say
from torchnc.core.validation import Number, Positive, checked
from torchnc.core.values import listed
from torchnc.estimands import SetDoses
from torchnc.estimands.shifted_proxy import ShiftedProxy
from torchnc.fitting.rank import Choice, solve
from torchnc.fitting.workspace import Workspace
from torchnc.kernels.basis import Expansion, Linear
from torchnc.models.plan import Plan, Specification
from torchnc.solvers import Solver
from torchnc.tables import encode_value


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

    def estimand(self, doses: SetDoses) -> SetDoses:
        return doses if self.shift is None else ShiftedProxy(doses.doses, *self.shift)

    def fit(
        self, own: Workspace, choice: Choice, solver: Solver | None
    ) -> tuple[Workspace, Choice, tuple[str, ...]]:
        if self.change is None:
            return own, choice, ()
        samples, known = self.samples or own.samples, self.offset.pairs if self.offset else []
        if isinstance(self.change, Plan):
            plan, solver = self.change, own.bridge.solver
        else:
            plan = Plan.of(self.change, samples.first)
        rest = Expansion.of(*plan.outcome.pairs, *((basis, -values) for basis, values in known))
        workspace, choice = solve(replace(plan, outcome=rest), samples, solver)
        if known:
            fit, one = workspace.bridge.second, samples.whole.machine.tensor([[1.0]])
            function, fitted = (
                Expansion.of(*fit.function.pairs, *known),
                Expansion.of((fit.fitted, one), *known),
            )
            second = replace(fit, function=function, fitted=fitted)
            workspace = replace(workspace, bridge=replace(workspace.bridge, plan=plan, second=second))
        return workspace, choice, (*self.notes, *plan.remarks)


Variants = dict[str, Variant]


def comparators(workspace: Workspace, named: Collection[str] = (), conventional: bool = False) -> Variants:
    """Crude and adjusted regressions of the study's own kind, the linear estimate, and the study's.

    The crude curve keeps only the `named` modifiers, which define the groups that it is asked about. The
    `conventional` one keeps every covariate, and is left out where it would repeat the crude or the adjusted one.
    """
    own, samples, layout = workspace.plan.spec, workspace.samples, workspace.plan.layout
    spec, two_tables = replace(own, penalties={}), samples.two_tables
    single = Samples.of(samples.second if two_tables else samples.whole, divided=False)
    adjusted = replace(spec, method="adjusted")
    if two_tables or spec.method == "instrumental":
        seen = replace(layout, nc_outcome=(), nc_treatment=layout.nc_treatment if two_tables else ())
        adjusted = replace(adjusted, layout=seen)
    kept = tuple(column for column in layout.modifiers if column.name in named)
    bare = replace(layout, nc_treatment=(), nc_outcome=(), covariates=kept, modifiers=kept, groups=None)
    notes = ("The adjusted curve leaves out W, which is not on the outcome's rows.",) * two_tables
    changed = {
        "crude": Variant(
            replace(adjusted, layout=bare), Samples.of(replace(single.whole, groups=None), divided=False)
        ),
    }
    differs = (layout.groups or layout.covariates != kept) and (
        adjusted.layout.nc_treatment or adjusted.layout.nc_outcome
    )
    if conventional and differs:
        usual = replace(layout, nc_treatment=(), nc_outcome=())
        changed["conventional"] = Variant(replace(adjusted, layout=usual), single)
    changed["adjusted"] = Variant(adjusted, single, notes)
    if spec.method == "adjusted":
        changed["adjusted"], spec = Variant(), replace(spec, method="negative_control")
        if not (layout.nc_treatment and layout.nc_outcome):
            return changed
    for name, wanted in (
        ("linear", replace(spec, model=spec.comparator, kernels={})),
        (spec.method, spec),
    ):
        changed[name] = Variant(None if (wanted.model, wanted.method) == (own.model, own.method) else wanted)
    return changed


def other_settings(workspace: Workspace, penalties: Any, lengthscales: Any) -> Variants:
    plan, spec, changed = workspace.plan, workspace.plan.spec, {"as fitted": Variant()}
    if not spec.model.parametric:
        for factor in checked(list[Positive], listed(penalties), "penalties"):
            changed[f"penalties × {factor:g}"] = Variant(_fixed(workspace, factor))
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


def direct_effects(workspace: Workspace, name: str, sizes: Any) -> Variants:
    """Each supposes one size of Z's effect on the outcome, or of the treatment's effect on W."""
    column, changed = negative_control(workspace, name), {"none": Variant()}
    cause = acting_column(workspace, column)
    for size in [sizes] if isinstance(sizes, Mapping) else listed(sizes):
        changes = _changes(cause, size)
        label = (
            str(dict(size)) if isinstance(size, Mapping) else say(f"{size:+g} per unit of ", Name(cause.name))
        )
        if cause is not column:
            changed[say(Name(name), " ", label)] = Variant(shift=(column, changes))
            continue
        require_one_outcome(workspace, "A direct effect of Z")
        # Take the stated effect out of the outcome, and solve again with the same penalties.
        basis = Linear.of([column], workspace.samples.whole.machine.device)
        effects = basis.centres.new_tensor(changes) * column.scale / workspace.plan.scale
        changed[label] = Variant(_fixed(workspace, 1.0), offset=Expansion.of((basis, effects[:, None])))
    return changed


def require_one_outcome(workspace: Workspace, asker: str) -> None:
    if workspace.plan.layout.ratio_of_means:
        raise DataError(
            f"{asker} needs one outcome, and this study was saved with a rate that is a ratio of two. Fit it again "
            "from the data."
        )


def negative_control(workspace: Workspace, name: str) -> Column:
    layout = workspace.plan.layout
    known = {column.name: column for column in layout.nc_treatment + layout.nc_outcome}
    if name not in known:
        raise DataError(f"{name!r} is not a negative control or instrument. {suggestion(name, known)}")
    if known[name] in layout.nc_outcome and known[name].categorical:
        raise DataError(
            f"{name!r} has levels, which the treatment cannot raise or lower. Code it as 0/1 flags."
        )
    return known[name]


def acting_column(workspace: Workspace, control: Column) -> Column:
    """The column whose direct effect would violate a control's assumption: Z itself or, for W, the treatment."""
    layout = workspace.plan.layout
    return layout.treatment if control in layout.nc_outcome else control


def _changes(cause: Column, size: Any) -> tuple[float, ...]:
    """One for a number's unit, or one for each level. Of two levels, a number is the second's."""
    if len(cause.levels) == 2 and not isinstance(size, Mapping):
        size = {cause.levels[1]: size}
    if cause.categorical != isinstance(size, Mapping):
        form = "a dictionary of changes by level" if cause.categorical else "a number"
        raise DataError(f"A direct effect of {cause.name!r} is {size!r}. Give {form}.")
    changes = [0.0] * max(len(cause.levels), 1)
    for level, change in size.items() if cause.categorical else [(None, size)]:
        changes[int(encode_value(cause, level)) if cause.categorical else 0] = checked(
            Number, change, "A direct effect"
        )
    return tuple(changes)


def _fixed(workspace: Workspace, factor: float) -> Plan:
    """The study's plan, with its penalties times `factor`."""
    plan = workspace.plan
    terms: dict[str, Any] = {
        name: tuple(replace(t, penalty=factor * stage.tuning.penalties[t.name]) for t in getattr(plan, name))
        for name, stage in workspace.bridge.stages.items()
    }
    return replace(plan, **terms)
