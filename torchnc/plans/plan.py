"""All of a fit that does not depend on the solver: lengthscales, W's features, and each stage's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchnc.core.columns import Layout
from torchnc.core.errors import DataError, suggestion
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.core.transfers import on_device
from torchnc.features.found import Found
from torchnc.features.role_kernels import RoleKernels
from torchnc.kernels.basis import Basis, Expansion
from torchnc.kernels.fused import fused
from torchnc.kernels.kernel import Kernel
from torchnc.outcomes.horizon import Horizon
from torchnc.outcomes.kinds import outcome_kind
from torchnc.outcomes.mean import Mean
from torchnc.plans.specification import Specification, StagePenalties
from torchnc.proxies.strength import Strength
from torchnc.solvers import Term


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
    """Stage 2's target. The outcome is `origin` + `scale` times this."""
    origin: float
    scale: float
    notes: tuple[str, ...]
    found: tuple[Found, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.spec.layout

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
        outcome, origin, scale = outcome_kind(self.layout, horizon).target(self.spec.model.centred, machine)
        spec = replace(self.spec, horizon=horizon)
        return replace(self, spec=spec, outcome=outcome, origin=origin, scale=scale)

    def observed(self, rows: Rows) -> Rows:
        """`rows` with the features of their own W, on which stage 2's function is the bridge."""
        features = self.proxy_features
        return rows if features is None else rows.extend(fused(features, rows.machine.device))


def with_penalties(terms: Sequence[Term], given: StagePenalties | None, stage: str) -> tuple[Term, ...]:
    """The terms that have features, with the user's penalties fixed. One number stands for all of them.

    A term without features may be named too, so that penalties can pass between studies and releases.
    """
    names = [term.name for term in terms if term.penalty != 0]
    chosen: dict[str, float] = {}
    if isinstance(given, dict):
        chosen = given
    elif given is not None:
        chosen = dict.fromkeys(names, given)
    for name in chosen:
        if name not in names:
            raise DataError(f"penalties[{stage!r}] has no penalised term {name!r}. {suggestion(name, names)}")
    fixed = []
    for term in terms:
        parts = term.parts if isinstance(term.parts, Kernel) else tuple(b for b in term.parts if b.width)
        if parts != ():
            fixed.append(replace(term, parts=parts, penalty=chosen.get(term.name, term.penalty)))
    if any(isinstance(term.parts, Kernel) and term.penalty == 0 for term in fixed):
        raise DataError(f"penalties[{stage!r}] is 0 for the kernel, which would interpolate. Raise it.")
    return tuple(fixed)
