"""What each check found, in plain sentences."""

from collections.abc import Iterable
from dataclasses import dataclass

from scipy.special import chdtri

from torchnc.bridges.rank import Choice, shortfall
from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import AccuracyWarning, MisfitWarning, WeakProxyWarning
from torchnc.core.sentences import Detail, Name, Part, Tally, joined, say
from torchnc.core.values import p_words, significant
from torchnc.estimands.support import FEWEST_ROWS
from torchnc.features.linear import degrees
from torchnc.inference.jackknife import cluster_sizes
from torchnc.inference.misfit import SIGNIFICANT, ChiSquare, Misfit
from torchnc.plans.plan import Plan
from torchnc.proxies.strength import STRONG_F
from torchnc.ratios.misfit import ratio_misfit
from torchnc.ratios.stages import Stages
from torchnc.results.curve import Curve

_FEWEST_CLUSTERS = 4
"""With fewer effective clusters, a standard error is little more than a guess."""
_UNSETTLED = 1.0
"""Tuning that stops while a round still gains this much log evidence has not found its penalties."""
_FAR_FROM_ZERO = 1.0
"""In standard deviations. See docs/paper.md for what shrinking towards zero costs at each distance."""
_NOTABLE_GAP = 0.1
"""A contrast that differs from the adjusted one by this share of it would be reported differently."""


@dataclass(frozen=True)
class Finding:
    topic: str
    sentence: str
    warning: bool = False


def cautions(workspace: Workspace) -> dict[str, type[Warning]]:
    """The findings that are warnings, with their kinds. Every curve of the study repeats them."""
    strength = [proxy_finding(workspace.plan)] if workspace.plan.strength else []
    matters = workspace.plan.spec.ratios or Misfit.of(workspace).matters
    misfit = [misfit_finding(workspace)] if matters else []
    kinds = {
        WeakProxyWarning: strength,
        MisfitWarning: misfit,
        AccuracyWarning: [
            *centring_findings(workspace),
            *cluster_findings(workspace),
            *tuning_findings(workspace),
        ],
    }
    return {f.sentence: kind for kind, found in kinds.items() for f in found if f.warning}


def proxy_finding(plan: Plan) -> Finding:
    proxies = plan.strength
    instrumental = plan.spec.method == "instrumental"
    assert proxies is not None
    topic = "Instrument strength" if instrumental else "Proxy strength"
    figures = "F = " + (", ".join(f"{d.f_statistic:,.1f}" for d in proxies.directions[:6]) or "0")
    if proxies.strong > sum(d.f_statistic >= STRONG_F for d in proxies.directions):
        figures += f"; {proxies.nonlinear_f:,.1f} with curved features"
    z, w = (joined(Name(c.name) for c in cs[:6]) for cs in (plan.layout.nc_treatment, plan.spec.projected))
    unreliable = say(
        "The usual intervals may be too narrow, so report the set that allows for this",
        Detail(", from robust_contrast"),
    )
    if plan.spec.ratios:
        unreliable = say("The intervals may be too narrow, so treat the ratios with caution")
    if not proxies.strong:
        remedy = "stronger instruments" if instrumental else "negative controls closer to the confounder"
        return Finding(
            topic,
            say(
                f"The {'instruments' if instrumental else 'proxies'} are weak: ",
                z,
                " can hardly predict ",
                w,
                f" beyond the other columns ({figures}; {STRONG_F:g} is needed). The curve may keep its confounding. ",
                unreliable,
                f", or choose {remedy}.",
            ),
            warning=True,
        )
    if proxies.leans_on_weak:
        return Finding(
            topic,
            say(
                "The estimate leans on a weak direction of the proxies: the treatment is related to a combination of ",
                w,
                f" ({p_words(proxies.weak_p_value or 0)}) that ",
                z,
                f" can hardly predict ({figures}; {STRONG_F:g} is needed in each direction). ",
                unreliable,
                ", or add a negative-control treatment that predicts it.",
            ),
            warning=True,
        )
    if instrumental and proxies.strong < degrees([plan.layout.treatment]):
        return Finding(
            topic,
            say(
                f"The instruments move only {proxies.strong} of the {degrees([plan.layout.treatment])} contrasts "
                "between levels of ",
                w,
                f" strongly ({figures}), so the curve may be wrong beyond its intervals. "
                "Merge levels, or add instruments.",
            ),
            warning=True,
        )
    one_flag = degrees(plan.layout.nc_treatment) == 1 and plan.layout.nc_treatment[0].discrete
    if instrumental and one_flag and not plan.spec.model.parametric and not plan.layout.treatment.discrete:
        return Finding(
            topic,
            say(
                z,
                " has two values, which identify a slope in ",
                w,
                f" but not a curve ({figures}). Use the linear model.",
            ),
            warning=True,
        )
    if instrumental:
        return Finding(topic, f"The instruments predict the treatment strongly ({figures}).")
    count = "one hidden confounder" if proxies.strong == 1 else f"{proxies.strong} hidden confounders"
    others = ""
    if proxies.weak_p_value is not None and proxies.strong < degrees(plan.spec.projected):
        others = " The treatment shows no clear tie to their weaker directions."
    return Finding(
        topic, f"The negative controls are strong ({figures}) and can correct for {count}.{others}"
    )


