"""Doses at which the outcome bends sharply or jumps, which any smooth curve would round off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchnc.core.columns import Column
from torchnc.core.transfers import on_device, on_host
from torchnc.features.linear import jumps_at_zero
from torchnc.kernels.basis import Basis, Stack
from torchnc.kernels.splines import Spline
from torchnc.search.axes import Axis
from torchnc.search.evidence import Residuals

_BINS = 256
_NOISE_BINS = 16
_SMOOTH_WIDTHS = (6, 8, 11, 16, 22)
_FEWEST_VALUES = 12
"""A dose with fewer has a smooth feature for nearly each of them."""
_TAIL = 0.02
"""The share of the rows at either end where no bend is tried."""
_NEEDED = (18.0, 26.0)
"""The χ² that a bend must add, and a jump. Among all the doses that are tried, noise gives that under once in a
hundred. Jumps at neighbouring doses are less alike than bends, so they are more tests."""
_PRICE = 4.0
"""The χ² that a smooth feature must add."""
_LIKELY = 4.0
"""The doses whose χ² is within this of the best are a 95% interval for the bend's place."""
_MOST = 3
_LEAST_LEFT = 1e-3
_COLLINEAR = 1e-6
_PART = 8
"""Regressors are weighted this many at a time, since a copy of them all would be a large fit's peak of memory."""


@dataclass(frozen=True)
class Bend:
    column: Column
    jump: bool
    """Whether the level changes, and not the slope."""
    places: tuple[float, ...]
    """The likeliest encoded dose, and then the ends of its interval. A feature at each lets its place be in doubt."""

    def basis(self, device: torch.device) -> Basis:
        pieces = np.zeros((4, 2, 1))
        pieces[3 if self.jump else 2, 1] = 1
        knots = (on_device([place - 1, place], device) for place in self.places)
        return Stack([Spline(self.column.index, own, on_device(pieces, device)) for own in knots])


def bends(dose: Axis, residuals: Residuals, given: Sequence[Tensor]) -> tuple[Bend, ...]:
    """`residuals` are the outcome's. `given` holds its regressors, in parts of (k, rows).

    A bend must explain the residuals better than any spline does.
    """
    table = residuals.table([dose], _BINS)
    held = np.flatnonzero(table[0])
    if len(held) < _FEWEST_VALUES:
        return ()
    usual, sums = table[:, held]
    below = usual.cumsum() / usual.sum()
    cuts = np.flatnonzero((below > _TAIL) & (below < 1 - _TAIL))
    if not len(cuts):
        return ()
    places = np.array([dose.edge(code, _BINS) for code in held[cuts]])
    values = dose.design(2, _BINS)[held, 1]
    beyond = values[:, None] - places
    # From a function of the bins to what the regressors leave of it, in coordinates where the noise is white.
    crossed = _crossed(dose, residuals, given)[:, held] / np.sqrt(usual)
    lengths, vectors = np.linalg.eigh(np.eye(len(held)) - crossed.T @ crossed / usual.sum())
    lengths = np.sqrt(np.maximum(lengths, _LEAST_LEFT))
    white = lengths[:, None] * vectors.T * np.sqrt(usual)
    observed = vectors.T @ (sums / np.sqrt(usual)) / lengths
    shapes = white @ np.hstack([np.maximum(beyond, 0), beyond > 0])
    noise = np.tile(_noise(dose, residuals)[held[cuts] * _NOISE_BINS // _BINS], 2)
    known = white @ np.c_[values[:, None] ** np.arange(4), (values == values[0]) * jumps_at_zero(dose.column)]
    splines = [known[:, :0], *(white @ dose.design(width, _BINS)[held] for width in _SMOOTH_WIDTHS)]
    needed = np.repeat(_NEEDED, len(cuts)) * np.maximum(noise / noise.mean(), 1)
    found: list[Bend] = []
    while len(found) < _MOST:
        fits = [_tried(np.c_[known, spline], shapes, observed, noise.mean()) for spline in splines]
        score, statistics = max(fits, key=lambda fit: np.float32(fit[0] + (fit[1] - needed).max()))
        best = int((statistics - needed).astype(np.float32).argmax())
        if score + statistics[best] < max(smooth for smooth, _ in fits) + needed[best]:
            break
        jump, cut = divmod(best, len(cuts))
        likely = places[statistics.reshape(2, -1)[jump] > statistics[best] - _LIKELY]
        ends = (float(place) for place in (places[cut], likely[0], likely[-1]))
        found.append(Bend(dose.column, bool(jump), tuple(dict.fromkeys(ends))))
        known = np.c_[known, shapes[:, best]]
    return tuple(found)


def _crossed(dose: Axis, residuals: Residuals, given: Sequence[Tensor]) -> np.ndarray:
    """The sums in each bin of the regressors, once those are uncorrelated and of variance 1."""
    tables = []
    products = []
    for part in (some for whole in given for some in whole.split(_PART)):
        weighted = part * residuals.usual
        tables.append(residuals.table([dose], _BINS, weighted))
        products.append(torch.hstack([weighted @ other.T for other in given]))
    (covariance,) = on_host(torch.vstack(products) / residuals.usual.sum())
    variances, vectors = np.linalg.eigh(covariance.numpy())
    kept = variances > _COLLINEAR
    return (vectors[:, kept] / np.sqrt(variances[kept])).T @ np.vstack(tables)


def _noise(dose: Axis, residuals: Residuals) -> np.ndarray:
    """How far unequal noise and clusters inflate a variance, in each of a few ranges of the dose."""
    usual, own = residuals.table([dose], _NOISE_BINS, torch.vstack([residuals.usual, residuals.squares]))
    return np.maximum(own / np.maximum(usual, 1e-300), 1) * residuals.design_effects(dose.merged(_NOISE_BINS))


def _tried(
    features: np.ndarray, shapes: np.ndarray, observed: np.ndarray, noise: float
) -> tuple[float, np.ndarray]:
    """The χ² of `features` less their price, and what each of `shapes` would add."""
    vectors, sizes, _ = np.linalg.svd(features, full_matrices=False)
    spanned = vectors[:, sizes > 1e-4]
    left = shapes - spanned @ (spanned.T @ shapes)
    score = ((observed @ spanned) ** 2).sum() / noise - _PRICE * spanned.shape[1]
    return score, (observed @ left) ** 2 / np.maximum(noise * (left**2).sum(0), 1e-6)
