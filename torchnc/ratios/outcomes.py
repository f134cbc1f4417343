"""Which likelihood a study's outcome has."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.groups import group_totals
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.transfers import on_device, on_host
from torchnc.likelihoods.kinds import Logistic, Poisson, Response, RiskSets, within_groups
from torchnc.likelihoods.matched import MatchedSets
from torchnc.outcomes.risk import Risk
from torchnc.outcomes.time_to_event import RiskByTime
from torchnc.plans.plan import Plan


def noun_of(plan: Plan) -> str:
    """What its ratios are of."""
    if isinstance(plan.kind, RiskByTime):
        return "hazard"
    if isinstance(plan.kind, Risk):
        return "risk" if plan.layout.groups and plan.spec.ratios != "case_control" else "odds"
    return "mean" if plan.layout.person_time is None else "rate"


def mean_of(plan: Plan, rows: Rows) -> float:
    """Of the events or the outcome, for each row."""
    return float(rows.sum(lambda block: block[:, WEIGHT] @ _outcome(plan, block))) / rows.weight


def response_of(plan: Plan, rows: Rows) -> Response:
    noun = noun_of(plan)
    groups = plan.layout.groups
    outcome = partial(_outcome, plan)
    dispersed = noun in ("rate", "mean")
    if noun == "hazard":
        return Response(_risk_sets(plan, rows, outcome), outcome, conditional=groups is not None)
    if groups is not None and noun == "odds":
        most = round(float(group_totals(rows, groups, outcome).max()))
        if most > 1:
            return Response(partial(MatchedSets, sets=groups, most=most), outcome, conditional=True)
    if groups is not None:
        return Response(within_groups(groups), outcome, dispersed=dispersed, conditional=True)
    mean = mean_of(plan, rows)
    if noun == "odds":
        return Response(Logistic, outcome, math.log(mean / (1 - mean)))
    # In units of the mean, so that no unit of the outcome is too large.
    return Response(Poisson, lambda block: outcome(block) / mean, dispersed=True)


def _outcome(plan: Plan, block: Tensor) -> Tensor:
    if isinstance(plan.kind, RiskByTime):
        return plan.kind.ended(block)
    column = plan.layout.outcome
    # Rounding can put a zero just below 0.
    return (block[:, column.index, None] * column.scale + column.centre).clamp_min(0)


def _risk_sets(plan: Plan, rows: Rows, events: BlockFunction) -> Callable[..., RiskSets]:
    """One for each time of an event, within each of any groups."""
    layout = plan.layout
    time = layout.outcome.index
    machine = rows.machine
    ended = rows.where(lambda block: events(block)[:, 0] > 0)

    def distinct(function: BlockFunction) -> Tensor:
        (own,) = on_host(ended.map(function)[:, 0].unique())
        return on_device(torch.cat(machine.processes.gather(own)).unique(), machine.device)

    times = distinct(lambda block: block[:, time, None])

    def keys(block: Tensor, until: Tensor) -> Tensor:
        passed = torch.searchsorted(times, until.contiguous(), right=True).double()
        return passed if layout.groups is None else passed + block[:, layout.groups.column] * (len(times) + 1)

    sets = distinct(lambda block: keys(block, block[:, time])[:, None])

    def spans(block: Tensor) -> tuple[Tensor, Tensor]:
        begun = times[:1].expand(len(block)) - 1 if layout.entry is None else block[:, layout.entry.column]
        first, stop = (torch.searchsorted(sets, keys(block, x), right=True) for x in (begun, block[:, time]))
        return first, stop

    return partial(RiskSets, spans=spans, count=len(sets))
