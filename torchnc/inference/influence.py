"""Estimates and their covariance, from each row's influence on the curve."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.groups import group_means
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.sandwich import (
    cluster_sums,
    effective_clusters,
    expected_variances,
    paired,
    sandwich_covariance,
)
from torchnc.estimands import Estimand
from torchnc.estimands.target import Target
from torchnc.inference.bias import squared_bias
from torchnc.inference.dependent import clustered_covariance
from torchnc.inference.jackknife import Jackknife
from torchnc.kernels.basis import Basis
from torchnc.kernels.single import in_single_precision
from torchnc.solvers import Fit, Functional

_MOST_GROUP_MEANS = 2**22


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
    effect = workspace.functional(estimand)
    scale = plan.scale
    values = plan.in_outcome_units(workspace.estimates(effect))
    if not intervals:
        return Estimate(values, None)
    covariance, freedom = Influence(workspace, estimand.target, effect).covariance()
    return Estimate(values, scale**2 * covariance, freedom)


def _restored(workspace: Workspace) -> float:
    """Unshrunk levels and patterns take up a share of each residual, which this factor gives back to a variance."""
    model = workspace.plan.spec.model
    if model.allowance != "posterior":
        return 1.0
    spent = sum(workspace.bridge.second.tuning.freedom.get(name, 0.0) for name in model.absorbed)
    return 1 / max(1 - spent / workspace.samples.second.weight, 0.5)


@dataclass(frozen=True, eq=False)
class Influence:
    """Row i's is a(rowᵢ)(yᵢ − h(dᵢ, xᵢ, wᵢ)) + ωᵢ(h(d, xᵢ, wᵢ) − θ(d)), on the outcome's encoded scale.

    The residual uses the observed w, which accounts for stage 1, as in two-stage least squares. Within groups, the
    group's own level moves from the first part to the second. If the outcome has several outputs, they vary fastest.
    """

    workspace: Workspace
    target: Target
    effect: Functional

    @cached_property
    def rows(self) -> Rows:
        return self.workspace.plan.observed(self.workspace.samples.whole)

    @cached_property
    def centre(self) -> Tensor:
        return self.workspace.estimates(self.effect)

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
        weights = self._weights(self.workspace.own_predicted(block))
        return weights if self._group_weights is None else weights - self._group_weights(block)

    @cached_property
    def _group_weights(self) -> BlockFunction | None:
        """What a is not weighing, in each group. It cancels from any sum over whole groups."""
        if self.rows.groups is None or self.workspace.plan.layout.dependence is None:
            return None

        def surplus(block: Tensor) -> Tensor:
            return self._weights(self.workspace.own_predicted(block)) - self.effect.point_weights(block)

        return group_means(self.rows, surplus, self.footprint)

    def through_bridge(self, block: Tensor) -> Tensor:
        return paired(self.weights(block), self.workspace.bridge_residuals(block))

    def through_average(self, block: Tensor) -> Tensor:
        deviations = self._averaged(block) - self.centre
        levels = self.workspace.group_levels
        deviations = deviations.unflatten(1, (len(self.effect.which), self.workspace.plan.outcome.width))
        deviations = deviations if levels is None else deviations + levels(block)[:, None]
        return (self.effect.point_weights(block)[:, :, None] * deviations).flatten(1)

    def covariance(self) -> tuple[Tensor, Tensor | None]:
        """With the allowance for bias; and `Estimate.freedom`."""
        total, covariance, freedom = self.sampling()
        return covariance + self.squared_bias(total), freedom

    def sampling(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The sum of the influences, the covariance between samples, and the freedom."""
        plan = self.workspace.plan
        own = self.target.population is None
        if plan.layout.dependence:
            total, covariance, freedom = self._dependent(own)
        elif plan.layout.clusters:
            total, covariance, freedom = self._jackknifed(own)
        else:
            total, covariance = sandwich_covariance(
                self.rows, partial(self._whole, own), (), len(self.centre), self.footprint
            )
            covariance = covariance * _restored(self.workspace)
            freedom = None
        return total, covariance + (0 if own else self.averaging()), freedom

    def averaging(self) -> Tensor:
        """The covariance that comes from averaging over a sample."""
        own = self.target.population is None
        ways = self.workspace.plan.layout.ways if own else self.target.population_ways
        return sandwich_covariance(
            self.effect.rows, self.through_average, ways, len(self.centre), self.footprint
        )[1]

    def squared_bias(self, correction: Tensor) -> Tensor | float:
        return squared_bias(self.workspace, self.effect, self._representer, correction)

    def _whole(self, own: bool, block: Tensor) -> Tensor:
        """The part through the average adds up to nothing, so the total is that of the other."""
        return self.through_bridge(block) + self.through_average(block) if own else self.through_bridge(block)

    def _dependent(self, own: bool) -> tuple[Tensor, Tensor, Tensor]:
        workspace = self.workspace
        points = len(self.effect.which)

        def parts(block: Tensor) -> Tensor:
            weights = self.weights(block)
            contrasts = weights - (self.effect.point_weights(block) if own else 1 / self.rows.weight)
            influences = paired(weights, workspace.bridge_residuals(block))
            influences = influences + self.through_average(block) if own else influences
            return torch.hstack([influences, weights, contrasts])

        spent = sum(workspace.bridge.second.tuning.freedom.values())
        size = len(self.centre)
        total, covariance, freedom = clustered_covariance(
            self.rows, parts, workspace.plan.layout, (size, 2 * points), spent, self.footprint
        )
        return total, covariance, _for_each_output(freedom, size)

    def _jackknifed(self, own: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The total, the covariance and the freedom, from how far leaving out each cluster moves the estimates."""
        jackknife = Jackknife.of(self.workspace)
        size = len(self.centre)
        points = len(self.effect.which)
        fitted = self.workspace.samples.second.weight
        groups = self.rows.groups
        # Within groups only a's deviations count. With very many groups the freedom is large whatever they are.
        few = groups is not None and groups.count * points <= _MOST_GROUP_MEANS
        means = group_means(self.rows, self.weights, self.footprint) if few else None

        def parts(block: Tensor) -> Tensor:
            weights = self.weights(block)
            group = (self.effect.point_weights(block) * self.rows.weight if own else 1) / fitted
            bridge = paired(weights, self.workspace.bridge_residuals(block))
            # A level's weights less the group's own are those of a contrast with the doses that were taken.
            contrasts = (
                weights - group if groups is None else weights if means is None else weights - means(block)
            )
            variances = expected_variances(torch.hstack([contrasts + group, contrasts]), block)
            return torch.hstack(
                [bridge, self.through_average(block) if own else torch.zeros_like(bridge), variances]
            )

        total = self.centre.new_zeros(size)
        covariance = self.centre.new_zeros(size, size)
        clusters = self.workspace.plan.layout.clusters
        count = 2 * (size + points)

        def runs() -> Iterator[Tensor]:
            for start, sums in cluster_sums(self.rows, parts, clusters, count, max(self.footprint, count)):
                bridge, average, variances = sums.split([size, size, 2 * points], dim=1)
                moves = jackknife.moves(self.effect, start, bridge, average)
                total.add_(bridge.sum(0))
                covariance.addmm_(moves.T, moves)
                yield variances

        return total, covariance, _for_each_output(effective_clusters(runs()), size)


def _for_each_output(freedom: Tensor, size: int) -> Tensor:
    """From that of each point and then of each one's contrast, to `Estimate.freedom`."""
    return freedom.view(2, -1).T.repeat_interleave(2 * size // len(freedom), 0)
