"""Ridge regression on explicit features, from one pass of sums over the rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchnc.core.columns import COPIES, WEIGHT, Way
from torchnc.core.rows import Rows
from torchnc.core.threads import all_threads
from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis, Expansion, Levels, Ones
from torchnc.kernels.fused import moments
from torchnc.kernels.kernel import Kernel
from torchnc.solvers.base import Accuracy, Fit, Penalties, Rule, Shrinkage, Solver, System, Term, Tuning
from torchnc.solvers.design import Design
from torchnc.solvers.design_effects import design_effects
from torchnc.solvers.functional import Functional
from torchnc.solvers.gram import gram_matrix
from torchnc.solvers.ridge import Factor, Ridge, for_solving
from torchnc.solvers.tuning import (
    LEFT_OUT_ROWS,
    Spectrum,
    Sums,
    leave_one_out,
    marginal_likelihood,
    rough_penalties,
)
from torchnc.solvers.within import within_groups

_NEGLIGIBLE_FREEDOM = 0.05
"""A rank is enough when the degrees of freedom that it can miss are fewer than this."""

# In tuning, one row holds at most this share of the target's sum of squares, or this many standard deviations.
_MOST_SHARE = 0.01
_LEAST_CAP = 6.0


@dataclass(frozen=True, eq=False)
class PrimalSystem(System):
    design: Design
    rows: Rows
    targets: Basis
    sums: Sums
    accuracy: Accuracy
    missed_trace: float
    """What the features leave out of the kernel's trace, for each row; infinite if that bounds nothing."""
    seed: int
    _factors: dict[tuple[float, ...], Factor] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, design: Design, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int, exhausted: bool
    ) -> "PrimalSystem":
        gram, total = gram_matrix(design, rows, targets)
        whole = gram.diagonal().clone()
        gram = within_groups(gram, design, rows, targets)
        if len(terms) > 1:  # Leave-one-out tuning of a single term works on rows, and so on the device.
            gram, total, whole = for_solving(gram, total, whole)
        trace = float(total)
        names = [term.name for term in terms]
        width = sum(design.widths)
        places = [names.index(f.term) for f in design.features for _ in range(f.width)]
        owner = on_device(places, gram.device, torch.long)
        squares = gram.diagonal().clone()
        lazy = [(f, part) for f, part in design.parts(whole[:width]) if f.kernel is not None]
        accuracy = Accuracy(
            rank=max((f.width for f, _ in lazy), default=0),
            leftover=max(0.0, 1 - sum(float(part.sum()) for _, part in lazy) / trace) if lazy else 0.0,
            exhausted=exhausted,
            precision="float32" if any(f.precision == torch.float32 for f, _ in lazy) else "float64",
        )
        spread = squares[:width]
        for f, part in design.parts(gram[:width, :width]):
            if isinstance(f.basis, Ones):
                spread = spread - part[0].square() / rows.weight
        traces = gram.new_zeros(len(names)).index_add_(0, owner, spread)
        widest = names[int(owner.bincount().argmax())]
        unpenalised = all(term.penalty == 0 for term in terms)
        first, *others = (f for f in design.features if f.term == widest)
        diagonal = not (others or unpenalised or rows.groups) and (
            first.form == "orthogonal" or isinstance(first.basis, Levels)
        )
        ridge = Ridge.of(gram[:width, :width], (owner == names.index(widest)) | unpenalised, diagonal)
        absorbed = rows.groups.count - 1 if rows.groups else 0
        sums = Sums(
            ridge,
            gram[:width, width:].clone(),
            squares[width:],
            rows.weight,
            rows.count,
            tuple(terms),
            owner,
            traces,
            absorbed,
        )
        # Random features match the trace while they miss the kernel.
        projects = all(f.whitening is not None and f.precision == torch.float64 for f, _ in lazy)
        missed = accuracy.leftover * trace / rows.weight if projects else float("inf")
        return cls(design, rows, targets, sums, accuracy, missed, seed)

    def tune(
        self,
        rule: Rule,
        columns: int | None = None,
        effects: Mapping[str, float] | None = None,
    ) -> Tuning:
        if effects and (capped := self._capped()) is not None:
            tuned = marginal_likelihood(capped, columns, effects)
            fixed = tuple(replace(term, penalty=tuned.penalties[term.name]) for term in self.sums.terms)
            tuning = marginal_likelihood(replace(self.sums, terms=fixed), columns, effects)
            return replace(tuning, unsettled=tuned.unsettled)
        if rule == "marginal_likelihood":
            return marginal_likelihood(self.sums, columns, effects)
        sample = self.rows.sample(LEFT_OUT_ROWS, self.seed)
        features = self.design.whiten(torch.cat([f.basis(sample).T.double() for f in self.design.features])).T
        targets = self.targets(sample)[:, :columns]
        sums = self.sums
        (term,) = sums.terms
        with all_threads(features.numel() * targets.shape[1]):
            rotated = sums.ridge.rotate(features.T)[0].T
            moments = sums.ridge.rotate(sums.moments[:, :columns])[0]
            spectrum = Spectrum(
                rotated, sums.ridge.values, moments, targets, sample[:, WEIGHT], sample[:, COPIES]
            )
            return leave_one_out(term, [spectrum], sums.weight, float(sums.traces[0]))

    def _capped(self) -> Sums | None:
        """The sums with a single target's most extreme values capped, or None if it has none.

        Tuning takes the noise to be normal, so it would loosen a term just to pass through one huge outcome.
        """
        sums = self.sums
        if self.targets.width > 1 or self.rows.groups:
            return None
        cap = math.sqrt(float(sums.squares[0]) * max(_MOST_SHARE, _LEAST_CAP**2 / sums.weight))
        extreme = self.rows.where(lambda block: self.targets(block)[:, 0].abs() > cap)
        if not extreme.count:
            return None
        summed = moments((f.basis for f in self.design.features), self.rows.machine.device)

        def changes(block: Tensor) -> Tensor:
            values = self.targets(block)
            weights = block[:, WEIGHT, None]
            cut = summed(block, weights * (values.clamp(-cap, cap) - values))
            return torch.cat([self.design.whiten(cut), weights.T @ (cap**2 - values.square())])

        change = extreme.sum(changes, self.design.footprint).to(sums.moments.device)
        return replace(sums, moments=sums.moments + change[:-1], squares=sums.squares + change[-1])

    def design_effects(self, columns: int, clumps: Sequence[Way]) -> dict[str, float]:
        """The residuals are those of a rough fit without the kernel, which could memorise a cluster."""
        factor = self.sums.ridge.factor(rough_penalties(self.sums)[self.sums.owner])
        coefficients = self.rows.machine.tensor(factor.solve(self.sums.moments[:, :columns]))
        traces = None
        if self.rows.groups:
            inflated = self.sums.traces * self.sums.weight / max(self.sums.weight - self.sums.absorbed, 1)
            traces = dict(zip((term.name for term in self.sums.terms), inflated.tolist(), strict=True))
        return design_effects(self.design, coefficients, self.rows, self.targets, clumps, self.seed, traces)

    def shrinkage(self, functional: Functional, tuning: Tuning, hidden: Mapping[str, Tensor]) -> Shrinkage:
        """The bias is −rᵀ(P + H)β with r = (S + P)⁻¹ L(F). The rows take β's precision from P to S + P."""
        factor = self.factor(tuning.penalties)
        weights = factor.solve(self.means(functional).to(factor.penalties.device))
        noise = weights.new_tensor([tuning.noise[term.name] for term in self.sums.terms])[self.sums.owner]
        pulls = factor.penalties[:, None] * weights
        for place, term in enumerate(self.sums.terms):
            if term.name in hidden:
                own = self.sums.owner == place
                pulls[own] += hidden[term.name].to(weights.device) @ weights[own]
        scaled = pulls * noise.sqrt()[:, None]
        prior = (scaled.T * torch.where(factor.penalties > 0, 1 / factor.penalties, 0.0)) @ scaled
        mean = -pulls.T @ factor.solve(self.sums.moments)
        return Shrinkage(*map(self.rows.machine.tensor, (prior, mean, scaled.T @ factor.solve(scaled))))

    def saved_design(self) -> Design:
        return self.design

    def factor(self, penalties: Penalties) -> Factor:
        """The last one is kept, since every question asks for that of the fit."""
        key = tuple(penalties[term.name] for term in self.sums.terms)
        if key not in self._factors:
            self._factors.clear()
            by_term = self.sums.weight * self.sums.traces.new_tensor(key)
            self._factors[key] = self.sums.ridge.factor(by_term[self.sums.owner])
        return self._factors[key]

    def means(self, functional: Functional) -> Tensor:
        """The functional of each feature, (features, g)."""
        return self.design.whiten(torch.cat(functional.means(f.basis for f in self.design.features)))

    def solve(self, penalties: Penalties) -> Fit:
        return self._fit(self.sums.moments, penalties)

    def representer(self, functional: Functional, penalties: Penalties, anywhere: bool = False) -> Fit:
        return self._fit(self.means(functional), penalties)

    def truncation(self, penalties: Penalties, rank: int) -> Expansion:
        """What the solution would gain if each kernel kept only its first `rank` features."""
        dropped = [f.kernel is not None and k >= rank for f in self.design.features for k in range(f.width)]
        factor = self.factor(penalties)
        rhs = self.sums.moments
        places = on_device(dropped, rhs.device, torch.bool).nonzero()[:, 0]
        with all_threads(len(rhs) ** 2 * len(places)):
            inverse = factor.solve((torch.arange(len(rhs), device=places.device)[:, None] == places).double())
            change = -inverse @ torch.linalg.solve(inverse[places], factor.solve(rhs)[places])
        return self.design.function(self.rows.machine.tensor(change))

    def _fit(self, rhs: Tensor, penalties: Penalties) -> Fit:
        function = self.design.function(self.rows.machine.tensor(self.factor(penalties).solve(rhs)))
        return Fit(function, function, self._accuracy(penalties))

    def _accuracy(self, penalties: Penalties) -> Accuracy:
        """The trace that a kernel's features leave out, over its penalty, bounds the degrees of freedom missed."""
        smallest = min((penalties[f.term] for f in self.design.features if f.kernel is not None), default=1.0)
        enough = self.missed_trace < _NEGLIGIBLE_FREEDOM * smallest
        return replace(self.accuracy, exhausted=self.accuracy.exhausted or enough)


class PrimalSolver(Solver):
    """The base of solvers whose features are all that they keep of a kernel."""

    def resume(self, design: Design, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int) -> System:
        return PrimalSystem.of(design, terms, rows, targets, seed, exhausted=False)


def primal_entries(terms: Sequence[Term], rank: int, targets: Basis, rows: int) -> int:
    """About how many numbers a `PrimalSystem` holds at its peak, with `rank` features for each kernel."""
    width = sum(rank if isinstance(t.parts, Kernel) else sum(b.width for b in t.parts) for t in terms)
    left_out = 3 * min(rows, LEFT_OUT_ROWS) * (width + targets.width) if len(terms) == 1 else 0
    return 6 * (width + targets.width) ** 2 + left_out
