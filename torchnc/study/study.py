"""A fitted study, and the questions that it answers."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError, DataWarning, warn
from torchnc.core.machine import Machine
from torchnc.estimators.debiased import debiased
from torchnc.estimators.influence import estimate
from torchnc.estimators.stages import Stages
from torchnc.solvers import Solver
from torchnc.study import variants
from torchnc.study.auto import Choice
from torchnc.study.bridge import Bridge
from torchnc.study.curve import Curve
from torchnc.study.curves import Curves
from torchnc.study.diagnostics import Diagnostics, diagnose
from torchnc.study.doses import default_grid, listed
from torchnc.study.questions import answer, ask, distribution, heading, modifier
from torchnc.study.settings import mapping, whole_number
from torchnc.study.summary import Summary, summarise
from torchnc.tables import Table

MAX_DEBIASED_LEVELS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `fit` returns. It keeps the encoded rows, which effects are averaged over.

    In a distributed fit, every process must ask the same questions in the same order.
    """

    table: Table
    stages: Stages
    choice: Choice
    requested_solver: Solver | None
    """None for auto."""

    def __repr__(self) -> str:
        roles, model = self.table.roles, self.stages.plan.model
        return f"<Study {roles.outcome!r} by {roles.treatment!r}: {model.name}, {model.method}, {self.n_rows:,} rows>"

    def dose_response(
        self,
        doses: Any = None,
        *,
        population: Any = None,
        treated_at: Any = None,
        given: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        intervals: bool = True,
    ) -> Curve:
        """The mean outcome if everyone took each dose. The keywords say who, and they combine.

        doses: numbers or levels; by default a grid over the observed ones.
        population: a table of other people's covariates and negative-control outcomes.
        treated_at: those who took this dose.
        given: those with these values of modifiers. A list of values gives a curve for each.
        by: modifiers, to get a curve for each of their levels.
        intervals: False skips the standard errors, which cost `cg` more than the fit does.
        """
        with self.machine.running():
            asked = ask(self.stages, self.table, doses, population, treated_at, given, by)
            return answer(self.stages, asked, estimate(self.stages, asked.question, intervals))

    def modifier_curve(
        self,
        name: str,
        values: Any = None,
        *,
        dose: Any,
        reference: Any = None,
        scale: str = "difference",
        **who: Any,
    ) -> Curve:
        """The mean outcome at `dose`, or its contrast with `reference`, as a curve over the modifier `name`.

        `who` takes the other keywords of `dose_response`.
        """
        column = modifier(self.stages, self.table, name)
        with self.machine.running():
            values = default_grid(column, self.stages.samples.second) if values is None else listed(values)
            spread = distribution(self.stages, column)
        given = mapping("given", who.pop("given", None)) | {name: values}
        curve = self.dose_response([dose] if reference is None else [dose, reference], given=given, **who)
        if reference is not None:
            curve = curve.versus(curve.doses[1], scale).take(np.arange(0, len(curve), 2))
        return replace(curve, axis=heading(column), distribution=spread)

    def debiased(self, folds: int = 5, doses: Any = None) -> Curve:
        """The cross-fitted, doubly robust mean outcome at each level of a discrete treatment."""
        treatment = self.stages.plan.layout.treatment
        if not 0 < len(treatment.levels or treatment.values) <= MAX_DEBIASED_LEVELS:
            raise DataError(
                f"debiased needs a treatment with at most {MAX_DEBIASED_LEVELS} values, and {treatment.name!r} "
                "has more. Group its values, or use dose_response."
            )
        if self.stages.samples.two_tables:
            raise DataError(
                "debiased needs the outcome and W on the same rows. Use dose_response for two tables."
            )
        units = self.stages.plan.layout.clusters or round(self.stages.samples.whole.weight)
        if whole_number("folds", folds, 2) > units // 2:
            raise DataError(
                f"{folds} folds are too many for {units} independent rows or clusters. Use fewer."
            )
        with self.machine.running():
            asked = replace(ask(self.stages, self.table, doses), label="the whole sample, debiased")
            return answer(self.stages, asked, debiased(self.stages, asked.question, folds))

    def compare(
        self, reference: Any = None, doses: Any = None, *, scale: str = "difference", **who: Any
    ) -> Curves:
        """The crude, adjusted, linear and negative-control curves on the same rows.

        With a `reference` dose they are contrasts with it. `who` takes the other keywords of `dose_response`.
        """
        if reference is not None:
            doses = self.doses if doses is None else listed(doses)
            doses = doses if reference in doses else _inserted(reference, doses)
        named = [*mapping("given", who.get("given")), *map(str, listed(who.get("by")))]
        curves = self._overlay(variants.comparators(self.stages, named), "method", doses, who)
        return curves if reference is None else curves.versus(reference, scale)

    def sensitivity(
        self,
        doses: Any = None,
        *,
        penalties: Sequence[float] = (0.1, 10),
        lengthscales: Sequence[float] = (0.5, 2),
        **who: Any,
    ) -> Curves:
        """The curve with penalties and lengthscales multiplied by these factors, and with each proxy left out."""
        return self._overlay(
            variants.other_settings(self.stages, penalties, lengthscales), "setting", doses, who
        )

    def direct_effect(self, column: str, sizes: Any, doses: Any = None, **who: Any) -> Curves:
        """The curve if the negative-control treatment `column` did affect the outcome, against the assumption.

        Each size is the outcome's change for one unit of the column. For a categorical column it is a
        dictionary of changes by level.
        """
        return self._overlay(variants.direct_effects(self.stages, column, sizes), "direct_effect", doses, who)

    def _overlay(self, changed: variants.Variants, key: str, doses: Any, who: dict[str, Any]) -> Curves:
        doses, curves = self.doses if doses is None else doses, {}
        with self.machine.running():
            for name, variant in changed.items():
                try:
                    stages, choice, notes = variant.fit(self.stages, self.choice, self.requested_solver)
                except DataError as error:
                    warn(f"The curve {name!r} is left out. {error}", DataWarning)
                    continue
                curve = replace(self, stages=stages, choice=choice).dose_response(doses, **who)
                curves[name] = replace(curve, notes=(*curve.notes, *notes))
        return Curves(curves, key)

    @property
    def machine(self) -> Machine:
        return self.stages.samples.whole.machine

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @property
    def flow(self) -> pd.DataFrame:
        """The rows removed and left at each step from the source to the fit."""
        return self.table.flow_frame()

    @property
    def doses(self) -> list[Any]:
        """The grid that `dose_response` uses by default."""
        return default_grid(self.stages.plan.layout.treatment, self.stages.samples.second)

    @property
    def solver(self) -> Solver:
        """The solver that was used, with the rank that was chosen."""
        return self.stages.solver

    @property
    def penalties(self) -> dict[str, Any]:
        """As tuned, in the form that `penalties=` takes."""
        plan = self.stages.plan
        chosen = {key: value for key, value in plan.model.penalties.items() if key != "stage1" or plan.stage1}
        for stage, tuning in self.stages.tunings.items():
            tuned = {
                name: value
                for name, value in tuning.penalties.items()
                if value or name in _named(chosen.get(stage))
            }
            chosen[stage] = tuned["kernel"] if plan.model.name == "paper" else tuned
        return chosen

    @property
    def lengthscales(self) -> dict[str, float]:
        """Those of the default kernels, in raw units and in the form that `lengthscales=` takes."""
        return self.stages.plan.kernels.in_use(self.stages.plan.layout)

    @property
    def leave_one_out_loss(self) -> dict[str, float]:
        """Each stage's loss under the paper's model, which is tuned by it. Empty for the other models."""
        plan = self.stages.plan
        units = {"stage1": 1.0, "stage2": plan.layout.outcome.scale**2}
        tunings = self.stages.tunings if plan.model.name == "paper" else {}
        return {stage: units[stage] * tuning.loss for stage, tuning in tunings.items()}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How far to trust the curve. The first use fits the adjusted model, to measure the gap to it."""
        curve, adjusted = self.dose_response(intervals=False), None
        if self.stages.plan.model.method != "adjusted":
            changed = {"adjusted": variants.comparators(self.stages)["adjusted"]}
            adjusted = (
                replace(self, requested_solver=None)
                ._overlay(changed, "method", None, {"intervals": False})
                .get("adjusted")
            )
        return diagnose(self.stages, self.choice, curve, adjusted)

    @cached_property
    def bridge(self) -> Bridge:
        """The fitted h(d, x, w), as a module of its own. It contains some of the fitted rows."""
        with self.machine.running():
            return Bridge.of(self.stages, self.table)

    def summary(self) -> Summary:
        """The roles, the rows, the solver and any warning, as text."""
        return summarise(self.table, self.stages, self.choice)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file, which contains the rows and is private to its owner."""
        from torchnc.output.saved import save

        save(self, path)


def _named(given: object) -> Sequence[str]:
    return list(given) if isinstance(given, dict) else ()


def _inserted(reference: Any, doses: list[Any]) -> list[Any]:
    numeric = all(isinstance(dose, int | float) for dose in (reference, *doses))
    return sorted([reference, *doses]) if numeric else [reference, *doses]
