"""Each likelihood near one function η, which gives a row's log odds, log rate or log hazard."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchnc.core.columns import WEIGHT, Groups
from torchnc.core.rows import BlockFunction, Rows

Pair = Callable[[Tensor], tuple[Tensor, Tensor]]
FARTHEST = 25.0
"""Beyond this, a ratio's exponential would swamp the sums that it is in."""


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """Functions of a block give (b, 1), for each unit of a row's weight."""

    rows: Rows
    outcome: BlockFunction
    eta: BlockFunction

    @property
    @abstractmethod
    def value(self) -> float:
        """The log likelihood."""

    @abstractmethod
    def means(self, block: Tensor) -> Tensor: ...

    def curvatures(self, block: Tensor) -> Tensor:
        return self.means(block)

    def overlap(self, features: BlockFunction, width: int) -> Tensor | float:
        """The information about some features is the sum of their products times `curvatures`, less this."""
        return 0.0

    def applied(self, function: BlockFunction, width: int) -> Pair:
        """For some changes in η: each row's score, and how fast their total falls with that row's own η."""

        def parts(block: Tensor) -> tuple[Tensor, Tensor]:
            values = function(block)
            return values * (self.outcome(block) - self.means(block)), values * self.curvatures(block)

        return parts

    def total(self, function: BlockFunction) -> float:
        return float(self.rows.sum(lambda block: block[:, WEIGHT] @ function(block)))


@dataclass(frozen=True, eq=False)
class Response:
    kind: Callable[[Rows, BlockFunction, BlockFunction], Likelihood]
    """The likelihood of some rows and their outcome, near a function."""
    outcome: BlockFunction
    level: float = 0.0
    """A constant from which to start."""
    dispersed: bool = False
    """Whether the variance may be any multiple of the mean."""
    conditional: bool = False
    """Whether it compares rows within their groups, so that a group's level of η does not count."""


class Poisson(Likelihood):
    @cached_property
    def value(self) -> float:
        return self.total(lambda block: self.outcome(block) * self.eta(block) - self.means(block))

    def means(self, block: Tensor) -> Tensor:
        return self.eta(block).clamp_max(FARTHEST).exp()


class Logistic(Likelihood):
    @cached_property
    def value(self) -> float:
        return self.total(
            lambda block: self.outcome(block) * self.eta(block) - softplus(self.eta(block), 1, 40)
        )

    def means(self, block: Tensor) -> Tensor:
        return self.eta(block).sigmoid()

    def curvatures(self, block: Tensor) -> Tensor:
        return self.means(block) * (-self.eta(block)).sigmoid()


@dataclass(frozen=True, eq=False)
class RiskSets(Likelihood):
    """Each event is set against the rows that could have had it: Cox's likelihood, with Breslow's rule for ties.

    With one set for each row and one case in each set, it is that of conditional logistic regression.
    """

    spans: Pair
    """The first set that a row is in, and the one after its last. Any event of its own is in its last."""
    count: int
    apart: bool = False
    """Whether each row is in just one, which saves work."""

    @cached_property
    def value(self) -> float:
        fitted = self.total(lambda block: self.outcome(block) * self._clamped(block))
        return fitted - float((self._events * self._sizes.log()).sum())

    def means(self, block: Tensor) -> Tensor:
        return self._clamped(block).exp() * self._along(block, self._cumulative)

    def overlap(self, features: BlockFunction, width: int) -> Tensor:
        self.rows.machine.require(
            3 * self.count * width,
            f"A sum of {width:,} features in each of {self.count:,} matched sets or risk sets",
            "Use fewer covariates or levels, round the times, or raise memory_budget.",
        )
        sums = self._totals(features, width).mul_(self._events.sqrt() / self._sizes)
        return sums.T @ sums

    def applied(self, function: BlockFunction, width: int) -> Pair:
        usual = self._totals(function, width) / self._sizes
        cumulative = _from_zero(usual * self._events / self._sizes)

        def parts(block: Tensor) -> tuple[Tensor, Tensor]:
            values = function(block)
            pulls = values * self.means(block) - self._clamped(block).exp() * self._along(block, cumulative)
            own = usual.index_select(0, (self.spans(block)[1] - 1).clamp_min(0))
            return self.outcome(block) * (values - own) - pulls, pulls

        return parts

    def _clamped(self, block: Tensor) -> Tensor:
        return self.eta(block).clamp(-FARTHEST, FARTHEST)

    @cached_property
    def _events(self) -> Tensor:
        def sums(block: Tensor) -> Tensor:
            events = block[:, WEIGHT, None] * self.outcome(block)
            return block.new_zeros(self.count + 1, 1).index_add_(0, self.spans(block)[1], events)

        return self.rows.sum(sums)[1:]

    @cached_property
    def _sizes(self) -> Tensor:
        return self._totals(lambda block: torch.ones_like(block[:, :1]), 1).clamp_min(1e-100)

    @cached_property
    def _cumulative(self) -> Tensor:
        return _from_zero(self._events / self._sizes)

    def _along(self, block: Tensor, cumulative: Tensor) -> Tensor:
        first, stop = self.spans(block)
        return cumulative.index_select(0, stop) - cumulative.index_select(0, first)

    def _totals(self, function: BlockFunction, width: int) -> Tensor:
        """Over each set, of exp(η) times a function: (sets, k)."""

        def terms(block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            values = function(block) * (block[:, WEIGHT, None] * self._clamped(block).exp())
            return *self.spans(block), values.contiguous()

        changes = None
        for first, stop, values in self.rows.each(terms, width):
            changes = values.new_zeros(self.count + 1, values.shape[1]) if changes is None else changes
            changes.index_add_(0, self.count - stop, values)
            if not self.apart:
                changes.index_add_(0, self.count - first, values, alpha=-1)
        assert changes is not None
        changes = self.rows.total(changes)[:-1]
        # The last sets are the smallest, so the sums run backwards.
        return (changes if self.apart else changes.cumsum_(0)).flip(0)


def within_groups(groups: Groups) -> Callable[..., RiskSets]:
    """The likelihood given each group's total, as in conditional Poisson regression."""

    def spans(block: Tensor) -> tuple[Tensor, Tensor]:
        return groups.codes(block), groups.codes(block) + 1

    return partial(RiskSets, spans=spans, count=groups.count, apart=True)


def _from_zero(steps: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(steps[:1]), steps.cumsum(0)])
