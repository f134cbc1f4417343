"""The interface that every solver offers.

A solver minimises Σ wᵢ ‖tᵢ − Σ_c f_c(rowᵢ)‖² + n Σ_c λ_c ‖f_c‖² over one function f_c for each term, where
wᵢ is a row's weight, n their total and λ_c the term's penalty.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Literal

from torch import Tensor

from torchnc.core.columns import Way
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Basis, Expansion
from torchnc.kernels.fused import fused
from torchnc.solvers.design import Design, Term
from torchnc.solvers.functional import Functional

Penalties = dict[str, float]
Rule = Literal["marginal_likelihood", "leave_one_out"]


@dataclass(frozen=True)
class Tuning:
    penalties: Penalties
    """For every term, on the per-row scale."""
    freedom: dict[str, float]
    """Each term's degrees of freedom."""
    loss: float
    """What the rule minimised: the mean leave-one-out loss, or minus the log evidence for each row."""
    noise: dict[str, float] = field(default_factory=dict)
    """The noise's variance times each term's design effect, where tuning was given those."""
    unsettled: float = 0.0
    """If tuning stopped at its limit of rounds, the log evidence that the last round gained; otherwise 0."""


@dataclass(frozen=True)
class Accuracy:
    rank: int = 0
    """The number of features that stand for the kernel (for `cg`, in its preconditioner)."""
    leftover: float = 0.0
    """The share of the kernel's trace that the fit ignores."""
    exhausted: bool = True
    """Whether a higher rank would add nothing."""
    precision: str = "float64"
    iterations: int = 0
    residual: float = 0.0
    """The largest relative residual that an iterative solve ended with."""


@dataclass(frozen=True, eq=False)
class Fit:
    function: Expansion
    """Predicts on any rows."""
    fitted: Basis
    """The same values on the rows that were fitted, and only there, at no more cost than a low-rank fit."""
    accuracy: Accuracy

    def predictor(self, fitted_rows: bool = False) -> Basis:
        """`function`, or `fitted` if it is for those rows alone, in its fastest form."""
        return self._fused[fitted_rows]

    @cached_property
    def _fused(self) -> tuple[Basis, Basis]:
        device = self.function.parts[0].coefficients.device
        function = fused(self.function, device)
        return function, function if self.fitted is self.function else fused(self.fitted, device)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The bias that shrinking the coefficients gives a functional at g points, when the penalties are a prior."""

    prior: Tensor
    """Its covariance before the rows are seen, (g, g)."""
    mean: Tensor
    """Its mean afterwards, (g, targets)."""
    posterior: Tensor
    """Its covariance afterwards."""


class System(ABC):
    """The costly part of a regression, reused for other penalties and for representers."""

    @abstractmethod
    def tune(
        self,
        rule: Rule,
        columns: int | None = None,
        effects: Mapping[str, float] | None = None,
    ) -> Tuning:
        """Choose the penalties that the terms leave open, judging by the first `columns` targets.

        The marginal likelihood takes each term's noise to be its entry in `effects` times the residuals' variance.
        """

    @abstractmethod
    def design_effects(self, columns: int, clumps: Sequence[Way]) -> dict[str, float]:
        """How far clusters, weights and unequal noise inflate the variance of each term's sums."""

    @abstractmethod
    def shrinkage(self, functional: Functional, tuning: Tuning, hidden: Mapping[str, Tensor]) -> Shrinkage:
        """`hidden` gives a term a matrix, (features, features), that shrinks it like a penalty and is in its sums."""

    @abstractmethod
    def solve(self, penalties: Penalties) -> Fit: ...

    @abstractmethod
    def representer(self, functional: Functional, penalties: Penalties, anywhere: bool = False) -> Fit:
        """The function a with `functional(fit)` = Σ wᵢ a(rowᵢ) tᵢ, whatever the targets t.

        Its `function` holds off the fitted rows only if `anywhere` is set.
        """

    def saved_design(self) -> Design:
        """The features that stand for the terms, which a saved study keeps for `Solver.resume`."""
        return Design(())


class Solver(ABC):
    name: ClassVar[str]

    @abstractmethod
    def prepare(self, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int) -> System:
        """Take the targets too, so that one pass over the rows gives all that tuning and solving need."""

    def resume(self, design: Design, terms: Sequence[Term], rows: Rows, targets: Basis, seed: int) -> System:
        """The system that `prepare` gave a saved study, from its `saved_design`. By default, it starts anew."""
        return self.prepare(terms, rows, targets, seed)
