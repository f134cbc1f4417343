"""How a study answers: from its own fit, at another time, or from a refit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchnc.bridges.rank import Choice, shortfall, solve
from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import DataError, DataWarning, MisfitWarning, WeakProxyWarning, warn
from torchnc.core.machine import Machine
from torchnc.core.sentences import reason, say
from torchnc.core.version import __version__
from torchnc.estimands import Estimand
from torchnc.inference.influence import estimate
from torchnc.inference.ratio import ratio_of_means
from torchnc.models.base import Model
from torchnc.models.planning import plan_of
from torchnc.models.registry import model_for
from torchnc.outcomes.horizon import Horizon
from torchnc.plans.plan import Plan
from torchnc.plans.specification import Specification
from torchnc.results.curve import Curve
from torchnc.results.curves import Curves
from torchnc.screening.verdicts import Verdicts
from torchnc.solvers import Solver
from torchnc.study import follow_up
from torchnc.study.findings import cautions
from torchnc.study.query import curve_of, encode_query, set_doses
from torchnc.study.ratios import ratio_curve
from torchnc.study.variants import Variant, Variants, comparators
from torchnc.tables import Table

ADJUSTED = "adjusted"
"""The key of the adjusted estimates in a workspace's memo."""


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    table: Table
    workspace: Workspace
    choice: Choice
    requested_solver: Solver | None
    """None for auto."""
    model: Model | None
    """For refits alone. A loaded study has none, and looks today's up by name."""
    screening: Verdicts | None
    """What `screen_controls` found, if it chose the roles."""

    @property
    def machine(self) -> Machine:
        """The device, the precision, the memory budget and the processes."""
        return self.workspace.samples.whole.machine

    def _curve(self, estimand: Estimand, intervals: bool = True, reference: int = 0, **who: Any) -> Curve:
        """If it is of ratios given the confounders, they are against the dose at the place `reference`."""
        query = encode_query(self.workspace, self.table, estimand, **who)
        if self.workspace.plan.spec.ratios:
            return ratio_curve(self.workspace, query, reference, intervals)
        method = estimate if self.workspace.plan.kind.divisor is None else ratio_of_means
        return curve_of(self.workspace, query, method(self.workspace, query.estimand, intervals))

    def _noted(self, curve: Curve, name: str = "") -> Curve:
        """The curve with the study's warnings among its notes, under the `name` of a refit if it is one."""
        raised = cautions(self.workspace).items()
        found = [
            "The data reject this fit." if name and kind is MisfitWarning else text for text, kind in raised
        ]
        if self.choice.settled is False:
            found.append(shortfall(self.workspace.bridge, self.choice))
        if name:
            found = [say(name, ": ", text) for text in found]
        return replace(curve, notes=(*curve.notes, *found))

    def _at(self, horizon: Horizon) -> Self:
        return self._warned(follow_up.at_horizon(self.workspace, horizon))

    def _warned(self, workspace: Workspace) -> Self:
        """The same study for another question, with any new kind of warning given."""
        known = cautions(self.workspace).values()
        for sentence, kind in cautions(workspace).items():
            if kind not in known:
                warn(sentence, kind)
        return replace(self, workspace=workspace)

    def _overlay(
        self, changed: Variants, key: str, doses: Any, who: dict[str, Any], noted: bool = True
    ) -> Curves:
        curves = {}
        weak: dict[str, str] = {}
        with self.machine.running():
            grid = set_doses(self.workspace, doses)
            for name, variant in changed.items():
                try:
                    other, notes = self._refitted(variant)
                except DataError as error:
                    warn(say("The curve '", name, "' is left out", reason(error)), DataWarning)
                    continue
                curve = other._curve(variant.estimand(grid), **who)
                curves[name] = replace(curve, notes=(*curve.notes, *notes))
                # The crude and adjusted curves are shown to be compared with, and not to be believed.
                if not noted or (other is not self and not other.workspace.plan.strength):
                    continue
                curves[name] = other._noted(curves[name], "" if other is self else name)
                for sentence, kind in cautions(other.workspace).items():
                    if kind is WeakProxyWarning:
                        known = sentence in cautions(self.workspace)
                        weak.setdefault(sentence, sentence if known else say(name, ": ", sentence))
        for message in weak.values():
            warn(message, WeakProxyWarning)
        return Curves(curves, key)

    def _refitted(self, variant: Variant) -> tuple[Self, tuple[str, ...]]:
        """The variant's study, and its notes."""
        if variant.change is None:
            return self, ()
        samples = variant.samples or self.workspace.samples
        if isinstance(variant.change, Plan):
            plan = variant.change
            solver: Solver | None = self.workspace.bridge.solver
        else:
            plan = self._planned(variant.change, variant)
            solver = self.requested_solver
        workspace, choice = solve(variant.without_offset(plan), samples, solver)
        workspace = variant.with_offset(workspace, plan)
        return replace(self, workspace=workspace, choice=choice), (*variant.notes, *plan.notes)

    def _planned(self, spec: Specification, variant: Variant) -> Plan:
        """By today's model, with a note if the study's own came from another release."""
        model = variant.model or self.model or model_for(spec.model)
        plan = plan_of(model, spec, variant.samples or self.workspace.samples, variant.targets)
        if spec.model.release == __version__:
            return plan
        note = (
            f"This refit uses the {model.name} model of torchnc {__version__}. The study itself was fitted by "
            f"torchnc {spec.model.release}."
        )
        return replace(plan, notes=(*plan.notes, note))

    def _current_plan(self) -> tuple[Plan, tuple[str, ...]]:
        """The plan for a refit that tunes again, and any notes on it."""
        plan = self.workspace.plan
        if plan.spec.model.release == __version__:
            return plan, ()
        plan = self._planned(plan.spec, Variant())
        return plan, plan.notes

    def _adjusted(self) -> np.ndarray | None:
        """The adjusted method's estimates on the default grid. Once they are known, a saved study keeps them."""

        def refit() -> np.ndarray | None:
            changed = {"adjusted": comparators(self.workspace)["adjusted"]}
            automatic = replace(self, requested_solver=None)
            curve = automatic._overlay(changed, "method", None, {"intervals": False}).get("adjusted")
            return None if curve is None else curve.estimate

        if not self.workspace.plan.spec.two_stages or self.workspace.plan.spec.ratios:
            return None
        return self.workspace.memo.once(ADJUSTED, refit)
