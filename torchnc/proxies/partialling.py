"""Columns with their regression on some controls taken out, and the canonical directions of what is left."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import chdtrc
from torch import Tensor

from torchnc.core.columns import COPIES, WEIGHT, Way
from torchnc.core.groups import demeaned
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.sandwich import cluster_sums, moment_covariance
from torchnc.core.transfers import on_host
from torchnc.kernels.basis import Basis
from torchnc.kernels.fused import fused, side_by_side
from torchnc.solvers.controls import control_factor, control_sums

_NOTHING_LEFT = 1e-9
"""A standardised column with less variance than this left is rounding error."""
_CLUSTERS_A_COLUMN = 4
_MOST_LEVERAGE = 0.5
"""A full jackknife would call any proxy weak once one cluster holds most of the rows."""


@dataclass(frozen=True)
class Direction:
    """A canonical direction of Z and W, after the treatment and covariates are regressed out of both."""

    correlation: float
    f_statistic: float
    """Of the Cragg-Donald type, over the design effect of any clusters and sampling weights."""
    p_value: float
    """Of Bartlett's test that this and all weaker directions are noise."""


@dataclass(frozen=True, eq=False)
class Canonical:
    directions: tuple[Direction, ...]
    """The strongest first."""
    loadings: Tensor
    """The right side's directions, and then those that the left side is too narrow to reach: (values, k)."""
    predictors: int
    """The independent columns on the left."""
    clusters: float
    """The fewest effective clusters behind any direction; infinite if the rows are independent."""
    statistics: tuple[float, ...]
    """Each direction's part of a χ² for all of the association, on `predictors` times the right side's columns."""

    @property
    def statistic(self) -> float:
        return sum(self.statistics)

    def leak(self, place: int) -> float:
        """The squared share of a strong direction that lies in each of the others, since they are all estimates.

        A signal s shows as (s + p)(s + q)/s among p and q columns of noise.
        """
        p = self.predictors
        q = self.loadings.shape[1]
        excess = self.statistics[place] - p - q
        signal = (excess + (excess**2 - 4 * p * q) ** 0.5) / 2
        return (signal + p) / (signal**2 - p * q) / (1 - self.directions[place].correlation ** 2)


