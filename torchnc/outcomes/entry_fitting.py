"""Fitting the model of the events to rows that entered late, and measuring how much of each time was observed."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT, Layout
from torchnc.core.rows import PILOT_ROWS, Rows
from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.basis import Expansion, Ones
from torchnc.likelihoods.kinds import Response, RiskSets
from torchnc.likelihoods.regression import Regression
from torchnc.outcomes.censoring import MOST_WEIGHT
from torchnc.outcomes.entry import Entrants
from torchnc.outcomes.hazard_terms import dose_cuts, hazard_terms, incidence_of, quantiles

_QUANTILES = 512
"""Of the entries, and of the exits."""
_STRETCHES = 16
"""With as many cells in each, and then with as many events."""
_FIRST_EDGES = (1, 2, 4, 8, 16)
"""Few rows have entered at first, and their number grows fast."""


def fit_entrants(layout: Layout, rows: Rows, seed: int) -> Entrants:
    """Given the treatment, the covariates, Z and W."""
    model = _without_hazards(layout, rows, seed)
    pooled = _with_baseline(model, rows)
    codes = rows.machine.tensor(range(model.incidence.shape[1]))

    def residuals(block: Tensor) -> Tensor:
        start, stop = map(pooled.hazards, pooled.spans(block))
        return (block[:, model.event, None] == codes).double() * (codes != model.censored) - (stop - start)

    terms = hazard_terms(layout, rows, layout.columns[1:], residuals, seed)
    parts = []
    for code in (code for code in range(len(codes)) if code != model.censored):
        fit = Regression.fit(rows, _response(model, code), terms)
        coefficients = on_device(fit.coefficients, codes.device).outer((codes == code).double())
        parts += fit.design.function(coefficients).pairs
    model = _with_baseline(replace(model, risks=Expansion.of(*parts)), rows)
    model = replace(model, incidence=pooled.incidence, edges=_edges(pooled))
    return replace(model, scales=_scales(model, rows))


def _without_hazards(layout: Layout, rows: Rows, seed: int) -> Entrants:
    assert layout.event is not None and layout.entry is not None
    tensor = rows.machine.tensor
    time = layout.outcome
    (sample,) = on_host(rows.sample(PILOT_ROWS, seed))
    earliest, latest = ((end - time.centre) / time.scale for end in (layout.entry.earliest, time.high))
    between = [quantiles(sample, column, _QUANTILES) for column in (layout.entry.column, time.index)]
    bounds = np.unique(np.r_[earliest, *between, latest].clip(earliest))
    cuts = dose_cuts(layout.treatment, sample)
    codes = len(layout.event.levels)
    return Entrants(
        time=time.index,
        event=layout.event.index,
        censored=-1 if layout.event.censored is None else layout.event.censored,
        entry=layout.entry.column,
        dose=layout.treatment.index,
        bounds=tensor(bounds),
        cumulative=tensor(np.zeros((len(bounds) + 1, codes))),
        risks=Expansion.of((Ones(), tensor(np.zeros((1, codes))))),
        incidence=tensor(np.zeros((len(bounds), codes))),
        cuts=tensor(cuts),
        edges=tensor([0], torch.long),
        scales=tensor([[1.0]]),
    )


def _response(model: Entrants, code: int) -> Response:
    def spans(block: Tensor) -> tuple[Tensor, Tensor]:
        start, stop = model.spans(block)
        return start.long(), stop.ceil().long()

    def ended(block: Tensor) -> Tensor:
        return (block[:, model.event, None] == code).double()

    return Response(partial(RiskSets, spans=spans, count=len(model.bounds)), ended)


def _with_baseline(model: Entrants, rows: Rows) -> Entrants:
    """Each cell's hazards, such that without ratios they would give Aalen and Johansen's estimate."""
    cells, count = model.incidence.shape
    codes = rows.machine.tensor(range(count))

    def sums(block: Tensor) -> Tensor:
        """By cell, the changes in the weight at risk and in its hazard ratios; and the events."""
        weights = block[:, WEIGHT, None]
        values = weights * torch.hstack([torch.ones_like(weights), model.hazard_ratios(block)])
        changes = block.new_zeros(cells + 2, 1 + count)
        start, stop = model.spans(block)
        for position, signed in ((start, values), (stop, -values)):
            late = position.frac()[:, None]
            changes.index_add_(0, position.long(), signed * (1 - late))
            changes.index_add_(0, position.long() + 1, signed * late)
        ended = weights * (block[:, model.event, None] == codes) * (codes != model.censored)
        events = block.new_zeros(cells + 2, count).index_add_(0, (stop - 1).long(), ended)
        return torch.hstack([changes, events])

    (totals,) = on_host(rows.sum(sums, model.risks.footprint))
    changes, events = np.split(totals.numpy()[:cells], [1 + count], 1)
    at_risk, ratios = np.split(changes.cumsum(0).clip(1e-9), [1], 1)
    total = events.sum(1, keepdims=True)
    # One row's worth is always spared, so that an event in a tiny early risk set does not end everyone's follow-up.
    chances = total / np.maximum(at_risk, total + 1)
    hazards = -np.log1p(-chances) * events / total.clip(1e-300) * at_risk / ratios
    cumulative = np.vstack([np.zeros(count), hazards.cumsum(0)])
    incidence = incidence_of(chances * events / total.clip(1e-300))
    return replace(
        model, cumulative=rows.machine.tensor(cumulative), incidence=rows.machine.tensor(incidence)
    )


def _edges(model: Entrants) -> Tensor:
    events = on_host(model.incidence)[0].numpy().sum(1).cumsum()
    shares = np.arange(_STRETCHES) / _STRETCHES
    busy = np.searchsorted(events, shares * events[-1])
    # A cell that holds many events, as a whole year may, is a stretch of its own.
    edges = np.unique(
        np.r_[_FIRST_EDGES, (shares * len(events)).astype(int), busy, busy[1:][np.diff(busy) < 3] + 1]
    )
    return on_device(edges[edges < len(events)], model.bounds.device, torch.long)


def _scales(model: Entrants, rows: Rows) -> Tensor:
    """The events that each stratum would have in each stretch, over those expected while its rows were observed."""
    edges = torch.cat([model.edges, model.edges.new_full((1,), len(model.bounds))])

    def sums(block: Tensor) -> Tensor:
        ratios = model.hazard_ratios(block)
        cumulative = ratios @ model.cumulative[edges].T
        start, stop = ((ratios * model.hazards(x)).sum(1, keepdim=True) for x in model.spans(block))
        observed = -(-cumulative.clamp(start, stop).diff(dim=1)).expm1()
        both = torch.hstack([-(-cumulative).exp().diff(dim=1), observed])
        weights = block[:, WEIGHT] * model.weights(block)
        return block.new_zeros(len(model.cuts) + 1, both.shape[1]).index_add_(
            0, model.strata(block), weights[:, None] * both
        )

    everyone, observed = rows.sum(sums, 4 * len(edges)).chunk(2, dim=1)
    return (everyone / observed).nan_to_num(1.0, MOST_WEIGHT).clamp_max(MOST_WEIGHT)
