"""From a request for ratios given the confounders to their curve."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import DataError
from torchnc.core.sentences import Detail, Part, say
from torchnc.inference.influence import Estimate
from torchnc.inference.intervals import LogRule
from torchnc.outcomes.entry import without_entry_weights
from torchnc.outcomes.quantity import CONDITIONAL
from torchnc.ratios.contrasts import LogRatios
from torchnc.ratios.outcomes import mean_of, noun_of
from torchnc.results.curve import Curve
from torchnc.study.follow_up import cause_of
from torchnc.study.query import EncodedQuery, curve_of

COMMON = 0.15
"""With events in a greater share of the rows, an odds or hazard ratio shrinks by over a tenth when a confounder of
ordinary strength is known only through its proxies."""
_SAMPLED = (
    "The rows were sampled by their outcome, so they cannot give a risk or a difference, nor what rests on one. Use "
    "ratios() or scale='ratio', or give each row's inverse chance of being sampled as sampling_weights."
)
_POPULATION = (
    "The population's ratio compares everyone at one dose with everyone at another, and differs if the event is "
    "common or the effect varies."
)


def require_levels(workspace: Workspace) -> None:
    if workspace.plan.spec.ratios:
        raise DataError(_SAMPLED)


def for_ratios(workspace: Workspace, cause: Any) -> Workspace:
    """The same study, with ratios given the confounders for its curves."""
    plan = workspace.plan
    spec = plan.spec
    if spec.horizon is None and cause is not None:
        raise DataError("cause needs a time to an event. Fit with event=, or leave it out.")
    if spec.ratios and cause is None:
        return workspace
    horizon = spec.horizon and replace(
        spec.horizon, times=(math.inf,), cause=cause_of(workspace, cause), restricted=False, chosen=True
    )

    def made() -> Workspace:
        own = replace(plan, spec=replace(spec, ratios="cohort", horizon=horizon))
        other = Workspace(replace(workspace.bridge, plan=own), workspace.samples)
        _require_ratios(other)
        return other

    return workspace.memo.once((for_ratios, horizon and horizon.cause), made)


def _require_ratios(workspace: Workspace) -> None:
    plan = workspace.plan
    spec = plan.spec
    outcome = plan.layout.outcome
    instead = "For the population's ratio, use dose_response(...).versus(reference, 'ratio')."
    obstacles = {
        "instruments do not identify them": spec.method == "instrumental",
        "the paper's model has no terms in the dose alone": spec.model.published,
        "both stages need the same rows": workspace.samples.divided,
        "its rate was saved as a ratio of two means": plan.kind.divisor is not None,
        f"{outcome.name!r} has negative values": outcome.low < 0,
    }
    for why in (why for why, holds in obstacles.items() if holds):
        raise DataError(f"This study has no ratios given the confounders, because {why}. {instead}")
    noun = noun_of(plan)
    share = mean_of(plan, without_entry_weights(workspace.samples.whole, plan.layout))
    if spec.two_stages and noun in ("odds", "hazard") and share > COMMON:
        when = ", at_time=..." * (noun == "hazard")
        raise DataError(
            f"With negative controls, the {noun} ratio needs a rare event, and {share:.0%} of the "
            f"rows have this one. The limit is {COMMON:.0%}. Use the ratio of risks: "
            f"dose_response(doses{when}).versus(reference, 'ratio')."
        )


def ratio_curve(workspace: Workspace, query: EncodedQuery, reference: int, intervals: bool) -> Curve:
    """Against the dose at the place `reference`."""
    found = LogRatios.of(workspace, query.estimand, reference)
    values = found.values.exp()
    doses = query.estimand.names()
    curve = curve_of(workspace, query, Estimate(0 * values, None))
    if intervals:
        covariance, freedom = found.covariance()
        curve = replace(
            curve,
            covariance=(covariance * values.outer(values)).numpy(),
            freedom=None if freedom is None else np.tile(freedom.numpy()[:, None], 2),
        )
    noun = noun_of(workspace.plan)
    return replace(
        curve,
        estimate=values.numpy(),
        supported=curve.supported & curve.supported[reference :: len(doses)].repeat(len(doses)),
        unclear=found.unbounded.numpy(),
        scale="ratio",
        reference=doses[reference],
        quantity=CONDITIONAL,
        rule=LogRule(),
        measure=say(f"{noun} of ", workspace.plan.kind.events),
    )


def explained(curve: Curve, workspace: Workspace) -> Curve:
    assumed = f"They assume that {'; that '.join(assumptions(workspace))}."
    return replace(curve, notes=(*curve.notes, _meaning(workspace), assumed))


def _meaning(workspace: Workspace) -> str:
    spec = workspace.plan.spec
    noun = noun_of(workspace.plan)
    ratios = "ratios of means" if noun == "mean" else f"{noun} ratios"
    alike = "the covariates and the unmeasured confounder" if spec.two_stages else "whatever was adjusted for"
    source: Part = " A case-control study cannot give that."
    if spec.ratios != "case_control":
        source = Detail(" dose_response(...).versus(...) gives that.")
    return say(f"These are {ratios} between people who are alike in {alike}. {_POPULATION}", source)


def assumptions(workspace: Workspace) -> list[str]:
    """Beyond those of the method."""
    spec = workspace.plan.spec
    noun = noun_of(workspace.plan)
    assumed = [
        "the ratio is the same for everyone" + " with the same modifiers" * bool(spec.layout.modifiers)
    ]
    if noun == "hazard":
        assumed.append("hazards are proportional, and censoring depends only on the measured columns")
    if spec.ratios == "case_control":
        assumed.append("the controls represent those from whom the cases came")
    if spec.two_stages:
        assumed.append("the measured columns shift the confounder without changing its spread")
    if spec.two_stages and noun in ("odds", "hazard"):
        assumed.append("the event is rare in the population")
    return assumed
