"""The paper's estimator on its own designs, in NumPy, for experiments with `formulas = true`.

It gives the estimates of `fit(model="paper", solver="cholesky")`, without intervals or checks. Nearly all of the work
is diagonalising kernel matrices, which do not depend on the outcome, so the cells of one seed share them here. It
also takes the other readings of the paper that docs/paper.md compares.
"""

import hashlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import pdist

from torchnc.kernels.lengthscales import _median_gap
from torchnc.simulate import Simulation

_KEPT = 8
"""Results that each function remembers. One sample needs no more at a time."""
_DOUBLE_ROWS = 2000
"""A larger matrix is diagonalised in single precision, in half the time."""
_APART = 100.0
"""Levels lie this many lengthscales apart, where the Gaussian kernel is the indicator."""


def _remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `functools.lru_cache`, for arguments that are arrays."""
    kept: dict[bytes, Any] = {}

    def recall(*arguments: Any) -> Any:
        key = hashlib.sha256(pickle.dumps([np.asarray(a).tobytes() for a in arguments if a is not None]))
        kept[key.digest()] = found = kept.pop(key.digest(), None) or function(*arguments)
        if len(kept) > _KEPT:
            del kept[next(iter(kept))]
        return found

    return recall


def _gaussian(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of points that are measured in lengthscales."""
    exponent = a @ b.T
    exponent -= (a * a).sum(1)[:, None] / 2
    exponent -= (b * b).sum(1) / 2
    return np.exp(exponent, out=exponent)


@dataclass(frozen=True)
class _Regression:
    """Kernel ridge regression, from the rows, eigenvalues and eigenvectors of each diagonal block of the kernel."""

    blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]]

    def coefficients(self, targets: np.ndarray, penalty: float) -> np.ndarray:
        """(K + n · penalty)⁻¹ targets."""
        found = np.empty_like(targets)
        for rows, values, vectors in self.blocks:
            rotated = vectors.T @ targets[rows].astype(vectors.dtype)
            found[rows] = vectors @ (rotated / (values + len(targets) * penalty)[:, None])
        return found

    def tuned(self, targets: np.ndarray, least: float = 0.0) -> float:
        """The penalty with the least leave-one-out loss, over the range that torchnc searches, or from `least`."""
        n = len(targets)
        parts = [(e, v, v * v, v.T @ targets[rows].astype(v.dtype)) for rows, e, v in self.blocks]

        def loss(log_penalty: float) -> float:
            total = 0.0
            for values, vectors, squares, rotated in parts:
                inverse = 1 / (values + n * 10.0 ** float(log_penalty))
                errors = vectors @ (inverse[:, None] * rotated) / (squares @ inverse)[:, None]
                total += np.square(errors, dtype=float).sum()
            return total

        size = sum(float(values.sum()) for values, *_ in parts) / n
        grid = np.unique(np.log10(np.maximum(size * 10.0 ** np.arange(-9, 2), least)))
        best = int(np.argmin([loss(point) for point in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        return 10.0 ** float(minimize_scalar(loss, bounds=bounds, options={"xatol": 0.004}).x)


@_remembered
def _regression(points: np.ndarray, levels: np.ndarray, features: np.ndarray | None = None) -> _Regression:
    """Its kernel is Gaussian in `points`, times the indicator of `levels`, times the product of any `features`."""
    blocks = []
    precision = np.float64 if len(points) <= _DOUBLE_ROWS else np.float32
    for rows in (np.flatnonzero(levels == level) for level in np.unique(levels)):
        kernel = _gaussian(points[rows], points[rows])
        if features is not None:
            kernel *= features[rows] @ features[rows].T
        values, vectors = linalg.eigh(kernel.astype(precision), overwrite_a=True, driver="evd")
        blocks.append((rows, values.clip(min=0), vectors))
    return _Regression(blocks)


@_remembered
def _first_stage(
    points: np.ndarray, levels: np.ndarray, w: np.ndarray, penalty: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Features whose products are the kernel of `w`, and their predictions."""
    factor, order, rank, _ = linalg.lapack.dpstrf(_gaussian(w, w).T, 1e-10, lower=True, overwrite_a=True)
    features = np.tril(factor[:, :rank])[np.argsort(order)]
    regression = _regression(points, levels)
    penalty = penalty or regression.tuned(features)
    return features, features - len(w) * penalty * regression.coefficients(features, penalty)


def dose_response(
    sample: Simulation,
    *,
    method: str = "negative_control",
    penalties: dict[str, float] | None = None,
    centre: bool = False,
    stretch: float = 1.0,
    joint: bool = False,
    least_penalty: float = 0.0,
    first_ridge: float | None = None,
) -> np.ndarray:
    """The curve at the design's doses.

    `method`, `penalties` and `centre` are `fit`'s. The rest are other readings of the paper.
    `stretch` multiplies every lengthscale, and `joint` gives the columns of a role one between them. Stage 2's
    penalty is at least `least_penalty`. `first_ridge` fixes stage 1's penalty times the number of rows.
    """
    data = sample.data
    roles = sample.roles
    fixed = penalties or {}
    n = len(sample.data)

    def lengthscales(values: np.ndarray) -> np.ndarray:
        medians = [np.median(pdist(values))] if joint else [_median_gap(v, np.ones(n)) for v in values.T]
        return stretch * np.array(medians)

    x, z, w = (
        (values := data[roles[role]].to_numpy()) / lengthscales(values)
        for role in ("covariates", "nc_treatment", "nc_outcome")
    )
    d, y = (data[[roles[role]]].to_numpy() for role in ("treatment", "outcome"))
    levels, unit = (d[:, 0], 1 / _APART) if "categorical" in roles else (np.zeros(n), lengthscales(d))
    if method == "adjusted":
        rest = np.hstack([x, z, w])
        second = _regression(np.hstack([d / unit, rest]), levels)
        averaged = _gaussian(rest, rest).mean(1)
    else:
        penalty = first_ridge / n if first_ridge else fixed.get("stage1")
        features, predicted = _first_stage(np.hstack([d / unit, x, z]), levels, w, penalty)
        second = _regression(np.hstack([d / unit, x]), levels, predicted)
        averaged = (_gaussian(x, x) @ features * predicted).sum(1) / n
    origin = centre * y.mean()
    weights = second.coefficients(y - origin, fixed.get("stage2") or second.tuned(y - origin, least_penalty))
    return origin + _gaussian(np.array(sample.doses)[:, None] / unit, d / unit) @ (weights[:, 0] * averaged)
