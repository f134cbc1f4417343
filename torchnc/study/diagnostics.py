"""How far to trust a study, as findings and tables of figures."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchnc.bridges.rank import Choice
from torchnc.bridges.workspace import Workspace
from torchnc.inference.misfit import Misfit
from torchnc.proxies.partialling import Direction
from torchnc.proxies.strength import STRONG_F
from torchnc.ratios.misfit import ratio_misfit
from torchnc.results.curve import Curve
from torchnc.study.findings import (
    Finding,
    centring_findings,
    cluster_findings,
    confounding_finding,
    freedom_finding,
    leftover_finding,
    misfit_finding,
    overidentification_finding,
    proxy_finding,
    solver_findings,
    support_finding,
    tuning_findings,
)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How far to trust a study. Printing it gives each finding in a sentence, and its tables hold the figures."""

    findings: tuple[Finding, ...]
    proxy_strength: pd.DataFrame
    """Each canonical direction of Z and W: correlation, f_statistic, p_value, strong."""
    strong_directions: int | None
    """None for the conventional and adjusted methods."""
    confounding: dict[str, float]
    """f_statistic and p_value of W against the treatment; the adjusted_gap in the outcome's units, and as the
    adjusted_share of the largest adjusted contrast."""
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


def diagnose(workspace: Workspace, choice: Choice, curve: Curve, adjusted: np.ndarray | None) -> Diagnostics:
    plan = workspace.plan
    proxies = workspace.plan.strength
    strength = pd.DataFrame(
        [asdict(direction) for direction in (proxies.directions if proxies else ())],
        columns=["correlation", "f_statistic", "p_value"],
    )
    findings = []
    confounding = {}
    if proxies is not None:
        findings.append(proxy_finding(plan))
    if proxies is not None and adjusted is not None:
        shown = curve.supported if curve.supported.sum() > 1 else slice(None)
        gap, size = (float(np.ptp(values[shown])) for values in (curve.estimate - adjusted, adjusted))
        confounding = {"adjusted_gap": gap, "adjusted_share": gap / size if size else np.inf}
        if plan.spec.method == "negative_control":
            confounding |= {"f_statistic": proxies.confounding_f, "p_value": proxies.confounding_p_value}
        findings.append(confounding_finding(confounding, plan.kind.amount))
    near = pd.DataFrame({"dose": curve.doses, "rows": curve.nearby_rows, "supported": curve.supported})
    freedom = pd.DataFrame(
        [
            (name, term, value, stage.tuning.penalties[term])
            for name, stage in workspace.bridge.stages.items()
            for term, value in stage.tuning.freedom.items()
        ],
        columns=["stage", "term", "degrees_of_freedom", "penalty"],
    )
    findings += [support_finding(curve), freedom_finding(workspace), *solver_findings(workspace, choice)]
    findings += [misfit_finding(workspace), *cluster_findings(workspace), *tuning_findings(workspace)]
    findings += centring_findings(workspace)
    return Diagnostics(
        tuple(findings),
        strength.assign(strong=strength["f_statistic"] >= STRONG_F),
        None if proxies is None else proxies.strong,
        confounding,
        near if curve.nearby_events is None else near.assign(events=curve.nearby_events),
        freedom,
        pd.DataFrame([{"stage": name, **asdict(s.accuracy)} for name, s in workspace.bridge.stages.items()]),
    )


def checks(workspace: Workspace, diagnostics: Diagnostics, equal_variances: bool) -> pd.DataFrame:
    """The table of `Study.check`."""
    ratios = workspace.plan.spec.ratios
    misfit = None if ratios else Misfit.of(workspace, equal_variances)
    proxies = workspace.plan.strength
    overall = ratio_misfit(workspace) if misfit is None else misfit.overall
    tests = [("misfit", overall, misfit_finding(workspace, equal_variances))]
    if misfit and misfit.overidentification.freedom:
        spare = overidentification_finding(workspace, equal_variances)
        tests.append(("overidentification", misfit.overidentification, spare))
    rows: list[tuple[Any, ...]] = [
        (name, t.statistic, t.p_value, f.sentence, t.freedom, f.warning) for name, t, f in tests
    ]
    if proxies is not None:
        # The direction that decides the finding: the first weak one if the estimate leans on it, else the strongest.
        finding = proxy_finding(workspace.plan)
        place = proxies.strong * proxies.leans_on_weak
        direction = next(iter(proxies.directions[place:]), Direction(0.0, 0.0, 1.0))
        rows.append(
            ("strength", direction.f_statistic, direction.p_value, finding.sentence, np.nan, finding.warning)
        )
    if "p_value" in (figures := diagnostics.confounding):
        finding = confounding_finding(figures, workspace.plan.kind.amount)
        rows.append(
            ("confounding", figures["f_statistic"], figures["p_value"], finding.sentence, np.nan, False)
        )
    if misfit and misfit.leftover is not None:
        finding = leftover_finding(misfit)
        rows.append(("pattern", np.nan, misfit.leftover.p_value, finding.sentence, np.nan, finding.warning))
    return pd.DataFrame(
        rows, columns=["test", "statistic", "p_value", "sentence", "degrees_of_freedom", "warning"]
    )
