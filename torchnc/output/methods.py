"""The methods in words: a paragraph for a paper, from what was fitted, and a sentence on each method compared."""

from collections.abc import Sequence

import pandas as pd

from torchnc.core.sentences import Tally, renamed
from torchnc.core.values import p_words
from torchnc.core.version import __version__
from torchnc.output.options import Options
from torchnc.ratios.outcomes import noun_of
from torchnc.results.captions import Names
from torchnc.study.imputed import ImputedStudy
from torchnc.study.study import Study

_PAPER = "R. Singh, Kernel Methods for Unobserved Confounding: Negative Controls, Proxies, and Instruments"
_RATIO_TERMS = (
    "It had smooth terms in the treatment and in any negative controls that the method uses, and the patterns that a "
    "search found in the covariates. The treatment's effect could vary only with any modifiers. Penalties were chosen "
    "by marginal likelihood."
)


def glossary(study: Study, methods: Sequence[str]) -> dict[str, str]:
    """What each of `Study.compare`'s curves is."""
    roles = study.table.roles
    spec = study.workspace.plan.spec
    instrumental = spec.method == "instrumental"
    tools = "the instruments" if instrumental else "the negative controls"
    usual = "A regression adjusted for the covariates only. It assumes that nothing unmeasured confounds."
    linear = "A regression in two stages" if spec.ratios else "Two-stage least squares"
    words = {
        "crude": "Compares people by the treatment that they had, and adjusts for nothing.",
        "conventional": usual,
        "adjusted": usual
        if instrumental or not (roles.nc_treatment or roles.nc_outcome)
        else "The same kind of regression, with the negative controls as further covariates. That removes only as much "
        "of the unmeasured confounding as they capture without error.",
        "linear": f"{linear}. It uses {tools} to correct for the unmeasured confounder, and assumes "
        "that every relation is a straight line.",
        "instrumental" if instrumental else "negative_control": f"Uses {tools} to correct for the unmeasured "
        f"confounder, and {'assumes straight lines' if spec.model.parametric else 'lets the relations bend'}.",
    }
    if "conventional" not in methods:
        words["adjusted"] = words["adjusted"].replace(
            "The same kind of regression,", "A regression on the covariates,"
        )
    if spec.method in words:
        words[spec.method] += " This is the main analysis."
    return {name: words[name] for name in methods}


def paragraph(study: Study, options: Options) -> str:
    """It quotes no count and nothing that was tuned, so that it holds for every subgroup."""
    parts = (_design, _outcome, _model, _sampling, _intervals, _missing)
    spec = study.workspace.plan.spec
    software = f"We used torchnc {spec.model.release}, with seed {spec.seed}."
    if spec.model.release != __version__:
        software += f" The report, and any refit in it, came from torchnc {__version__}."
    hidden = ""
    if options.cells.active:
        hidden = (
            f"Counts from 1 to {options.small_cells - 1} are suppressed, and so are figures that would reveal one, or "
            "one person's value."
        )
    return " ".join(filter(None, [*(part(study, options) for part in parts), hidden, software]))


def checks_in_words(checks: pd.DataFrame, method: str) -> str:
    """From the table of `Study.check`."""
    tools = "instruments" if method == "instrumental" else "negative controls"
    words = []
    for row in checks.itertuples():
        p_value = p_words(row.p_value)
        spread = (
            f"χ² = {row.statistic:,.1f} on {Tally(row.degrees_of_freedom, 'degree')} of freedom, {p_value}"
        )
        tested = {
            "misfit": f"the model's fit ({spread})",
            "overidentification": f"whether the {tools} agree about the effect (Hansen's test: {spread})",
            "strength": f"the strength of the {tools} (F = {row.statistic:,.1f})",
            "confounding": f"the tie of the negative-control outcomes to the treatment ({p_value})",
            "pattern": f"the residuals for patterns in the covariates ({p_value})",
        }
        if row.degrees_of_freedom != 0:
            words.append(tested[row.test])
    return f"We tested {_listed(words, {})}." if words else ""


def _listed(columns: Sequence[str | None], names: Names) -> str:
    words = [names.get(column, column) for column in columns if column]
    separator = "; " if any("," in word for word in words) else ", "
    return " and ".join(filter(None, [separator.join(words[:-1]), *words[-1:]]))


def _design(study: Study, options: Options) -> str:
    roles = study.table.roles
    names = options.names
    method = study.workspace.plan.spec.method
    covariates = roles.covariates
    if method == "adjusted":
        covariates += roles.nc_treatment + roles.nc_outcome
    measured = _listed(covariates, names)
    outcome, treatment = (_listed([name], names) for name in (roles.subject, roles.treatment))
    start = f"We estimated the effect of {treatment} on {outcome}, "
    start += f"adjusting for {measured}." if covariates else "with no covariates."
    z = _listed(roles.nc_treatment, names)
    w = _listed(roles.nc_outcome, names)
    cause = f" by {options.confounder}" if options.confounder else ""
    goal = f"To allow for unmeasured confounding{cause}, we used"
    aside = _listed(roles.aside(method), names)
    checks = f" As negative controls, which were not adjusted for, we took {aside}." if aside else ""
    if not study.workspace.plan.spec.two_stages:
        where = " within the groups" if roles.within else ""
        return f"{start} This assumes that there is no unmeasured confounding{where}.{checks}"
    if method == "instrumental":
        return f"{start} {goal} {z} as {'instruments' if len(roles.nc_treatment) > 1 else 'an instrument'}.{checks}"
    controls = (
        f"{columns} as {f'negative-control {role}s' if count > 1 else f'a negative-control {role}'}"
        for columns, role, count in (
            (z, "treatment", len(roles.nc_treatment)),
            (w, "outcome", len(roles.nc_outcome)),
        )
    )
    return f"{start} {goal} {', and '.join(controls)} (proximal causal inference)."


