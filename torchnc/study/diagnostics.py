"""How far to trust a study, in figures and in plain sentences."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from torchnc.estimands.support import FEWEST_ROWS
from torchnc.fitting.rank import Choice, shortfall
from torchnc.fitting.workspace import Workspace
from torchnc.models.features import degrees
from torchnc.models.plan import Plan
from torchnc.models.strength import STRONG_F
from torchnc.results.curve import Curve


@dataclass(frozen=True)
class Finding:
    topic: str
    sentence: str
    warning: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How far to trust a study. Printing it gives each finding in a sentence, and its tables hold the figures."""

    findings: tuple[Finding, ...]
    proxy_strength: pd.DataFrame
    """Each canonical direction of Z and W: correlation, f_statistic, p_value, strong."""
    strong_directions: int | None
    """None for the adjusted method."""
    confounding: dict[str, float]
    """f_statistic and p_value of W against the treatment, and the adjusted_gap in the outcome's units."""
    support: pd.DataFrame
    """dose, rows, supported, and events for a 0/1 outcome."""
    degrees_of_freedom: pd.DataFrame
    """stage, term, degrees_of_freedom, penalty."""
    solver: pd.DataFrame
    """Each stage's rank, leftover share of the kernel, iterations and residual."""

    @property
    def warnings(self) -> list[str]:
        """The sentences of the findings that call for caution."""
        return [finding.sentence for finding in self.findings if finding.warning]

    def to_frame(self) -> pd.DataFrame:
        """The findings as a table.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> sample = torchnc.simulate.additive(400)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> list(study.diagnostics.to_frame())
        ['topic', 'sentence', 'warning']
        """
        return pd.DataFrame([asdict(finding) for finding in self.findings])

    def __repr__(self) -> str:
        return "\n".join(f"{f.topic}: {'WARNING. ' if f.warning else ''}{f.sentence}" for f in self.findings)


def diagnose(workspace: Workspace, choice: Choice, curve: Curve, adjusted: Curve | None) -> Diagnostics:
    plan, proxies = workspace.plan, workspace.plan.strength
    strength = pd.DataFrame(
        [asdict(direction) for direction in (proxies.directions if proxies else ())],
        columns=["correlation", "f_statistic", "p_value"],
    )
    findings, confounding = [], {}
    if proxies is not None:
        findings.append(proxy_finding(plan))
    if proxies is not None and adjusted is not None:
        gaps = (curve.estimate - adjusted.estimate)[
            curve.supported if curve.supported.sum() > 1 else slice(None)
        ]
        confounding = {"adjusted_gap": float(np.ptp(gaps))}
        if plan.spec.method == "negative_control":
            confounding |= {"f_statistic": proxies.confounding_f, "p_value": proxies.confounding_p_value}
        findings.append(_confounding_finding(confounding, curve.outcome))
    near = pd.DataFrame({"dose": curve.doses, "rows": curve.nearby_rows, "supported": curve.supported})
    freedom = pd.DataFrame(
        [
            (name, term, value, stage.tuning.penalties[term])
            for name, stage in workspace.bridge.stages.items()
            for term, value in stage.tuning.freedom.items()
        ],
        columns=["stage", "term", "degrees_of_freedom", "penalty"],
    )
    findings += [_support_finding(curve), _freedom_finding(workspace), *solver_findings(workspace, choice)]
    return Diagnostics(
        tuple(findings),
        strength.assign(strong=strength["f_statistic"] >= STRONG_F),
        None if proxies is None else proxies.strong,
        confounding,
        near.assign(events=curve.nearby_events) if curve.is_risk else near,
        freedom,
        pd.DataFrame([{"stage": name, **asdict(s.accuracy)} for name, s in workspace.bridge.stages.items()]),
    )


def proxy_finding(plan: Plan) -> Finding:
    proxies, instrumental = plan.strength, plan.spec.method == "instrumental"
    assert proxies is not None
    topic = "Instrument strength" if instrumental else "Proxy strength"
    figures = "F = " + (", ".join(f"{d.f_statistic:,.1f}" for d in proxies.directions[:6]) or "0")
    if proxies.strong > sum(d.f_statistic >= STRONG_F for d in proxies.directions):
        figures += f"; {proxies.nonlinear_f:,.1f} with curved features"
    z, w = (", ".join(c.name for c in cs[:6]) for cs in (plan.layout.nc_treatment, plan.spec.projected))
    if not proxies.strong:
        remedy = "stronger instruments" if instrumental else "negative controls closer to the confounder"
        return Finding(
            topic,
            f"The {'instruments' if instrumental else 'proxies'} are weak: {z} can hardly predict {w} beyond the "
            f"other columns ({figures}; {STRONG_F:g} is needed). The curve may keep its confounding, and its "
            f"intervals do not show that. Choose {remedy}.",
            warning=True,
        )
    possible = max(1, min(degrees(plan.layout.nc_treatment), degrees(plan.spec.projected)))
    if instrumental and proxies.strong < degrees([plan.layout.treatment]):
        return Finding(
            topic,
            f"The instruments move only {proxies.strong} of the {degrees([plan.layout.treatment])} contrasts between "
            f"levels of {w} strongly ({figures}), so the curve may be wrong beyond its intervals. Merge levels, or "
            "add instruments.",
            warning=True,
        )
    one_flag = degrees(plan.layout.nc_treatment) == 1 and plan.layout.nc_treatment[0].discrete
    if instrumental and one_flag and not plan.spec.model.parametric and not plan.layout.treatment.discrete:
        return Finding(
            topic,
            f"{z} has two values, which identify a slope in {w} but not a curve ({figures}). Use model='linear'.",
            warning=True,
        )
    if instrumental:
        return Finding(topic, f"The instruments predict the treatment strongly ({figures}).")
    found = f"{proxies.strong} of {possible} confounder direction{'s' if possible > 1 else ''}"
    verb = "is" if proxies.strong == 1 else "are"
    if proxies.strong < possible:
        return Finding(
            topic, f"Only {found} {verb} strong ({figures}). Confounding is corrected along no other."
        )
    return Finding(topic, f"{found} {verb} strong ({figures}), so the proxies can correct for that many.")


