"""A report's falsification and calibration."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from torchnc.core.errors import DataError, DataWarning, warn
from torchnc.core.sentences import Tally, renamed, say
from torchnc.core.values import p_words, significant
from torchnc.output.answers import Answers
from torchnc.output.control_gate import shown_controls
from torchnc.output.gate import Withheld
from torchnc.output.grids import Grid
from torchnc.output.headline import Headline
from torchnc.output.sections import Section
from torchnc.results import captions
from torchnc.results.calibration import calibrated
from torchnc.results.captions import Digits
from torchnc.results.controls import ControlEstimates
from torchnc.results.falsification import BIAS, Falsification

_LEVEL = 0.05
_KINDS = {"nc_outcome": "outcome", "nc_treatment": "treatment"}


@dataclass(frozen=True, eq=False)
class Bias:
    answers: Answers
    headline: Headline

    def falsification(self) -> Section:
        found = self._estimates
        names = self.answers.options.names
        table = Falsification.of(found, 1 - _LEVEL)
        joint = table.joint
        test = f"joint test of {Tally(joint.controls, 'informative control')}: {p_words(joint.p_value)}"
        corrected = self.answers.study.workspace.plan.spec.uses_controls
        biased = joint.p_value < _LEVEL
        if not joint.controls:
            verdict = "No negative control is informative, so bias has not been tested."
        elif biased:
            where = "an analysis of the covariates alone" if corrected else "this analysis"
            singly = Tally((table["verdict"] == BIAS).sum())
            verdict = (
                f"The negative controls show bias in {where} ({test}). Taken singly, it is clear in {singly}."
            )
        else:
            verdict = (
                f"The negative controls show no clear bias ({test}). "
                "That does not rule out a confounder that they do not share."
            )
        rows = [
            [renamed(control.words, names), _KINDS[control.role], row.sentence]
            for control, row in zip(found.controls[1:], table.itertuples(), strict=True)
        ]
        text = say(
            f"Each estimate should show no effect. That of a control outcome is for {self._compared}. That of a "
            "control treatment is its effect on the outcome, with the treatment held fixed.",
            *(say(" ", note) for note in found.notes),
        )
        result = f"the joint test gave {p_words(joint.p_value)}" if joint.controls else "none was informative"
        return Section(
            "Looking for bias",
            verdict,
            f"We repeated the analysis for each negative control, adjusting for the covariates alone; {result}.",
            text,
            {"falsification": pd.DataFrame(table).drop(columns="rows")},
            [Grid("What each negative control shows", ["Control", "Kind", "Finding"], rows, 3)],
            partial(table._draw, names=names) if joint.controls else None,
            warning=(biased or not joint.controls) and not corrected,
        )

    def calibration(self) -> Section | None:
        """None, with a warning, if the controls do not allow it."""
        settings = self._settings(self.answers.options.calibration)
        estimates = self._estimates
        try:
            found = calibrated(
                estimates, settings.get("controls"), settings.get("plug_in", False), 1 - _LEVEL
            )
        except DataError as error:
            warn(f"This is left out. {error}", DataWarning)
            return None
        digits = Digits.of(self.headline.curves.get(found.scale) or self.headline.contrast)
        percent = digits.percent and found.scale == "difference"
        digits = replace(digits, percent=percent)
        size = f"{digits(found.estimate)} percentage points" if percent else digits(found.estimate)
        interval = f"95% CI {digits.span(found.lower, found.upper)}; {p_words(found.p_value)}"
        how = "OHDSI's plug-in interval" if found.plug_in else "restricted maximum likelihood and Student's t"
        logged = "" if found.scale == "difference" else " on the log scale"
        mean, spread = (significant(value, 3).replace("-", "−") for value in (found.null_mean, found.null_sd))
        row = {"dose": self._doses[1], "reference": self._doses[0], "controls": len(found.controls)}
        keys = (
            "scale",
            "estimate",
            "lower",
            "upper",
            "p_value",
            "uncalibrated",
            "null_mean",
            "null_sd",
            "plug_in",
        )
        return Section(
            "Allowing for bias",
            f"Calibrated for the bias in the controls, the {found.scale.replace('_', ' ')} for {self._compared} is "
            f"{size} ({interval}).",
            f"We calibrated the estimate by {Tally(len(found.controls), 'negative control')} (Schuemie and others, "
            f"2014), with {how}.",
            f"The controls' biases have a mean of {mean} and a standard deviation of {spread}{logged}. Calibration "
            "takes out that mean and widens the interval by that spread. It assumes that the outcome's bias is like "
            "one more draw from theirs.",
            {"calibration": pd.DataFrame([row | {key: getattr(found, key) for key in keys}])},
            draw=found._draw,
        )

    @cached_property
    def _doses(self) -> tuple[Any, Any]:
        """The reference and the dose, which must both be among those that the report may show."""
        answers = self.answers
        reference = self.headline.contrast.reference
        dose = self._settings(answers.options.falsification).get("dose", self.headline.dose)
        if len(answers.gate.curve(answers.at([reference, dose], reference, intervals=False), {})) < 2:
            raise Withheld("The estimate at one of its doses may not be shown.")
        return reference, dose

    @cached_property
    def _estimates(self) -> ControlEstimates:
        reference, dose = self._doses
        scale = self.answers.options.scale.replace("attributable", "ratio")
        layout = self.answers.study.table.layout
        signed = any(column.low < 0 for column in (*layout.nc_outcome, *layout.aside))
        if self.answers.ratios and signed and self.answers.options.calibration is False:
            scale = "difference"
        table = self.answers.study.falsification(dose, reference, scale=scale)
        return shown_controls(self.answers.gate, table._estimates, self._doses)

    @property
    def _compared(self) -> str:
        curve = self.headline.first
        names = self.answers.options.names
        return " against ".join(captions.value_name(curve, "dose", dose, names) for dose in self._doses[::-1])

    @staticmethod
    def _settings(asked: Any) -> dict[str, Any]:
        return asked if isinstance(asked, dict) else {}
