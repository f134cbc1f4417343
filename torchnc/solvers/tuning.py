"""Choosing penalties: by marginal likelihood, or by leave-one-out loss."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torchnc.kernels.kernel import Kernel
from torchnc.solvers.base import Term, Tuning
from torchnc.solvers.ridge import Factor, Ridge

LEFT_OUT_ROWS = 8192
"""The leave-one-out loss of the whole fit is averaged over about this many of its rows."""
# Penalties as shares of their term's trace. A much smaller start interpolates small samples.
_START = 1e-3
_LOWEST = 1e-9
_HIGHEST = 1e3
_OFF = 2.0**30
# Tuning stops when a round would raise the log evidence by less than `settled`. With hundreds of columns
# outside the diagonalised term a round takes a large part of a second, and the last ones change little.
_ROUNDS_AND_SETTLED = (100, 0.01)
_COSTLY_ROUNDS_AND_SETTLED = (25, 0.25)
_COSTLY_WIDTH = 750
_WIDE_ROUNDS = 30
# A rough fit's penalty, as a share of the sum of squares of its term's average feature.
_ROUGH = 0.1
# Design effects are estimates, so they may take at most this share of the residual degrees of freedom.
_MOST_DISCOUNT = 0.75


@dataclass(frozen=True, eq=False)
class Sums:
    """All that tuning and solving need to know of the rows."""

    ridge: Ridge
    moments: Tensor
    """FᵀWT, (features, targets)."""
    squares: Tensor
    """Each target's weighted sum of squares."""
    weight: float
    rows: int
    """The distinct ones. A fit with as many degrees of freedom passes through all their copies."""
    terms: tuple[Term, ...]
    owner: Tensor
    """The term of each feature."""
    traces: Tensor
    """Each term's trace, centred if there is an intercept."""
    absorbed: int = 0
    """The degrees of freedom that fixed effects took."""


def rough_penalties(sums: Sums) -> Tensor:
    """For each term, on the scale of sums: light ones that need no tuning, and that switch the kernels off."""
    shares = [
        _OFF if isinstance(t.parts, Kernel) else _ROUGH * (t.penalty != 0) / sum(b.width for b in t.parts)
        for t in sums.terms
    ]
    return sums.traces.new_tensor(shares) * sums.traces.clamp_min(1e-12 * sums.weight)


def marginal_likelihood(sums: Sums, columns: int | None, effects: Mapping[str, float] | None) -> Tuning:
    """MacKay's fixed point: p_c ← e_c γ_c / ‖β_c‖² · RSS / (n − Σeγ), within each term's limits.

    γ_c is the term's degrees of freedom, and e_c its design effect. If each row is repeated e times, these are
    the penalties of the rows taken once.
    """
    ridge = sums.ridge
    n = sums.weight
    rhs = ridge.rotate(sums.moments[:, :columns])
    squares = sums.squares[:columns].sum()
    moments = torch.cat(rhs)
    order = torch.cat([ridge.wide, ridge.narrow])
    members = (sums.owner[order] == torch.arange(len(sums.terms), device=order.device)[:, None]).double()
    given = sums.traces.new_tensor([math.nan if t.penalty is None else n * t.penalty for t in sums.terms])
    tuned = given.isnan()
    traces = sums.traces.clamp_min(1e-12 * n)
    inflation = traces.new_tensor([effects[term.name] if effects else 1.0 for term in sums.terms])
    least, most = traces.new_tensor([term.limits or (0.0, math.inf) for term in sums.terms]).T
    doubts = traces.new_tensor([term.doubt for term in sums.terms])
    start = (_START * traces).clamp(least, most)
    penalties = torch.where(tuned, start, given)
    costly = len(ridge.narrow) > _COSTLY_WIDTH
    widest = int(sums.owner[ridge.wide[0]])
    rounds, settled = _COSTLY_ROUNDS_AND_SETTLED if costly else _ROUNDS_AND_SETTLED
    for rounds_left in reversed(range(rounds)):
        factor = ridge.factor(penalties[sums.owner])
        coefficients = torch.cat(factor.solve_rotated(*rhs))
        freedom = (members @ torch.cat(factor.freedom())).clamp_min(0)
        norms = members @ coefficients.square().sum(1)
        misfit = (squares - (coefficients * moments).sum()).clamp_min(1e-14 * squares)
        free = n - sums.absorbed
        unspent = 1 - freedom.sum() / max(min(sums.rows, n) - sums.absorbed, 1)
        spare = (free - inflation @ freedom).maximum((1 - _MOST_DISCOUNT) * free * unspent).clamp_min(1e-3)
        noise = inflation * (misfit - penalties @ norms).clamp_min(1e-14 * squares) / spare
        counted = freedom + doubts
        sizes = norms + doubts * noise / most
        proposed = (counted * noise / sizes).nan_to_num(math.inf)
        proposed = torch.where(freedom > 0, proposed, math.inf).clamp(_LOWEST * traces, _HIGHEST * traces)
        proposed = torch.where(tuned, proposed.clamp(least, most), penalties)
        gain = torch.where(tuned, (counted - penalties * sizes / noise) * (proposed / penalties).log(), 0.0)
        # A term that is nearly off but still growing gains little in one round, and much in many.
        waking = tuned & (proposed < 0.8 * penalties)
        if (done := bool((gain.abs().sum() < 2 * settled) & ~waking.any())) or rounds_left == 0:
            break
        # A new penalty for the diagonalised term costs most of a costly round, so it moves seldom and all the way.
        if costly and bool(tuned[widest]):
            best = _wide_penalty(factor, coefficients, freedom[widest], noise[widest])
            low = (_LOWEST * traces).maximum(least)[widest]
            high = (_HIGHEST * traces).minimum(most)[widest]
            moving = (gain[widest].abs() >= settled / 4) | waking[widest]
            proposed[widest] = torch.where(moving, best.clamp(low, high), penalties[widest])
        penalties = proposed
    widths = members.sum(1)
    penalised = penalties > 0
    prior = (widths * torch.where(penalised, penalties, 1.0).log()).sum()
    loss = 0.5 * ((n - widths[~penalised].sum()) * (misfit / n).log() + factor.log_determinant - prior) / n
    chosen = zip(sums.terms, (penalties / n).tolist(), strict=True)
    return Tuning(
        {term.name: value if term.penalty is None else term.penalty for term, value in chosen},
        {term.name: value for term, value in zip(sums.terms, freedom.tolist(), strict=True)},
        float(loss),
        {term.name: value for term, value in zip(sums.terms, noise.tolist(), strict=True) if effects},
        0.0 if done else float(gain.abs().sum()) / 2,
    )


