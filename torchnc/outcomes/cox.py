"""Cox's model of one way in which follow-up ends, with the exact likelihood for tied times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import solve
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.errors import ConvergenceError
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.transfers import on_host
from torchnc.kernels.basis import Basis
from torchnc.outcomes.censoring import ratios_of

# Newton's method stops when a step would gain less log likelihood than this.
_STEPS = 60
_SETTLED = 0.01

_WIDEST = 3.0
"""It also stops once the log hazard ratios have this standard deviation. A column then all but fixes the time, as
the date of entry does when a study ends on one date, and the likelihood has no useful peak."""


@dataclass(frozen=True, eq=False)
class Cox:
    """The likelihood of each stratum's log hazard in each cell, and of the slopes. It is concave."""

    rows: Rows
    places: BlockFunction
    """Each row's stratum times the number of cells, plus the cell in which it ends."""
    event: int
    """The column of the codes that say how each row ends."""
    tally: np.ndarray
    """The weight that ends in each place with each code, (strata, cells, codes)."""
    code: int
    """The one that is modelled."""
    lasting: np.ndarray
    """For each code, the share of its last cell in which a row was at risk and was spared."""
    features: Basis
    penalties: np.ndarray
    squares: np.ndarray
    """The features' covariance."""

    @cached_property
    def counts(self) -> np.ndarray:
        return self.tally[:, :, self.code]

    @cached_property
    def spared(self) -> np.ndarray:
        return later(self.tally.sum(2)) + self.tally @ self.lasting

    @property
    def active(self) -> np.ndarray:
        """Elsewhere the hazard is 0 or infinite, and says nothing of the slopes."""
        return (self.counts > 0) & (self.spared > 0)

    def spread(self, slopes: np.ndarray) -> float:
        """The standard deviation of the log hazard ratios."""
        return float(np.sqrt(max(slopes @ self.squares @ slopes, 0)))

    def peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The hazards, which are 0 where they are not `active`, and the slopes."""
        logs = np.log(np.log1p(self.counts[self.active] / self.spared[self.active]))
        point = np.r_[logs, np.zeros(len(self.penalties))]
        best = -np.inf
        step = np.zeros(1)
        for _ in range(_STEPS):
            hazards, slopes = self._parts(point)
            newton = self._newton(hazards, slopes, best - 1e-9 * abs(best))
            if newton is None:
                step /= 2
                point -= step
                continue
            if self.spread(slopes) > _WIDEST:
                return hazards, slopes
            best, step, gain = newton
            point += step
            if gain < _SETTLED:
                return self._parts(point)
        raise ConvergenceError(
            "The model of follow-up did not converge. Look for extreme values among the covariates and the controls."
        )

    def _parts(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hazards = np.zeros(self.counts.shape)
        count = self.active.sum()
        hazards[self.active] = np.exp(point[:count].clip(-60, 60))
        return hazards, point[count:].copy()

    def _newton(
        self, hazards: np.ndarray, slopes: np.ndarray, least: float
    ) -> tuple[float, np.ndarray, float] | None:
        """The penalised log likelihood, the step, and what the step is expected to gain. None below `least`."""
        width = len(slopes)
        active = self.active
        sizes = np.cumsum([1, width, (1 + width) ** 2, *[hazards.size * (1 + width)] * 2])
        (sums,) = on_host(self.rows.sum(self._sums(hazards, slopes), width))
        value, gradient, squares, ending, bends, scores = np.split(sums.numpy(), sizes)
        likelihood = float(value[0] - self.penalties @ slopes**2 / 2)
        if not likelihood >= least:
            return None
        ending = ending.reshape(*hazards.shape, -1)
        exposed = hazards[active][:, None] * later(ending)[active]
        diagonal, cross = np.split(exposed + bends.reshape(ending.shape)[active], [1], axis=1)
        diagonal = diagonal + 1e-12
        first = scores.reshape(hazards.shape)[active] - exposed[:, 0]
        second = gradient - self.penalties * slopes
        scaled = cross / diagonal
        schur = squares.reshape(1 + width, -1)[1:, 1:] + np.diag(self.penalties) - cross.T @ scaled
        moved = solve(schur, second - scaled.T @ first, assume_a="sym")
        step = np.r_[first / diagonal[:, 0] - scaled @ moved, moved]
        return likelihood, step, float(np.r_[first, second] @ step / 2)

    def _sums(self, hazards: np.ndarray, slopes: np.ndarray) -> BlockFunction:
        """The likelihood, its slope, the squares of (1, x); and by place, two sums of (1, x) and the slope."""
        tensor = self.rows.machine.tensor
        own = tensor(hazards.ravel())
        before = tensor((hazards.cumsum(1) - hazards).ravel())
        beta = tensor(slopes)
        lasting = tensor(self.lasting)

        def sums(block: Tensor) -> Tensor:
            x = self.features(block)
            places = self.places(block)
            weights = block[:, WEIGHT]
            ones = torch.hstack([block.new_ones(len(block), 1), x]).contiguous()
            ratio = ratios_of(x @ beta)
            exposure = ratio * before[places]
            last = (ratio * own[places]).clamp(1e-300, 500)
            ended = (block[:, self.event] == self.code) & (own[places] > 0)
            spared = last * lasting[block[:, self.event].long()]
            score = ended * last / last.expm1()
            curvature = score * (last / -(-last).expm1() - 1).clamp_min(0) + spared
            score = score - spared
            value = weights @ (ended * (-(-last).expm1()).log() - exposure - spared)
            squares = (ones.T * (weights * (curvature + exposure))) @ ones
            by_place = [
                x.new_zeros(len(own), part.shape[1]).index_add_(0, places, weights[:, None] * part)
                for part in (ratio[:, None] * ones, curvature[:, None] * ones, score[:, None])
            ]
            gradient = (weights * (score - exposure)) @ x
            return torch.cat([value[None], gradient, *map(torch.flatten, (squares, *by_place))])

        return sums


def later(ending: np.ndarray) -> np.ndarray:
    """From sums over the rows that end in each cell, (strata, cells, ...), to sums over those that outlast it."""
    passing = np.zeros_like(ending)
    passing[:, :-1] = ending[:, :0:-1].cumsum(1)[:, ::-1]
    return passing
