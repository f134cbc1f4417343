"""What every model offers: its terms, and constants that say how they are to be tuned and judged."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar

from torchnc.core.columns import Column
from torchnc.core.errors import DataError
from torchnc.core.regressors import Regressors
from torchnc.core.version import __version__
from torchnc.features.found import Found
from torchnc.features.pilot import Pilot, Proxy
from torchnc.kernels.basis import Basis, Linear
from torchnc.plans.specification import Allowance, ModelRecord, Weighting
from torchnc.solvers import Term
from torchnc.solvers.base import Rule


@dataclass(frozen=True, eq=False)
class ProxyFeatures:
    """The features of W that stage 1 predicts."""

    smooth: tuple[Basis, ...] = ()
    numbers: tuple[Basis, ...] = ()
    leftover: float = 0.0
    """The share of the trace of W's kernel that `smooth` leaves out."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Model(ABC):
    """A family of bridges. A subclass's fields are its settings, and are saved with a study."""

    name: ClassVar[str]
    description: ClassVar[str] = "a penalised regression"
    """What a stage is, for a report's paragraph on the methods."""
    rule: ClassVar[Rule] = "marginal_likelihood"
    design_effects: ClassVar[bool] = False
    """Whether tuning allows for clusters, weights and unequal noise."""
    allowance: ClassVar[Allowance] = "none"
    absorbed: ClassVar[tuple[str, ...]] = ()
    """Stage 1's terms that stage 2 has too, so that their noise does not pass for information about the bridge."""
    predicted: ClassVar[tuple[str, ...]] = ()
    """Stage 2's main effects that stage 1 may predict. The prior's allowance counts what it misses of them."""
    weighting: ClassVar[Weighting] = "smooth"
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
    """The rank also rises while stage 2's kernel has more degrees of freedom than this share of it."""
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

    def found(self, pilot: Pilot) -> tuple[Found, ...]:
        """What it learnt of the covariates' shape, for the summary and the report."""
        return ()

    def record(self) -> ModelRecord:
        """All that a plan keeps of its model."""
        own: dict[str, Any] = {"settings": asdict(self), "release": __version__}
        shared = {
            field.name: getattr(self, field.name) for field in fields(ModelRecord) if field.name not in own
        }
        return ModelRecord(**own | shared)

    def made(self, record: ModelRecord) -> bool:
        """Whether the record is of this model, in any release."""
        return record.name == self.name
