"""How strongly Z moves W given the treatment and covariates, and whether W is tied to the treatment."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import fdtrc
from torch import Tensor

from torchnc.core.blocks import beside
from torchnc.core.columns import Column
from torchnc.core.errors import DataError, TooFewRowsError
from torchnc.core.regressors import Regressors
from torchnc.core.rows import Rows
from torchnc.core.transfers import HOST
from torchnc.features.linear import degrees, few_levels, jumps_at_zero, linear, unexposed
from torchnc.features.pilot import MANY_PROXIES, Signal
from torchnc.kernels.basis import Basis, Linear, Stack
from torchnc.proxies.partialling import Canonical, Direction, Partialled

STRONG_F = 10.0
"""Staiger and Stock's rule of thumb for a first stage."""
_CLUSTERS_A_FEATURE = 3
_VARIANCE_FREEDOM = 200
"""Unequal noise leaves variances uncertain by about a tenth, which a χ² on many directions would take for a tie."""
_MOST_CURVED_COLUMNS = 50
"""Each adds two features, and the test's cost grows as the square of their number."""
_UNRELATED = 0.05


@dataclass(frozen=True)
class Strength:
    directions: tuple[Direction, ...]
    nonlinear_f: float
    """The leading direction's F with curved features of Z and W; 0 for the linear model."""
    confounding_f: float
    """Of the association between W and the treatment, given the covariates."""
    confounding_p_value: float
    weak_share: float = 0.0
    """The share of the treatment's association with W that lies in directions which Z does not predict strongly."""
    weak_p_value: float | None = None
    """Of the test that the treatment is unrelated to those directions. None if that was not tested."""

    CLEARLY = 0.001
    PROBABLY = 0.1
    MOST = 0.5

    @property
    def leans_on_weak(self) -> bool:
        """Whether the treatment is clearly tied to a weak direction, or probably tied more to it than to the rest."""
        level = self.PROBABLY if self.weak_share > self.MOST else self.CLEARLY
        return self.weak_p_value is not None and self.weak_p_value < level

    @property
    def weak(self) -> bool:
        return not self.strong or self.leans_on_weak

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
        return beside(squares, squares * values, *pairs)


def proxy_strength(regressors: Regressors, rows: Rows, parametric: bool) -> tuple[Strength | None, Signal]:
    """The proxies' strength, and where in W it lies.

    Also refuses a treatment that the covariates determine. `rows` are those of stage 1. A `parametric`
    model cannot use curved features, so they are not tested.
    """
    device = rows.machine.device
    z = regressors.instruments
    w = regressors.projected
    layout = regressors.layout
    exposures = regressors.exposures
    two_stages = regressors.two_stages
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
        "bent_d": Stack([bends(exposures), *jumps]),
        "bent_x": bends(few_levels(layout.covariates)),
    }
    controls = layout.covariates + (() if two_stages else z)
    width = degrees(controls) + sum(basis.width for basis in groups.values())
    most = max(layout.columns, key=lambda column: len(column.levels))
    grouping = f" or group the levels of {most.name!r}" if most.categorical else ""
    remedy = f"Use fewer columns{grouping}, or raise memory_budget."
    rows.machine.require(5 * width**2, f"A model with {width:,} linear features", remedy)
    found = Partialled.of(linear(controls, device), groups, rows, layout.clumps)
    at = found.at
    spare = rows.weight - 1 - degrees(controls)
    if parametric and spare <= degrees((*exposures, *z)):
        raise TooFewRowsError(
            f"Too few rows: the linear model has more coefficients than the {rows.weight:,.0f} rows can fit. "
            "Use fewer covariates or levels, or model='flexible'."
        )
    lost = degrees([layout.treatment]) - found.whitened(at("d")).shape[1]
    if lost > 0 and spare > 2 * lost:
        raise DataError(
            f"The treatment {layout.treatment.name!r} is determined by the other columns, so its effect cannot "
            "be told from theirs. Remove the covariate that copies or fixes it, and see that stage 1's rows "
            "hold each of its levels."
        )
    if not two_stages:
        return None, Signal(found.covariance[:0, :0])
    given = ("d",) if exposures else ()
    plain = found.canonical(at("z"), at("w"), at(*given))
    tied = found.canonical(at(*given), at("w"), at())
    bent = (
        found.canonical(at("z", "bent_z"), at("w", "bent_w"), at(*given, "bent_d", "bent_x"))
        if curved
        else None
    )
    strength = Strength(
        plain.directions,
        bent.directions[0].f_statistic if bent and bent.directions and _trusted(bent) else 0.0,
        tied.statistic / max(tied.predictors * tied.loadings.shape[1], 1),
        tied.directions[0].p_value if tied.directions else 1.0,
        *(_weak_association(found, plain, curved) if exposures else (0.0, 1.0)),
    )
    loadings = rows.machine.tensor(plain.loadings[found.places["w"], : len(plain.directions)])
    spared = curved and bool(exposures) and not strength.weak and strength.strong < len(w) <= MANY_PROXIES
    return strength, Signal(loadings, strength.strong, strength.weak, _idle(found, w) if spared else ())


def _idle(found: Partialled, columns: Sequence[Column]) -> tuple[Column, ...]:
    """The columns of W that show no tie to Z, to the treatment or to the rest of W."""
    features = found.at("w")
    sources = Linear.of(columns, HOST).columns
    elsewhere = found.at("z", "bent_z", "d", "bent_d")

    def unrelated(column: Column) -> bool:
        own = [source == column.index for source in sources]
        others = torch.hstack([elsewhere, features[:, [not same for same in own]]])
        ties = found.canonical(others, features[:, own], found.at()).directions
        return not ties or ties[0].p_value > _UNRELATED

    idle = tuple(filter(unrelated, columns))
    return idle if len(idle) < len(columns) else ()


def _trusted(curved: Canonical) -> bool:
    """A few clusters' means lie on some curve whatever they are, so curved features then vouch for nothing."""
    return curved.clusters >= _CLUSTERS_A_FEATURE * (curved.predictors + curved.loadings.shape[1])


def _weak_association(found: Partialled, plain: Canonical, curved: bool) -> tuple[float, float]:
    """`Strength.weak_share` and `weak_p_value`."""

    def strong(canonical: Canonical) -> int:
        return sum(direction.f_statistic >= STRONG_F for direction in canonical.directions)

    at = found.at
    count = strong(plain)
    firm = plain.loadings[:, :count]
    weak = plain.loadings[:, count:]
    leaks = [plain.leak(place) for place in range(count)]
    if curved and weak.shape[1]:
        bent = found.canonical(at("z", "bent_z"), weak, at("d", "bent_d", "bent_x"))
        firm = torch.hstack([firm, bent.loadings[:, : strong(bent)]])
        weak = bent.loadings[:, strong(bent) :]
        leaks += [bent.leak(place) for place in range(strong(bent))]
    if not weak.shape[1]:
        return 0.0, 1.0
    ties = [found.canonical(at("d"), one, at()).statistic for one in firm.split(1, dim=1) if one.shape[1]]
    tied = found.canonical(at("d"), weak, at())
    # The weak directions are estimates, so some of each strong one's tie leaks into them.
    statistic = tied.statistic / (1 + sum(tie * leak for tie, leak in zip(ties, leaks, strict=True)))
    share = statistic / max(statistic + sum(ties), 1e-300)
    freedom = max(tied.predictors * weak.shape[1], 1)
    return share, float(fdtrc(freedom, _VARIANCE_FREEDOM, statistic / freedom))
