"""What every model offers. Only `terms` has no default."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchnc.core.columns import Column
from torchnc.core.errors import DataError
from torchnc.core.rows import BlockFunction, Rows
from torchnc.kernels.basis import Basis, Linear, Ones
from torchnc.kernels.kernel import Kernel
from torchnc.models.pilot import Pilot, Proxy
from torchnc.models.regressors import Regressors
from torchnc.solvers import Fit, Functional, System, Term
from torchnc.solvers.base import Penalties, Rule, Tuning

INTERCEPT = Term("intercept", (Ones(),), 0.0)
StagePenalties = float | dict[str, float]


@dataclass(frozen=True, eq=False)
class ProxyFeatures:
    """The features of W that stage 1 predicts."""

    smooth: tuple[Basis, ...] = ()
    numbers: tuple[Basis, ...] = ()
    leftover: float = 0.0
    """The share of the trace of W's kernel that `smooth` leaves out."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Stage 2 and one estimate from it, as a model needs them to allow for bias."""

    system: System
    tuning: Tuning
    effect: Functional
    representer: Fit
    rows: Rows
    """Stage 2's, with stage 1's predictions appended."""
    residuals: BlockFunction
    correction: Tensor
    """What the estimate would gain from a fit to the bridge's residuals at the observed W, (points,)."""
    first: Tuning | None
    """Stage 1's, if there is one."""
    unpredicted: Callable[[tuple[str, ...]], dict[str, Tensor]]
    """For the named terms of stage 2, the covariance of what stage 1 misses of their features."""
    noise_shares: Tensor
    """The covariance of the k outcomes' residuals, over the variance that tuning saw. Outcomes vary fastest."""


@dataclass(frozen=True)
class Model(ABC):
    """A family of bridges. A subclass's fields are its settings, and are saved with a study."""

    name: ClassVar[str]
    revision: ClassVar[int] = 1
    """A saved study refits with the revision that fitted it. A new fit takes the highest."""
    description: ClassVar[str] = "a penalised regression"
    """What a stage is, for a report's paragraph on the methods."""
    rule: ClassVar[Rule] = "marginal_likelihood"
    parametric: ClassVar[bool] = False
    """Whether it is plain least squares, with no kernel, lengthscale or penalty."""
    published: ClassVar[bool] = False
    """Whether it is the model of Singh's paper, and not one that builds on it."""
    first_rank: ClassVar[int] = 256
    """Where the search for the kernel's rank starts. Two much lower ones could agree by both missing it."""
    settled_move: ClassVar[float] = 0.005
    """In the outcome's standard deviations: while refits are cheap, the rank doubles until the curve moves less."""
    most_leftover: ClassVar[float] = 0.5
    """The curve may also stand still because both ranks miss most of the kernel, so they must miss less than this."""
    most_spent: ClassVar[float] = 1.0
    """The rank also rises while a kernel has more degrees of freedom than this share of it."""
    proxy_stretch: ClassVar[float] = 3.0
    """Stage 2 inverts stage 1, which amplifies noise in W's finer features, so its lengthscales are longer."""
    proxy_rank: ClassVar[int] = 128
    """The most features of W's kernel. Each is one more target of stage 1."""
    proxy_tolerance: ClassVar[float] = 1e-6
    """The share of W's kernel that its features may leave out, far below what a penalty removes."""

    @property
    def centred(self) -> bool:
        """Whether the outcome's mean is taken out before the fit."""
        return True

    @property
    def title(self) -> str:
        """The name, with any setting that a reader of the results should know."""
        return self.name

    def with_centre(self, centre: bool) -> "Model":
        """This model as `fit`'s keyword `centre` asks for it."""
        if centre != self.centred:
            raise DataError(
                f"The {self.name} model is {'always' if self.centred else 'never'} fitted about the outcome's mean, "
                f"so it cannot take centre={centre}. Leave out centre, or use model='paper', which offers both."
            )
        return self

    @abstractmethod
    def terms(self, pilot: Pilot, proxy: Proxy) -> Sequence[Term]:
        """Either stage's terms: the stages differ only in `proxy`. Terms without features are dropped."""

    def stretch(self, column: Column, role: Sequence[Column], projected: bool) -> float | None:
        """A column's lengthscale over its median distance. None gives levels the indicator kernel.

        Distances add up over a role's columns, so lengthscales grow as the root of their number.
        """
        return (self.proxy_stretch if projected else 1.0) * math.sqrt(len(role))

    def lengthscales(self, regressors: Regressors, distances: Mapping[str, float]) -> dict[str, float]:
        """The default for each column that has one, from its median distance."""
        layout = regressors.layout
        w = layout.nc_outcome if regressors.method == "negative_control" else ()
        return {
            column.name: stretch * distances[column.name]
            for role in ((layout.treatment,), layout.covariates, regressors.instruments, w)
            for column in role
            if (stretch := self.stretch(column, role, role is w))
        }

    def proxy_features(self, pilot: Pilot) -> ProxyFeatures:
        columns = pilot.regressors.projected
        smooth, leftover = pilot.features(columns, self.proxy_rank, self.proxy_tolerance)
        return ProxyFeatures((smooth,), (Linear.of(columns, pilot.machine.device),), leftover)

    def tune_first(self, system: System, regressors: Regressors, columns: int) -> Tuning:
        """Stage 1's penalties, judged by its first `columns` targets."""
        return system.tune(self.rule, columns)

    def tune(self, system: System, regressors: Regressors) -> Tuning:
        """Stage 2's penalties."""
        return system.tune(self.rule)

    def weighting_terms(
        self, columns: Sequence[Column], kernel: Kernel, treatment: Column, device: torch.device
    ) -> Sequence[Term]:
        """The regression on numeric `columns` whose weights select those with given values of them."""
        return INTERCEPT, Term("kernel", kernel)

    def squared_bias(self, smoothing: Smoothing) -> Tensor | float:
        """What is added to the sandwich covariance for the bias of smoothing, (points, points)."""
        return 0.0

    @property
    def allows_for_bias(self) -> bool:
        return type(self).squared_bias is not Model.squared_bias

    def cautions(self, regressors: Regressors) -> tuple[str, ...]:
        """Known faults of this revision, for whoever opens a study that it fitted."""
        return ()

    def penalty_setting(self, penalties: Penalties) -> StagePenalties:
        """A stage's tuned penalties in the form that users see, and may pass back."""
        return penalties