def misfit_finding(workspace: Workspace, equal_variances: bool = False) -> Finding:
    plan = workspace.plan
    if plan.spec.ratios:
        return _ratio_misfit_finding(workspace)
    misfit = Misfit.of(workspace, equal_variances)
    spare = misfit.overidentification.p_value < misfit.overall.p_value
    test = misfit.overidentification if spare and misfit.significant else misfit.overall
    if misfit.leftover is not None and not misfit.rejected:
        return leftover_finding(misfit)
    if not test.freedom:
        return Finding("Misfit", "These columns allow no test of the model's fit.")
    if not misfit.significant:
        return Finding(
            "Misfit", f"The residuals show no clear misfit ({_figures(test)}). {_power(workspace, test)}"
        )
    if not misfit.matters:
        return Finding(
            "Misfit",
            f"The residuals show some misfit ({_figures(test)}), but too little to move the curve by a standard error.",
        )
    if misfit.erratic:
        return Finding(
            "Misfit",
            f"The {_sources(plan)} disagree about the effect ({_figures(test)}), and the {plan.spec.model.name} "
            "model can reconcile them only by an erratic curve. One of them may affect the outcome.",
            warning=True,
        )
    doubt = {
        "negative_control": ", or a negative-control treatment may affect the outcome or the negative-control outcomes",
        "instrumental": ", or an instrument may affect the outcome by another path",
    }.get(plan.spec.method, "")
    if plan.strength and proxy_finding(plan).warning:
        doubt += ", or the proxies may be too weak for this test"
    return Finding(
        "Misfit",
        say(
            f"The data reject the {plan.spec.model.name} model ({_figures(test)}), by enough to move the curve up to "
            f"{misfit.reach:,.1f} standard errors. The model may be too stiff{doubt}.",
            *((" The residuals also hold ", misfit.leftover.words, ".") if misfit.leftover else ()),
        ),
        warning=True,
    )


def _ratio_misfit_finding(workspace: Workspace) -> Finding:
    test = ratio_misfit(workspace)
    spec = workspace.plan.spec
    if not test.freedom:
        return Finding("Misfit", "These columns allow no test of the model's fit.")
    if test.p_value >= SIGNIFICANT:
        return Finding(
            "Misfit", f"The residuals show no clear misfit ({_figures(test)}). {_power(workspace, test)}"
        )
    doubt = ", or a negative-control treatment may affect the outcome" if spec.two_stages else ""
    stiff = (
        "The model may be too stiff" if spec.model.parametric else "The ratio may vary with the confounders"
    )
    return Finding(
        "Misfit",
        f"The data reject the {spec.model.name} model of the ratios ({_figures(test)}). {stiff}{doubt}.",
        warning=True,
    )


def leftover_finding(misfit: Misfit) -> Finding:
    assert misfit.leftover is not None
    left = say("The residuals still hold ", misfit.leftover.words, f" ({p_words(misfit.leftover.p_value)}), ")
    if not misfit.matters:
        return Finding("Misfit", say(left, "but it is too slight to move the curve by a standard error."))
    reach = f"which could move the curve by up to {misfit.reach:,.1f} standard errors."
    return Finding("Misfit", say(left, reach), warning=True)


