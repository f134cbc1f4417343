"""Functions of one column, held as cubic pieces between its quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.machine import Machine
from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis
from torchnc.kernels.kernel import Columns
from torchnc.kernels.pieces import Pieces, padded


class Spline(Basis):
    """Cubic between the knots, with a continuous slope. The outermost pieces are straight, and have no end."""

    column: int
    knots: Tensor
    """Where each piece starts, (pieces,)."""
    coefficients: Tensor
    """Of the distance from the piece's knot, from the cube down: (4, pieces, width)."""

    @property
    def width(self) -> int:
        return self.coefficients.shape[2]

    @property
    def reads(self) -> Columns:
        return frozenset([self.column])

    def forward(self, rows: Tensor) -> Tensor:
        values = rows[:, self.column].contiguous()
        piece = (torch.bucketize(values, self.knots, right=True) - 1).clamp_min(0)
        distance = (values - self.knots.index_select(0, piece))[:, None]
        result, *others = self.coefficients.index_select(1, piece).unbind()
        for coefficients in others:
            result = torch.addcmul(coefficients, result, distance)
        return result


class Splines(Basis):
    """Features of several `Spline`s at once. Those with the same knots on one column share the search."""

    index: Tensor
    """The column of each set of knots."""
    pieces: Pieces
    knots: Tensor
    """(sets, pieces)."""
    sets: Tensor
    """The set of each feature."""
    coefficients: Tensor
    """(4, width, pieces)."""

    @classmethod
    def of(cls, features: Sequence[tuple[int, np.ndarray, np.ndarray]], device: torch.device) -> Self:
        """From each feature's column, knots and coefficients, (4, pieces)."""
        sets = {(column, knots.tobytes()): knots for column, knots, _ in features}
        places = {key: place for place, key in enumerate(sets)}
        knots = padded(list(sets.values()))
        coefficients = np.zeros((4, len(features), knots.shape[1]))
        for place, (_, own, table) in enumerate(features):
            coefficients[:, place, : len(own)] = table
        return cls(
            on_device([column for column, _ in sets], device, torch.long),
            Pieces.of([own[1:] for own in sets.values()], device),
            on_device(knots, device),
            on_device([places[column, own.tobytes()] for column, own, _ in features], device, torch.long),
            on_device(coefficients, device),
        )

    @property
    def width(self) -> int:
        return self.sets.shape[0]

    def forward(self, rows: Tensor) -> Tensor:
        values = rows.T.index_select(0, self.index)
        piece = self.pieces(values)
        distance = (values - self.knots.gather(1, piece)).index_select(0, self.sets)
        piece = piece.index_select(0, self.sets)
        highest, *others = self.coefficients.unbind()
        result = highest.gather(1, piece)
        for coefficients in others:
            result = torch.addcmul(coefficients.gather(1, piece), result, distance)
        return result.T


@dataclass(frozen=True, eq=False)
class Quantiles:
    """One column's distribution in a sample, on the host. A *table* holds functions' values at its knots.

    It depends only on the distinct values and their weights, so frequency weights equal repeated rows.
    """

    column: int
    knots: np.ndarray
    ranks: np.ndarray
    """The share of the weight below each knot, with half of its own."""
    shares: np.ndarray
    """The share of the weight that is nearest to each knot."""

    GRID = np.r_[np.linspace(0, 1, 32), ndtr(np.linspace(-3.2, 3.2, 64))]
    """Knots are even in rank, to resolve a kink, and even in normal score, to follow the tails."""
    TAIL = 0.025
    """Beyond the sample, a function keeps the slope that it had over this outer share of the rows."""
    NEARLY_NORMAL = 0.002
    """A column keeps its own scale unless another raises its correlation with the normal scores by this much."""

    @classmethod
    def of(cls, sample: Tensor, column: int) -> Self:
        raw, weights = sample[:, [column, WEIGHT]].cpu().numpy().T
        values, inverse = np.unique(raw, return_inverse=True)
        mass = np.bincount(inverse, weights) / weights.sum()
        ranks = mass.cumsum() - mass / 2
        kept = np.arange(len(values))
        if len(values) > len(cls.GRID):
            kept = np.unique(np.r_[np.searchsorted(mass.cumsum(), cls.GRID - 1e-9), kept[-1]])
        nearest = np.searchsorted((kept[1:] + kept[:-1]) / 2, np.arange(len(values)))
        return cls(column, values[kept], ranks[kept], np.bincount(nearest, mass))

    def standard(self, table: np.ndarray) -> np.ndarray:
        centred = table - self.shares @ table
        return centred / np.sqrt(self.shares @ centred**2)

    def normal_scores(self) -> np.ndarray:
        """The scale on which the column is standard normal. No rising transformation of the column changes it."""
        return self.standard(ndtri(self.ranks))

    def unskewed(self) -> np.ndarray:
        """The nearest to normal of the scales asinh((x − a) / b), which run from x itself to its logarithm.

        Unlike the normal scores it has no sampling wiggles, so a smooth curve stays smooth on it.
        """
        own = self.standard(self.knots)
        scores = self.shares * self.normal_scores()
        places = np.interp([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1], self.ranks, own)
        bent = np.arcsinh((own[:, None, None] - places[:, None]) / 2.0 ** np.arange(-5, 3))
        scales = self.standard(bent.reshape(len(own), -1))
        best = scales[:, np.argmax(scores @ scales)]
        return best if scores @ best > scores @ own + self.NEARLY_NORMAL else own

    def principal(
        self, kernel: np.ndarray, count: int, line: np.ndarray | None, raw: float = 0
    ) -> np.ndarray:
        """A table of the leading features of a kernel on the knots, less their regression on `line` if one is given.

        The kernel is scaled to unit variance, and gains `raw` times the column's own linear kernel.
        """
        root = np.sqrt(self.shares)
        known = root[:, None] * (np.zeros(1) if line is None else np.c_[np.ones_like(line), line])
        rest = np.eye(len(root)) - known @ known.T
        covariance = rest @ (root[:, None] * kernel * root) @ rest
        own = rest @ (root * self.standard(self.knots))
        if covariance.trace() < 1e-12:  # A lengthscale far beyond the column's range leaves only rounding.
            return np.zeros((len(root), 0))
        values, vectors = np.linalg.eigh(covariance / covariance.trace() + raw * np.outer(own, own))
        kept = np.flatnonzero(values > 1e-7 * values[-1])[::-1][:count]
        table = vectors[:, kept] * np.sqrt(values[kept]) / root[:, None]
        # Fix each sign, so that rounding cannot flip it between runs.
        return table * np.where(np.exp(3 * self.ranks) @ table < 0, -1.0, 1.0)

    def spline(self, table: np.ndarray, machine: Machine) -> Spline:
        """The interpolant of a table, (knots, k). It rises wherever the table does."""
        from scipy.interpolate import PchipInterpolator  # Slow to import.

        last = len(self.knots) - 1
        low, high = np.searchsorted(self.ranks, [self.TAIL, 1 - self.TAIL])
        points = np.c_[self.knots, table]
        before = points[0] - points[np.clip(low, 1, last)]
        after = points[-1] - points[np.clip(high, 1, last) - 1]
        points = np.vstack(
            [points[0] + np.outer([2, 1], before), points, points[-1] + np.outer([1, 2], after)]
        )
        coefficients = PchipInterpolator(points[:, 0], points[:, 1:]).c
        coefficients[:2, [0, -1]] = 0
        parts = (machine.tensor(np.ascontiguousarray(part)) for part in (points[:-1, 0], coefficients))
        return Spline(self.column, *map(machine.processes.agreed, parts))
