"""Logistic regression within groups of any size, with any number of events in each.

Each group has its own level, at its best value. That alone would overstate slopes by about n / (n − 1) in groups of n
rows. So with c = (n − 1) / n, a group's log likelihood is taken as c times that of η / c. This is the conditional
likelihood exactly for pairs, to second order where η is flat, and in the limit of large groups. In between,
steep slopes stay up to about a tenth too steep, all much alike.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchnc.core.columns import COPIES, WEIGHT, Groups
from torchnc.core.groups import group_totals
from torchnc.core.rows import BlockFunction
from torchnc.likelihoods.kinds import FARTHEST, Likelihood, Pair

_STEPS = 60
_SETTLED = 1e-11
_CERTAIN = 4 * FARTHEST
"""The level of a group in which every row has the event."""


@dataclass(frozen=True, eq=False)
class GroupedLogistic(Likelihood):
    groups: Groups

    @cached_property
    def value(self) -> float:
        def each(block: Tensor) -> Tensor:
            against = self._log_odds(block, self._levels) * (1 - 2 * self.outcome(block))
            return -self._own(block, self._shrinkage) * softplus(against, 1, 40)

        return self.total(each)

    def means(self, block: Tensor) -> Tensor:
        return self._log_odds(block, self._levels).sigmoid()

    def curvatures(self, block: Tensor) -> Tensor:
        means = self.means(block)
        return means * (1 - means) / self._own(block, self._shrinkage)

    def overlap(self, features: BlockFunction, width: int) -> Tensor:
        usual = self._usual(features, width).mul_(self._information.sqrt())
        return usual.T @ usual

    def applied(self, function: BlockFunction, width: int) -> Pair:
        usual = self._usual(function, width)
        return super().applied(lambda block: function(block) - self._own(block, usual), width)

    def _usual(self, function: BlockFunction, width: int) -> Tensor:
        """Each group's mean of a function, with its rows weighted by their information."""
        self.rows.machine.require(
            3 * self.groups.count * width,
            f"A sum of {width:,} features in each of {self.groups.count:,} groups",
            "Use fewer covariates or levels, or raise memory_budget.",
        )
        return self._totals(lambda block: function(block) * self.curvatures(block)).div_(self._information)

    @cached_property
    def _information(self) -> Tensor:
        return self._totals(self.curvatures).clamp_min(1e-100)

    @cached_property
    def _sizes(self) -> Tensor:
        return self._totals(lambda block: torch.ones_like(block[:, :1])).clamp_min(1e-100)

    @cached_property
    def _shrinkage(self) -> Tensor:
        """c, from the effective number of rows."""
        squares = self._totals(lambda block: block[:, WEIGHT, None] / block[:, COPIES, None])
        return (1 - squares / self._sizes.square()).clamp_min(0.5)

    @cached_property
    def _levels(self) -> Tensor:
        """By Newton's method, with bisection where that would leave what is known to hold the answer."""
        shares = (self._totals(self.outcome) / self._sizes).clamp(0, 1)
        levels = shares.logit().clamp(-_CERTAIN, _CERTAIN)
        low = levels - 2 * FARTHEST
        high = levels + 2 * FARTHEST
        for _ in range(_STEPS):
            fitted, slopes = self._moments(levels).split(1, dim=1)
            excess = fitted - shares
            settled = excess.abs() < _SETTLED
            if bool(settled.all()):
                break
            low = levels.where(excess < 0, low)
            high = levels.where(excess > 0, high)
            guesses = levels - excess / slopes
            guesses = guesses.where((low < guesses) & (guesses < high), (low + high) / 2)
            levels = levels.where(settled, guesses)
        return levels

    def _moments(self, levels: Tensor) -> Tensor:
        """Each group's mean chance at some levels, and how fast that rises with its level."""

        def each(block: Tensor) -> Tensor:
            chances = self._log_odds(block, levels).sigmoid()
            return torch.hstack([chances, chances * (1 - chances)])

        return self._totals(each) / self._sizes

    def _log_odds(self, block: Tensor, levels: Tensor) -> Tensor:
        eta = self.eta(block).clamp(-FARTHEST, FARTHEST)
        return eta / self._own(block, self._shrinkage) + self._own(block, levels)

    def _own(self, block: Tensor, values: Tensor) -> Tensor:
        return values.index_select(0, self.groups.codes(block))

    def _totals(self, function: BlockFunction) -> Tensor:
        return group_totals(self.rows, self.groups, function)