def overidentification_finding(workspace: Workspace, equal_variances: bool) -> Finding:
    misfit = Misfit.of(workspace, equal_variances)
    test = misfit.overidentification
    name = f"{'Sargan' if equal_variances else 'Hansen'}'s test"
    meaning = "disagree" if test.p_value < 0.05 else "do not clearly disagree"
    sentence = f"The {_sources(workspace.plan)} {meaning} about the effect ({name}: {_figures(test)})."
    return Finding("Overidentification", sentence, warning=test.p_value < SIGNIFICANT and misfit.matters)


def _sources(plan: Plan) -> str:
    """What could each give an estimate of their own."""
    role = "instrument" if plan.spec.method == "instrumental" else "negative-control treatment"
    return f"{role}s" if len(plan.spec.instruments) > 1 else f"levels of the {role}"


def _figures(test: ChiSquare) -> str:
    return (
        f"χ² = {test.statistic:,.1f} on {Tally(test.freedom, 'degree')} of freedom, {p_words(test.p_value)}"
    )


def _power(workspace: Workspace, test: ChiSquare) -> str:
    # Its variance comes from the clusters' own sums, so the statistic cannot exceed their number.
    if workspace.plan.layout.clusters and cluster_sizes(workspace).effective < 2 * chdtri(
        test.freedom, SIGNIFICANT
    ):
        return "With so few clusters the test could hardly find any."
    return "That does not show the assumptions to hold."


def centring_findings(workspace: Workspace) -> list[Finding]:
    plan = workspace.plan
    # Where a count and its person-time shrink together, their ratio is not pulled towards zero.
    if plan.spec.model.centred or plan.kind.divisor:
        return []
    _, mean, spread = plan.kind.target(True, workspace.samples.whole.machine)
    if abs(mean) <= _FAR_FROM_ZERO * spread:
        return []
    sentence = say(
        f"The outcome's mean, {significant(mean, 3)}, lies {abs(mean) / spread:,.1f} standard deviations from zero. "
        f"The {plan.spec.model.name} model has no intercept and shrinks towards zero wherever rows are sparse, "
        "which can shift and bend the curve.",
        Detail(" Pass centre=True to fit about the mean."),
    )
    return [Finding("Centring", sentence, warning=True)]


def cluster_findings(workspace: Workspace) -> list[Finding]:
    if not (count := workspace.plan.layout.clusters):
        return []
    dependence = workspace.plan.layout.dependence
    if dependence and dependence.lags is not None:
        sentence = (
            f"Intervals allow for correlation over {dependence.lags:,} steps in time. An earlier outcome or a later "
            "exposure is not a valid negative control if the exposure is autocorrelated."
        )
        return [Finding("Series", sentence)]
    sizes = cluster_sizes(workspace)
    sentence = (
        f"The {count:,} clusters carry the information of about {sizes.effective:,.1f} effective clusters."
    )
    if sizes.effective >= _FEWEST_CLUSTERS:
        return [Finding("Cluster sizes", sentence)]
    remedy = (
        "No correction is reliable with so few, so the intervals are wide and may still be wrong. Add clusters, "
        "analyse the largest apart, or make the column a covariate and draw conclusions about these clusters only."
    )
    return [Finding("Cluster sizes", f"{sentence} {remedy}", warning=True)]


def tuning_findings(workspace: Workspace) -> list[Finding]:
    gains = {name: s.tuning.unsettled for name, s in workspace.bridge.stages.items() if s.tuning.unsettled}
    if not gains:
        return []
    gain = max(gains.values())
    meaning = (
        "The penalties may be far from their best. Check the curve's sensitivity to them, or use fewer columns."
        if gain >= _UNSETTLED
        else "That is too little to matter."
    )
    sentence = (
        f"Tuning of {_stages(gains)} stopped at its limit of rounds, while a round still raised the log "
        f"likelihood by {gain:.2g}. {meaning}"
    )
    return [Finding("Tuning", sentence, warning=gain >= _UNSETTLED)]


def confounding_finding(figures: dict[str, float], quantity: Part) -> Finding:
    gap = figures["adjusted_gap"]
    share = figures["adjusted_share"]
    relative = f", or {share:.0%} of the largest adjusted contrast" if share < 10 else ""
    size = say(f"{significant(gap, 3)} in ", quantity, relative)
    moved = say("A contrast between doses differs from the adjusted one by up to ", size, ".")
    if "p_value" not in figures:
        return Finding("Confounding", moved)
    test = f"given the covariates (F = {figures['f_statistic']:,.1f}, {p_words(figures['p_value'])})"
    if figures["p_value"] < 0.05:
        meaning = f"The negative-control outcomes are tied to the treatment {test}, a sign of unmeasured confounding."
    else:
        meaning = f"The negative-control outcomes show no clear linear tie to the treatment {test}."
        if share >= _NOTABLE_GAP:
            meaning += " The difference may therefore be largely noise."
    return Finding("Confounding", say(moved, f" {meaning}"))