def _confounding_finding(figures: dict[str, float], outcome: str) -> Finding:
    gap = f"A contrast between doses differs from the adjusted one by up to {figures['adjusted_gap']:.3g} in {outcome}."
    if "p_value" not in figures:
        return Finding("Confounding", gap)
    chance = "p < 0.001" if figures["p_value"] < 0.001 else f"p = {figures['p_value']:.2g}"
    test = f"(F = {figures['f_statistic']:,.1f}, {chance})"
    if figures["p_value"] < 0.05:
        meaning = f"are tied to the treatment given the covariates {test}, a sign of unmeasured confounding"
    else:
        meaning = f"show no linear tie to the treatment given the covariates {test}, so they reveal little to remove"
    return Finding("Confounding", f"The negative-control outcomes {meaning}. {gap}")


def _support_finding(curve: Curve) -> Finding:
    lacking = int((~curve.supported).sum())
    enough = f"{FEWEST_ROWS} rows{' and a few of each outcome' if curve.is_risk else ''}"
    if not lacking:
        return Finding("Support", f"Every dose of the default grid has at least {enough} near it.")
    return Finding(
        "Support",
        f"{lacking} of the default grid's {len(curve)} doses lack {enough} near them, or have only a few "
        "clusters or a narrow range of W there. The curve at those doses is an extrapolation, "
        "and its intervals may be too narrow.",
        warning=2 * lacking > len(curve),
    )


def _freedom_finding(workspace: Workspace) -> Finding:
    freedom = workspace.bridge.second.tuning.freedom
    total, most = sum(freedom.values()), max(freedom, key=lambda term: freedom[term])
    return Finding(
        "Flexibility",
        f"The outcome's stage spends {total:,.1f} degrees of freedom, most on its {most} term ({freedom[most]:,.1f}). "
        "A term near 0 found nothing in the data.",
        warning=total > 0.8 * workspace.samples.second.weight,
    )


def solver_findings(workspace: Workspace, choice: Choice) -> list[Finding]:
    bridge, plan, used = workspace.bridge, workspace.plan, workspace.bridge.accuracies
    name = bridge.solver.name + (", chosen by auto" if choice.automatic else "")
    rank, leftover = max(a.rank for a in used), bridge.leftover
    if not rank:
        sentence = "The model has no kernel, so it was solved exactly from sums over the rows."
    elif choice.settled is False:
        sentence = f"{name}. {shortfall(bridge, choice)}"
    elif bridge.solver.name == "cg":
        steps = " and ".join(str(a.iterations) for a in used)
        sentence = (
            f"{name}: exact, to a relative residual of {max(a.residual for a in used):.1e} after {steps} "
            f"iterations. Open penalties were tuned at rank {rank:,}."
        )
    elif bridge.solver.name == "cholesky":
        sentence = f"{name}: exact."
    elif bridge.exact:
        sentence = f"{name}: rank {rank:,} is enough, since it leaves out only {leftover:.0e} of the kernel."
    elif choice.settled:
        sentence = (
            f"{name}: the curve settled at rank {rank:,}. Doubling from {choice.ranks[-2]:,} moved it by "
            f"at most {choice.change:.2g}."
        )
    else:
        missed = f", and leaves out {leftover:.1%} of the kernel" if bridge.solver.name == "nystrom" else ""
        sentence = (
            f"{name}: rank {rank:,} was given{missed}. Whether that is enough was not checked; "
            "solver='nystrom' checks it."
        )
    if rank and workspace.samples.whole.machine.precision.itemsize == 4:
        single = [key for key, stage in bridge.stages.items() if stage.accuracy.precision == "float32"]
        sentence += f" Blocks were float32 in {' and '.join(single) or 'no stage'}; any other needed float64."
    findings = [Finding("Solver", sentence, warning=choice.settled is False)]
    if plan.proxy_leftover > 1e-4:
        cut = f"W's kernel was cut to {plan.tuned_columns} features, which leave out {plan.proxy_leftover:.2%} of it."
        findings.append(Finding("Proxy features", cut, warning=plan.proxy_leftover > 0.1))
    return findings
