"""Which ties among the candidates, the treatment and the outcome one confounder does not explain.

If one confounder is all that ties {a, z} to {b, w}, then cov(a, b) cov(z, w) = cov(a, w) cov(z, b) (Kummerfeld, Lim
and Shi, 2024). That tetrad is the covariance of two residuals, a − μz and b − λw. Here z and w are references: each is
a weighted mean of the other candidates that no known tie rules out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import Self

import numpy as np

from torchnc.proxies.strength import STRONG_F
from torchnc.screening.moments import Moments

LEVEL = 0.02
"""The chance that each of the three kinds of test finds any tie where there is none."""
_STARTS = 24
_ROUNDS = 24
_FIT = 0.3
"""What a tie at its limit costs if it is left unexplained, as a share of its cost if it is admitted. At 1, ties that
make the other tests blunt would pay for themselves."""
_NEARLY = 0.7
"""A false reference makes true ones look tied, so a round adds only the ties that are nearly as clear as any."""


@dataclass(frozen=True, eq=False)
class Ties:
    """One account of the moments. Its matrices are symmetric, over the candidates, the dose and the outcome."""

    moments: Moments
    trusted: np.ndarray
    """Marks the ties that the user has ruled out."""
    tied: np.ndarray
    weights: np.ndarray
    """Each candidate's in a reference. It is 0 for one that does not reflect the confounder."""

    @classmethod
    def of(cls, moments: Moments, trusted: np.ndarray) -> Self:
        """The account with the fewest ties that fits, from several first references."""
        seen: set[bytes] = set()
        settled = []
        for z, w in islice(_related_pairs(moments), _STARTS):
            ties = cls._from(moments, trusted, z, w)._revised(0.0)
            own: list[bytes] = []
            while (key := ties.tied.tobytes() + ties.related.tobytes()) not in seen and len(own) < _ROUNDS:
                seen.add(key)
                own.append(key)
                ties = ties._revised(_NEARLY)
            # A path that joins an earlier one ends where that did.
            if key in own or key not in seen:
                settled.append(ties)
        unrelated = cls(moments, trusted, np.zeros_like(trusted), np.zeros(moments.count))
        return min(settled, key=lambda ties: np.float32(ties.loss), default=unrelated)

    @classmethod
    def _from(cls, moments: Moments, trusted: np.ndarray, z: int, w: int) -> Self:
        """The first Z is taken as tied to the treatment, and the first W to the outcome, until a test clears them."""
        tied = np.zeros_like(trusted)
        tied[[z, w], [moments.dose, moments.outcome]] = True
        weights = np.zeros(moments.count)
        weights[[z, w]] = 1, np.sign(moments.covariance[z, w])
        return cls(moments, trusted, (tied | tied.T) & ~trusted, weights)

    @property
    def related(self) -> np.ndarray:
        return self.weights != 0

    @property
    def confounders(self) -> np.ndarray:
        """Marks the candidates that are tied to both the treatment and the outcome."""
        count = self.moments.count
        return np.asarray(self.tied[:count, count:].all(1))

    @cached_property
    def limits(self) -> np.ndarray:
        """The score from which a tie counts."""
        count = self.moments.count
        limits = np.full(self.tied.shape, self.moments.limit(LEVEL / count))
        limits[:count, :count] = self.moments.limit(LEVEL / max(count * (count - 1) // 2, 1))
        return limits

    @cached_property
    def loss(self) -> float:
        squares = np.nan_to_num(self.scores) ** 2
        return float(np.where(self.tied, 1, _FIT * squares / self.limits**2).sum())

    @cached_property
    def scores(self) -> np.ndarray:
        """Each tie's tetrad, in standard errors. NaN where the other candidates give no references for it."""
        moments = self.moments
        count = moments.count
        every = np.arange(count)
        found = np.full(self.tied.shape, np.nan)
        first, second = np.triu_indices(count, 1)
        found[first, second] = self._tetrads(first, second, [])
        found[every, moments.dose] = self._tetrads(np.full(count, moments.dose), every, [])
        # Whatever confounds the treatment would make any candidate that is tied to it look tied to the outcome.
        confounders = np.flatnonzero(self.confounders).tolist()
        for tested in (every[~self.confounders], *every[self.confounders, None]):
            given = [*moments.treatment, *(place for place in confounders if place not in tested)]
            outcomes = np.full(len(tested), moments.outcome)
            found[tested, moments.outcome] = self._tetrads(tested, outcomes, given)
        return np.where(np.isnan(found), found.T, found)

    def noise(self, end: int) -> float:
        """The variance that the confounder leaves of the dose or the outcome, in standard errors.

        Candidates that all act on it alike pass every other test, but they make this negative.
        """
        confounders = np.flatnonzero(self.confounders).tolist()
        given = [] if end == self.moments.dose else [*self.moments.treatment, *confounders]
        return float(self._tetrads(np.array([end]), np.array([end]), given)[0])

    def _tetrads(self, left: np.ndarray, right: np.ndarray, given: list[int]) -> np.ndarray:
        moments = self.moments
        columns = moments.columns(given)
        z, w = (side @ columns[: moments.count] for side in self._references(left, right, given))
        usable = moments.scores(z, w) ** 2 >= STRONG_F
        strength = np.where(usable, moments.products(z, w), 1)
        first = columns[left] - z * (moments.products(columns[left], w) / strength)[:, None]
        second = columns[right] - w * (moments.products(columns[right], z) / strength)[:, None]
        return np.where(usable, moments.scores(first, second), np.nan)

    def _references(
        self, left: np.ndarray, right: np.ndarray, given: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each test, the weights of z and of w. A candidate joins the lighter of the sides that it may."""
        count = self.moments.count
        barred = (self.tied | np.eye(count + 2, dtype=bool))[:, :count]
        tested = np.eye(count + 2, count, dtype=bool)
        held = [place for place in given if place < count + 2]
        open_z = ~(barred[right] | tested[left] | tested[held].any(0))
        open_w = ~(barred[left] | tested[right] | barred[held].any(0))
        sides = np.zeros((2, len(left), count))
        lead = np.zeros(len(left))
        sizes = np.abs(self.weights).astype(np.float32)
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        # A candidate that has a choice waits for those that have none.
        for waiting, place in product((True, False), order):
            ready = ~(open_z[:, place] & open_w[:, place] & waiting)
            as_z = ready & open_z[:, place] & ((lead <= 0) | ~open_w[:, place])
            as_w = ready & open_w[:, place] & ~as_z
            open_z[ready, place] = open_w[ready, place] = False
            sides[:, :, place] += np.stack([as_z, as_w]) * self.weights[place]
            lead += sizes[place] * (1.0 * as_z - as_w)
            for other in np.flatnonzero(self.tied[place, :count]):
                open_w[:, other] &= ~as_z
                open_z[:, other] &= ~as_w
        return sides[0], sides[1]

    def _revised(self, share: float) -> Self:
        """With the ties that are no longer clear taken away, and the clearest new ones added."""
        sizes = np.abs(self.scores) / self.limits
        new = np.where(self.tied | self.trusted, 0, np.nan_to_num(sizes))
        tied = (self.tied & ~(sizes < 1)) | (new >= max(1, share * new.max()))
        return replace(self, tied=tied, weights=self._reweighted(tied))

    def _reweighted(self, tied: np.ndarray) -> np.ndarray:
        """Each candidate's correlation with the mean of those that it has no tie to."""
        moments = self.moments
        count = moments.count
        own = moments.columns()[:count]
        others = (self.weights * ~(tied[:count, :count] | np.eye(count, dtype=bool))) @ own
        scores = moments.scores(own, others)
        spreads = np.sqrt(moments.products(others, others).clip(1e-300))
        return np.where(scores**2 >= STRONG_F, moments.products(own, others) / spreads, 0)


def _related_pairs(moments: Moments) -> list[tuple[int, int]]:
    """Those too closely related for chance. Each candidate comes once on each side before any comes again."""
    count = moments.count
    squares = moments.strengths([])
    strong = squares >= max(STRONG_F, moments.limit(2 * LEVEL / count / (count - 1)) ** 2)
    order = np.argsort(-squares.sum(0).astype(np.float32), kind="stable").tolist()
    order = [place for place in order if strong[place].any()]
    pairs = [
        (z, w) for step in range(1, count) for z, w in zip(order, order[step:] + order[:step], strict=True)
    ]
    return [pair for pair in dict.fromkeys(pairs) if strong[pair]]