def _wide_penalty(factor: Factor, coefficients: Tensor, freedom: Tensor, noise: Tensor) -> Tensor:
    """Many rounds for the diagonalised term alone, with the other terms held as they are."""
    values = factor.ridge.values
    penalty = factor.wide.penalties[0]
    squares = coefficients[: len(values)].square().sum(1) * (values + penalty).square()
    share = freedom / (values / (values + penalty)).sum()
    for _ in range(_WIDE_ROUNDS):
        inverse = 1 / (values + penalty)
        penalty = share * (values @ inverse) * noise / (squares @ inverse.square())
    return penalty.nan_to_num(math.inf)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A regression on features that are orthogonal over its rows, and some of those rows."""

    features: Tensor
    """(s, features)."""
    values: Tensor
    """Their sums of squares."""
    moments: Tensor
    targets: Tensor
    """(s, k)."""
    weights: Tensor
    copies: Tensor

    @cached_property
    def _squares(self) -> Tensor:
        """Leaving out a row with a frequency weight leaves out one of its copies."""
        return self.features.square() * (self.weights / self.copies)[:, None]

    def loss(self, penalty: float) -> Tensor:
        """The rows' weighted sum of squared leave-one-out residuals, for a penalty on the scale of sums."""
        inverse = 1 / (self.values + penalty)
        residuals = (self.targets - self.features @ (inverse[:, None] * self.moments)).square().sum(1)
        return self.weights @ (residuals / (1 - self._squares @ inverse).square())


def leave_one_out(term: Term, spectra: Sequence[Spectrum], n: float, trace: float) -> Tuning:
    """Minimise the closed-form leave-one-out loss of a single term, over regressions that share its penalty."""
    name = term.name
    fixed = term.penalty
    weight = sum(spectrum.weights.sum() for spectrum in spectra)

    def loss(log_penalty: float) -> float:
        return float(sum(spectrum.loss(n * math.exp(log_penalty)) for spectrum in spectra) / weight)

    if fixed is None:
        scale = math.log(trace / n)
        grid = [scale + math.log(10) * step / 2 for step in range(round(2 * math.log10(_LOWEST)), 3)]
        best = min(range(len(grid)), key=lambda i: loss(grid[i]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        # Rounding the result keeps the last bits of the sums from moving the penalty.
        fixed = math.exp(round(minimize_scalar(loss, bounds=bounds, options={"xatol": 0.01}).x, 2))
    freedom = float(sum((own.values / (own.values + n * fixed)).sum() for own in spectra))
    return Tuning({name: fixed}, {name: freedom}, loss(math.log(fixed)))
