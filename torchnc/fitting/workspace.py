"""The two ridge regressions that estimate the bridge h, and what they leave for its standard errors."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchnc.core.columns import FIRST, POSITION, SAMPLE, SECOND, WEIGHT
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.samples import Samples
from torchnc.fitting.fitted import FittedBridge, Stage
from torchnc.kernels.basis import Basis, Lookup, Stack
from torchnc.models.pilot import PILOT_ROWS
from torchnc.models.plan import Plan
from torchnc.solvers import Fit, Functional, Solver, System

Found = TypeVar("Found")

_KEPT_BYTES = 2**27
"""Stage 1's predictions are kept up to this size, and beyond it are computed again on each pass."""


@dataclass(frozen=True, eq=False)
class Workspace:
    """A fitted bridge, with its rows and stage 2's sums."""

    bridge: FittedBridge
    samples: Samples
    prepared: System | None = None
    """Stage 2's system. A loaded study has none until it is asked for a standard error."""
    kept: BlockFunction | None = None
    """Stage 1's predictions on this process's rows, if they were small enough to keep."""
    _found: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def fit(cls, plan: Plan, samples: Samples, solver: Solver) -> "Workspace":
        spec, first = plan.spec, None
        if plan.proxy_features is not None:
            system = solver.prepare(plan.stage1, samples.first, plan.proxy_features, spec.seed)
            first = Stage.of(system, spec.model.tune_first(system, spec, plan.tuned_columns))
            del system
        kept = (
            None
            if first is None
            else _kept(first.function if samples.divided else first.fitted, samples.whole)
        )
        system = solver.prepare(plan.stage2, _predicted_rows(first, samples, kept), plan.outcome, spec.seed)
        second = Stage.of(system, spec.model.tune(system, spec))
        return cls(FittedBridge(plan, solver, first, second, system.saved_design()), samples, system, kept)

    @property
    def plan(self) -> Plan:
        return self.bridge.plan

    @property
    def rows(self) -> Rows:
        """Stage 2's rows, with stage 1's predictions appended."""
        return _predicted_rows(self.bridge.first, self.samples, self.kept)

    @cached_property
    def system(self) -> System:
        bridge, plan = self.bridge, self.plan
        return self.prepared or bridge.solver.resume(
            bridge.design, plan.stage2, self.rows, plan.outcome, plan.spec.seed
        )

    def representer(self, effect: Functional, anywhere: bool = False) -> Fit:
        """The weight that `effect` gives each row's outcome. See `System.representer`."""
        return self.system.representer(effect, self.bridge.second.tuning.penalties, anywhere)

    def residuals(self, block: Tensor) -> Tensor:
        """Stage 2's own residuals, on a block of `rows`."""
        return self.plan.outcome(block) - self.bridge.second.fitted(block)

    def unpredicted(self, names: tuple[str, ...]) -> dict[str, Tensor]:
        """For each of stage 2's explicit terms in `names`, the covariance of what stage 1 misses of it."""

        def measure() -> dict[str, Tensor]:
            sample = self.plan.observed(self.samples.first).sample(PILOT_ROWS, self.plan.spec.seed)
            predicted, shares = self.predicted(sample, True), sample[:, WEIGHT] / sample[:, WEIGHT].sum()
            missed = {
                term.name: Stack(term.parts)(sample) - Stack(term.parts)(predicted)
                for term in self.plan.stage2
                if term.name in names and isinstance(term.parts, tuple)
            }
            return {name: (values.T * shares) @ values for name, values in missed.items()}

        return self.once(names, measure)

    def once(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """`find()`, kept under `key` for every later question."""
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]

    def bridge_residuals(self, block: Tensor) -> Tensor:
        """y − h(d, x, w) on this process's rows with their own W's features appended.

        When the stages have their own rows it splits at stage 2's fitted value, and each stage's rows carry one part.
        """
        bridge, outcome = self.bridge.second.function, self.plan.outcome(block)
        if not self.samples.divided:
            return outcome - bridge(block)
        fitted = bridge(self.own_predicted(block))
        return (block[:, SAMPLE, None] != FIRST) * (outcome - fitted) - self.first_weights(block) * (
            bridge(block) - fitted
        )

    def first_weights(self, block: Tensor) -> Tensor:
        """What makes a sum over stage 1's rows stand for one over stage 2's, (b, 1)."""
        return (block[:, SAMPLE, None] != SECOND).double() * (
            self.samples.second.weight / self.samples.first.weight
        )

    def predicted(self, block: Tensor, fitted_rows: bool) -> Tensor:
        """`block` with stage 1's predictions in place of the features of its own W."""
        first, stored = self.bridge.first, block[:, : self.plan.layout.width]
        if first is None:
            return block
        return torch.cat([stored, (first.fitted if fitted_rows else first.function)(stored)], dim=1)

    def own_predicted(self, block: Tensor) -> Tensor:
        """The same for a block of this process's rows of the study."""
        if self.kept is None:
            return self.predicted(block, not self.samples.divided)
        return torch.cat([block[:, : self.plan.layout.width], self.kept(block)], dim=1)


def _kept(function: Basis, rows: Rows) -> Lookup | None:
    if (
        8 * rows.local_count * function.width > min(_KEPT_BYTES, rows.machine.budget / 8)
        or not rows.local_count
    ):
        return None
    parts = [(block[:, POSITION].clone(), function(block)) for block in rows.blocks(function.footprint)]
    return Lookup(*(torch.cat(part) for part in zip(*parts, strict=True)))


def _predicted_rows(first: Stage | None, samples: Samples, kept: BlockFunction | None) -> Rows:
    if first is None:
        return samples.second
    return samples.second.extend(kept or (first.function if samples.divided else first.fitted))
