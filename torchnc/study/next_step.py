"""What to try when the data reject a model, from what the study has."""

from dataclasses import dataclass
from typing import Self

from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import MisfitWarning, TorchncError, WeakProxyWarning, collecting
from torchnc.core.sentences import Detail, Name, Part, joined, parts_of, reason, say
from torchnc.estimands import SetDoses
from torchnc.inference.misfit import Misfit
from torchnc.results.captions import Digits, capital, value_name
from torchnc.results.curve import Curve
from torchnc.study import variants
from torchnc.study.contrast import typical_contrast
from torchnc.study.findings import Finding, cautions, misfit_finding
from torchnc.study.fitted import Fitted
from torchnc.study.variants import Variant, Variants

ADJUSTING = "adjusting for every column"
_FOR_RATIOS = {
    True: "Fit the default model, which lets the relations bend.",
    False: "Name as a modifier any covariate that may change the ratio, and leave out any control that is in doubt.",
}
"""By whether the model is the linear one."""
_MOST_SUSPECTS = 3
"""Each takes a refit."""


@dataclass(frozen=True)
class NextStep:
    """It names columns and holds no fit, so that it serves every imputed table."""

    advice: str
    default_model: bool = False
    suspects: tuple[str, ...] = ()
    adjusting: bool = False

    @classmethod
    def of(cls, workspace: Workspace) -> Self | None:
        """None unless the misfit is a warning."""
        spec = workspace.plan.spec
        if spec.ratios:
            return cls(_FOR_RATIOS[spec.model.parametric]) if misfit_finding(workspace).warning else None
        misfit = Misfit.of(workspace)
        if not misfit.matters:
            return None
        stiff = spec.model.parametric or spec.model.published
        if not misfit.rejected:
            if spec.model.settings.get("search"):
                return cls("Give the shape that the residuals hold a covariate of its own.")
            return cls("The default model searches the covariates for such shapes.", default_model=True)
        role = "instrument" if spec.method == "instrumental" else "negative-control treatment"
        suspects = tuple(column.name for column in misfit.suspects[:_MOST_SUSPECTS])
        if suspects:
            return cls(_pointing(suspects), stiff, suspects)
        if stiff:
            return cls("Let the relations bend.", default_model=True)
        if spec.two_stages and len(spec.instruments) == 1:
            advice = say(
                "The doubt falls on ",
                Name(spec.instruments[0].name),
                f". It is the only {role}, so nothing could take its place. Its tipping point",
                Detail(", from tipping_points,"),
                " says how large a direct effect of it would undo the finding.",
            )
            return cls(advice, adjusting=True)
        if spec.method == "negative_control":
            several = (
                f"No one {role} explains the misfit, so several may be at fault. Screen them as candidates"
            )
            return cls(say(several, Detail(", with screen_controls"), "."))
        if spec.two_stages:
            return cls(
                f"No one {role} explains the misfit, so several may be at fault. Keep those that you can defend."
            )
        return cls("Try a transformed outcome, or look for a covariate that is coded wrongly.")

    def changes(self, workspace: Workspace) -> Variants:
        found = {}
        if self.default_model:
            found["with the default model"] = variants.with_default_model(workspace)
        for name in self.suspects:
            found[say("with ", Name(name), " as a covariate")] = variants.as_covariate(workspace, name)
        if self.adjusting:
            found[ADJUSTING] = variants.comparators(workspace)["adjusted"]
        return found


def next_step_findings(study: Fitted) -> list[Finding]:
    """One, if there is a step to take, with what each change gives."""
    step = NextStep.of(study.workspace)
    if step is None:
        return []
    changes = step.changes(study.workspace)
    # A report has a table of the estimates, at its own doses.
    sentences: list[Part] = [step.advice]
    if changes and not study.workspace.plan.kind.unasked:
        curve = _contrast(study, study)
        compared = " against ".join(
            value_name(curve, "dose", dose, {}) for dose in curve.doses[::-1].tolist()
        )
        sentences.append(Detail(f" As fitted, the difference for {compared} is {_figures(curve)}."))
    sentences += [say(" ", _tried(study, name, variant)) for name, variant in changes.items()]
    return [Finding("Next step", say(*sentences))]


def _pointing(suspects: tuple[str, ...]) -> str:
    names = joined(map(Name, suspects), " or ")
    if len(suspects) == 1:
        return say("The evidence points to ", names, ".")
    return say("The data cannot tell whether ", names, " is at fault, so choose by what you know of them.")


def _tried(study: Fitted, name: str, variant: Variant) -> str:
    try:
        with collecting():
            other, _ = study._refitted(variant)
            raised = cautions(other.workspace).values()
            figures = "" if study.workspace.plan.kind.unasked else f": {_figures(_contrast(study, other))}"
    except TorchncError as error:
        return say("There is no estimate ", name, reason(error))
    if name == ADJUSTING:
        return say("Without it there is only the adjusted estimate", Detail(figures), ".")
    if WeakProxyWarning in raised:
        verdict = "what is left is too weak to rely on"
    elif MisfitWarning in raised:
        verdict = "the data still reject the model"
    else:
        verdict = "the data no longer reject the model"
    first, *rest = parts_of(name)
    return say(capital(str(first)), *rest, f", {verdict}", Detail(figures), ".")


def _contrast(study: Fitted, fit: Fitted) -> Curve:
    dose, reference = typical_contrast(study.workspace)
    return fit._curve(SetDoses([reference, dose])).versus(reference)


def _figures(contrast: Curve) -> str:
    _, row = contrast
    return Digits.between(row.lower, row.upper).with_interval(row).replace("−", "-")
