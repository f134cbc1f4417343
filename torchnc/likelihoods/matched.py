"""The exact conditional likelihood of matched sets that have several cases.

With m cases, a set's is Π r / eₘ, where r = exp(η) and eₘ adds up that product over every choice of m rows. Newton's
identities give eₘ from the set's sums of r, r², ..., so the rows of a set need not be held together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchnc.core.columns import Groups
from torchnc.core.groups import group_totals
from torchnc.core.rows import BlockFunction
from torchnc.core.sandwich import paired
from torchnc.likelihoods.kinds import FARTHEST, Likelihood, Pair


@dataclass(frozen=True, eq=False)
class MatchedSets(Likelihood):
    sets: Groups
    most: int
    """Cases in any one."""

    @cached_property
    def value(self) -> float:
        fitted = self.total(lambda block: self.outcome(block) * self._shares(block).log())
        return fitted - float(self._fewer(0).log().sum())

    def means(self, block: Tensor) -> Tensor:
        return (self._powers(block) * self._slopes[self.sets.codes(block)]).sum(1, keepdim=True)

    def overlap(self, features: BlockFunction, width: int) -> Tensor:
        _, pulls = self._pulled(features, width)
        return self.rows.sum(lambda b: (x := features(b)).T @ (x * self.means(b) - pulls(b, x)), width)

    def applied(self, function: BlockFunction, width: int) -> Pair:
        usual, pulls = self._pulled(function, width)

        def parts(block: Tensor) -> tuple[Tensor, Tensor]:
            values = function(block)
            centred = values - usual[self.sets.codes(block)]
            return centred * (self.outcome(block) - self.means(block)), pulls(block, values)

        return parts

    def _pulled(
        self, function: BlockFunction, width: int
    ) -> tuple[Tensor, Callable[[Tensor, Tensor], Tensor]]:
        """Each set's expected mean of a function over its cases, and the covariance of each row's outcome with that."""
        self.rows.machine.require(
            3 * self.sets.count * self.most * width,
            f"A sum of {width:,} features in each of {self.sets.count:,} matched sets",
            "Use fewer covariates or levels, or raise memory_budget.",
        )
        sums = self._totals(lambda block: paired(self._powers(block), function(block))).unflatten(
            1, (self.most, -1)
        )
        slopes = self._slopes
        orders = torch.arange(1, self.most + 1, device=slopes.device)
        signed = torch.hstack([(-1) ** k * self._fewer(k) for k in range(2 * self.most + 1)]) / self._fewer(0)
        shared = (signed[:, orders[:, None] + orders] - slopes[:, :, None] * slopes[:, None]) @ sums

        def pulls(block: Tensor, values: Tensor) -> Tensor:
            codes = self.sets.codes(block)
            powers = self._powers(block)
            own = (powers * orders * slopes[codes]).sum(1, keepdim=True)
            return own * values + (powers[:, :, None] * shared[codes]).sum(1)

        return (slopes[:, :, None] * sums).sum(1) / self._cases.clamp_min(1), pulls

    def _totals(self, function: BlockFunction) -> Tensor:
        return group_totals(self.rows, self.sets, function)

    def _odds(self, block: Tensor) -> Tensor:
        return self.eta(block).clamp(-FARTHEST, FARTHEST).exp()

    def _shares(self, block: Tensor) -> Tensor:
        return self._odds(block) / self._sizes[self.sets.codes(block)]

    def _powers(self, block: Tensor) -> Tensor:
        return self._shares(block).expand(-1, self.most).cumprod(1)

    @cached_property
    def _sizes(self) -> Tensor:
        return self._totals(self._odds)

    @cached_property
    def _cases(self) -> Tensor:
        return self._totals(self.outcome).round().long()

    @cached_property
    def _polynomials(self) -> Tensor:
        """e₀ to e at `most`, of the shares."""
        sums = self._totals(self._powers).unbind(1)
        found = [torch.ones_like(sums[0])]
        for order in range(1, self.most + 1):
            terms = [(-1) ** k * sums[k] * found[-1 - k] for k in range(order)]
            found.append(torch.stack(terms).sum(0) / order)
        return torch.stack(found, dim=1).clamp_min(1e-300)

    def _fewer(self, count: int) -> Tensor:
        """Each set's e for this many fewer cases than it has, (sets, 1)."""
        places = self._cases - count
        return self._polynomials.gather(1, places.clamp_min(0)) * (places >= 0)

    @cached_property
    def _slopes(self) -> Tensor:
        """A row's chance of being a case is these times the powers of its share."""
        return torch.hstack([(-1) ** k * self._fewer(k + 1) for k in range(self.most)]) / self._fewer(0)
