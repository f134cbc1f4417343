"""All of a fit that does not depend on the solver: lengthscales, W's features, and each stage's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor

from torchnc.core.columns import Layout
from torchnc.core.errors import DataError, suggestion
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis, Expansion, Stack
from torchnc.kernels.fused import fused
from torchnc.kernels.kernel import Kernel
from torchnc.kernels.lengthscales import median_distances
from torchnc.models.base import Model, ProxyFeatures, StagePenalties
from torchnc.models.linear import LinearRevision1
from torchnc.models.outcomes import Horizon, Mean, outcome_kind
from torchnc.models.pilot import PILOT_ROWS, Pilot, Proxy
from torchnc.models.regressors import Regressors
from torchnc.models.role_kernels import RoleKernels
from torchnc.models.strength import Strength, proxy_strength
from torchnc.solvers import Term


@dataclass(frozen=True, eq=False)
class Specification(Regressors):
    """What the user asked to fit."""

    model: Model
    penalties: dict[str, StagePenalties]
    lengthscales: dict[str, float]
    """In raw units, for the columns where the user chose one."""
    kernels: dict[str, Kernel]
    """The user's kernel on the numeric columns of a role."""
    seed: int
    comparator: Model = field(default_factory=LinearRevision1)
    """The linear model that the study is compared with. The first release's studies name none, and get its own."""
    jackknife: bool = False
    """Whether intervals correct for few or unequal clusters. Those of the first release's studies stay as they were."""
    horizon: Horizon | None = None
    """If the outcome is a time to an event."""


@dataclass(frozen=True, eq=False)
class Plan:
    spec: Specification
    kernels: RoleKernels
    strength: Strength | None
    proxy_features: Basis | None
    """What stage 1 predicts: Ψ, the features of W's kernel, then W's linear features. Stage 2 reads them, or
    their predictions, from columns appended to the table's."""
    tuned_columns: int
    """How many of those are Ψ, which tune stage 1."""
    proxy_leftover: float
    """The share of the trace of W's kernel that Ψ leaves out."""
    stage1: tuple[Term, ...]
    stage2: tuple[Term, ...]
    outcome: Expansion
    """Stage 2's target. The outcome is `origin` + its scale times this."""
    origin: float
    notes: tuple[str, ...]
    spread: float | None = None
    """The outcome's scale, if that is not its column's."""

    MOST_DENSE_LEVELS = 200
    """The treatment and W get a column for each level in every block, and in each interaction."""

    @property
    def layout(self) -> Layout:
        return self.spec.layout

    @property
    def scale(self) -> float:
        return self.spread or self.layout.outcome.scale

    def in_outcome_units(self, values: Tensor) -> Tensor:
        """From values of stage 2's target, whose outputs vary fastest."""
        values = self.origin + self.scale * values
        if self.kind.outputs == 1 or not self.spec.model.centred:
            return values
        return (values.view(-1, self.kind.outputs) + on_device(self.kind.departures, values.device)).flatten()

    @cached_property
    def kind(self) -> Mean:
        return outcome_kind(self.layout, self.spec.horizon)

    def at(self, horizon: Horizon, machine: Machine) -> "Plan":
        """The same plan for another question about a time to an event."""
        outcome, origin, spread = outcome_kind(self.layout, horizon).target(self.spec.model.centred, machine)
        return replace(
            self, spec=replace(self.spec, horizon=horizon), outcome=outcome, origin=origin, spread=spread
        )

    @property
    def remarks(self) -> tuple[str, ...]:
        """The notes made with the plan, and what has since become known of its model."""
        uncorrected = (
            "This study's intervals are the first release's, which are too narrow if clusters are few or unequal. "
            "Fit it again from the data.",
        ) * bool(self.layout.clusters and not self.spec.jackknife)
        return *self.notes, *self.spec.model.cautions(self.spec), *uncorrected

    def observed(self, rows: Rows) -> Rows:
        """`rows` with the features of their own W, on which stage 2's function is the bridge."""
        features = self.proxy_features
        return rows if features is None else rows.extend(fused(features, rows.machine.device))

    @classmethod
    def of(cls, spec: Specification, rows: Rows) -> "Plan":
        """`rows` are those of stage 1."""
        model, layout, projected = spec.model, spec.layout, spec.projected
        for column in (layout.treatment, *projected):
            if len(column.levels) > cls.MOST_DENSE_LEVELS:
                raise DataError(
                    f"Column {column.name!r} has {len(column.levels):,} levels, and a treatment or negative-control "
                    f"outcome may have {cls.MOST_DENSE_LEVELS}. Group its levels, or read it as a number."
                )
        sample = rows.sample(PILOT_ROWS, spec.seed)
        kernels = _role_kernels(spec, sample)
        pilot = Pilot(spec, kernels, sample, rows.machine, *proxy_strength(spec, rows, model.parametric))
        features = model.proxy_features(pilot) if projected else ProxyFeatures()
        stack, count = Stack([*features.smooth, *features.numbers]), sum(b.width for b in features.smooth)
        derived = range(layout.width, layout.width + stack.width)
        first = model.terms(pilot, Proxy(spec.instruments))
        second = model.terms(pilot, Proxy((), derived[:count], derived[count:])) if projected else first
        outcome, origin, spread = outcome_kind(layout, spec.horizon).target(model.centred, rows.machine)
        return cls(
            spec=spec,
            kernels=kernels,
            strength=pilot.strength,
            proxy_features=stack if projected else None,
            tuned_columns=count or stack.width,
            proxy_leftover=features.leftover,
            stage1=with_penalties(first, spec.penalties.get("stage1"), "stage1") if projected else (),
            stage2=with_penalties(second, spec.penalties.get("stage2"), "stage2"),
            outcome=outcome,
            origin=origin,
            notes=(*features.notes, *pilot.notes.values()),
            spread=spread,
        )


def _role_kernels(spec: Specification, sample: Tensor) -> RoleKernels:
    layout = spec.layout
    distances = median_distances(sample, layout.columns[1:])
    chosen = spec.model.lengthscales(spec, distances) | spec.lengthscales
    columns = (layout.treatment, *layout.covariates, *layout.nc_treatment, *layout.nc_outcome)
    lengthscales = {column.name: chosen[column.name] for column in columns if column.name in chosen}
    kernels = RoleKernels(spec.kernels, distances, lengthscales)
    if not spec.model.parametric:
        kernels.require_precision(layout)
    return kernels


def with_penalties(terms: Sequence[Term], given: StagePenalties | None, stage: str) -> tuple[Term, ...]:
    """The terms that have features, with the user's penalties fixed. One number stands for all of them.

    A term without features may be named too, so that penalties can pass between studies and releases.
    """
    terms = [
        t if isinstance(t.parts, Kernel) else replace(t, parts=tuple(b for b in t.parts if b.width))
        for t in terms
    ]
    names = [term.name for term in terms if term.penalty != 0]
    chosen = given if isinstance(given, dict) else {} if given is None else dict.fromkeys(names, given)
    for name in chosen:
        if name not in names:
            raise DataError(f"penalties[{stage!r}] has no penalised term {name!r}. {suggestion(name, names)}")
    fixed = tuple(replace(t, penalty=chosen.get(t.name, t.penalty)) for t in terms if t.parts != ())
    if any(isinstance(term.parts, Kernel) and term.penalty == 0 for term in fixed):
        raise DataError(f"penalties[{stage!r}] is 0 for the kernel, which would interpolate. Raise it.")
    return fixed
