"""How strongly Z moves W given the treatment and covariates, and whether W is tied to the treatment."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import chdtrc
from torch import Tensor

from torchnc.core.columns import Column
from torchnc.core.errors import DataError
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Basis, Levels, Linear, Ones, Stack
from torchnc.models.features import degrees, few_levels, jumps_at_zero, linear, unexposed
from torchnc.models.regressors import Regressors
from torchnc.solvers import Term
from torchnc.solvers.design import Design
from torchnc.solvers.ridge import Ridge

STRONG_F = 10.0
"""Staiger and Stock's rule of thumb for a first stage."""
_NOTHING_LEFT = 1e-9
"""A standardised column with less variance than this left is rounding error."""
_MOST_CURVED_COLUMNS = 50
"""Each adds two features, and the test's cost grows as the square of their number."""


@dataclass(frozen=True)
class Direction:
    """A canonical direction of Z and W, after the treatment and covariates are regressed out of both."""

    correlation: float
    f_statistic: float
    """Of the Cragg-Donald type."""
    p_value: float
    """Of Bartlett's test that this and all weaker directions are noise."""


@dataclass(frozen=True)
class Strength:
    directions: tuple[Direction, ...]
    nonlinear_f: float
    """The leading direction's F with curved features of Z and W; 0 for the linear model."""
    confounding_f: float
    """Of the association between W and the treatment, given the covariates."""
    confounding_p_value: float

    @property
    def strong(self) -> int:
        """Curved features of one confounder look like several, so they can vouch for one direction only."""
        return max(sum(d.f_statistic >= STRONG_F for d in self.directions), int(self.nonlinear_f >= STRONG_F))


class Curved(Basis):
    """Bounded quadratic- and cubic-like features of standardised numbers, and their leading products."""

    basis: Basis
    products: bool = False

    @property
    def width(self) -> int:
        crossed = min(self.basis.width, 4) if self.products else 0
        return 2 * self.basis.width + crossed * (crossed - 1) // 2

    def forward(self, rows: Tensor) -> Tensor:
        values = self.basis(rows).clamp(-3, 3)
        crossed = min(self.basis.width, 4) if self.products else 0
        pairs = [values[:, i, None] * values[:, :i] for i in range(crossed)]
        squares = values.square()
        return torch.cat([squares, squares * values, *pairs], dim=1)