@dataclass(frozen=True, eq=False)
class Partialled:
    """A *combination* is a matrix with a row for each value, whose columns make new values from them.

    Combinations and the covariance are on the host.
    """

    rows: Rows
    ways: Sequence[Way]
    values: Basis
    explained: Basis
    covariance: Tensor
    """Of the residuals."""
    places: Mapping[str, slice]
    spare: float
    """The residual degrees of freedom."""

    @classmethod
    def of(
        cls, controls: Sequence[Basis], groups: Mapping[str, Basis], rows: Rows, ways: Sequence[Way]
    ) -> "Partialled":
        """Regress each group of values on a constant and the `controls`."""
        machine = rows.machine
        values = side_by_side(groups.values(), machine.device)
        design, gram = control_sums(controls, rows, values)
        gram.div_(rows.weight)
        width = sum(design.widths)
        factor = control_factor(design, gram, rows, 0.0)
        coefficients = factor.solve(gram[:width, width:])
        places = {}
        start = 0
        for name, basis in groups.items():
            places[name] = slice(start, start := start + basis.width)
        (covariance,) = on_host(gram[width:, width:] - gram[width:, :width] @ coefficients)
        explained = fused(design.function(machine.tensor(coefficients)), machine.device)
        spare = rows.weight - factor.rank() - (rows.groups.count - 1 if rows.groups else 0)
        return cls(rows, ways, values, explained, covariance, places, spare)

    @property
    def clusters(self) -> int:
        return self.ways[0].count if self.ways else 0

    @property
    def footprint(self) -> int:
        return self.values.width + self.explained.footprint

    def residuals(self, block: Tensor) -> Tensor:
        return self.values(block) - self.explained(block)

    def combined(self, combination: Tensor) -> BlockFunction:
        """The function from a block to this combination of its residuals."""
        matrix = self.rows.machine.tensor(combination)
        return demeaned(self.rows, lambda block: self.residuals(block) @ matrix, self.footprint)

    def at(self, *names: str) -> Tensor:
        """The combination that picks these groups."""
        identity = torch.ones_like(self.covariance.diagonal()).diag()
        return torch.hstack([identity[:, :0], *(identity[:, self.places[name]] for name in names)])

    def whitened(self, combination: Tensor) -> Tensor:
        """A combination with the same span, whose values are uncorrelated and have unit variance."""
        values, vectors = torch.linalg.eigh(combination.T @ self.covariance @ combination)
        kept = values > _NOTHING_LEFT
        return self.rows.machine.processes.agreed(combination @ (vectors[:, kept] / values[kept].sqrt()))

    def without(self, combination: Tensor, given: Tensor) -> Tensor:
        """What is left of a combination after its regression on another."""
        known = self.whitened(given)
        return combination - known @ (known.T @ self.covariance @ combination)

    def canonical(self, left: Tensor, right: Tensor, given: Tensor) -> Canonical:
        a, b = (self.whitened(self.without(side, given)) for side in (left, right))
        turn, correlations, rotation = torch.linalg.svd(a.T @ self.covariance @ b)
        (p, q) = (a.shape[1], b.shape[1])
        count = len(correlations)
        spare = max(self.spare - self.whitened(given).shape[1] - p, 0.0)
        squares = correlations.square().clamp_max(1 - 1e-12)
        # Keep only the right side's own values, without the regression on `given` that whitening brought in.
        loadings = b @ rotation.T * right.any(1, keepdim=True)
        predictors = a @ turn[:, :count]
        # Columns that can fit each cluster's mean leave residuals that show nothing of the clusters.
        fitted = 0 if self._crowded(a) else correlations
        residuals = b @ rotation[:count].T - predictors * fitted
        effects, clusters = self._design_effects(predictors, residuals, 1 - squares)
        ratios, order = (squares / (1 - squares) / effects).sort(descending=True, stable=True)
        tails = ratios.log1p().flip(0).cumsum(0).flip(0) * max(spare + (p - q - 1) / 2, 0.0)
        found = zip(squares[order].tolist(), ratios.tolist(), tails.tolist(), strict=True)
        # The best of many columns on the right would look strong by chance, as would the best of many on the left.
        chance = max(p, q - p)
        directions = tuple(
            Direction(square**0.5, spare / chance * ratio, float(chdtrc((p - k) * (q - k), tail)))
            for k, (square, ratio, tail) in enumerate(found)
        )
        loadings = torch.hstack([loadings[:, order], loadings[:, count:]])
        statistics = tuple((spare * ratios).tolist())
        return Canonical(directions, self.rows.machine.processes.agreed(loadings), p, clusters, statistics)

    @cached_property
    def sampled(self) -> bool:
        """Whether the rows have sampling weights."""
        rows = self.rows
        return rows.weighted and bool(rows.sum(lambda b: (b[:, WEIGHT] - b[:, COPIES]).abs().sum()) > 1e-9)

    def _crowded(self, white: Tensor) -> bool:
        """Whether whitened values have so many columns' worth of variance between clusters as to fit the clusters."""
        most = self.clusters / _CLUSTERS_A_COLUMN
        if not 0 < most < white.shape[1]:
            return False
        combined = self.combined(white)

        def values(block: Tensor) -> Tensor:
            return torch.hstack([torch.ones_like(block[:, :1]), combined(block)])

        runs = cluster_sums(self.rows, values, self.clusters, 1 + white.shape[1], self.footprint)
        return (
            sum(float((sums[:, 1:].square() / sums[:, :1]).nansum()) for _, sums in runs)
            > most * self.rows.weight
        )

    def _design_effects(
        self, predictors: Tensor, residuals: Tensor, variances: Tensor
    ) -> tuple[Tensor, float]:
        """How far clusters and sampling weights inflate the variance of each predictor times its residual."""
        if not len(variances) or not (self.clusters or self.sampled):
            return torch.ones_like(variances), float("inf")
        both = self.rows.machine.processes.agreed(torch.hstack([predictors, residuals]))
        pairs = torch.arange(both.shape[1], device=self.rows.machine.device).view(2, -1)
        covariance, clusters = moment_covariance(
            self.rows,
            self.combined(both),
            pairs,
            self.ways,
            self.footprint,
            _MOST_LEVERAGE,
        )
        return (on_host(covariance)[0].diagonal() / variances / self.rows.weight).clamp_min(1), clusters
