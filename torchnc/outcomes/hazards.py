"""Fitting the models of follow-up: the hazard of censoring, and that of each event."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT, Layout
from torchnc.core.rows import PILOT_ROWS, Rows
from torchnc.core.transfers import on_host
from torchnc.kernels.basis import Basis, Expansion, Ones
from torchnc.kernels.fused import fused, side_by_side
from torchnc.outcomes.censoring import FARTHEST_SCORE, MOST_WEIGHT, Censoring, ratios_of
from torchnc.outcomes.cox import Cox, later
from torchnc.outcomes.hazard_terms import CURVE, LEVEL, LINE, dose_cuts, hazard_terms, incidence_of, quantiles
from torchnc.solvers import Term

# Treating a cell's times as tied then changes a risk by about a thousandth of itself. With many strata the cells are
# fewer, so that all of theirs fit in the second number.
_CELLS = 1024
_PLACES = 16_384


_WIDEST_SCORE = 1.5
"""The most that the standard deviation of censoring's log hazard ratios may be. Beyond it some kinds of row are
almost never followed, and weights would rest on a few of them. The model of the events then bridges the gap."""

# Scores at which rows are counted to set the weights, and Newton's steps for each cell.
_NODES = 48
_ROUNDS = 3


def fit_censoring(layout: Layout, rows: Rows, has_proxies: bool, seed: int) -> Censoring:
    """The models given the treatment, the covariates, Z and, if the rows have it, W."""
    assert layout.event is not None
    machine = rows.machine
    (sample,) = on_host(rows.sample(PILOT_ROWS, seed))
    cuts = dose_cuts(layout.treatment, sample)
    bounds = quantiles(sample, layout.outcome.index, min(_CELLS, _PLACES // (len(cuts) + 1)))
    code = layout.event.censored
    model = Censoring(
        time=layout.outcome.index,
        event=layout.event.index,
        censored=-1 if code is None else code,
        bounds=machine.tensor(bounds),
        cumulative=machine.tensor(np.zeros((len(cuts) + 1) * (len(bounds) + 1))),
        score=Expansion.of((Ones(), machine.tensor([[0.0]]))),
        incidence=machine.tensor(np.zeros((len(bounds), len(layout.event.levels)))),
        dose=layout.treatment.index,
        cuts=machine.tensor(cuts),
        risks=None,
        baseline=None,
    )
    tally = _tally(model, rows)
    pooled = tally.sum(0, keepdims=True)
    at_risk = (later(pooled.sum(2)) + pooled.sum(2))[0]
    hazards = pooled[0] / np.maximum(at_risk, 1e-300)[:, None]
    model.incidence = machine.tensor(incidence_of(hazards * (np.arange(pooled.shape[2]) != model.censored)))
    # Those who are censored in the last cell, as at the end of a study, were seen for as long as anyone.
    if code is None or not pooled[0, :-1, code].any():
        return model
    columns = [c for c in layout.columns[1:] if has_proxies or c not in layout.nc_outcome]
    expected = machine.tensor(hazards.cumsum(0))
    codes = machine.tensor(np.arange(hazards.shape[1]))

    def residuals(block: Tensor) -> Tensor:
        return (block[:, model.event, None] == codes).double() - expected[model.cells(block[:, model.time])]

    fitter = _Fitter.of(model, rows, hazard_terms(layout, rows, columns, residuals, seed), sample)
    risks, baseline = fitter.events(pooled)
    model = replace(model, score=fitter.censoring(tally), risks=risks, baseline=baseline)
    return replace(model, cumulative=machine.tensor(_calibrated(model, rows, sample).ravel()))


def _places(model: Censoring, block: Tensor) -> Tensor:
    return model.strata(block) * len(model.bounds) + model.cells(block[:, model.time])


def _tally(model: Censoring, rows: Rows) -> np.ndarray:
    """The weight that ends in each stratum and cell with each code."""
    shape = (model.stratum_count, *model.incidence.shape)

    def sums(block: Tensor) -> Tensor:
        places = _places(model, block) * shape[2] + block[:, model.event].long()
        return block.new_zeros(int(np.prod(shape))).index_add_(0, places, block[:, WEIGHT])

    return on_host(rows.sum(sums))[0].numpy().reshape(shape)


@dataclass(frozen=True, eq=False)
class _Fitter:
    """The features that both models share."""

    model: Censoring
    rows: Rows
    bases: list[Basis]
    penalties: np.ndarray
    squares: np.ndarray
    wide: list[Basis]
    """Of the columns with too many levels for a feature each."""

    @classmethod
    def of(cls, model: Censoring, rows: Rows, terms: list[Term], sample: Tensor) -> "_Fitter":
        parts = {term.name: list(term.parts) for term in terms if isinstance(term.parts, tuple)}
        lines, curves, levels = (parts.get(name, []) for name in ("lines", "curves", "levels"))
        widths = [sum(basis.width for basis in part) for part in (lines, curves)]
        (values,) = on_host(side_by_side(lines + curves, rows.machine.device)(rows.machine.tensor(sample)))
        squares = np.atleast_2d(np.cov(values.numpy().T, aweights=sample[:, WEIGHT].numpy(), ddof=0))
        return cls(model, rows, lines + curves, np.repeat([LINE, CURVE], widths), squares, levels)

    def censoring(self, tally: np.ndarray) -> Expansion:
        """Its log hazard ratio. Each stratum has a baseline of its own, of any shape."""
        cox = self._cox(tally, self.model.censored, np.zeros(tally.shape[2]))
        hazards, slopes = cox.peak()
        shrinkage = _WIDEST_SCORE / max(cox.spread(slopes), _WIDEST_SCORE)
        parts = self._parts(cox, hazards, slopes)
        return Expansion.of(*((basis, shrinkage * values[:, None]) for basis, values in parts))

    def events(self, pooled: np.ndarray) -> tuple[Expansion, Tensor]:
        """`Censoring.risks` and `baseline`. Causes that share a cell each leave the others half of it."""
        model = self.model
        codes = np.arange(pooled.shape[2])
        hazards = np.zeros(pooled.shape[1:])
        parts = []
        for code in codes[codes != model.censored]:
            lasting = np.where(codes == model.censored, 1.0, 0.5 * (codes != code))
            cox = self._cox(pooled, code, lasting)
            own, slopes = cox.peak()
            hazards[:, code] = np.where((cox.counts > 0) & ~cox.active, FARTHEST_SCORE, own)[0]
            output = self.rows.machine.tensor(codes == code)
            parts += [(basis, values.outer(output)) for basis, values in self._parts(cox, own, slopes)]
        total = np.maximum(hazards.sum(1, keepdims=True), 1e-300)
        chances = -np.expm1(-total) * hazards / total
        return Expansion.of(*parts), self.rows.machine.tensor(incidence_of(chances))

    def _cox(self, tally: np.ndarray, code: int, lasting: np.ndarray) -> Cox:
        model = self.model

        def places(block: Tensor) -> Tensor:
            return _places(model, block) if len(tally) > 1 else model.cells(block[:, model.time])

        features = side_by_side(self.bases, self.rows.machine.device)
        return Cox(
            self.rows, places, model.event, tally, code, lasting, features, self.penalties, self.squares
        )

    def _parts(self, cox: Cox, hazards: np.ndarray, slopes: np.ndarray) -> list[tuple[Basis, Tensor]]:
        """The coefficients of each basis. A wide column's are each level's shrunk ratio of observed to expected."""
        tensor = self.rows.machine.tensor
        parts = list(
            zip(self.bases, tensor(slopes).split([basis.width for basis in self.bases]), strict=True)
        )
        exposures = tensor((hazards.cumsum(1) - hazards / 2).ravel())
        for levels in self.wide:
            score = fused(Expansion.of(*((b, values[:, None]) for b, values in parts)), exposures.device)

            def sums(block: Tensor, levels: Basis = levels, score: Basis = score) -> Tensor:
                ratios = ratios_of(score(block)[:, 0])
                both = torch.stack(
                    [block[:, cox.event] == cox.code, ratios * exposures[cox.places(block)]], 1
                )
                return levels.rmatmul(block, block[:, WEIGHT, None] * both)

            observed, expected = self.rows.sum(sums, score.footprint).T
            parts.append((levels, ((observed + LEVEL) / (expected + LEVEL)).log()))
        return parts


def _calibrated(model: Censoring, rows: Rows, sample: Tensor) -> np.ndarray:
    """Each stratum's cumulative hazard, such that those who stay in a cell gain the weight of those who leave.

    Each stratum then keeps its size at every time, even where censoring is not proportional. Without scores these
    are the weights of Kaplan and Meier's estimate.
    """
    score = fused(model.score, rows.machine.device)
    (scores,) = on_host(score(rows.machine.tensor(sample)).clamp(-FARTHEST_SCORE, FARTHEST_SCORE))
    low = float(scores.min())
    high = float(scores.max())
    step = max(high - low, 1e-9) / (_NODES - 1)
    shape = (model.stratum_count, len(model.bounds), 2, _NODES)

    def sums(block: Tensor) -> Tensor:
        """A row's weight is divided between the nodes on either side of its score."""
        position = ((score(block)[:, 0] - low) / step).clamp(0, _NODES - 1)
        below = position.floor().clamp_max(_NODES - 2)
        places = (
            2 * _places(model, block) + (block[:, model.event] == model.censored)
        ) * _NODES + below.long()
        upper = block[:, WEIGHT] * (position - below)
        counts = block.new_zeros(int(np.prod(shape))).index_add_(0, places, block[:, WEIGHT] - upper)
        return counts.index_add_(0, places + 1, upper)

    counts = on_host(rows.sum(sums, score.footprint))[0].numpy().reshape(shape)
    staying = later(counts.sum(2))
    leaving = counts[:, :, 1]
    ratios = np.exp(low + step * np.arange(_NODES))
    most = np.log(MOST_WEIGHT)
    active = (leaving.sum(2) > 0) & (staying.sum(2) > 0)
    increments = np.zeros(active.shape)
    cumulative = np.zeros((len(active), 1))
    for cell in np.flatnonzero(active.any(0)):
        some = active[:, cell]
        weights = np.exp(np.minimum(cumulative[some] * ratios, most))
        stay = staying[some, cell] * weights
        wanted = np.log1p((leaving[some, cell] * weights).sum(1) / stay.sum(1))
        increments[some, cell] = _increment(stay / stay.sum(1, keepdims=True), ratios, wanted)
        cumulative[:, 0] += increments[:, cell]
    return np.c_[np.zeros(len(active)), increments.cumsum(1)]


def _increment(shares: np.ndarray, ratios: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each stratum, the δ at which log Σ shares × exp(ratios × δ) is `wanted`."""
    increment = wanted / (shares @ ratios)
    for _ in range(_ROUNDS):
        exponents = np.where(shares > 0, increment[:, None] * ratios, -np.inf)
        top = exponents.max(1)
        grown = shares * np.exp(exponents - top[:, None])
        increment -= (top + np.log(grown.sum(1)) - wanted) * grown.sum(1) / (grown @ ratios)
    return increment
