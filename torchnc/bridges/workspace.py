"""The two ridge regressions that estimate the bridge h, and what they leave for its standard errors."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchnc.bridges.fitted import FittedBridge, Stage
from torchnc.core.blocks import beside
from torchnc.core.clumps import clumps_of, copies_each
from torchnc.core.columns import FIRST, SAMPLE, SECOND, WEIGHT
from torchnc.core.groups import demeaned, group_means
from torchnc.core.memo import Memo
from torchnc.core.rows import PILOT_ROWS, BlockFunction, Rows
from torchnc.core.samples import Samples
from torchnc.estimands import Estimand
from torchnc.estimands.target import Target
from torchnc.kernels.basis import Basis, Computed, Lookup
from torchnc.kernels.fused import side_by_side
from torchnc.kernels.keeping import kept
from torchnc.kernels.single import in_single_precision
from torchnc.plans.plan import Plan
from torchnc.solvers import Fit, Functional, Solver, System
from torchnc.solvers.base import Tuning
from torchnc.solvers.within import WithinFunctional


@dataclass(frozen=True, eq=False)
class Workspace:
    """A fitted bridge, with its rows and stage 2's sums."""

    bridge: FittedBridge
    samples: Samples
    prepared: System | None = None
    """Stage 2's system. A loaded study has none until it is asked for a standard error."""
    kept: BlockFunction | None = None
    """Stage 1's predictions on this process's rows, which a loaded study has yet to make."""
    tuned_outputs: int = 1
    """How many of the outcome's outputs tuned stage 2."""
    memo: Memo = field(default_factory=Memo, init=False, repr=False)
    """What one question has worked out for the later ones."""

    @classmethod
    def fit(cls, plan: Plan, samples: Samples, solver: Solver, outputs: int = 1) -> "Workspace":
        return cls.fit_second(plan, samples, solver, cls.fit_first(plan, samples, solver)[0], outputs)

    @staticmethod
    def fit_first(plan: Plan, samples: Samples, solver: Solver) -> tuple[Stage, System] | tuple[None, None]:
        if plan.proxy_features is None:
            return None, None
        system = solver.prepare(plan.stage1, samples.first, plan.proxy_features, plan.spec.seed)
        return Stage.of(system, _tuned(system, plan, samples, plan.tuned_columns)), system

    @classmethod
    def fit_second(
        cls, plan: Plan, samples: Samples, solver: Solver, first: Stage | None, outputs: int = 1
    ) -> "Workspace":
        predictions = None if first is None else _predictions(first, samples)
        rows = samples.second if predictions is None else samples.second.extend(predictions)
        system = solver.prepare(plan.stage2, rows, plan.outcome, plan.spec.seed)
        second = Stage.of(system, _tuned(system, plan, samples, outputs))
        bridge = FittedBridge(plan, solver, first, second, system.saved_design())
        return cls(bridge, samples, system, predictions, outputs)

    def retargeted(self, plan: Plan, tune: bool) -> "Workspace":
        """For a plan with another outcome, which may have several outputs. Stage 1 and the features stay."""
        bridge = self.bridge
        spec = plan.spec
        outputs = plan.outcome.width if tune else 1
        system = bridge.solver.resume(bridge.design, plan.stage2, self.rows, plan.outcome, spec.seed)
        tuning = _tuned(system, plan, self.samples, outputs) if tune else bridge.second.tuning
        second = Stage.of(system, tuning)
        second = replace(
            second, accuracy=replace(second.accuracy, exhausted=bridge.second.accuracy.exhausted)
        )
        other = Workspace(
            replace(bridge, plan=plan, second=second), self.samples, system, self._predictions, outputs
        )
        other.memo["totals"] = self.memo.once("totals", Memo)
        return other

    @property
    def plan(self) -> Plan:
        return self.bridge.plan

    @property
    def footprint(self) -> int:
        """Columns of the widest matrix that the bridge forms for a block."""
        return self.bridge.second.predictor().footprint

    @cached_property
    def _predictions(self) -> BlockFunction | None:
        first = self.bridge.first
        return None if first is None else self.kept or _predictions(first, self.samples)

    @property
    def rows(self) -> Rows:
        """Stage 2's rows, with stage 1's predictions appended."""
        return self.samples.second.extend(*filter(None, [self._predictions]))

    @cached_property
    def system(self) -> System:
        bridge = self.bridge
        plan = self.plan
        return self.prepared or bridge.solver.resume(
            bridge.design, plan.stage2, self.rows, plan.outcome, plan.spec.seed
        )

    def functional(self, estimand: Estimand, whole: Rows | None = None) -> Functional:
        """Over the study's rows, or over `whole`, some of them. Those for everyone share their sums over the rows."""
        own = whole in (None, self.samples.whole)
        effect = estimand.functional(self.plan, replace(self.samples, whole=whole or self.samples.whole))
        if own and estimand.target == Target():
            effect = replace(effect, totals=self.memo.once("totals", Memo))
        return WithinFunctional.of(effect) if self.samples.whole.groups else effect

    def estimates(self, effect: Functional) -> Tensor:
        """On the outcome's encoded scale. The outcome's outputs vary fastest."""
        return effect(self.bridge.second.function) + effect.level(self.plan.outcome)

    def representer(self, effect: Functional, anywhere: bool = False) -> Fit:
        """The weight that `effect` gives each row's outcome. See `System.representer`."""
        return self.system.representer(effect, self.bridge.second.tuning.penalties, anywhere)

    def residuals(self, block: Tensor) -> Tensor:
        """Stage 2's own residuals, on a block of `rows`."""
        return self.plan.outcome(block) - self.bridge.second.predictor(fitted_rows=True)(block)

    def unpredicted(self, names: tuple[str, ...]) -> dict[str, Tensor]:
        """For each of stage 2's explicit terms in `names`, the covariance of what stage 1 misses of it."""

        def measure() -> dict[str, Tensor]:
            rows = self.plan.observed(self.samples.first).sampled(PILOT_ROWS, self.plan.spec.seed)
            terms = {
                t.name: t.parts for t in self.plan.stage2 if t.name in names and isinstance(t.parts, tuple)
            }
            features = side_by_side(
                (basis for parts in terms.values() for basis in parts), rows.machine.device
            )

            misses = demeaned(
                rows, lambda b: features(b) - features(self.own_predicted(b)), features.footprint
            )

            def squares(block: Tensor) -> Tensor:
                missed = misses(block)
                return (missed.T * block[:, WEIGHT]) @ missed

            covariance = rows.sum(squares, features.footprint) / max(rows.weight - _groups(rows), 1)
            edges = accumulate((sum(basis.width for basis in parts) for parts in terms.values()), initial=0)
            return {name: covariance[a:b, a:b] for name, (a, b) in zip(terms, pairwise(edges), strict=True)}

        return self.memo.once(names, measure)

    def bridge_residuals(self, block: Tensor) -> Tensor:
        """y − h(d, x, w) on this process's rows, less any group's own level."""
        residuals = self._bridge_residuals(block)
        return residuals if self.group_levels is None else residuals - self.group_levels(block)

    @cached_property
    def group_levels(self) -> BlockFunction | None:
        rows = self.samples.whole
        return group_means(rows, self._bridge_residuals, self.footprint) if rows.groups else None

    @cached_property
    def noise_shares(self) -> Tensor:
        """The covariance of the outputs' residuals, over the variance that tuning saw."""
        if self.plan.outcome.width == 1:
            return self.samples.whole.machine.tensor([[1.0]])
        rows = self.rows.sampled(PILOT_ROWS, self.plan.spec.seed)
        residuals = demeaned(rows, self.residuals, self.footprint)
        squares = rows.sum(lambda b: ((found := residuals(b)).T * b[:, WEIGHT]) @ found, self.footprint)
        return squares / squares.diagonal()[: self.tuned_outputs].sum().clamp_min(1e-300)

    def _bridge_residuals(self, block: Tensor) -> Tensor:
        """When the stages have their own rows it splits at stage 2's fitted value, and each stage carries a part."""
        outcome = self.plan.outcome(block)
        values = self._bridge_values(block[:, : self.plan.layout.width])
        if not self.samples.divided:
            return outcome - values
        observed, fitted = values.chunk(2, dim=1)
        own = (block[:, SAMPLE, None] != FIRST) * (outcome - fitted)
        return own - self.first_weights(block) * (observed - fitted)

    @cached_property
    def _bridge_values(self) -> BlockFunction:
        """The bridge at each row's own W and, when the stages have their own rows, at its predicted W."""
        observed = self.plan.observed(self.samples.whole)
        bridge = in_single_precision(self.bridge.second.predictor(), observed, self.plan.outcome)
        completions = [observed.complete]
        if self.samples.divided:
            completions.append(self.own_predicted)

        def values(block: Tensor) -> Tensor:
            return torch.hstack([bridge(complete(block)) for complete in completions])

        return kept(Computed(values, len(completions) * bridge.width), self.samples.whole, self.footprint)

    def first_weights(self, block: Tensor) -> Tensor:
        """What makes a sum over stage 1's rows stand for one over stage 2's, (b, 1)."""
        return (block[:, SAMPLE, None] != SECOND).double() * (
            self.samples.second.weight / self.samples.first.weight
        )

    def predicted(self, block: Tensor, fitted_rows: bool) -> Tensor:
        """`block` with stage 1's predictions in place of the features of its own W."""
        first = self.bridge.first
        return self._appended(block, None if first is None else first.predictor(fitted_rows))

    def own_predicted(self, block: Tensor) -> Tensor:
        """The same for a block of this process's rows of the study, to the digits that standard errors need."""
        return self._appended(block, self._rough_predictions)

    @cached_property
    def _rough_predictions(self) -> BlockFunction | None:
        exact = self._predictions
        return in_single_precision(exact, self.samples.whole) if isinstance(exact, Basis) else exact

    def _appended(self, block: Tensor, predictions: BlockFunction | None) -> Tensor:
        stored = block[:, : self.plan.layout.width]
        return block if predictions is None else beside(stored, predictions(stored))


def _tuned(system: System, plan: Plan, samples: Samples, columns: int) -> Tuning:
    """A stage's penalties, judged by its first `columns` targets."""
    model = plan.spec.model
    if not model.design_effects:
        return system.tune(model.rule, columns)
    effects = system.design_effects(columns, clumps_of(samples.whole, plan.layout))
    # With nearly as many features as people, the residuals hide how far the copies repeat each other.
    least = copies_each(samples.whole, plan.layout)
    return system.tune(model.rule, columns, {term: max(effect, least) for term, effect in effects.items()})


def _groups(rows: Rows) -> int:
    return rows.groups.count if rows.groups else 0


def _predictions(first: Stage, samples: Samples) -> BlockFunction:
    function = first.predictor(fitted_rows=not samples.divided)
    return function if isinstance(function, Lookup) else kept(function, samples.whole, function.footprint)
