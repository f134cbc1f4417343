"""The values of a contrast that an Anderson-Rubin test accepts, minimised over the other coefficients."""

from dataclasses import dataclass

import numpy as np

from torchnc.core.random import generator

_GRID = 0.25 * np.sinh(np.linspace(-13, 13, 401))
"""In standard errors from the estimate. Beyond its ends, 55,000 away, a set is taken to be unbounded."""

# Starting directions of each search, its steps, and how often each limit's bracket is cut into how many parts.
_STARTS = 12
_ROUNDS = 8
_NARROWINGS = 5
_PARTS = 16

_STEPS = (1, 0.3, 0.05)
_NEIGHBOURS = (-16, -4, -1, 1, 4, 16)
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
        if inside[0]:
            limits.insert(0, -np.inf)
        if inside[-1]:
            limits.append(np.inf)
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
        """The continuously updated statistic, minimised over b.

        The first guess would be exact if the covariance were a Kronecker product, as it is under equal variances.
        With several coefficients there are local minima, so each point also tries its neighbours' best.
        """
        count = len(distances)
        size = self.totals.shape[1]
        totals = np.tile(self.totals, (count, 1, 1))
        totals[:, 0, 0] -= distances
        starts = np.r_[np.eye(size), generator(0, "robust").standard_normal((_STARTS, size))]
        guesses = [self._guess(totals, start[None]) for start in starts[:size]]
        best, b = self._best(totals, [*guesses, *(start[None] for start in starts)])
        for step in range(_ROUNDS):
            move = self._descent(totals, b)
            others = (
                [np.roll(b, shift, axis=0) for shift in _NEIGHBOURS] if size > 2 and step % 4 == 1 else []
            )
            best, b = self._best(totals, [b, *(b + share * move for share in _STEPS), *others])
        return best

    def _best(self, totals: np.ndarray, tried: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        values = np.array([np.square(self._whitener(b) @ totals @ b[:, :, None]).sum((1, 2)) for b in tried])
        every = np.array([np.broadcast_to(b, totals[:, 0].shape) for b in tried])
        b = every[values.argmin(0), np.arange(len(totals))]
        return values.min(0), b / np.abs(b).max(1, keepdims=True)

    def _guess(self, totals: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The least eigenvector, with the sums' covariance taken at b and the coefficients' averaged over Z's sums."""
        root = self._whitener(b)[0]
        noise = np.einsum("ai,ijkl,ak->jl", root[1:, 1:], self.covariance[1:, :, 1:], root[1:, 1:])
        spectrum, axes = np.linalg.eigh(noise)
        scales = axes / np.sqrt(np.maximum(spectrum, 1e-24 * spectrum[-1] + 1e-300))
        return np.linalg.svd(root @ totals @ scales)[2][:, -1] @ scales.T

    def _descent(self, totals: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A Gauss-Newton step, with the totals cleared of their correlation with the sums as in Kleibergen's score."""
        root = self._whitener(b)
        sums = root @ totals @ b[:, :, None]
        scores = (root.swapaxes(1, 2) @ sums)[:, :, 0]
        slopes = root @ (
            totals - np.einsum("nijk,nk->nij", np.einsum("ijkl,nl->nijk", self.covariance, b), scores)
        )
        return -(np.linalg.pinv(slopes, 1e-10) @ sums)[:, :, 0]

    def _whitener(self, b: np.ndarray) -> np.ndarray:
        """The inverse root of the sums' covariance at each b."""
        covariance = np.einsum("nikl,nl->nik", np.tensordot(b, self.covariance, (1, 1)), b)
        return np.linalg.inv(np.linalg.cholesky(covariance * (1 + 1e-12 * np.eye(covariance.shape[1]))))
