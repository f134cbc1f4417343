"""A fitted study, and the questions that it answers."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError, WeakProxyWarning, require_choice
from torchnc.core.validation import AtLeast1, AtLeast2, Flag, Share, checked
from torchnc.core.values import listed
from torchnc.estimands import Estimand, Policies
from torchnc.estimands.grids import default_grid
from torchnc.results.calibration import Calibration, calibrated
from torchnc.results.controls import ControlEstimates
from torchnc.results.curve import Curve
from torchnc.results.curves import Curves
from torchnc.results.falsification import Falsification
from torchnc.results.robust import RobustContrast
from torchnc.solvers import Solver
from torchnc.storage import archive
from torchnc.storage.saved import SavedStudy
from torchnc.study import contrast, follow_up, patterns, variants, violations
from torchnc.study.bridge import Bridge
from torchnc.study.controls.estimates import control_estimates, require_unused_controls
from torchnc.study.controls.parts import Question
from torchnc.study.cross_fitting import debiased_curve, require_folds
from torchnc.study.diagnostics import Diagnostics, checks, diagnose
from torchnc.study.findings import Finding, cautions
from torchnc.study.fitted import ADJUSTED, Fitted
from torchnc.study.next_step import NextStep, next_step_findings
from torchnc.study.query import distribution, heading, modifier, set_doses, with_reference
from torchnc.study.ratios import explained, for_ratios, require_levels
from torchnc.study.settings import by_name
from torchnc.study.summary import Summary, summarise
from torchnc.study.tipping import tipping_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study(Fitted):
    """What `fit` returns. It keeps the encoded rows, which effects are averaged over.

    In a distributed fit, every process must ask the same questions in the same order.
    """

    def __repr__(self) -> str:
        roles = self.table.roles
        spec = self.workspace.plan.spec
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
        at_time: Any = None,
        restricted_mean: Any = None,
        cause: Any = None,
    ) -> Curve:
        """The mean outcome if everyone took each dose. The keywords select the target population, and combine.

        Parameters
        ----------
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        population : DataFrame or path, optional
            Other people's covariates and negative-control outcomes, to average over in place of the sample's.
        treated_at : dose or range, optional
            Average over those who took this dose: the effect on the treated. A range is a pair of doses, bounds
            such as ``{"above": 0}``, or a list of levels.
        given : dict, optional
            Average over those with these values of modifiers. A list of values gives a curve for each.
        by : str or list of str, optional
            Modifiers, to get a curve for each of their levels.
        intervals : bool
            False skips the standard errors, which cost the `cg` solver more than the fit does.
        at_time, restricted_mean, cause : optional
            For a time to an event, as in `at`.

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
        who |= {"at_time": at_time, "restricted_mean": restricted_mean, "cause": cause}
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
        study = self._asked(who)
        with self.machine.running():
            return study._noted(study._curve(estimand, intervals, **who))

    def ratios(
        self,
        doses: Any = None,
        reference: Any = None,
        *,
        given: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        cause: Any = None,
        intervals: bool = True,
    ) -> Curve:
        """Odds, rate or hazard ratios between people who are alike in the confounders. Its notes say what it assumes.

        With negative controls, an odds ratio in a cohort and a hazard ratio need a rare event. `Curve.versus` gives
        the population's ratio, which does not.

        Parameters
        ----------
        doses, given, by, intervals
            As in `dose_response`.
        reference : optional
            The dose that the others are set against. By default, the first.
        cause : optional
            For a time to an event, the one cause whose hazard is meant.

        Returns
        -------
        Curve

        Examples
        --------
        >>> sample = torchnc.simulate.case_control(2000)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> print(study.ratios([0, 1], reference=0).measure)
        odds of y
        """
        with self.machine.running():
            study = self._for_ratios(cause)
            grid, place = with_reference(self.workspace, doses, reference)
            curve = study._curve(grid, intervals, place, given=given, by=by)
            return study._noted(explained(curve, study.workspace))

    def _for_ratios(self, cause: Any) -> "Study":
        return self._warned(for_ratios(self.workspace, cause))

    def policies(self, rules: Mapping[str, Any], **who: Any) -> Curve:
        """The mean outcome if each person's dose were changed by a rule, beside that under the doses observed.

        Parameters
        ----------
        rules : dict
            By name: a function of the dose taken, a dose for everyone, or steps such as
            ``{"multiply": 0.5, "cap": 10}``, from add, multiply, cap, floor and set.
        **who
            The other keywords of `dose_response`.

        Returns
        -------
        Curve
            Its doses are "observed" and the rules' names. A rule that leaves the data is marked unsupported.

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.policies({"halve": lambda d: d / 2, "none": 0}).versus("observed").doses.tolist()
        ['observed', 'halve', 'none']
        """
        return self.estimate(Policies.of(rules), **who)

    def survival(
        self, doses: Any = None, times: Any = None, *, cause: Any = None, intervals: bool = True, **who: Any
    ) -> Curve:
        """The chance of being free of any event at each time, if everyone took each dose. It never rises.

        Parameters
        ----------
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        times : list, optional
            By default up to 20 round ones, until only a tenth of the rows are still followed.
        cause : optional
            Gives this cause's cumulative incidence instead, which never falls.
        intervals : bool
            False skips the standard errors.
        **who
            The keywords of `dose_response` that select the target population.

        Returns
        -------
        Curve
            With a row for each dose and time, and one band for all of them.

        Examples
        --------
        >>> sample = torchnc.simulate.follow_up(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.survival([0, 1], [0.5, 1, 2]).to_frame()[["dose", "time"]].shape
        (6, 2)
        """
        with self.machine.running():
            horizon = follow_up.survival_horizon(self.workspace, times, cause)
            other = replace(self, workspace=follow_up.at_horizon(self.workspace, horizon))
            curve = other._curve(set_doses(self.workspace, doses), intervals, **who)
            return self._noted(follow_up.over_time(curve, horizon, other.workspace.plan.kind.condition))

    def at(self, at_time: Any = None, *, restricted_mean: Any = None, cause: Any = None) -> "Study":
        """For a time to an event, the study of one summary of it. Its curves, checks and bridge are for that.

        Parameters
        ----------
        at_time : number, optional
            The outcome is the risk of an event by this time.
        restricted_mean : number, optional
            The outcome is the mean time free of any event, up to this time.
        cause : optional
            With `at_time`, one of the competing causes. By default, that of this study, or any.

        Returns
        -------
        Study

        Examples
        --------
        >>> sample = torchnc.simulate.follow_up(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.at(1).dose_response([0, 1]).measure
        'risk of ended by time 1'
        """
        with self.machine.running():
            return self._at(follow_up.horizon_of(self.workspace, at_time, restricted_mean, cause))

    def _asked(self, who: dict[str, Any]) -> "Study":
        """`_timed`, for a question that needs the outcome's level."""
        require_levels(self.workspace)
        return self._timed(who)

    def _timed(self, who: dict[str, Any]) -> "Study":
        """The study for any time and cause in `who`, which lose their place there."""
        study = self._at_any_time(who)
        follow_up.require_time(study.workspace)
        return study

    def _at_any_time(self, who: dict[str, Any]) -> "Study":
        asked = {key: value for key in follow_up.KEYS if (value := who.pop(key, None)) is not None}
        return self.at(**asked) if asked else self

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

    def falsification(
        self,
        dose: Any,
        reference: Any = None,
        *,
        scale: str = "difference",
        confidence: float = 0.95,
        **when: Any,
    ) -> Falsification:
        """Each negative control's estimate, which should show no effect, adjusted for the covariates alone.

        That of a control outcome is the treatment's effect on it. That of a control treatment is its own effect on
        the outcome, with the treatment held fixed. An instrumental study uses its instruments here too.

        Parameters
        ----------
        dose
            A number or a level.
        reference : dose, optional
            By default, the first of `doses`.
        scale : {"difference", "ratio", "odds_ratio"}
        confidence : float
        **when
            For a time to an event, the keywords of `at`. Only control treatments need them.

        Returns
        -------
        Falsification
            A DataFrame with a row for each control, a `joint` test and a `plot`.

        Examples
        --------
        >>> sample = torchnc.simulate.controls(1000, count=2)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.falsification(1, reference=0)["control"].tolist()
        ['w1', 'w2']
        """
        confidence = checked(Share, confidence, "confidence")
        return Falsification.of(self._controls(dose, reference, scale, when), confidence)

    def calibrated(
        self,
        dose: Any,
        reference: Any = None,
        *,
        scale: str = "difference",
        controls: Any = None,
        plug_in: bool = False,
        confidence: float = 0.95,
        **when: Any,
    ) -> Calibration:
        """A contrast whose interval and p-value allow for the bias that `falsification` shows in the controls.

        It assumes that the outcome's bias is like one more draw from theirs.

        Parameters
        ----------
        dose
            A number or a level.
        reference : dose, optional
            By default, the first of `doses`.
        scale : {"difference", "ratio", "odds_ratio"}
        controls : list of str, optional
            Some of the negative controls. By default, all that are informative.
        plug_in : bool
            Whether to give OHDSI's interval, which takes the controls' mean and spread as known.
        confidence : float
        **when
            For a time to an event, the keywords of `at`.

        Returns
        -------
        Calibration

        Examples
        --------
        >>> sample = torchnc.simulate.controls(1000, count=8)
        >>> found = torchnc.fit(sample.data, **sample.roles, model="linear").calibrated(1, reference=0)
        >>> found.lower < 0.5 < found.upper
        True
        """
        plug_in = checked(Flag, plug_in, "plug_in")
        confidence = checked(Share, confidence, "confidence")
        require_unused_controls(self.workspace)
        if scale == "difference":
            require_levels(self.workspace)
        estimates = self._timed(when)._controls(dose, reference, scale, when)
        return calibrated(estimates, controls, plug_in, confidence)

    def _controls(self, dose: Any, reference: Any, scale: str, when: dict[str, Any]) -> ControlEstimates:
        for keyword in when:
            require_choice("keyword", keyword, follow_up.KEYS)
        study = self._at_any_time(when)
        with self.machine.running():
            return study._control_estimates(Question.of(study, dose, reference, scale))

    def _control_estimates(self, question: Question) -> ControlEstimates:
        return self.workspace.memo.once(question, partial(control_estimates, self, question))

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
        confidence = checked(Share, confidence, "confidence")
        directions = checked(AtLeast1 | None, directions, "directions")
        if checked(Flag, equal_variances, "equal_variances"):
            contrast.require_one_variance(self.workspace, self.table)
        if obstacle := self.robust_obstacle():
            raise DataError(f"This study has no robust set, because {obstacle}.")
        workspace = self._asked(who).workspace
        with self.machine.running():
            query = contrast.contrast_query(workspace, self.table, dose, reference, who)
            return contrast.robust_contrast(workspace, query, confidence, equal_variances, directions)

    def robust_obstacle(self) -> str:
        """Why `robust_contrast` would be refused, if it would.

        Returns
        -------
        str

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> torchnc.fit(sample.data, **sample.roles, model="linear").robust_obstacle()
        ''
        """
        if self.workspace.plan.spec.ratios:
            return "it is for a difference, which a case-control study cannot give. Use stronger proxies"
        if self.workspace.plan.kind.divisor:
            return "it was saved with a rate that is a ratio of two means. Fit it again from the data"
        if self.table.layout.groups is not None:
            return "the test is not written for fixed effects. Fit without within, or use stronger proxies"
        return ""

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
        scale : {"difference", "ratio", "odds_ratio", "attributable"}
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
        return replace(curve, axis=heading(column, self.workspace), distribution=counts)

    def debiased(self, folds: int = 5, doses: Any = None, *, repeats: int = 1, **when: Any) -> Curve:
        """The cross-fitted, doubly robust mean outcome at each level of a discrete treatment.

        Parameters
        ----------
        folds : int
            Each fold's rows are scored by a fit to the other folds.
        doses : list, optional
            Some of the treatment's levels. By default, all.
        repeats : int
            The answer depends on how the rows fall into folds. With more splits than one, it is their median.
        **when
            For a time to an event, the keywords of `at`.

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
        study = self._asked(when)
        for keyword in when:
            require_choice("keyword of debiased", keyword, ("folds", "doses", "repeats", *follow_up.KEYS))
        folds = checked(AtLeast2, folds, "folds")
        repeats = checked(AtLeast1, repeats, "repeats")
        require_folds(study.workspace, folds)
        with self.machine.running():
            plan, notes = study._current_plan()
            curve = debiased_curve(study.workspace, study.table, plan, doses, folds, repeats)
            return study._noted(replace(curve, notes=(*curve.notes, *notes)))

    def compare(
        self,
        reference: Any = None,
        doses: Any = None,
        *,
        scale: str | None = None,
        conventional: bool = False,
        **who: Any,
    ) -> Curves:
        """The crude, adjusted, linear and negative-control curves on the same rows.

        The crude curve adjusts for nothing. The adjusted one is a regression on the covariates and the negative
        controls, and the linear one is proximal two-stage least squares. A case-control study's are
        odds ratios.

        Parameters
        ----------
        reference : dose, optional
            With one, the curves are contrasts with it.
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        scale : {"difference", "ratio", "odds_ratio", "attributable"}
            Of the contrast.
        conventional : bool
            Whether to add the regression on the covariates only, where that differs from the others.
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
            doses = with_reference(self.workspace, doses, reference)[0].doses
        named = [*by_name("given", who.get("given")), *map(str, listed(who.get("by")))]
        study = self._timed(who)
        methods = variants.comparators(study.workspace, named, checked(Flag, conventional, "conventional"))
        curves = study._overlay(methods, "method", doses, who)
        if scale is None:
            scale = "ratio" if self.workspace.plan.spec.ratios else "difference"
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
        study = self._asked(who)
        return study._overlay(
            variants.other_settings(study.workspace, penalties, lengthscales), "setting", doses, who
        )

    def next_steps(self, doses: Any = None, **who: Any) -> Curves:
        """After a `MisfitWarning`, the curve under each change that the evidence points to. `summary` says why.

        Parameters
        ----------
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        **who
            The keywords of `dose_response` that select the target population.

        Returns
        -------
        Curves
            The first is the study's own, and is the only one if there is nothing to try.

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> list(torchnc.fit(sample.data, **sample.roles).next_steps([0, 1]))
        ['as fitted']
        """
        study = self._asked(who)
        with self.machine.running():
            step = NextStep.of(study.workspace)
        return study._after(step, doses, who)

    def _after(self, step: NextStep | None, doses: Any, who: dict[str, Any]) -> Curves:
        changes = {} if step is None else step.changes(self.workspace)
        return self._overlay({"as fitted": variants.Variant(), **changes}, "analysis", doses, who)

    def direct_effect(
        self, column: str, sizes: Any, doses: Any = None, *, on: str | None = None, **who: Any
    ) -> Curves:
        """The curve if Z did affect the outcome or W, or the treatment did affect W, against the assumptions.

        Parameters
        ----------
        column : str
            A negative control of either kind, or an instrument.
        sizes : list
            For Z, each is the outcome's change for one unit of the column. For W, each is the column's change
            for one unit of the dose. Where the acting column has levels, give a dict of changes by level.
        doses : list, optional
            Numbers or levels. By default, a grid over the observed ones.
        on : str, optional
            A column of W, for Z's effect on that in place of the outcome.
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
        study = self._asked(who)
        if on is not None and who.get("population") is not None:
            raise DataError("An effect of Z on W is taken out of the study's own rows. Leave out population.")
        with self.machine.running():
            supposed = violations.direct_effects(study.workspace, column, sizes, on)
        return study._overlay(supposed, "direct_effect", doses, who)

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
        study = self._asked(who)
        workspace = study.workspace
        controls = violations.violable_controls(workspace, self.table.layout, columns)
        with self.machine.running():
            doses = list(
                contrast.contrast_query(workspace, self.table, dose, reference, who).estimand.names()
            )

            def supposed(name: str, sizes: list[Any]) -> Curves:
                *_, last = violations.direct_effects(workspace, name, sizes).items()
                return study._overlay(dict([last]), "direct_effect", doses, who, noted=False)

            return tipping_points(
                workspace, controls, supposed, doses[1], checked(Share, confidence, "confidence")
            )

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
        return self.workspace.bridge.penalties

    @property
    def lengthscales(self) -> dict[str, float]:
        """Those of the default kernels, in raw units and in the form that `lengthscales=` takes."""
        plan = self.workspace.plan
        return {} if plan.spec.model.parametric else plan.kernels.in_use(plan.layout)

    @property
    def leave_one_out_loss(self) -> dict[str, float]:
        """Each stage's loss under the paper's model, which is tuned by it. Empty for the other models."""
        return self.workspace.bridge.leave_one_out_loss

    @property
    def patterns(self) -> tuple[str, ...]:
        """What the default model's search found in the covariates, each in a few words."""
        plan = self.workspace.plan
        return tuple(str(patterns.sentence(plan, found)) for found in plan.found)

    def plot_patterns(self, names: Mapping[str, str] | None = None) -> "Figure":
        """A panel for each of `patterns`. They show what was adjusted for, and are not effects of the covariates.

        Parameters
        ----------
        names : dict, optional
            Words to show in place of columns' names.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> sample = torchnc.simulate.seasons(1500)
        >>> study = torchnc.fit(sample.data, **sample.roles)
        >>> study.plot_patterns().axes[0].get_xlabel()
        'day'
        """
        from torchnc.results.profile_plots import profiles_figure  # matplotlib is slow to import.

        if not self.patterns:
            raise DataError(
                "No pattern was found in the covariates, so there is none to plot. See study.patterns."
            )
        with self.machine.running():
            return profiles_figure(patterns.profiles(self.workspace, 1), names or {})

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How far to trust the curve. The first use fits the adjusted model, to measure the gap to it."""
        with self.machine.running():
            curve = self._curve(set_doses(self.workspace, None), intervals=False)
            found = diagnose(self.workspace, self.choice, curve, self._adjusted())
            return replace(found, findings=(*found.findings, *self._next_steps))

    @cached_property
    def _next_steps(self) -> list[Finding]:
        return next_step_findings(self)

    @cached_property
    def _typical_robust_contrast(self) -> RobustContrast | None:
        weak = WeakProxyWarning in cautions(self.workspace).values()
        if not weak or self.robust_obstacle() or self.workspace.plan.kind.unasked:
            return None
        return self.robust_contrast(*contrast.typical_contrast(self.workspace))

    @cached_property
    def bridge(self) -> Bridge:
        """The fitted h(d, x, w), as a module of its own. With the default model and solver it holds no row."""
        follow_up.require_time(self.workspace)
        require_levels(self.workspace)
        went_on = self.choice.ranks and self.solver.name != "nystrom"
        if went_on and not self.workspace.plan.spec.model.published:
            raise DataError(
                f"No low rank was enough, so auto went on with {self.solver.name}, whose bridge would hold every "
                f"person's row. To accept that, fit with solver={self.solver.name!r}. For an approximate bridge "
                "that holds none, fit with solver=torchnc.Nystrom(invented=True)."
            )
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
            return summarise(
                self.table, self.workspace, self.choice, self._next_steps, self._typical_robust_contrast
            )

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
        archive.write(self._saved(), self.machine, path)

    def _saved(self) -> SavedStudy:
        samples = self.workspace.samples
        adjusted = self.workspace.memo.get(ADJUSTED)
        return SavedStudy(
            table=self.table,
            bridge=self.workspace.bridge,
            divided=samples.divided,
            two_tables=samples.two_tables,
            choice=self.choice,
            requested_solver=self.requested_solver,
            adjusted=None if adjusted is None else tuple(adjusted.tolist()),
            screening=self.screening,
        )