def _outcome(study: Study, options: Options) -> str:
    plan = study.workspace.plan
    if not plan.spec.ratios:
        return renamed(plan.kind.method, options.names)
    noun = noun_of(plan)
    regression = {"hazard": "Cox", "odds": "logistic"}.get(noun, "Poisson")
    if plan.layout.groups:
        regression = f"{'stratified' if noun == 'hazard' else 'conditional'} {regression}"
    words = f"We fitted a {regression} regression"
    if plan.layout.entry:
        words += f", with late entry ({_listed([study.table.roles.entry], options.names)})"
    if plan.spec.two_stages:
        words += ", on the predicted negative-control outcomes"
    if plan.spec.two_stages and plan.spec.ratios == "case_control":
        words += " as they would be among the controls"
    return f"{words} (Liu and others, 2024)." if plan.spec.two_stages else f"{words}."


def _model(study: Study, _: Options) -> str:
    spec = study.workspace.plan.spec
    solver = study.solver
    if spec.ratios:
        return (
            "Every column entered as a straight line, or as its levels."
            if spec.model.parametric
            else _RATIO_TERMS
        )
    stages = "The model had two stages, each fitted as" if spec.two_stages else "The outcome model was"
    relation = "as in" if spec.model.published else "extending"
    source = "" if spec.model.parametric else f" ({relation} {_PAPER})"
    words = [f"{stages} {spec.model.description}{source}."]
    if spec.model.published:
        centred = "The outcome's mean was taken out before the fit, which that paper does not do."
        words.append(
            centred if spec.model.centred else "It has no intercept, and the outcome was not centred."
        )
    if not spec.model.parametric:
        rule = (
            "leave-one-out cross-validation" if spec.model.rule == "leave_one_out" else "marginal likelihood"
        )
        given = " that we did not fix in advance" if spec.penalties else ""
        words.append(f"Penalties{given} were chosen by {rule}.")
        if spec.kernels or spec.lengthscales:
            words.append("We supplied some of the kernels or their lengthscales.")
        rank = max(accuracy.rank for accuracy in study.workspace.bridge.accuracies)
        how = {
            "nystrom": "by the Nyström method, at a rank that was raised automatically"
            if len(study.choice.ranks)
            else f"by the Nyström method, with up to {rank:,} landmark rows",
            "random_features": f"by {rank:,} random Fourier features",
        }
        words += [f"The kernel was approximated {how[solver.name]}."] if solver.name in how else []
    return " ".join([*words, "Estimates are the model's predictions at each dose, averaged over the sample."])


def _sampling(study: Study, options: Options) -> str:
    roles = study.table.roles
    samples = study.workspace.samples
    names = options.names
    within = "Comparisons were made within groups of {}, by fixed effects."
    if roles.case_control:
        within = "Cases were compared with the controls in their matched sets ({})."
    words = [
        template.format(_listed(columns, names))
        for template, *columns in (
            (within, roles.within, roles.second_within),
            ("Rows were weighted by the sampling weights in {}.", roles.sampling_weights),
            ("Each row stood for the number of people in {}.", roles.frequency_weights),
        )
        if any(columns)
    ]
    source = "two separate tables" if samples.two_tables else "two random parts of the sample"
    if samples.divided:
        words.append(f"The stages were fitted on {source}.")
    return " ".join(words)


def _intervals(study: Study, options: Options) -> str:
    roles = study.table.roles
    plan = study.workspace.plan
    errors = "sandwich standard errors"
    cluster = _listed(roles.clusters, options.names)
    dependence = plan.layout.dependence
    if roles.time is not None and dependence is not None:
        errors = f"Newey-West standard errors over {_listed([roles.time], options.names)}"
        errors += f", with a series for each {cluster}" if dependence.apart else ""
        lags = "lags that span about 1.3√T of the T times" if roles.lags is None else Tally(roles.lags, "lag")
        errors += f", with {lags}"
    elif cluster:
        errors += f", clustered by {cluster} with a correction for few or large clusters"
    if plan.spec.model.allowance != "none":
        errors += ", widened to allow for the bias of smoothing"
    scales = "the log scale" if plan.spec.ratios else plan.kind.interval_scales
    return f"95% confidence intervals use {errors}. They are taken on {scales}."


def _missing(study: Study, _: Options) -> str:
    if isinstance(study, ImputedStudy):
        return f"We analysed {len(study.studies)} imputed tables, and pooled them by Rubin's rules."
    checks = " but a negative control" if study.table.layout.aside else ""
    if study.table.recipe.missing_covariates == "keep":
        others = f"rows missing any other column{checks} were excluded"
        return f"Missing covariates were kept with an indicator, and {others}."
    return f"Rows with any missing value{checks} were excluded."
