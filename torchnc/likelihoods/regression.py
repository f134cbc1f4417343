"""The peak of a penalised likelihood, by Newton's method, with the penalties tuned on the way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.errors import ConvergenceError
from torchnc.core.groups import demeaned
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.threads import all_threads
from torchnc.core.transfers import on_device, on_host
from torchnc.kernels.basis import Basis, Computed, Ones
from torchnc.kernels.fused import fused, side_by_side
from torchnc.kernels.keeping import kept
from torchnc.likelihoods.kinds import Likelihood, Response
from torchnc.solvers.design import Design, Term
from torchnc.solvers.gram import gram_matrix

_STEPS = 60
_TUNED_STEPS = 3
_ROUNDS = 8
"""Of tuning, at each of the first steps."""
_SETTLED = {False: 1e-6, True: 0.05}
"""By whether there are penalties, the gain in log likelihood below which a step is the last."""
_PRIOR_VARIANCES = (1e-8, 50.0)
"""The range for one coefficient, on the log scale."""
_PILOTED_ROWS = 50_000
_PILOT_PART = 8
"""On a large table, the first steps are taken on this part of the rows."""
_COLLINEAR = 1e-11
_FLAT = 1e-30


@dataclass(frozen=True, eq=False)
class Information:
    """About some features, at one function. It is on the host."""

    matrix: Tensor
    gradient: Tensor
    sizes: Tensor
    """The diagonal before any sets' means are taken out, against which rounding is judged."""

    @classmethod
    def of(cls, likelihood: Likelihood, design: Design) -> Self:
        rows = likelihood.rows

        def weighted(block: Tensor) -> Tensor:
            curvatures = likelihood.curvatures(block).clamp_min(_FLAT)
            values = torch.hstack([block, (likelihood.outcome(block) - likelihood.means(block)) / curvatures])
            values[:, WEIGHT] *= curvatures[:, 0]
            return values

        own = Rows.of(rows.map(weighted), rows.machine)
        gram, _ = gram_matrix(design, own, Computed(lambda block: block[:, -1:], 1))
        features = side_by_side((f.basis for f in design.features), rows.machine.device)
        matrix = gram[:-1, :-1] - likelihood.overlap(features, features.width)
        return cls(*map(rows.machine.processes.agreed, on_host(matrix, gram[:-1, -1], gram.diagonal()[:-1])))

    @staticmethod
    def between(likelihood: Likelihood, design: Design, others: Basis) -> Tensor:
        """The part of `matrix` that sets a design's features against a few others, without a pass for their squares."""
        both = likelihood.applied(others, others.width)

        def sums(block: Tensor) -> Tensor:
            pulls = block[:, WEIGHT, None] * both(block)[1]
            return torch.cat([f.basis.rmatmul(block, pulls) for f in design.features])

        rows = likelihood.rows
        return rows.machine.processes.agreed(on_host(rows.sum(sums, design.footprint + others.footprint))[0])

    def inverse(self, penalties: Tensor) -> Tensor:
        """With nothing in the directions of which nothing is known."""
        spreads = (self.sizes + penalties).clamp_min(_FLAT).sqrt()
        scaled = (self.matrix + penalties.diag()) / spreads / spreads[:, None]
        with all_threads(len(scaled) ** 3):
            root, failed = torch.linalg.cholesky_ex(scaled)
            if not failed and bool(root.diagonal().square().min() > 100 * _COLLINEAR):
                return torch.cholesky_inverse(root) / spreads / spreads[:, None]
            return torch.linalg.pinv(scaled, atol=_COLLINEAR, hermitian=True) / spreads / spreads[:, None]


