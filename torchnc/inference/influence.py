"""Estimates and their covariance, from each row's influence on the curve."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchnc.core.rows import Rows
from torchnc.core.sandwich import (
    cluster_sums,
    effective_clusters,
    expected_variances,
    sandwich_covariance,
)
from torchnc.estimands import Estimand
from torchnc.estimands.target import Target
from torchnc.fitting.workspace import Workspace
from torchnc.inference.jackknife import Jackknife
from torchnc.kernels.basis import Basis
from torchnc.kernels.single import in_single_precision
from torchnc.models.base import Smoothing
from torchnc.solvers import Fit, Functional


@dataclass(frozen=True, eq=False)
class Estimate:
    """In the outcome's raw units."""

    values: Tensor
    covariance: Tensor | None
    freedom: Tensor | None = None
    """As in a curve: Student's degrees of freedom for each value and for its contrasts, if there are clusters."""
    notes: tuple[str, ...] = ()


def estimate(workspace: Workspace, estimand: Estimand, intervals: bool = True) -> Estimate:
    plan = workspace.plan
    effect, scale = workspace.functional(estimand), plan.layout.outcome.scale
    values = plan.origin + scale * effect(workspace.bridge.second.function)
    if not intervals:
        return Estimate(values, None)
    covariance, freedom = Influence(workspace, estimand.target, effect).covariance()
    return Estimate(values, scale**2 * covariance, freedom)


@dataclass(frozen=True, eq=False)
class Influence:
    """Row i's is a(rowᵢ)(yᵢ − h(dᵢ, xᵢ, wᵢ)) + ωᵢ(h(d, xᵢ, wᵢ) − θ(d)), on the outcome's encoded scale.

    The residual uses the observed w, which accounts for stage 1, as in two-stage least squares.
    """

    workspace: Workspace
    target: Target
    effect: Functional

    @cached_property
    def rows(self) -> Rows:
        return self.workspace.plan.observed(self.workspace.samples.whole)

    @cached_property
    def centre(self) -> Tensor:
        return self.effect(self.workspace.bridge.second.function)

    @cached_property
    def footprint(self) -> int:
        return max(self.workspace.footprint, self._integrand.footprint, len(self.centre))

    @cached_property
    def _representer(self) -> Fit:
        return self.workspace.representer(self.effect, anywhere=self.workspace.samples.divided)

    @cached_property
    def _integrand(self) -> Basis:
        return self.effect.integrand(self.workspace.bridge.second.function)

    @cached_property
    def _weights(self) -> Basis:
        function = self._representer.predictor(not self.workspace.samples.divided)
        return in_single_precision(function, self.workspace.rows)

    @cached_property
    def _averaged(self) -> Basis:
        return in_single_precision(self._integrand, self.effect.rows, lambda _: self.centre)

    def weights(self, block: Tensor) -> Tensor:
        """a, on a block of `rows`: (b, points)."""
        return self._weights(self.workspace.own_predicted(block))

    def through_bridge(self, block: Tensor) -> Tensor:
        return self.weights(block) * self.workspace.bridge_residuals(block)

    def through_average(self, block: Tensor) -> Tensor:
        return self.effect.point_weights(block) * (self._averaged(block) - self.centre)

    def covariance(self) -> tuple[Tensor, Tensor | None]:
        """With the allowance for bias; and `Estimate.freedom`."""
        total, covariance, freedom = self.sampling()
        return covariance + self.squared_bias(total), freedom

    def sampling(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The sum of the influences, the covariance between samples, and the freedom."""
        plan, own = self.workspace.plan, self.target.population is None
        if plan.layout.clusters and plan.spec.jackknife:
            total, covariance, freedom = self._jackknifed(own)
        else:
            # The part through the average adds up to nothing, so the total is that of the other.
            influence = (
                (lambda b: self.through_bridge(b) + self.through_average(b)) if own else self.through_bridge
            )
            total, covariance = sandwich_covariance(
                self.rows, influence, plan.layout.clusters, len(self.centre), self.footprint
            )
            freedom = None
        return total, covariance + (0 if own else self.averaging()), freedom

    def averaging(self) -> Tensor:
        """The covariance that comes from averaging over a sample."""
        own = self.target.population is None
        clusters = self.workspace.plan.layout.clusters if own else self.target.population_clusters
        return sandwich_covariance(
            self.effect.rows, self.through_average, clusters, len(self.centre), self.footprint
        )[1]

    def squared_bias(self, correction: Tensor) -> Tensor | float:
        workspace, first = self.workspace, self.workspace.bridge.first
        smoothing = Smoothing(
            system=workspace.system,
            tuning=workspace.bridge.second.tuning,
            effect=self.effect,
            representer=self._representer,
            rows=workspace.rows,
            residuals=workspace.residuals,
            correction=correction,
            first=None if first is None else first.tuning,
            unpredicted=workspace.unpredicted,
        )
        return workspace.plan.spec.model.squared_bias(smoothing)

    def _jackknifed(self, own: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The total, the covariance and the freedom, from how far leaving out each cluster moves the estimates."""
        jackknife, size = Jackknife.of(self.workspace), len(self.centre)
        fitted = self.workspace.samples.second.weight

        def parts(block: Tensor) -> Tensor:
            weights = self.weights(block)
            group = self.effect.point_weights(block) * self.rows.weight if own else 1
            # A level's weights less the group's own are those of a contrast with the doses that were taken.
            contrasts = weights - group / fitted
            return torch.hstack(
                [
                    weights * self.workspace.bridge_residuals(block),
                    self.through_average(block) if own else torch.zeros_like(weights),
                    expected_variances(torch.hstack([weights, contrasts]), block),
                ]
            )

        total, covariance = self.centre.new_zeros(size), self.centre.new_zeros(size, size)
        clusters, width = self.workspace.plan.layout.clusters, max(self.footprint, 4 * size)

        def runs() -> Iterator[Tensor]:
            for start, sums in cluster_sums(self.rows, parts, clusters, 4 * size, width):
                bridge, average, variances = sums.split([size, size, 2 * size], dim=1)
                moves = jackknife.moves(self.effect, start, bridge, average)
                total.add_(bridge.sum(0))
                covariance.addmm_(moves.T, moves)
                yield variances

        return total, covariance, effective_clusters(runs()).view(2, size).T
