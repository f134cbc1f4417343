"""Putting a report's questions to a study. Every process must put the same ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.columns import COPIES
from torchnc.core.errors import DataError, DataWarning, WeakProxyWarning, warn
from torchnc.core.values import is_list
from torchnc.estimands.policies import OBSERVED
from torchnc.estimands.target import Target
from torchnc.output.baseline import plain_rows
from torchnc.output.exhibits import (
    Exhibit,
    each,
    shown_distribution,
    shown_grid,
    without_small_cells,
    without_small_steps,
)
from torchnc.output.options import Effect, Options, when
from torchnc.results.curve import Curve
from torchnc.results.curves import Curves
from torchnc.results.drawing import spelt
from torchnc.results.robust import RobustContrast
from torchnc.study.findings import cautions
from torchnc.study.query import dose_ranges, modifier
from torchnc.study.study import Study
from torchnc.tables import encode_value

_ROBUST_DOSES = 4
"""Each robust set takes its own passes over the rows."""
_SURVIVAL_DOSES = 4
"""More curves over time could not be told apart, so of a longer default grid three are shown."""
_KINDS = {
    "curve": ("Effect", ""),
    "debiased": ("Debiased estimate", "Cross-fitted and doubly robust, with a second bridge."),
    "sensitivity": (
        "Sensitivity to the settings",
        "Curves far apart mean that the answer rests on a choice.",
    ),
    "direct_effect": (
        "Sensitivity to a direct effect",
        "The curve if a direct effect of the sizes shown did exist, against the assumption.",
    ),
    "over": ("Effect over a modifier", ""),
    "policies": ("Policies", "Each rule changes the dose that each person took."),
    "survival": ("Over time", "One band holds for all of the doses and times."),
}
_CONTRASTS = {"difference": "a difference", "ratio": "a ratio", "odds_ratio": "an odds ratio"}
_CONTRASTS["attributable"] = "the fraction of the reference that is prevented"
_COMPARATORS = {
    "crude": "The crude curve adjusts for nothing.",
    "adjusted": "The adjusted curve is a regression on the measured columns.",
    "linear": "The linear curve is two-stage least squares.",
}


@dataclass(frozen=True, eq=False)
class Answers:
    study: Study
    options: Options

    @classmethod
    def of(cls, study: Study, options: Options) -> "Answers":
        """For a time to an event, the report is about the study at the time that its options name."""
        return cls(
            study.at(**when(options)) if when(options) and study.table.layout.event else study, options
        )

    @cached_property
    def doses(self) -> list[Any]:
        treatment = self.study.table.layout.treatment
        return list(self.options.doses or shown_grid(self.study, treatment, self.options.cells))

    @cached_property
    def levels(self) -> Curve:
        """The main curve, at the report's doses and its reference."""
        return self._shown(self.study.dose_response(self._grid(Effect())))

    def main(self) -> dict[str, Exhibit]:
        asked = set(map(self._code, self.doses))
        curve = self.levels.take(np.flatnonzero([self._code(dose) in asked for dose in self.levels.doses]))
        if not len(curve):
            raise DataError("Each of the doses has too few rows to be shown. Lower small_cells.")
        caption = f"The {curve.measure or ('risk' if curve.is_risk else 'mean outcome')} if everyone took each dose."
        found = {"curve": Exhibit("Dose-response curve", curve, caption)}
        if len(self.levels) > 1:
            contrasts = self._scaled(self.levels, Effect())
            caption = f"Each dose against {spelt(contrasts.reference)}, as {_CONTRASTS[contrasts.scale]}."
            found["contrasts"] = Exhibit("Contrasts", contrasts, caption)
        return found

    def comparison(self) -> Exhibit:
        curves, cells = dict(self.study.compare(doses=list(self.levels.doses))), self.options.cells
        events = self.levels.event_counts
        if self.study.workspace.plan.spec.model == self.study.workspace.plan.spec.comparator:
            curves.pop("linear", None)
        # A crude estimate is a cell's own mean, from which the counts behind it follow.
        counts = np.array([]) if events is None else np.append(events, self.levels.nearby_rows - events)
        withheld = len(self.levels) < len(self._grid(Effect()))
        if self.study.table.layout.treatment.discrete and (withheld or cells.small(counts).any()):
            del curves["crude"]
            warn("The crude curve is withheld, since it would give away a small cell.", DataWarning)
        shown = each(Curves(curves), self._shown)
        caption = " ".join(
            ["All use the same rows.", *(_COMPARATORS[n] for n in curves if n in _COMPARATORS)]
        )
        return Exhibit("Beside other methods", self._scaled(shown, Effect()), caption)

    def robust_contrasts(self) -> list[RobustContrast]:
        """Those asked for or, by default, some if the proxies are weak."""
        asked, workspace = self.options.robust, self.study.workspace
        if asked is None:
            asked = WeakProxyWarning in cautions(workspace).values() and not self.study.robust_obstacle()
        return [self.study.robust_contrast(*pair) for pair in self._pairs(asked, _ROBUST_DOSES)]

    def tipping_points(self) -> pd.DataFrame | None:
        frames = [
            self.study.tipping_points(dose, reference).assign(dose=dose, reference=reference)
            for dose, reference in self._pairs(self.options.tipping_points, 1)
        ]
        if not frames:
            return None
        table = pd.concat(frames, ignore_index=True)
        # A rare level of Z is not named.
        columns = {column.name: column for column in self.study.table.layout.columns}
        rare = [
            level in (c := columns[name]).levels
            and bool(self.options.cells.small(c.counts[c.levels.index(level)]))
            for name, level in zip(table["cause"], table["level"], strict=True)
        ]
        return table.loc[~np.array(rare), ["dose", "reference", *frames[0].columns[:-2]]]

    def _pairs(self, asked: Any, most: int) -> list[tuple[Any, Any]]:
        """Doses with the reference: those asked for, or a few of the report's that are supported if any is."""
        if not asked:
            return []
        reference, curve = self._reference(Effect(), self.levels), self.levels
        if asked is not True:
            curve = self._shown(self.study.dose_response(asked["doses"], intervals=False))
        others = np.array([self._code(dose) != self._code(reference) for dose in curve.doses])
        if asked is True and (others & curve.supported).any():
            others &= curve.supported
        doses = curve.doses[others].tolist()
        if asked is True and len(doses) > most:
            doses = [doses[(step + 1) * len(doses) // most - 1] for step in range(most)]
        return [(dose, reference) for dose in doses]

    def effect(self, effect: Effect) -> dict[str, Exhibit]:
        """The effect's exhibits, by the ending of their files' names."""
        study, who, settings, doses = self.study, effect.who, effect.settings, self._grid(effect)
        curves: Curve | Curves
        if (asked := when(effect)) and effect.kind != "survival":
            other = replace(self, study=study.at(**asked))
            return other.effect(replace(effect, at_time=None, restricted_mean=None, cause=None))
        if "treated_at" in who:
            self._require_treated(who["treated_at"])
        if effect.kind == "over":
            curves = self._over(effect)
        elif effect.kind == "policies":
            curves, scale = (
                self._shown(study.policies(settings, **who), "given" in who),
                effect.scale or self.options.scale,
            )
            curves = curves if scale == "level" else curves.versus(effect.reference or OBSERVED, scale)
        elif effect.kind == "survival":
            if effect.doses is None and len(doses) > _SURVIVAL_DOSES:
                effect = replace(effect, doses=[doses[len(doses) * (2 * i + 1) // 6] for i in range(3)])
            curves = self._shown(
                study.survival(self._grid(effect), **settings, cause=effect.cause, **who), "given" in who
            )
            if study.table.layout.treatment.discrete:
                curves = without_small_steps(curves, self.options.cells)
            curves = self._scaled(curves, replace(effect, scale=effect.scale or "level"))
        else:
            if effect.kind == "debiased":
                curves = study.debiased(doses=doses, **settings)
            elif effect.kind == "sensitivity":
                curves = study.sensitivity(doses, **settings, **who)
            elif effect.kind == "direct_effect":
                curves = study.direct_effect(settings["column"], settings["sizes"], doses, **who)
            else:
                curves = study.dose_response(doses, **who)
            curves = self._scaled(each(curves, lambda curve: self._shown(curve, "given" in who)), effect)
        title, caption = _KINDS[effect.kind]
        exhibit = Exhibit(effect.title or title, curves)
        at = f", at dose {settings['dose']}" if effect.kind == "over" else ""
        whom = exhibit.first.label.removesuffix(", debiased")
        whom = f"Estimated {'' if whom[:3] == 'by ' else 'for '}{whom}{at}."
        exhibit = replace(exhibit, caption=" ".join(filter(None, [whom, _measured(exhibit.first), caption])))
        if effect.kind != "curve" or not isinstance(curves, Curve) or len(curves.subgroups) < 2:
            return {"": exhibit}
        base = curves.subgroups[0]
        how, gaps = "over" if curves.between_subgroups == "ratio" else "less", curves.differences(base)
        caption = f"Each subgroup's curve above, {how} that of subgroup {spelt(base)}."
        title = f"{exhibit.title}: between subgroups"
        between = Exhibit(title, gaps, caption, curves.heterogeneity())
        return {"": exhibit, "-differences": between}

    def alternative(self, other: Study, question: Effect) -> Exhibit:
        """Another study's curve, beside this one's if both have the same outcome and treatment."""
        ours, theirs = self.study.table.roles, other.table.roles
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
        curves: Curve | Curves = Answers.of(other, options).effect(question)[""].first
        if (ours.outcomes, ours.treatment) == (theirs.outcomes, theirs.treatment):
            main = replace(self, options=options).effect(question)[""].first
            assert isinstance(curves, Curve)
            curves = Curves({"main analysis": main, "alternative": curves}, "analysis")
        exhibit = Exhibit(question.title or "Alternative analysis", curves, rows=other.n_rows)
        return replace(exhibit, caption=_measured(exhibit.first))

    def _require_treated(self, treated_at: Any) -> None:
        """Refuse a level, or a range of doses, that only a few rows took."""
        treatment = self.study.table.layout.treatment
        if is_list(treated_at):
            target, rows = Target(taken=dose_ranges(treatment, treated_at)[0]), plain_rows(self.study)
            if self.options.cells.small(
                float(rows.sum(lambda b: b[:, COPIES] @ target.took(b, treatment).double()))
            ):
                raise DataError(
                    f"Fewer than {self.options.small_cells} rows are in the range of treated_at. Widen it, or lower "
                    "small_cells."
                )
        elif treatment.discrete:
            self._shown(self.study.dose_response([treated_at], intervals=False))

    def _over(self, effect: Effect) -> Curve:
        study, cells, scale = self.study, self.options.cells, effect.scale or self.options.scale
        column = modifier(study.table, effect.settings["modifier"])
        values = effect.settings.get("values") or shown_grid(study, column, cells)
        contrast = (
            {} if scale == "level" else {"reference": self._reference(effect, self.levels), "scale": scale}
        )
        curve = study.modifier_curve(
            column.name, values, dose=effect.settings["dose"], **contrast, **effect.who
        )
        curve = replace(curve, distribution=shown_distribution(study, column, curve, cells))
        return without_small_cells(curve, study.table.layout.treatment, cells)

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
        reference, doses = (
            self.options.reference if effect.reference is None else effect.reference,
            curve.doses,
        )
        found = [d for d in doses.tolist() if reference is None or self._code(d) == self._code(reference)]
        if not found and effect.kind != "over":
            raise DataError(
                f"The reference {reference!r} has fewer than {self.options.small_cells} rows. "
                "Choose another, or lower small_cells."
            )
        return found[0] if found else reference

    def _scaled(self, curves: Curve | Curves, effect: Effect) -> Any:
        scale = effect.scale or (self.options.scale if len(self._grid(effect)) > 1 else "level")
        return each(curves, lambda c: c if scale == "level" else c.versus(self._reference(effect, c), scale))

    def _shown(self, curve: Curve, subgroup: bool = False) -> Curve:
        treatment, cells = self.study.table.layout.treatment, self.options.cells
        curve = replace(curve, distribution=shown_distribution(self.study, treatment, curve, cells))
        return without_small_cells(curve, treatment, cells, subgroup)


def _measured(curve: Curve) -> str:
    """A sentence on what the numbers are."""
    if curve.scale == "level":
        return f"Each is the {curve.measure}." * bool(curve.measure)
    of = f", for the {curve.measure}" * bool(curve.measure)
    return f"Each is set against {spelt(curve.reference)} as {_CONTRASTS[curve.scale]}{of}."