def support_finding(curve: Curve) -> Finding:
    lacking = int((~curve.supported).sum())
    enough = f"{FEWEST_ROWS} rows{curve.quantity.needs}"
    if not lacking:
        return Finding("Support", f"Every dose of the default grid has at least {enough} near it.")
    return Finding(
        "Support",
        f"{lacking} of the default grid's {len(curve)} doses lack {enough} near them, or have only a few "
        "clusters or a narrow range of W there. The curve at those doses is an extrapolation, "
        "and its intervals may be too narrow.",
        warning=2 * lacking > len(curve),
    )


def freedom_finding(workspace: Workspace) -> Finding:
    total = sum(workspace.bridge.second.tuning.freedom.values())
    if workspace.plan.spec.ratios:
        total = Stages.of(workspace).spent
    return Finding(
        "Flexibility",
        f"The outcome's stage spends {total:,.1f} degrees of freedom.",
        warning=total > 0.8 * workspace.samples.second.weight,
    )


def _stages(names: Iterable[str]) -> str:
    return " and ".join(name.replace("stage", "stage ") for name in names)


def _solution(workspace: Workspace, choice: Choice) -> str:
    bridge = workspace.bridge
    used = bridge.accuracies
    rank = max(a.rank for a in used)
    if choice.settled is False:
        return shortfall(bridge, choice)
    if bridge.solver.name == "cg" and any(a.iterations or a.residual for a in used):
        steps = " and ".join(str(a.iterations) for a in used)
        return (
            f"The solution is exact, to a relative residual of {max(a.residual for a in used):.1e} after {steps} "
            f"iterations. Open penalties were tuned at rank {rank:,}."
        )
    if bridge.solver.name in ("cholesky", "cg"):
        return "The solution is exact."
    if bridge.exact:
        return f"At rank {rank:,}, only {bridge.leftover:.0e} of the kernel is left out, so that is enough."
    if choice.settled:
        crowded = bridge.second.tuning.freedom.get("kernel", 0) > workspace.plan.spec.model.most_spent * rank
        doubt = say(
            " The kernel uses much of that rank, so confirm the curve at a higher one",
            Detail(f", with torchnc.Nystrom({4 * rank})"),
            ".",
        )
        return say(
            f"The curve settled at rank {rank:,}. Doubling from {choice.ranks[-2]:,} moved it by at most "
            f"{choice.change:.2g}.",
            doubt if crowded else "",
        )
    missed = (
        f", and leaves out {bridge.leftover:.1%} of the kernel" if bridge.solver.name == "nystrom" else ""
    )
    return say(
        f"A rank of {rank:,} was given{missed}. Whether that is enough was not checked",
        Detail("; solver='nystrom' checks it"),
        ".",
    )


def solver_findings(workspace: Workspace, choice: Choice) -> list[Finding]:
    bridge = workspace.bridge
    plan = workspace.plan
    sentence = "The model has no kernel, so it was solved exactly from sums over the rows."
    if any(accuracy.rank for accuracy in bridge.accuracies):
        name = Detail(bridge.solver.name + (", chosen by auto. " if choice.automatic else ". "))
        sentence = say(name, _solution(workspace, choice))
        if workspace.samples.whole.machine.precision.itemsize == 4:
            single = _stages(
                key for key, stage in bridge.stages.items() if stage.accuracy.precision == "float32"
            )
            sentence = say(
                sentence, f" Blocks were float32 in {single or 'no stage'}; any other needed float64."
            )
    findings = [Finding("Solver", sentence, warning=choice.settled is False)]
    if plan.proxy_leftover > 1e-4:
        cut = f"W's kernel was cut to {plan.tuned_columns} features, which leave out {plan.proxy_leftover:.2%} of it."
        findings.append(Finding("Proxy features", cut, warning=plan.proxy_leftover > 0.1))
    return findings
