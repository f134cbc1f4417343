"""Both stages of a fit for ratios, and each row's influence through them (Liu, Park, Li and Tchetgen Tchetgen, 2024).

If the confounder's law given (D, X, Z) is a shift of one law, the log of the outcome's mean is the dose's own effect
plus a function of X and of W's prediction. So stage 2 keeps the model's terms in which the dose stands apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from torchnc.bridges.fitted import Stage
from torchnc.bridges.workspace import Workspace
from torchnc.core.blocks import beside
from torchnc.core.columns import WEIGHT, Layout
from torchnc.core.groups import demeaned
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.samples import Samples
from torchnc.core.sandwich import sandwich_covariance
from torchnc.core.transfers import on_host
from torchnc.inference.dependent import clustered_covariance
from torchnc.kernels.basis import Basis, Computed, Linear
from torchnc.kernels.keeping import kept
from torchnc.kernels.kernel import Kernel
from torchnc.likelihoods.regression import Information, Regression
from torchnc.outcomes.entry import without_entry_weights
from torchnc.plans.plan import Plan
from torchnc.ratios.flags import Flag, flags_of
from torchnc.ratios.outcomes import response_of
from torchnc.solvers import Functional, System, Term


@dataclass(frozen=True, eq=False)
class FirstStage:
    """In a case-control study it is about the controls.

    A matched set may have only one, so there the cases are fitted too, with a shift of their own.
    """

    plan: Plan
    rows: Rows
    stage: Stage
    system: System
    flags: tuple[Flag, ...]

    @classmethod
    def of(cls, workspace: Workspace, rows: Rows) -> Self | None:
        plan = workspace.plan
        if plan.proxy_features is None:
            return None
        if plan.spec.ratios == "case_control" and rows.groups:
            shift = Term("cases", (Linear.of([plan.layout.outcome], rows.machine.device),), 0.0)
            plan = replace(plan, stage1=(*plan.stage1, shift))
        elif plan.spec.ratios == "case_control":
            rows = rows.where(partial(_is_control, plan.layout))
        stage, system = Workspace.fit_first(plan, Samples.of(rows, divided=False), workspace.bridge.solver)
        assert stage is not None and system is not None
        return cls(plan, rows, stage, system, flags_of(plan, rows))

    @property
    def _sampled(self) -> bool:
        return self.plan.spec.ratios == "case_control"

    @cached_property
    def predictions(self) -> Basis:
        function = self.stage.predictor(fitted_rows=not self._sampled)

        def values(block: Tensor) -> Tensor:
            block = self._alike(block)
            predicted = function(block).clone()
            for flag in self.flags:
                predicted[:, flag.place, None] = flag.predictions(block)
            return predicted

        return Computed(values, function.width)

    @property
    def footprint(self) -> int:
        return self.stage.function.footprint

    def _alike(self, block: Tensor) -> Tensor:
        """In matched sets, with neither cases nor controls."""
        if self._sampled and self.rows.groups:
            block = block.clone()
            block[:, self.plan.layout.outcome.index] = 0
        return block

    def _fitted_only(self, values: Tensor, block: Tensor) -> Tensor:
        controls_only = self._sampled and not self.rows.groups
        return values * _is_control(self.plan.layout, block)[:, None] if controls_only else values

    def gaps(self, eta: Basis, rows: Rows) -> BlockFunction:
        """On a block of stage 2's `rows`: what the row's own W adds to η, beyond the least squares fit to it."""
        layout = self.plan.layout
        observed = self.plan.observed(replace(rows, derived=()))

        def values(block: Tensor) -> Tensor:
            stored = block[:, : layout.width]
            if self._sampled and rows.groups:
                block = beside(stored, self.stage.predictor()(stored))
            own = observed.complete(stored)
            for flag in self.flags:
                own[:, layout.width + flag.place] = block[:, layout.width + flag.place]
            return self._fitted_only(eta(own) - eta(block), block)

        return demeaned(rows, kept(Computed(values, 1), rows, eta.footprint))

    def through(self, flag: Flag, eta: Basis, pulls: BlockFunction, rows: Rows) -> BlockFunction:
        """Each row's influence on the sum of `pulls` times η over stage 2's `rows`, by way of a flag's regression."""
        design = flag.regression.design

        def sums(block: Tensor) -> Tensor:
            moved = block.clone()
            moved[:, self.plan.layout.width + flag.place] += 1
            weights = block[:, WEIGHT, None] * pulls(block) * (eta(moved) - eta(block))
            return torch.cat([f.basis.rmatmul(self._alike(block), weights) for f in design.features])

        influences = flag.influences(rows.sum(sums, design.footprint + eta.footprint), rows)
        return lambda block: self._fitted_only(influences(block), block)

    def smoothed(self, pulls: BlockFunction, count: int, rows: Rows) -> BlockFunction:
        """The weight of each row's own W in the sum of `pulls` times stage 1's predictions, over stage 2's `rows`."""
        layout = self.plan.layout
        grid = rows.machine.tensor(0.0).new_zeros(count, layout.width)
        which = torch.arange(count, device=grid.device)
        effect = Functional(rows, pulls, which, frozenset([layout.outcome.index]), grid)
        fit = self.system.representer(effect, self.stage.tuning.penalties, anywhere=self._sampled)
        function = fit.predictor(fitted_rows=not self._sampled)
        return demeaned(rows, kept(function, rows, function.footprint))


