"""Fitting the hazard of censoring: Cox's model, with the exact likelihood for tied times."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import solve
from torch import Tensor

from torchnc.core.columns import WEIGHT, Column, Layout, censored_code
from torchnc.core.errors import ConvergenceError
from torchnc.core.rows import Rows
from torchnc.core.transfers import on_host
from torchnc.kernels.basis import Basis, Expansion, Interaction, Linear
from torchnc.kernels.fused import side_by_side
from torchnc.kernels.splines import Quantiles
from torchnc.models.censoring import Censoring, cell_bounds, no_score
from torchnc.models.features import degrees, jumps_at_zero, unexposed
from torchnc.models.pilot import PILOT_ROWS

_CELLS = 1024
"""Treating a cell's times as tied then changes a risk by about a thousandth of itself."""
_MOST_FLAGS, _MOST_CURVED, _MOST_PRODUCTS = 256, 24, 32
"""A pass costs the square of the features: those of levels, columns with curves, and products with the dose."""
_LINE, _CURVE = 1.0, 25.0
"""Penalties: a line's log hazard ratio for a standard deviation is about ±1 at most, and a curve's ±0.2."""
_STEPS, _SETTLED = 60, 0.01
"""Newton's method stops when a step would gain less log likelihood than this."""


def fit_censoring(
    layout: Layout, rows: Rows, has_proxies: bool, seed: int
) -> tuple[Censoring, tuple[str, ...]]:
    """The model given the treatment, the covariates, Z and, if the rows have it, W; and notes on what it leaves out."""
    assert layout.event is not None
    machine, (sample,) = rows.machine, on_host(rows.sample(PILOT_ROWS, seed))
    bounds, code = (
        machine.tensor(cell_bounds(sample, layout.outcome.index, _CELLS)),
        censored_code(layout.event),
    )
    blank = machine.tensor(np.zeros(len(bounds) + 1)), no_score(machine.device), bounds
    model = Censoring(layout.outcome.index, layout.event.index, -1 if code is None else code, bounds, *blank)
    codes = len(layout.event.levels)

    def tally(block: Tensor) -> Tensor:
        places = model.cells(block[:, model.time]) * codes + block[:, model.event].long()
        return block.new_zeros(len(bounds) * codes).index_add_(0, places, block[:, WEIGHT])

    counts = on_host(rows.sum(tally))[0].numpy().reshape(-1, codes)
    left = counts.sum(1)[::-1].cumsum()[::-1]
    ended, after = counts * (np.arange(codes) != model.censored), np.r_[left[1:], 0]
    rates, lost = ended / np.maximum(left, 1e-300)[:, None], counts.sum(1) - ended.sum(1)
    model.incidence = machine.tensor(np.r_[1, np.cumprod(1 - rates.sum(1))[:-1]][:, None] * rates)
    # Where everyone left is censored, as at the end of a study, the hazard is infinite and nobody needs it.
    active = (lost > 0) & (after > 0)
    if not active.any():
        return model, ()
    columns = [c for c in layout.columns[1:] if has_proxies or c not in layout.nc_outcome]
    bases, penalties, notes = _features(columns, sample, rows)
    likelihood = _Likelihood(model, rows, side_by_side(bases, machine.device), penalties, active)
    hazards, slopes = likelihood.peak(np.log(np.log1p(lost[active] / after[active])))
    model.cumulative = machine.tensor(np.r_[0, hazards.cumsum()])
    model.score = Expansion.of(
        *zip(bases, machine.tensor(slopes[:, None]).split([b.width for b in bases]), strict=True)
    )
    return model, (
        *notes,
        *["The model of censoring leaves out W, which the outcome's rows lack."] * (not has_proxies),
    )


