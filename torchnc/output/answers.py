"""Putting a report's questions to a study. Every process must put the same ones."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataWarning, WeakProxyWarning, warn
from torchnc.core.sentences import renamed, say
from torchnc.core.values import spelt
from torchnc.estimands.policies import OBSERVED
from torchnc.output.disclosure import SmallCells
from torchnc.output.exhibits import Exhibit
from torchnc.output.gate import Gate, Ledger, Withheld
from torchnc.output.headline import Headline
from torchnc.output.methods import glossary
from torchnc.output.options import Effect, Options, when
from torchnc.results import captions
from torchnc.results.curve import Curve
from torchnc.results.curves import Curves
from torchnc.results.robust import RobustContrast
from torchnc.study.findings import cautions
from torchnc.study.imputed import ImputedStudy
from torchnc.study.next_step import NextStep
from torchnc.study.query import modifier
from torchnc.study.study import Study
from torchnc.study.variants import is_linear
from torchnc.tables import encode_value

_ROBUST_DOSES = 4
"""Each robust set takes its own passes over the rows."""
_SURVIVAL_DOSES = 4
"""More curves over time could not be told apart, so of a longer default grid three are shown."""
_KINDS = {
    "curve": ("", ""),
    "debiased": ("Debiased estimate", "Cross-fitted and doubly robust, with a second bridge."),
    "sensitivity": (
        "Sensitivity to the settings",
        "Curves far apart mean that the answer rests on a choice.",
    ),
    "direct_effect": (
        "Sensitivity to a direct effect",
        "The curve if a direct effect of the sizes shown did exist, against the assumption.",
    ),
    "over": ("", ""),
    "policies": ("Policies", "Each rule changes the dose that each person took."),
    "ratios": ("Ratios given the confounders", ""),
    "survival": ("Over time", "One band holds for all of the doses and times."),
}


@dataclass(frozen=True, eq=False)
class Answers:
    study: Study
    options: Options
    ledger: Ledger = field(default_factory=Ledger)

    @classmethod
    def of(cls, study: Study, options: Options) -> "Answers":
        """For a time to an event, the report is about the study at the time that its options name."""
        if options.ratios or study.workspace.plan.spec.ratios:
            return cls(study._for_ratios(options.cause), replace(options, scale="ratio"))
        return cls(study.at(**when(options)) if when(options) else study, options)

    @cached_property
    def doses(self) -> list[Any]:
        return list(self.options.doses or self.gate.grid(self.gate.treatment))

    @cached_property
    def gate(self) -> Gate:
        return Gate(self.study, self.options.cells, self.ledger)

    @cached_property
    def whole(self) -> Curve:
        """The main curve, at the report's doses and its reference."""
        return self.at(self._grid(Effect()), self.options.reference)

    @property
    def ratios(self) -> bool:
        """Whether its curves are of ratios given the confounders, and have no levels."""
        return bool(self.study.workspace.plan.spec.ratios)

    def at(self, doses: list[Any], reference: Any, **who: Any) -> Curve:
        return (
            self.study.ratios(doses, reference, **who)
            if self.ratios
            else self.study.dose_response(doses, **who)
        )

    @cached_property
    def levels(self) -> Curve:
        """What may be shown of it."""
        return self.gate.curve(self.whole, {})

    @cached_property
    def _step(self) -> NextStep | None:
        with self.study.machine.running():
            return NextStep.of(self.study.workspace)

    def headline(self, exact: bool = False) -> Headline:
        """For the report or, with `exact` counts and nothing withheld, for the analyst."""
        gate, curve = (Gate(self.study, SmallCells(0)), self.whole) if exact else (self.gate, self.levels)
        reference = None
        with suppress(Withheld):
            reference = self._reference(Effect(), curve) if len(curve) > 1 else None
        return Headline.of(gate, curve, reference, self.options.scale, self.options.names)

    def curve(self) -> Exhibit:
        asked = set(map(self._code, self.doses))
        curve = self.levels.take(np.flatnonzero([self._code(dose) in asked for dose in self.levels.doses]))
        if not len(curve):
            raise Withheld("Only the estimate at the reference may be shown.")
        title, each = (
            ("Outcome by treatment", "level")
            if self.gate.treatment.discrete
            else ("Dose-response curve", "dose")
        )
        return Exhibit(
            title, curve, f"The {captions.measure(curve, self.options.names)} if everyone had each {each}."
        )

    def contrasts(self) -> Exhibit:
        contrasts = self._scaled(self.levels, Effect())
        return Exhibit("Contrasts", contrasts, self._measured(contrasts))

    def comparison(self) -> Exhibit:
        spec = self.study.workspace.plan.spec
        doses = list(self.levels.doses)
        curves = dict(
            self.study.compare(self.levels.reference, doses, scale=self.options.scale, conventional=True)
        )
        if is_linear(spec) and spec.two_stages:
            curves.pop("linear", None)
        shown = _each(
            Curves(curves), lambda name, c: self._scaled(self.gate.curve(c, {}, name == "crude"), Effect())
        )
        exhibit = Exhibit("Beside other methods", shown, glossary=glossary(self.study, list(shown)))
        return replace(exhibit, caption=f"All use the same rows. {self._measured(exhibit.first)}")

    def next_steps(self) -> Exhibit | None:
        """None if there is nothing to try, or nothing but what the comparison shows."""
        step = self._step
        if step is None or self.ratios or (step.adjusting and self.options.compare):
            return None
        curves = self.study.next_steps(list(self.levels.doses))
        if len(curves) < 2:
            return None
        shown = _each(curves, lambda _, curve: self._scaled(self.gate.curve(curve, {}), Effect()))
        # The next step itself says which refits are rejected, or weak.
        exhibit = Exhibit("After the rejection", _each(shown, lambda _, curve: replace(curve, notes=())))
        caveat = "The data suggested these changes, and the intervals do not allow for that."
        return replace(exhibit, caption=f"{self._measured(exhibit.first)} {caveat}")

    def robust_contrasts(self) -> list[RobustContrast]:
        """Those asked for or, by default, some if the proxies are weak."""
        asked = self.options.robust
        workspace = self.study.workspace
        if asked is None:
            asked = WeakProxyWarning in cautions(workspace).values() and not self.study.robust_obstacle()
        return [self.study.robust_contrast(*pair) for pair in self._pairs(asked, _ROBUST_DOSES)]

    def tipping_points(self) -> pd.DataFrame | None:
        study = self.study
        asked = self.options.tipping_points
        controls = None
        if asked is None:
            possible = not isinstance(study, ImputedStudy) and not study.workspace.plan.kind.divisor
            asked = possible and self._step is not None and self._step.adjusting
            controls = study.table.roles.nc_treatment
        frames = [
            study.tipping_points(dose, reference, columns=controls).assign(dose=dose, reference=reference)
            for dose, reference in self._pairs(asked, 1)
        ]
        if not frames:
            return None
        table = pd.concat(frames, ignore_index=True)
        columns = {column.name: column for column in self.study.table.layout.columns}
        rare = [self.gate.is_rare(columns[row.cause], row.level) for row in table.itertuples()]
        return table.loc[~np.array(rare), ["dose", "reference", *frames[0].columns[:-2]]]

    def _pairs(self, asked: Any, most: int) -> list[tuple[Any, Any]]:
        """Doses with the reference: those asked for, or a few of the report's that are supported if any is."""
        if not asked:
            return []
        reference = self._reference(Effect(), self.levels)
        curve = self.levels
        if asked is not True:
            curve = self.gate.curve(self.study.dose_response(asked["doses"], intervals=False), {})
        others = np.array([self._code(dose) != self._code(reference) for dose in curve.doses])
        if asked is True and (others & curve.supported).any():
            others &= curve.supported
        doses = curve.doses[others].tolist()
        if asked is True and len(doses) > most:
            doses = [doses[(step + 1) * len(doses) // most - 1] for step in range(most)]
        return [(dose, reference) for dose in doses]

    def effect(self, effect: Effect) -> dict[str, Exhibit]:
        """The effect's exhibits, by the ending of their files' names."""
        study = self.study
        who = effect.who
        settings = effect.settings
        doses = self._grid(effect)
        curves: Curve | Curves
        if effect.kind == "ratios" and not self.ratios:
            other = replace(self, study=study._for_ratios(effect.cause))
            return other.effect(replace(effect, scale="ratio", cause=None))
        if self.ratios and effect.cause is not None:
            return replace(self, study=study._for_ratios(effect.cause)).effect(replace(effect, cause=None))
        if (asked := when(effect)) and effect.kind != "survival":
            other = replace(self, study=study.at(**asked))
            return other.effect(replace(effect, at_time=None, restricted_mean=None, cause=None))
        if effect.kind == "over":
            curves = self._over(effect)
        elif effect.kind == "policies":
            curves = self.gate.policies(study.policies(settings, **who), who, settings)
            scale = effect.scale or self.options.scale
            curves = curves if scale == "level" else curves.versus(effect.reference or OBSERVED, scale)
        else:
            if effect.kind == "survival":
                if effect.doses is None and len(doses) > _SURVIVAL_DOSES:
                    effect = replace(effect, doses=[doses[len(doses) * (2 * i + 1) // 6] for i in range(3)])
                curves = study.survival(self._grid(effect), **settings, cause=effect.cause, **who)
                effect = replace(effect, scale=effect.scale or "level")
            elif effect.kind == "debiased":
                curves = study.debiased(doses=doses, **settings)
            elif effect.kind == "sensitivity":
                curves = study.sensitivity(doses, **settings, **who)
            elif effect.kind == "direct_effect":
                curves = study.direct_effect(**settings, doses=doses, **who)
            else:
                curves = self.at(
                    doses, self.options.reference if effect.reference is None else effect.reference, **who
                )
            curves = _each(
                curves, lambda _, x: self._scaled(self.gate.curve(x, who, cause=effect.cause), effect)
            )
        (title, caption) = _KINDS[effect.kind]
        names = self.options.names
        exhibit = Exhibit(effect.title or title, curves)
        first = exhibit.first
        whom = renamed(first.label, names).removesuffix(", debiased")
        whom = whom if whom.startswith("by ") else f"in {whom}"
        if effect.kind == "over":
            whom += f", for {captions.value_name(first, 'dose', first.doses.tolist()[0], names)}"
        caption = f"{self._measured(first)} {caption}".strip()
        if effect.title or title:
            exhibit = replace(exhibit, caption=f"{captions.capital(whom)}. {caption}")
        else:
            exhibit = replace(exhibit, title=f"Effect {whom}", caption=caption)
        if (
            effect.kind not in ("curve", "ratios")
            or not isinstance(curves, Curve)
            or len(curves.subgroups) < 2
        ):
            return {"": exhibit}
        doses = curves.points["dose"]
        shared = doses.map(doses.value_counts()) == len(curves.subgroups)
        if not (shared & ~captions.references(curves)).any():
            return {"": exhibit}
        curves = curves.take(np.flatnonzero(shared))
        base = curves.subgroups[0]
        how = "divided by" if curves.between_subgroups == "ratio" else "less"
        levels = zip(curves.modifiers, base if isinstance(base, tuple) else (base,), strict=True)
        against = ", ".join(captions.value_name(curves, *pair, names) for pair in levels)
        caption = f"Each subgroup's estimate above, {how} that for {against}."
        gaps = curves.differences(base)
        title = f"{exhibit.title}: between subgroups"
        between = Exhibit(title, gaps, caption, curves.heterogeneity())
        return {"": exhibit, "-differences": between}

    def alternative(self, other: Study, question: Effect) -> Exhibit:
        """Another study's curve, beside this one's if both have the same outcome and treatment."""
        ours = self.study.table.roles
        theirs = other.table.roles
        if ours.treatment == theirs.treatment:
            default = self.levels.doses.tolist()[0]
            reference = default if self.options.reference is None else self.options.reference
            options = replace(self.options, doses=self.doses, reference=reference)
        else:
            options = replace(self.options, doses=None, reference=None)
        if when(question).keys() - {"cause"}:
            cause = options.cause if question.restricted_mean is None else None
            options = replace(
                options, at_time=question.at_time, restricted_mean=question.restricted_mean, cause=cause
            )
        answers = Answers.of(other, options)
        if ours.outcomes == theirs.outcomes:
            answers = replace(answers, ledger=self.ledger)
            gap = abs(answers.gate.people.count() - self.gate.people.count())
            if options.cells.small(gap) and answers.gate.adjusts_for_nothing({}):
                raise Withheld(
                    "It adjusts for nothing, and differs from the main analysis by only a few people."
                )
        curves: Curve | Curves = answers.effect(question)[""].first
        if (ours.outcomes, ours.treatment) == (theirs.outcomes, theirs.treatment):
            main = replace(self, options=options).effect(question)[""].first
            assert isinstance(curves, Curve)
            curves = Curves({"main analysis": main, "alternative": curves}, "analysis")
        exhibit = Exhibit(question.title or "Alternative analysis", curves, rows=other.n_rows)
        return replace(exhibit, caption=self._measured(exhibit.first))

    def _over(self, effect: Effect) -> Curve:
        study = self.study
        scale = effect.scale or self.options.scale
        column = modifier(study.table, effect.settings["modifier"])
        values = effect.settings.get("values") or self.gate.grid(column)
        contrast = (
            {} if scale == "level" else {"reference": self._reference(effect, self.levels), "scale": scale}
        )
        curve = study.modifier_curve(
            column.name, values, dose=effect.settings["dose"], **contrast, **effect.who
        )
        return self.gate.curve(
            curve, effect.who | {"given": {**effect.who.get("given", {}), column.name: values}}
        )

    def _code(self, dose: Any) -> float:
        return encode_value(self.study.table.layout.treatment, dose)

    def _grid(self, effect: Effect) -> list[Any]:
        """The effect's doses, with the reference among them."""
        doses = list(effect.doses or self.doses)
        reference = self.options.reference if effect.reference is None else effect.reference
        if reference is None or effect.scale == "level" or self._code(reference) in map(self._code, doses):
            return doses
        return sorted([reference, *doses], key=self._code)

    def _reference(self, effect: Effect, curve: Curve) -> Any:
        """The reference dose as the curve spells it. By default it is the first."""
        reference = self.options.reference if effect.reference is None else effect.reference
        doses = curve.doses
        found = [d for d in doses.tolist() if reference is None or self._code(d) == self._code(reference)]
        if not found and effect.kind != "over":
            raise Withheld(f"The estimate at the reference, {spelt(reference)}, may not be shown.")
        return found[0] if found else reference

    def _scaled(self, curve: Curve, effect: Effect) -> Curve:
        scale = effect.scale or (self.options.scale if len(self._grid(effect)) > 1 else "level")
        if scale == "level" and not self.ratios:
            return curve
        reference = self._reference(effect, curve)
        paired = _paired(curve, reference, min(2, len(self._grid(effect))))
        if not paired.any():
            raise Withheld("Only one dose's estimate may be shown, so there is no contrast.")
        if not paired.all():
            warn(
                "A subgroup is left out, since the estimates that its contrast needs are withheld.",
                DataWarning,
            )
        return curve.take(np.flatnonzero(paired)).versus(reference, scale)

    def _measured(self, curve: Curve) -> str:
        """A sentence on what the numbers are."""
        how = captions.contrast(curve, self.options.names)
        if how:
            article = "an" if how.startswith("odds") else "a"
            how = f", as {article} {how}"
        measure = captions.measure(curve, self.options.names)
        if not curve.trend:
            measure = f"the {measure}"
        return f"The estimates are of {measure}{how}."


def _paired(curve: Curve, reference: Any, least: int) -> np.ndarray:
    """Marks the points of the subgroups that have the reference, and `least` doses in all."""
    keys = [curve.points[name] for name in curve.modifiers] or [np.zeros(len(curve))]
    doses = curve.points["dose"]
    referred = (doses == reference).groupby(keys).transform("any")
    return (referred & (doses.groupby(keys).transform("nunique") >= least)).to_numpy()


def _each(curves: Curve | Curves, change: Callable[[str, Curve], Curve]) -> Any:
    """`change` applied to a curve, or to each of several by name. Of several, one that is withheld is left out."""
    if isinstance(curves, Curve):
        return change("", curves)
    kept = {}
    refusals = {}
    for name, curve in curves.items():
        try:
            kept[name] = change(name, curve)
        except Withheld as error:
            refusals[name] = error
    if not kept:
        raise next(iter(refusals.values()))
    for name, refusal in refusals.items():
        warn(say("The ", name, f" curve is withheld. {refusal}"), DataWarning)
    return replace(curves, curves=kept)
