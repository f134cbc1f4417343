"""The values of a contrast that an Anderson-Rubin test accepts, minimised over the other coefficients."""

from dataclasses import dataclass

import numpy as np

from torchnc.core.random import generator

_GRID = 0.25 * np.sinh(np.linspace(-13, 13, 401))
"""In standard errors from the estimate. Beyond its ends, 55,000 away, a set is taken to be unbounded."""
_STARTS, _ROUNDS, _NARROWINGS, _PARTS = 12, 12, 5, 16
"""Starting directions of each search, its steps, and how often each limit's bracket is cut into how many parts."""
_NEIGHBOURS = (-16, -8, -4, -2, -1, 1, 2, 4, 8, 16)
_MOST_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Moments:
    """With coefficients b, of which the first is the outcome's, the sums are `totals @ b`.

    All have mean zero at the true b, once the first has lost b₀ times the contrast's distance from its estimate.
    """

    totals: np.ndarray
    """(sums, coefficients)."""
    covariance: np.ndarray
    """(sums, coefficients, sums, coefficients)."""

    def accepted(self, critical: float, error: float) -> list[tuple[float, float]]:
        """The stretches of distances at which the statistic is at most `critical`. `error` sets their scale."""
        grid = error * _GRID
        inside = self.statistics(grid) <= critical
        limits = [
            self._limit(grid[i], grid[i + 1], inside[i], critical) for i in np.flatnonzero(np.diff(inside))
        ]
        limits = [-np.inf] * bool(inside[0]) + limits + [np.inf] * bool(inside[-1])
        return list(zip(limits[::2], limits[1::2], strict=True))

    def statistics(self, distances: np.ndarray) -> np.ndarray:
        pieces = 1 + len(distances) * max(self.totals.shape) ** 2 // _MOST_ENTRIES
        return np.concatenate(
            [self._least(part) for part in np.array_split(distances, min(pieces, len(distances)))]
        )

    def _limit(self, low: float, high: float, inside: bool, critical: float) -> float:
        for _ in range(_NARROWINGS):
            points = np.linspace(low, high, _PARTS + 1)
            crossed = np.r_[(self.statistics(points[1:-1]) <= critical) != inside, True].argmax()
            low, high = points[crossed : crossed + 2]
        return float(low + high) / 2

    def _least(self, distances: np.ndarray) -> np.ndarray:
        """The continuously updated statistic, minimised over b by the eigenvector iteration of Leedan and Meer.

        If the covariance is a Kronecker product, as under equal variances, its first step is exact.
        """
        count, size = len(distances), self.totals.shape[1]
        totals = np.tile(self.totals, (count, 1, 1))
        totals[:, 0, 0] -= distances
        starts = np.r_[np.eye(size), generator(0, "robust").standard_normal((_STARTS, size))]
        first, found = self._search(totals, [start[None] for start in starts])
        # With several coefficients there are local minima, so each point also starts from other points' best.
        others = [np.roll(found, step, axis=0) for step in _NEIGHBOURS]
        return first if size < 3 else np.minimum(first, self._search(totals, others)[0])

    def _search(self, totals: np.ndarray, starts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The least statistic met from the best of the starts, and its b."""
        tried = np.array([self._weighed(totals, start)[0] for start in starts])
        points = np.arange(len(totals))
        b = np.array([np.broadcast_to(s, (len(totals), s.shape[1])) for s in starts])[tried.argmin(0), points]
        best, found = tried.min(0), b
        for _ in range(_ROUNDS):
            values, white, scores = self._weighed(totals, b)
            best, found = np.minimum(best, values), np.where((values < best)[:, None], b, found)
            noise = np.einsum("ni,nijl->njl", scores, np.einsum("ijkl,nk->nijl", self.covariance, scores))
            spectrum, axes = np.linalg.eigh(noise)
            root = (
                axes.swapaxes(1, 2)
                / np.sqrt(np.maximum(spectrum, 1e-24 * spectrum[:, -1:] + 1e-300))[:, :, None]
            )
            b = np.einsum("nj,njk->nk", np.linalg.svd(white @ root.swapaxes(1, 2))[2][:, -1], root)
            b /= np.abs(b).max(1, keepdims=True)
        return best, found

    def _weighed(self, totals: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The statistic at b, the whitened totals, and the sums over their covariance."""
        covariance = np.einsum("nikl,nl->nik", np.einsum("ijkl,nj->nikl", self.covariance, b), b)
        root = np.linalg.inv(
            np.linalg.cholesky(covariance + 1e-12 * covariance * np.eye(covariance.shape[1]))
        )
        white = root @ totals
        sums = white @ b[:, :, None]
        return np.square(sums).sum((1, 2)), white, (root.swapaxes(1, 2) @ sums)[:, :, 0]