def _features(columns: list[Column], sample: Tensor, rows: Rows) -> tuple[list[Basis], np.ndarray, list[str]]:
    """Lines, a few curves in each number, and the dose's products with other lines. The dose comes first."""
    device, (dose, *others) = rows.machine.device, columns
    by_levels = sorted((c for c in others if c.categorical), key=lambda column: len(column.levels))
    left_out = [
        c
        for c, total in zip(by_levels, np.cumsum([len(c.levels) for c in by_levels]), strict=True)
        if total > _MOST_FLAGS
    ]
    others = [column for column in others if column not in left_out]
    lines: list[Basis] = [
        Linear.of([dose, *others], device),
        *[unexposed(dose, device)] * jumps_at_zero(dose),
    ]
    curves: list[Basis] = []
    for column in [c for c in (dose, *others) if not c.discrete][:_MOST_CURVED]:
        if len((quantiles := Quantiles.of(sample, column.index)).knots) > 2:
            scores = quantiles.normal_scores()
            kernel = np.exp(-0.5 * (scores[:, None] - scores) ** 2)
            table = quantiles.principal(
                kernel, 5 if column is dose else 3, quantiles.standard(quantiles.knots)
            )
            curves += [quantiles.spline(table, rows.machine)] if table.shape[1] else []
    room = np.cumsum([degrees([column]) for column in others]) * degrees([dose]) <= _MOST_PRODUCTS
    if paired := [column for column, fits in zip(others, room, strict=True) if fits]:
        curves.append(Interaction(Linear.of([dose], device), Linear.of(paired, device)))
    widths = [sum(basis.width for basis in part) for part in (lines, curves)]
    notes = [f"The model of censoring leaves out {c.name!r}, which has too many levels." for c in left_out]
    return lines + curves, np.repeat([_LINE, _CURVE], widths), notes


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Of the log hazards of the `active` cells, and of the slopes. It is concave, and a pass gives its derivatives."""

    model: Censoring
    rows: Rows
    features: Basis
    penalties: np.ndarray
    active: np.ndarray

    def peak(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's hazard, and the slopes."""
        point, best, step = np.r_[logs, np.zeros(len(self.penalties))], -np.inf, np.zeros(1)
        for _ in range(_STEPS):
            value, proposed, gain = self._newton(*self._parts(point))
            if not value >= best - 1e-9 * abs(best):
                step /= 2
                point -= step
                continue
            best, step = value, proposed
            point += step
            if gain < _SETTLED:
                return self._parts(point)
        raise ConvergenceError(
            "The model of censoring did not converge. Look for extreme values, or a column that fixes the censoring."
        )

    def _parts(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hazards, count = np.zeros(len(self.active)), self.active.sum()
        hazards[self.active] = np.exp(point[:count].clip(-60, 60))
        return hazards, point[count:]

    def _newton(self, hazards: np.ndarray, slopes: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The penalised log likelihood, the step, and what the step is expected to gain."""
        model, width, tensor = self.model, len(slopes), self.rows.machine.tensor
        own, before, beta = tensor(hazards), tensor(np.r_[0, hazards.cumsum()]), tensor(slopes)

        def sums(block: Tensor) -> Tensor:
            """Rows: the squares of (1, x), the score, the likelihood; and each cell's two sums of (1, x) and score."""
            x, cells, weights = self.features(block), model.cells(block[:, model.time]), block[:, WEIGHT]
            ratio, ones = (
                (x @ beta).clamp(-30, 30).exp(),
                torch.hstack([block.new_ones(len(block), 1), x]).contiguous(),
            )
            exposure, last = ratio * before[cells], (ratio * own[cells]).clamp(1e-300, 500)
            lost = (block[:, model.event] == model.censored) & (own[cells] > 0)
            score = lost * last / last.expm1()
            curvature = score * (last / -(-last).expm1() - 1).clamp_min(0)
            value = weights @ (lost * (-(-last).expm1()).log() - exposure)
            squares = (ones.T * (weights * (curvature + exposure))) @ ones
            by_cell = [
                x.new_zeros(len(own), part.shape[1]).index_add_(0, cells, weights[:, None] * part)
                for part in (ratio[:, None] * ones, curvature[:, None] * ones, score[:, None])
            ]
            return torch.cat(
                [value[None], (weights * (score - exposure)) @ x, *map(torch.flatten, (squares, *by_cell))]
            )

        sizes = np.cumsum([1, width, (1 + width) ** 2, *[len(hazards) * (1 + width)] * 2])
        value, gradient, squares, at_risk, bends, scores = np.split(
            on_host(self.rows.sum(sums, width))[0].numpy(), sizes
        )
        at_risk = at_risk.reshape(len(hazards), -1)
        exposed = (hazards[:, None] * (at_risk[::-1].cumsum(0)[::-1] - at_risk))[self.active]
        diagonal, cross = np.split(exposed + bends.reshape(len(hazards), -1)[self.active], [1], axis=1)
        first, second = scores[self.active] - exposed[:, 0], gradient - self.penalties * slopes
        scaled = cross / (diagonal := diagonal + 1e-12)
        schur = squares.reshape(1 + width, -1)[1:, 1:] + np.diag(self.penalties) - cross.T @ scaled
        moved = solve(schur, second - scaled.T @ first, assume_a="sym")
        step = np.r_[first / diagonal[:, 0] - scaled @ moved, moved]
        return float(value[0] - self.penalties @ slopes**2 / 2), step, float(np.r_[first, second] @ step / 2)
