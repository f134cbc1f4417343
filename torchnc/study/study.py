"""A fitted study, and the questions that it answers."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchnc.core.errors import DataError, DataWarning, WeakProxyWarning, warn
from torchnc.core.machine import Machine
from torchnc.core.validation import AtLeast1, AtLeast2, Flag, Share, checked
from torchnc.core.values import listed
from torchnc.estimands import Estimand
from torchnc.estimands.grids import default_grid
from torchnc.fitting.rank import Choice, shortfall
from torchnc.fitting.workspace import Workspace
from torchnc.inference.debiased import FEWEST_EVENTS, debiased
from torchnc.inference.influence import estimate
from torchnc.results.curve import Curve
from torchnc.results.curves import Curves
from torchnc.results.robust import RobustContrast
from torchnc.solvers import Solver
from torchnc.storage import archive
from torchnc.storage.saved import SavedStudy
from torchnc.study import contrast, variants
from torchnc.study.bridge import Bridge
from torchnc.study.diagnostics import Diagnostics, checks, diagnose
from torchnc.study.findings import cautions
from torchnc.study.query import curve_of, distribution, encode_query, heading, modifier, set_doses
from torchnc.study.settings import by_name
from torchnc.study.summary import Summary, summarise
from torchnc.study.tipping import tipping_points
from torchnc.tables import Table

MAX_DEBIASED_LEVELS = 20
"""The second bridge weights by the inverse chance of a level, which is unstable when levels are many."""


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `fit` returns. It keeps the encoded rows, which effects are averaged over.

    In a distributed fit, every process must ask the same questions in the same order.
    """

    table: Table
    workspace: Workspace
    choice: Choice
    requested_solver: Solver | None
    """None for auto."""

    def __repr__(self) -> str:
        roles, spec = self.table.roles, self.workspace.plan.spec
        fitted = f"{spec.model.name}, {spec.method}, {self.n_rows:,} rows"
        return f"<Study {roles.outcome!r} by {roles.treatment!r}: {fitted}>"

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
        """The mean outcome if everyone took each dose. The keywords select the target population, and combine.

        Parameters
        ----------
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        population : DataFrame or path, optional
            Other people's covariates and negative-control outcomes, to average over in place of the sample's.
        treated_at : dose, optional
            Average over those who took this dose: the effect on the treated.
        given : dict, optional
            Average over those with these values of modifiers. A list of values gives a curve for each.
        by : str or list of str, optional
            Modifiers, to get a curve for each of their levels.
        intervals : bool
            False skips the standard errors, which cost the `cg` solver more than the fit does.

        Returns
        -------
        Curve

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.dose_response(by="group").versus("control").subgroups
        ['a', 'b']
        """
        who = {"population": population, "treated_at": treated_at, "given": given, "by": by}
        return self.estimate(set_doses(self.workspace, doses), intervals=intervals, **who)

    def estimate(self, estimand: Estimand, *, intervals: bool = True, **who: Any) -> Curve:
        """The mean outcome under any way of assigning doses. docs/contributing.md shows how to write one.

        Parameters
        ----------
        estimand : torchnc.estimands.Estimand
        intervals : bool
            False skips the standard errors.
        **who
            The keywords of `dose_response` that select the target population.

        Returns
        -------
        Curve
            Its doses are the estimand's names.

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.estimate(torchnc.estimands.SetDoses([0, 1])).doses.tolist()
        [0, 1]
        """
        with self.machine.running():
            return self._noted(self._curve(estimand, intervals, **who))

    def _curve(self, estimand: Estimand, intervals: bool = True, **who: Any) -> Curve:
        query = encode_query(self.workspace, self.table, estimand, **who)
        return curve_of(self.workspace, query, estimate(self.workspace, query.estimand, intervals))

    def _noted(self, curve: Curve, name: str = "") -> Curve:
        """The curve with the study's warnings among its notes, under the `name` of a refit if it is one."""
        unsettled = [shortfall(self.workspace.bridge, self.choice)] if self.choice.settled is False else []
        found = [f"{name}: {text}" if name else text for text in (*cautions(self.workspace), *unsettled)]
        return replace(curve, notes=(*curve.notes, *found))

    def check(self, *, equal_variances: bool = False) -> pd.DataFrame:
        """Test what the data can test: the model's fit, the proxies' strength, and signs of confounding.

        Parameters
        ----------
        equal_variances : bool
            Whether the tests of fit assume one variance for every row, which makes Hansen's test Sargan's.

        Returns
        -------
        DataFrame
            With test, statistic, p_value, sentence, degrees_of_freedom and warning. The tests are misfit,
            overidentification if Z has more columns than W, strength and confounding, where they apply.

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> torchnc.fit(sample.data, **sample.roles).check()["test"].tolist()
        ['misfit', 'strength', 'confounding']
        """
        if checked(Flag, equal_variances, "equal_variances"):
            contrast.require_one_variance(self.workspace, self.table)
        with self.machine.running():
            return checks(self.workspace, self.diagnostics, equal_variances)

    def robust_contrast(
        self,
        dose: Any,
        reference: Any = None,
        *,
        confidence: float = 0.95,
        equal_variances: bool = False,
        directions: int | None = None,
        **who: Any,
    ) -> RobustContrast:
        """The Anderson-Rubin set for the difference between two doses. It holds with weak proxies or instruments.

        Parameters
        ----------
        dose
            A number or a level.
        reference : dose, optional
            By default, the first of `doses`.
        confidence : float
        equal_variances : bool
            Whether to assume one variance for every row, as the classical test does.
        directions : int, optional
            How many of W's directions to allow for. By default, those that Z or the treatment predicts.
        **who
            The keywords of `dose_response` that select one target population.

        Returns
        -------
        RobustContrast

        Examples
        --------
        >>> sample = torchnc.simulate.weak(1000, strength=40)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> 1 in study.robust_contrast(1, reference=0)
        True
        """
        confidence, directions = (
            checked(Share, confidence, "confidence"),
            checked(AtLeast1 | None, directions, "directions"),
        )
        if checked(Flag, equal_variances, "equal_variances"):
            contrast.require_one_variance(self.workspace, self.table)
        with self.machine.running():
            query = contrast.contrast_query(self.workspace, self.table, dose, reference, who)
            return contrast.robust_contrast(self.workspace, query, confidence, equal_variances, directions)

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
        """The mean outcome at one dose, or its contrast with another, as a curve over a modifier.

        Parameters
        ----------
        name : str
            The modifier.
        values : list, optional
            Its values. By default, a grid over the observed ones.
        dose
            The dose that everyone takes.
        reference : dose, optional
            The dose to contrast it with.
        scale : {"difference", "ratio"}
            Of the contrast.
        **who
            The keywords of `dose_response` that select the target population.

        Returns
        -------
        Curve

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.modifier_curve("group", dose="treated", reference="control").axis
        'group'
        """
        column = modifier(self.table, name)
        with self.machine.running():
            values = default_grid(column, self.workspace.samples.second) if values is None else listed(values)
            counts = distribution(self.workspace, column)
        given = by_name("given", who.pop("given", None)) | {name: values}
        curve = self.dose_response([dose] if reference is None else [dose, reference], given=given, **who)
        if reference is not None:
            curve = curve.versus(curve.doses[1], scale).take(np.arange(0, len(curve), 2))
        return replace(curve, axis=heading(column), distribution=counts)

    def debiased(self, folds: int = 5, doses: Any = None, *, repeats: int = 1) -> Curve:
        """The cross-fitted, doubly robust mean outcome at each level of a discrete treatment.

        Parameters
        ----------
        folds : int
            Each fold's rows are scored by a fit to the other folds.
        doses : list, optional
            Some of the treatment's levels. By default, all.
        repeats : int
            The answer depends on how the rows fall into folds. With more splits than one, it is their median.

        Returns
        -------
        Curve

        Examples
        --------
        >>> sample = torchnc.simulate.binary(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.debiased(folds=2).doses.tolist()
        ['control', 'treated']
        """
        treatment = self.table.layout.treatment
        if not 0 < len(treatment.levels or treatment.values) <= MAX_DEBIASED_LEVELS:
            raise DataError(
                f"debiased needs a treatment with at most {MAX_DEBIASED_LEVELS} values, and {treatment.name!r} "
                "has more. Group its values, or use dose_response."
            )
        if self.workspace.samples.two_tables:
            raise DataError(
                "debiased needs the outcome and W on the same rows. Use dose_response for two tables."
            )
        units = self.table.layout.clusters or round(self.workspace.samples.whole.weight)
        if checked(AtLeast2, folds, "folds") > units // 2:
            raise DataError(
                f"{folds} folds are too many for {units} independent rows or clusters. Use fewer."
            )
        with self.machine.running():
            estimand = set_doses(self.workspace, doses)
            query = replace(
                encode_query(self.workspace, self.table, estimand), label="the whole sample, debiased"
            )
            found = debiased(self.workspace, estimand, folds, checked(AtLeast1, repeats, "repeats"))
            curve = self._noted(curve_of(self.workspace, query, found))
        if curve.nearby_events is None:
            return curve
        fewest = np.minimum(curve.nearby_events, curve.nearby_rows - curve.nearby_events)
        return replace(curve, supported=curve.supported & (fewest >= FEWEST_EVENTS))

    def compare(
        self, reference: Any = None, doses: Any = None, *, scale: str = "difference", **who: Any
    ) -> Curves:
        """The crude, adjusted, linear and negative-control curves on the same rows.

        Parameters
        ----------
        reference : dose, optional
            With one, the curves are contrasts with it.
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        scale : {"difference", "ratio"}
            Of the contrast.
        **who
            The keywords of `dose_response` that select the target population.

        Returns
        -------
        Curves

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> list(study.compare(reference=0, doses=[0, 1]))
        ['crude', 'adjusted', 'linear', 'negative_control']
        """
        if reference is not None:
            doses = self.doses if doses is None else listed(doses)
            doses = doses if reference in doses else _inserted(reference, doses)
        named = [*by_name("given", who.get("given")), *map(str, listed(who.get("by")))]
        curves = self._overlay(variants.comparators(self.workspace, named), "method", doses, who)
        return curves if reference is None else curves.versus(reference, scale)

    def sensitivity(
        self,
        doses: Any = None,
        *,
        penalties: Sequence[float] = (0.1, 10),
        lengthscales: Sequence[float] = (0.5, 2),
        **who: Any,
    ) -> Curves:
        """The curve refitted under other settings, and with each negative control left out where there are several.

        Parameters
        ----------
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        penalties, lengthscales : list of float
            Factors by which to multiply the fitted ones.
        **who
            The keywords of `dose_response` that select the target population.

        Returns
        -------
        Curves

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles)
        >>> list(study.sensitivity([0, 1], penalties=[10], lengthscales=[]))
        ['as fitted', 'penalties × 10']
        """
        return self._overlay(
            variants.other_settings(self.workspace, penalties, lengthscales), "setting", doses, who
        )

    def direct_effect(self, column: str, sizes: Any, doses: Any = None, **who: Any) -> Curves:
        """The curve if Z did affect the outcome, or the treatment did affect W, against the assumptions.

        Parameters
        ----------
        column : str
            A negative control of either kind, or an instrument.
        sizes : list
            For Z, each is the outcome's change for one unit of the column. For W, each is the column's change
            for one unit of the dose. Where the acting column has levels, give a dict of changes by level.
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        **who
            The keywords of `dose_response` that select the target population.

        Returns
        -------
        Curves

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> list(study.direct_effect("z", [0.1], doses=[0, 1]))
        ['none', '+0.1 per unit of z']
        """
        return self._overlay(
            variants.direct_effects(self.workspace, column, sizes), "direct_effect", doses, who
        )

    def tipping_points(
        self, dose: Any, reference: Any = None, *, columns: Any = None, confidence: float = 0.95, **who: Any
    ) -> pd.DataFrame:
        """For each negative control, the smallest violation at which a contrast's interval includes no effect.

        Parameters
        ----------
        dose
            A number or a level.
        reference : dose, optional
            By default, the first of `doses`.
        columns : str or list of str, optional
            Some of the negative controls. By default all, but for any W with levels.
        confidence : float
        **who
            The keywords of `dose_response` that select one target population.

        Returns
        -------
        DataFrame
            With control, cause, level, affected, size and sentence. A size is as in `direct_effect`. It is 0 if
            the interval includes no effect already, and infinite if no violation of this kind would make it.

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.tipping_points(1, reference=0)[["cause", "affected"]].values.tolist()
        [['z', 'y'], ['d', 'w']]
        """
        layout, workspace = self.table.layout, self.workspace
        every = [
            c.name
            for c in (*layout.nc_treatment, *layout.nc_outcome)
            if c in layout.nc_treatment or not c.levels
        ]
        controls = [
            variants.negative_control(workspace, name)
            for name in (every if columns is None else listed(columns))
        ]
        with self.machine.running():
            doses = list(
                contrast.contrast_query(workspace, self.table, dose, reference, who).estimand.names()
            )

            def supposed(name: str, sizes: list[Any]) -> Curves:
                *_, last = variants.direct_effects(workspace, name, sizes).items()
                return self._overlay(dict([last]), "direct_effect", doses, who, noted=False)

            return tipping_points(
                workspace, controls, supposed, doses[1], checked(Share, confidence, "confidence")
            )

    def _overlay(
        self, changed: variants.Variants, key: str, doses: Any, who: dict[str, Any], noted: bool = True
    ) -> Curves:
        curves, said = {}, set()
        with self.machine.running():
            grid = set_doses(self.workspace, doses)
            for name, variant in changed.items():
                try:
                    workspace, choice, notes = variant.fit(self.workspace, self.choice, self.requested_solver)
                except DataError as error:
                    warn(f"The curve {name!r} is left out. {error}", DataWarning)
                    continue
                other, own = replace(self, workspace=workspace, choice=choice), workspace is self.workspace
                curve = other._curve(variant.estimand(grid), **who)
                curves[name] = replace(curve, notes=(*curve.notes, *notes))
                # The crude and adjusted curves are shown to be compared with, and not to be believed.
                if noted and (own or workspace.plan.strength):
                    curves[name] = other._noted(curves[name], "" if own else name)
                    for sentence, kind in cautions(workspace).items():
                        if kind is WeakProxyWarning and sentence not in said:
                            said.add(sentence)
                            known = sentence in cautions(self.workspace)
                            warn(sentence if known else f"{name}: {sentence}", kind)
        return Curves(curves, key)

    @property
    def machine(self) -> Machine:
        """The device, the precision, the memory budget and the processes."""
        return self.workspace.samples.whole.machine

    @property
    def n_rows(self) -> int:
        """The rows that were fitted."""
        return self.table.n_rows

    @property
    def flow(self) -> pd.DataFrame:
        """The rows removed and left at each step from the source to the fit."""
        return self.table.flow_frame()

    @property
    def doses(self) -> list[Any]:
        """The grid that `dose_response` uses by default."""
        return default_grid(self.table.layout.treatment, self.workspace.samples.second)

    @property
    def solver(self) -> Solver:
        """The solver that was used, with the rank that was chosen."""
        return self.workspace.bridge.solver

    @property
    def penalties(self) -> dict[str, Any]:
        """As tuned, in the form that `penalties=` takes."""
        spec, stages = self.workspace.plan.spec, self.workspace.bridge.stages
        chosen = {key: value for key, value in spec.penalties.items() if key != "stage1" or key in stages}
        for name, stage in stages.items():
            named = given if isinstance(given := chosen.get(name), dict) else ()
            tuned = {term: value for term, value in stage.tuning.penalties.items() if value or term in named}
            chosen[name] = spec.model.penalty_setting(tuned)
        return chosen

    @property
    def lengthscales(self) -> dict[str, float]:
        """Those of the default kernels, in raw units and in the form that `lengthscales=` takes."""
        plan = self.workspace.plan
        return {} if plan.spec.model.parametric else plan.kernels.in_use(plan.layout)

    @property
    def leave_one_out_loss(self) -> dict[str, float]:
        """Each stage's loss under the paper's model, which is tuned by it. Empty for the other models."""
        units, bridge = {"stage1": 1.0, "stage2": self.table.layout.outcome.scale**2}, self.workspace.bridge
        stages = bridge.stages if bridge.plan.spec.model.rule == "leave_one_out" else {}
        return {name: units[name] * stage.tuning.loss for name, stage in stages.items()}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How far to trust the curve. The first use fits the adjusted model, to measure the gap to it."""
        curve, adjusted = self.dose_response(intervals=False), None
        if self.workspace.plan.spec.method != "adjusted":
            changed = {"adjusted": variants.comparators(self.workspace)["adjusted"]}
            automatic = replace(self, requested_solver=None)
            adjusted = automatic._overlay(changed, "method", None, {"intervals": False}).get("adjusted")
        with self.machine.running():
            return diagnose(self.workspace, self.choice, curve, adjusted)

    @cached_property
    def _typical_robust_contrast(self) -> RobustContrast | None:
        weak = WeakProxyWarning in cautions(self.workspace).values()
        return self.robust_contrast(*contrast.typical_contrast(self.workspace)) if weak else None

    @cached_property
    def bridge(self) -> Bridge:
        """The fitted h(d, x, w), as a module of its own. It holds some rows' doses, covariates and proxies."""
        with self.machine.running():
            return Bridge.of(self.workspace.bridge, self.machine, self.table)

    def summary(self) -> Summary:
        """The warnings, the roles, the rows used and dropped, the proxies' strength, the model's fit and the solver.

        Returns
        -------
        str

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> "400 used, 0 dropped" in study.summary()
        True
        """
        with self.machine.running():
            return summarise(self.table, self.workspace, self.choice, self._typical_robust_contrast)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file. It contains every fitted row, and only its owner may read it.

        Parameters
        ----------
        path : str or Path
            An earlier file there is replaced only once the new one is whole.

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.save("study.torchnc")
        >>> torchnc.load("study.torchnc").n_rows
        400
        """
        samples = self.workspace.samples
        scheme = (samples.divided, samples.two_tables, self.choice, self.requested_solver)
        archive.write(SavedStudy(self.table, self.workspace.bridge, *scheme), self.machine, path)


def load(
    path: str | os.PathLike[str], device: str | torch.device = "auto", memory_budget: int | str | None = None
) -> Study:
    """Open a study that `Study.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
        A damaged or edited file is a `DataError`.
    device, memory_budget
        As in `fit`. The device need not be the one that fitted the study.

    Returns
    -------
    Study

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
    >>> study.save("study.torchnc")
    >>> torchnc.load("study.torchnc").n_rows
    400
    """
    saved, workspace = archive.read(path, device, memory_budget)
    return Study(saved.table, workspace, saved.choice, saved.requested_solver)


def _inserted(reference: Any, doses: list[Any]) -> list[Any]:
    numeric = all(isinstance(dose, int | float) for dose in (reference, *doses))
    return sorted([reference, *doses]) if numeric else [reference, *doses]
