"""How far leaving out a cluster moves an estimate, beyond the sum of its rows' influences.

A large cluster pulls the fit towards itself, so its residuals understate its noise. With sums S, penalties P and the
cluster's own S_g and b_g = FᵀWr, leaving it out moves stage 2's coefficients by (S + P − S_g)⁻¹ b_g. The sandwich
has (S + P)⁻¹ b_g. The difference is taken on the explicit terms, so that it is the same under every solver.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import CLUSTER, WEIGHT, Layout
from torchnc.core.rows import Rows
from torchnc.core.sandwich import MOST_LEVERAGE, cluster_sums
from torchnc.kernels.basis import Basis, Computed, Expansion, Linear
from torchnc.kernels.fused import side_by_side
from torchnc.kernels.kernel import Kernel
from torchnc.solvers import Functional
from torchnc.solvers.design import Design
from torchnc.solvers.gram import gram_matrix
from torchnc.solvers.primal import PrimalSystem
from torchnc.solvers.ridge import Factor
from torchnc.solvers.within import within_groups

_HEAVY = 64
"""A cluster is corrected if it has this part of the rows or of the treatment's variation. A smaller one would
change a standard error by under 2%."""
_DAMPING = 1e-6
"""A feature that only one cluster has, such as its own flag, cannot be fitted without it, and is left unmoved."""


@dataclass(frozen=True, eq=False)
class ClusterSizes:
    effective: float
    """Kish's number of equal clusters, for the rows or for the treatment's variation, whichever is fewer."""
    heavy: Tensor
    """The codes of the clusters that are corrected."""
    shares: Tensor
    """Their shares of the weight."""

    @classmethod
    def of(cls, rows: Rows, layout: Layout) -> "ClusterSizes":
        dose = Linear.of([layout.treatment], rows.machine.device)

        def values(block: Tensor) -> Tensor:
            return torch.stack([torch.ones_like(block[:, 0]), dose(block).square().sum(1)], dim=1)

        sums = torch.cat([part for _, part in cluster_sums(rows, values, layout.clusters, 2, dose.width)])
        shares = sums / sums.sum(0)
        # Single precision makes equal shares tie, whatever their rounding.
        most, order = shares.amax(1).float().sort(descending=True, stable=True)
        heavy = order[:_HEAVY][most[:_HEAVY] >= 1 / _HEAVY]
        return cls(1 / float(shares.square().sum(0).max()), heavy, shares[heavy, 0])


def cluster_sizes(workspace: Workspace) -> ClusterSizes:
    return workspace.memo.once(
        "cluster sizes", partial(ClusterSizes.of, workspace.samples.whole, workspace.plan.layout)
    )


@dataclass(frozen=True, eq=False)
class Jackknife:
    sizes: ClusterSizes
    corrections: Expansion | None
    """The outputs for each heavy cluster: what its removal changes in the bridge, beyond its influence."""
    scaled: Tensor
    """Which heavy clusters have no such correction, and are scaled by their share as in a mean's jackknife."""

    @classmethod
    def of(cls, workspace: Workspace) -> "Jackknife":
        return workspace.memo.once("jackknife", partial(cls._computed, workspace))

    @classmethod
    def _computed(cls, workspace: Workspace) -> "Jackknife":
        plan = workspace.plan
        sizes = cluster_sizes(workspace)
        terms = [term for term in plan.stage2 if not isinstance(term.parts, Kernel)]
        if not terms or not len(sizes.heavy):
            return cls(sizes, None, torch.ones_like(sizes.heavy, dtype=torch.bool))
        residuals = Computed(workspace.bridge_residuals, plan.outcome.width)
        system = PrimalSystem.of(Design.of(terms), terms, workspace.rows, plan.outcome, plan.spec.seed, True)
        factor = system.factor(workspace.bridge.second.tuning.penalties)
        parts = [workspace.rows.where(partial(_in_cluster, code)) for code in sizes.heavy.tolist()]
        changes = torch.hstack([_correction(system.design, factor, part, residuals) for part in parts])
        scaled = sizes.heavy.new_tensor([not part.count for part in parts], dtype=torch.bool)
        return cls(sizes, system.design.function(changes), scaled)

    def moves(self, effect: Functional, start: int, bridge: Tensor, average: Tensor) -> Tensor:
        """For the clusters from `start`, given the sums of their rows' two kinds of influence, (clusters, points)."""
        moves = bridge + average
        places = self.sizes.heavy - start
        here = (places >= 0) & (places < len(moves))
        places = places[here]
        shares = self.sizes.shares[here, None].clamp_max(MOST_LEVERAGE)
        moves[places] += (average[places] + bridge[places] * self.scaled[here, None]) * shares / (1 - shares)
        if self.corrections is not None:
            changes = effect.of_each(self.corrections).unflatten(1, (len(here), -1))
            moves[places] += changes.transpose(0, 1).flatten(1)[here]
        return moves


def _in_cluster(code: int, block: Tensor) -> Tensor:
    return block[:, CLUSTER] == code


def _correction(design: Design, factor: Factor, cluster: Rows, residuals: Basis) -> Tensor:
    """(S + P − S_g)⁻¹ b_g − (S + P)⁻¹ b_g, from a system as wide as the rows or the features, whichever are fewer."""

    def amplified(hat: Tensor, values: Tensor) -> Tensor:
        return torch.linalg.solve((1 + _DAMPING) * torch.ones_like(hat[0]).diag() - hat, hat @ values)

    outputs = residuals.width
    if not cluster.count:
        return cluster.machine.tensor([[0.0] * outputs] * len(factor.penalties))
    if cluster.count < len(factor.penalties) and not cluster.groups:
        block = cluster.extend(residuals).sample(cluster.count, 0)
        features = side_by_side((f.basis for f in design.features), block.device)(block)
        pulls = factor.solve(features.T * block[:, WEIGHT])
        return pulls @ amplified(features @ pulls, block[:, -outputs:])
    gram = within_groups(gram_matrix(design, cluster, residuals)[0], design, cluster, residuals, level=False)
    solved = factor.solve(gram[:-outputs])
    return amplified(solved[:, :-outputs], solved[:, -outputs:])