@dataclass(frozen=True, eq=False)
class Stages:
    plan: Plan
    first: FirstStage | None
    second: Regression

    @classmethod
    def of(cls, workspace: Workspace) -> "Stages":
        return workspace.memo.once("ratios", partial(cls._fitted, workspace))

    @classmethod
    def _fitted(cls, workspace: Workspace) -> "Stages":
        plan = workspace.plan
        rows = without_entry_weights(workspace.samples.whole, plan.layout)
        first = FirstStage.of(workspace, rows)
        if first is not None:
            rows = rows.extend(kept(first.predictions, rows, first.footprint))
        return cls(plan, first, Regression.fit(rows, response_of(plan, rows), _apart_from_the_dose(plan)))

    @property
    def rows(self) -> Rows:
        return self.second.rows

    @property
    def footprint(self) -> int:
        return self.second.design.footprint + (self.first.footprint if self.first else 0)

    @cached_property
    def information(self) -> Information:
        return Information.of(self.second.likelihood, self.second.design)

    @cached_property
    def inverse(self) -> Tensor:
        return self.information.inverse(self.second.penalties)

    @cached_property
    def spent(self) -> float:
        """Stage 2's degrees of freedom."""
        return float((self.inverse * self.information.matrix).sum())

    def influences(self, function: Basis, count: int) -> BlockFunction:
        """On a block of `rows`: the scores for `count` changes in η, less stage 1's part; and then their sizes."""
        likelihood = self.second.likelihood
        width = self.footprint + count
        both = likelihood.applied(kept(function, self.rows, width), count)
        earlier = self._through_stage_1(lambda block: both(block)[1], count)

        def values(block: Tensor) -> Tensor:
            scores, pulls = both(block)
            for part in earlier:
                scores = scores - part(block)
            return torch.hstack([scores, pulls / likelihood.curvatures(block).clamp_min(1e-30).sqrt()])

        return values

    def covariance(self, influences: BlockFunction, count: int) -> tuple[Tensor, Tensor | None]:
        """Of the first half of `influences`, on the host; and Student's degrees of freedom, if there are clusters."""
        layout = self.plan.layout
        width = self.footprint + count
        if not layout.ways:
            found = sandwich_covariance(
                self.rows, lambda block: influences(block)[:, :count], (), count, width
            )
            return on_host(found[1])[0], None
        _, *both = clustered_covariance(self.rows, influences, layout, (count, count), self.spent, width)
        covariance, freedom = on_host(*both)
        return covariance, freedom

    def _through_stage_1(self, pulls: BlockFunction, count: int) -> list[BlockFunction]:
        first = self.first
        if first is None:
            return []
        smoothed = first.smoothed(pulls, count, self.rows)
        flagged = [first.through(flag, self.second.eta, pulls, self.rows) for flag in first.flags]
        return [lambda block: smoothed(block) * self._gaps(block), *flagged]

    @cached_property
    def _gaps(self) -> BlockFunction:
        assert self.first is not None
        return self.first.gaps(self.second.eta, self.rows)


def _is_control(layout: Layout, block: Tensor) -> Tensor:
    return block[:, layout.outcome.index] < 0


def _apart_from_the_dose(plan: Plan) -> list[Term]:
    """Stage 2's explicit features, without the dose's products with anything but the modifiers."""
    layout = plan.layout
    dose = layout.treatment.index
    allowed = {dose, *(column.index for column in layout.modifiers)}
    terms = [
        replace(term, parts=tuple(x for x in term.parts if dose not in x.reads or x.reads <= allowed))
        for term in plan.stage2
        if not isinstance(term.parts, Kernel)
    ]
    return [_unshrunk(term, plan) if term.name == "proxy" else term for term in terms if term.parts]


def _unshrunk(lines: Term, plan: Plan) -> Term:
    """Few events say little of W's slope, and whatever is shrunk from it stays as confounding.

    It keeps its penalty if W has directions that Z does not predict, since those could stand in for the dose.
    """
    strength = plan.strength
    assert isinstance(lines.parts, tuple)
    if strength is None or strength.weak or strength.strong < sum(basis.width for basis in lines.parts):
        return lines
    return replace(lines, limits=(0.0, 0.0))
