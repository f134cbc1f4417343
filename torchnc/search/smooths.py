"""The resolution that the residuals ask for in a set of columns, from one table of their sums."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from math import prod

import numpy as np
import torch

from torchnc.core.memo import Memo
from torchnc.search.axes import BINS, Axes, Axis
from torchnc.search.evidence import Residuals, evidence
from torchnc.search.patterns import Factor, Smooth
from torchnc.search.regression import PENALTY

Widths = tuple[int, ...]
"""The number of features of each column: its levels, or 2 for a line, or more for B-splines. 1 leaves it out."""

_RUNGS = (2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90, 128, 181, 256, 362, 512)
_BINS = {0: 2, 1: BINS, 2: 64, 3: 16}
"""For each number of the table, by how many it has."""
_MOST_CELLS = 2**16
_PATIENCE = 2
"""Finer resolutions are tried until this many in a row add nothing."""
_PRICE = 1.5
"""The χ² that a further feature must bring. Noise brings 1. A feature too many costs a row's worth of precision, and
one too few leaves confounding, so the price is below Akaike's 2."""


@dataclass(frozen=True, eq=False)
class Ladder:
    """Only what fewer of the columns could not explain is counted."""

    axes: Axes
    residuals: Residuals
    room: float
    """The most features."""
    held: Widths | None
    """Those that the regression has in these columns, if any."""
    _memo: Memo = field(default_factory=Memo, init=False, repr=False)

    def clearest(self, least: int) -> Widths | None:
        """The widths with the most evidence. Those up to `least` are all tried."""
        tried: dict[Widths, float] = {}
        for widths in self._diagonal():
            tried[widths] = self._evidence(widths)
            scores = list(tried.values())
            fine = all(width >= least for width in self._of_numbers(widths))
            if fine and max(scores[:-_PATIENCE], default=-1) >= max(scores[-_PATIENCE:]):
                break
        return self._climbed(max(tried, key=tried.__getitem__), self._evidence) if tried else None

    def ample(self, clearest: Widths) -> Widths:
        """Widths that leave next to nothing of the pattern: a step beyond those that would predict best.

        A pattern that clusters share is clearest in cells too small to hold two rows of one, however smooth it is.
        So with clusters the climb may start from coarser widths.
        """
        coarser = [widths for widths in self._diagonal() if prod(widths) < prod(clearest)]
        start = max([clearest, *coarser], key=self._worth) if self.residuals.clumps else clearest
        widths = self._climbed(start, self._worth)
        finer = tuple(
            self._step(place, width, 1) if width > 2 else width for place, width in enumerate(widths)
        )
        return finer if self._allowed(finer) else widths

    def pattern(self, widths: Widths) -> Smooth:
        return Smooth(tuple(map(Factor.of, self.axes, widths)))

    def robust_evidence(self, widths: Widths) -> float:
        """With unequal noise and clusters allowed for.

        Rows' own squares understate the variance where a rare event happened not to come, so there the usual
        variance has half of the say.
        """
        usual, *sums = self._table
        statistics, freedom = self._gained(widths)
        shares = np.ones(len(statistics))
        for target in np.flatnonzero(statistics > freedom):
            own = self._squares[target]
            tables = (np.stack([variances, sums[target]]) for variances in (own, (own + usual) / 2))
            robust = min(self._explained(widths, table)[1] for table in tables)
            shares[target] = robust / self._sums(widths)[1 + target]
        shares = np.minimum(shares, 1 / self._noise(widths))
        return float(evidence(statistics * shares / self._effects(widths), freedom))

    # The widths that are tried.

    def _of_numbers(self, widths: Widths) -> list[int]:
        return [width for axis, width in zip(self.axes, widths, strict=True) if axis.ordered]

    @cached_property
    def _rungs(self) -> list[list[int]]:
        def of(axis: Axis, least: int) -> list[int]:
            if not axis.ordered:
                return [least]
            most = max(min(axis.distinct, self._bins // 2), least)
            return sorted({min(max(rung, least), most) for rung in _RUNGS})

        lowest = self.held or [axis.size(2) for axis in self.axes]
        return [of(axis, least) for axis, least in zip(self.axes, lowest, strict=True)]

    def _allowed(self, widths: Widths) -> bool:
        return widths != self.held and prod(widths) <= self.room

    def _diagonal(self) -> Iterator[Widths]:
        steps = (tuple(own[min(step, len(own) - 1)] for own in self._rungs) for step in range(len(_RUNGS)))
        return filter(self._allowed, dict.fromkeys(steps))

    def _step(self, place: int, width: int, step: int) -> int:
        own = self._rungs[place]
        return own[min(max(own.index(width) + step, 0), len(own) - 1)]

    def _climbed(self, widths: Widths, score: Callable[[Widths], float]) -> Widths:
        """From `widths`, until no step in one column, nor in all, raises the score."""
        while True:
            near = [tuple(self._step(place, w, step) for place, w in enumerate(widths)) for step in (1, 2)]
            for (place, width), step in product(enumerate(widths), (-1, 1)):
                near.append((*widths[:place], self._step(place, width, step), *widths[place + 1 :]))
            best = max([widths, *filter(self._allowed, near)], key=lambda other: np.float32(score(other)))
            if best == widths:
                return widths
            widths = best

    # Their scores.

    def _evidence(self, widths: Widths) -> float:
        statistics, freedom = self._gained(widths)
        return float(evidence(statistics / self._noise(widths) / self._effects(widths), freedom))

    def _worth(self, widths: Widths) -> float:
        """The gain in χ², on the scale of the noise that would be left, less the features' price."""
        statistics, freedom = self._gained(widths)
        spare = self.residuals.spare
        left = np.maximum(spare - statistics, 1e-3 * spare) / max(spare - freedom, 1)
        explained = freedom - spare * np.log(left)
        price = _PRICE * self._noise(widths) * self._effects(widths)
        return float(np.maximum(explained - price * freedom, 0).sum())

    def _gained(self, widths: Widths) -> tuple[np.ndarray, float]:
        """Each target's χ², and their degrees of freedom, beyond what is held."""
        total = self._interaction(widths) - (0 if self.held is None else self._interaction(self.held))
        return total[1:], max(total[0], 1.0)

    def _interaction(self, widths: Widths) -> np.ndarray:
        subsets = product(*((width, 1) for width in widths))
        return np.sum([(-1) ** some.count(1) * self._sums(some) for some in subsets], axis=0)

    def _sums(self, widths: Widths) -> np.ndarray:
        return self._memo.once(widths, partial(self._explained, widths, self._table))

    def _noise(self, widths: Widths) -> np.ndarray:
        """For each target, the features' mean of its variance where they are. Sparse places may be the noisiest."""

        def measure() -> np.ndarray:
            table = np.concatenate([self._table[:1], self._squares])
            for axis, width in zip(self.axes, widths, strict=True):
                moved = np.moveaxis(table, 1, -1)
                table = moved @ axis.design(width, self._bins) ** 2 if axis.ordered else moved
            sums = table.reshape(len(table), -1)
            means = sums @ (1 / (sums[0] + PENALTY))
            return np.maximum(means[1:] / means[0], 1)

        return self._memo.once(("noise", widths), measure)

    def _effects(self, widths: Widths) -> np.ndarray:
        bins = min(2 ** (max(self._of_numbers(widths), default=2) - 1).bit_length(), self._bins)
        return self._memo.once(bins, lambda: self.residuals.cell_effects(self.axes, bins))

    # The sums behind them.

    @cached_property
    def _bins(self) -> int:
        bins = _BINS[sum(axis.ordered for axis in self.axes)]
        while bins > 2 and prod(axis.size(bins) for axis in self.axes) > _MOST_CELLS:
            bins //= 2
        return bins

    @cached_property
    def _table(self) -> np.ndarray:
        return self.residuals.table(self.axes, self._bins)

    @cached_property
    def _squares(self) -> np.ndarray:
        return self.residuals.table(self.axes, self._bins, self.residuals.squares)

    def _explained(self, widths: Widths, table: np.ndarray) -> np.ndarray:
        """The number of independent features, and then each target's χ². Each level is a regression of its own."""
        pairs = zip(self.axes, widths, strict=True)
        designs = [axis.design(width, self._bins) for axis, width in pairs if axis.ordered and width > 1]
        table = table.sum(tuple(place for place, width in enumerate(widths, 1) if width == 1))
        table = table.reshape(len(table), -1, *[self._bins] * len(designs))
        gram = table[0][..., None, None]
        sums = table[1:].swapaxes(0, 1)[..., None]
        for design in designs:
            gram = _summed(gram, design)
            sums = np.tensordot(sums, design, (2, 0))
            sums = sums.reshape(*sums.shape[:-2], -1)
        root = torch.linalg.cholesky_ex(torch.from_numpy(gram + PENALTY * np.eye(gram.shape[-1])))[0]
        white = torch.linalg.solve_triangular(root, torch.from_numpy(sums).mT, upper=False).numpy()
        freedom = (1 - PENALTY / root.numpy().diagonal(0, 1, 2) ** 2).sum()
        return np.concatenate([[freedom], (white**2).sum((0, 1))])


def _summed(gram: np.ndarray, design: np.ndarray) -> np.ndarray:
    """From sums of products in each bin of a column, (levels, bins, ..., k, k), to those with its features too."""
    if gram[0, 0].size == 1:
        return (design.T * gram.reshape(len(gram), 1, -1)) @ design
    wider = np.tensordot(gram, design[:, :, None] * design[:, None], (1, 0)).swapaxes(-3, -2)
    size = gram.shape[-1] * design.shape[1]
    return wider.reshape(*wider.shape[:-4], size, size)