def proxy_strength(regressors: Regressors, rows: Rows, parametric: bool) -> tuple[Strength | None, Tensor]:
    """The proxies' strength, and W's canonical directions, strongest first, as (W's linear features, k).

    Also refuses a treatment that the covariates determine. `rows` are those of stage 1. A `parametric`
    model cannot use curved features, so they are not tested.
    """
    device, z, w = rows.machine.device, regressors.instruments, regressors.projected
    layout, exposures, two_stages = regressors.layout, regressors.exposures, regressors.method != "adjusted"
    curved = two_stages and not parametric

    def bends(columns: Sequence[Column], products: bool = False) -> Basis:
        numbers = [c for c in columns if curved and not c.discrete][:_MOST_CURVED_COLUMNS]
        return Curved(Linear.of(numbers, device), products)

    jumps = [unexposed(dose, device) for dose in exposures if curved and jumps_at_zero(dose)]
    groups: dict[str, Basis] = {
        "d": Linear.of([layout.treatment], device),
        "z": Linear.of(z if two_stages else (), device),
        "w": Linear.of(w, device),
        "bent_z": bends(z, products=True),
        "bent_w": bends(w),
        "bent_x": Stack([bends([*exposures, *few_levels(layout.covariates)]), *jumps]),
    }
    controls = layout.covariates + (() if two_stages else z)
    width = degrees(controls) + sum(basis.width for basis in groups.values())
    most = max(layout.columns, key=lambda column: len(column.levels))
    rows.machine.require(
        5 * width**2,
        f"A model with {width:,} linear features",
        f"Use fewer columns{f' or group the levels of {most.name!r}' * most.categorical}, or raise memory_budget.",
    )
    covariance = _residual_covariance(controls, Stack(list(groups.values())), rows)
    sizes = [basis.width for basis in groups.values()]
    places = dict(zip(groups, torch.arange(sum(sizes), device=device).split(sizes), strict=True))
    spare = rows.weight - 1 - degrees(controls)

    def at(*names: str) -> Tensor:
        return torch.cat([places["d"][:0], *(places[name] for name in names)])

    if parametric and spare <= degrees((*exposures, *z)):
        raise DataError(
            f"Too few rows: the linear model has more coefficients than the {rows.weight:,.0f} rows can fit. "
            "Use fewer covariates or levels, or model='flexible'."
        )
    lost = degrees([layout.treatment]) - _whitener(covariance[at("d")][:, at("d")]).shape[1]
    if lost > 0 and spare > 2 * lost:
        raise DataError(
            f"The treatment {layout.treatment.name!r} is determined by the other columns, so its effect cannot "
            "be told from theirs. Remove the covariate that copies or fixes it, and see that stage 1's rows "
            "hold each of its levels."
        )
    if not two_stages:
        return None, covariance[:0, :0]
    given = ("d",) if exposures else ()
    directions, loadings, _ = _canonical(covariance, at("z"), at("w"), at(*given), spare)
    bent = _canonical(covariance, at("z", "bent_z"), at("w", "bent_w"), at(*given, "bent_x"), spare)[0]
    tied, _, tested = _canonical(covariance, at(*given), at("w"), at(), spare)
    f_statistic = sum(d.f_statistic for d in tied) * degrees(exposures) / max(tested, 1)
    nonlinear = bent[0].f_statistic if bent and curved else 0.0
    strength = Strength(directions, nonlinear, f_statistic, tied[0].p_value if tied else 1.0)
    return strength, rows.machine.processes.agreed(loadings)


def _residual_covariance(controls: Sequence[Column], values: Basis, rows: Rows) -> Tensor:
    """The covariance of `values` after a linear regression on `controls`."""
    design = Design.of([Term("controls", (Ones(), *linear(controls, rows.machine.device)))])
    gram, width = design.sums(rows, values)[0] / rows.weight, sum(design.widths)
    # One-hot levels are orthogonal already, so the column with the most of them needs no factorisation.
    widest = max(
        design.features, key=lambda f: (isinstance(f.basis, Levels), isinstance(f.basis, Ones), f.width)
    )
    wide = rows.machine.tensor([f is widest for f in design.features for _ in range(f.width)], torch.bool)
    factor = Ridge.of(gram[:width, :width], wide, diagonal=True).factor(gram.new_zeros(width))
    return gram[width:, width:] - gram[width:, :width] @ factor.solve(gram[:width, width:])


def _whitener(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    kept = values > _NOTHING_LEFT
    return vectors[:, kept] / values[kept].sqrt()


def _canonical(
    covariance: Tensor, left: Tensor, right: Tensor, given: Tensor, spare: float
) -> tuple[tuple[Direction, ...], Tensor, int]:
    """The directions of `left` and `right` given `given`, the right loadings, and the count of pairs tested."""
    explained = covariance[:, given] @ _whitener(covariance[given][:, given])
    partial = covariance - explained @ explained.T
    a, b = _whitener(partial[left][:, left]), _whitener(partial[right][:, right])
    _, correlations, rotation = torch.linalg.svd(a.T @ partial[left][:, right] @ b, full_matrices=False)
    p, q = a.shape[1], b.shape[1]
    spare = max(spare - explained.shape[1] - p, 0.0)
    squares = correlations.square().clamp_max(1 - 1e-12)
    tails = (-(1 - squares).log()).flip(0).cumsum(0).flip(0) * max(spare + (p - q - 1) / 2, 0.0)
    directions = tuple(
        Direction(square**0.5, spare / p * square / (1 - square), float(chdtrc((p - k) * (q - k), tail)))
        for k, (square, tail) in enumerate(zip(squares.tolist(), tails.tolist(), strict=True))
    )
    return directions, b @ rotation.T, p * q