@dataclass(frozen=True, eq=False)
class Regression:
    rows: Rows
    response: Response
    design: Design
    coefficients: Tensor
    penalties: Tensor
    """For each feature: `dispersion` over its prior variance."""
    dispersion: float = 1.0

    @classmethod
    def fit(cls, rows: Rows, response: Response, terms: Sequence[Term], warm: bool = False) -> Self:
        """A `warm` fit nears its peak before any tuning. Further off, the link's curve passes for interactions."""
        design = Design.of(terms)
        priors = _Priors.of(terms, design)
        start = [response.level * isinstance(f.basis, Ones) for f in design.features for _ in range(f.width)]
        fit = cls(rows, response, design, priors.least.new_tensor(start), priors.start())
        if rows.count < _PILOTED_ROWS or rows.groups:
            return fit._from_afar(priors, warm)
        # Every coefficient is penalised, since a level may have no event among the pilot's rows.
        bounded = replace(priors, least=priors.least.clamp_min(1), most=priors.most.clamp_min(1))
        pilot = replace(fit, rows=rows.sampled(rows.count // _PILOT_PART, 0))._from_afar(bounded, warm)
        return replace(pilot, rows=rows)._climbed(priors, _TUNED_STEPS - 1)

    def _from_afar(self, priors: "_Priors", warm: bool) -> Self:
        return (self._climbed(priors, 0) if warm else self)._climbed(priors, _TUNED_STEPS)

    def _climbed(self, priors: "_Priors", tuned_steps: int) -> Self:
        fit = self
        for step in range(_STEPS):
            information = Information.of(fit.likelihood, self.design)
            dispersion = fit.dispersion
            penalties = fit.penalties
            if step < tuned_steps:
                dispersion = fit.measured_dispersion()
                penalties = priors.tuned(
                    information, fit.coefficients, penalties / fit.dispersion, dispersion
                )
            slope = information.gradient - penalties * fit.coefficients
            move = information.inverse(penalties) @ slope
            gain = float(move @ slope) / 2 / dispersion
            fit = fit._moved(move, penalties, dispersion)
            if step >= tuned_steps - 1 and gain < _SETTLED[bool(penalties.any())]:
                return fit
        raise ConvergenceError(
            "A regression with a log link did not converge. Some columns may predict the outcome perfectly: merge "
            "rare levels, or use fewer covariates."
        )

    def function(self, coefficients: Tensor) -> Basis:
        """From coefficients on the host, (features, k)."""
        device = self.rows.machine.device
        return fused(self.design.function(on_device(coefficients, device)), device)

    @cached_property
    def eta(self) -> Basis:
        return self.function(self.coefficients[:, None])

    @cached_property
    def likelihood(self) -> Likelihood:
        eta: BlockFunction = kept(self.eta, self.rows, self.eta.footprint)
        if self.response.conditional:
            # A covariate on which sets were nearly matched may have any slope, and would swamp the sums.
            eta = demeaned(self.rows, eta)
        return self.response.kind(self.rows, self.response.outcome, eta)

    def measured_dispersion(self) -> float:
        if not self.response.dispersed:
            return 1.0
        own = self.likelihood
        squares = own.total(lambda block: (own.outcome(block) - own.means(block)).square())
        return max(squares / own.total(own.means), 1e-12)

    def _moved(self, move: Tensor, penalties: Tensor, dispersion: float) -> Self:
        """By as much of `move` as is a gain."""

        def objective(fit: Regression) -> float:
            return fit.likelihood.value - float(penalties @ fit.coefficients.square()) / 2

        before = objective(self)
        for halvings in range(_STEPS):
            coefficients = self.coefficients + move / 2**halvings
            fit = replace(self, coefficients=coefficients, penalties=penalties, dispersion=dispersion)
            if objective(fit) >= before - 1e-11 * abs(before):
                break
        return fit


@dataclass(frozen=True, eq=False)
class _Priors:
    """Each term's limits hold as they do in least squares, with a noise of variance 1 on the log scale."""

    members: Tensor
    """Marks each term's features, (terms, features)."""
    least: Tensor
    most: Tensor
    doubts: Tensor

    @classmethod
    def of(cls, terms: Sequence[Term], design: Design) -> Self:
        owners = [f.term for f in design.features for _ in range(f.width)]
        members = torch.tensor(
            [[name == term.name for name in owners] for term in terms], device="cpu"
        ).double()
        limits = members.new_tensor([term.limits or (0.0, math.inf) for term in terms])
        limits = limits.clamp(1 / _PRIOR_VARIANCES[1], 1 / _PRIOR_VARIANCES[0])
        least, most = limits.T * members.new_tensor([term.penalty != 0 for term in terms])
        return cls(members, least, most, members.new_tensor([term.doubt for term in terms]))

    def start(self) -> Tensor:
        return (10 * self.members.sum(1)).clamp(self.least, self.most) @ self.members

    def tuned(
        self, information: Information, coefficients: Tensor, relative: Tensor, dispersion: float
    ) -> Tensor:
        """By MacKay's iteration on the quadratic approximation, from the `relative` penalties so far."""
        moments = information.matrix @ coefficients + information.gradient
        relative = relative.clamp(self.least @ self.members, self.most @ self.members)
        for _ in range(_ROUNDS if bool((self.least < self.most).any()) else 0):
            penalties = dispersion * relative
            inverse = information.inverse(penalties)
            freedom = self.members @ (1 - penalties * inverse.diagonal()).clamp_min(0) + self.doubts
            sizes = self.members @ (inverse @ moments).square() + self.doubts / self.most.clamp_min(_FLAT)
            relative = (freedom / sizes).nan_to_num(math.inf).clamp(self.least, self.most) @ self.members
        return dispersion * relative
