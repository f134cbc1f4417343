"""Doses at which the outcome bends sharply or jumps, which any smooth curve would round off."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri

from torchnc.core.columns import Column
from torchnc.core.transfers import on_device
from torchnc.features.linear import jumps_at_zero
from torchnc.kernels.basis import Basis, Stack
from torchnc.kernels.splines import Spline
from torchnc.search.axes import Axis
from torchnc.search.evidence import Residuals

_BINS = 256
_CLUSTER_BINS = 8
_SMOOTH_WIDTHS = (6, 8, 11, 16, 22)
_FEWEST_VALUES = 12
"""A dose with fewer has a smooth feature for nearly each of them."""
_TAIL = 0.02
"""The share of the rows at either end where no bend is tried."""
_NEEDED = 16.0
"""The χ² that a bend must add. Among all the doses that are tried, noise gives that about once in a hundred."""
_PRICE = 4.0
"""The χ² that a smooth feature must add."""
_LIKELY = 4.0
"""The doses whose χ² is within this of the best are a 95% interval for the bend's place."""
_MOST = 3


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


def bends(dose: Axis, residuals: Residuals) -> tuple[Bend, ...]:
    """`residuals` are the outcome's, given a cubic in the dose. A bend must explain them better than any spline."""
    table = residuals.table([dose], _BINS)
    held = np.flatnonzero(table[0])
    if len(held) < _FEWEST_VALUES:
        return ()
    usual, sums = table[:, held]
    roots = np.sqrt(usual)[:, None]
    own = residuals.table([dose], _BINS, residuals.squares)[0, held] / usual
    effect = residuals.design_effects(dose.merged(_CLUSTER_BINS))[0]
    values = dose.design(2, _BINS)[held, 1]
    below = usual.cumsum() / usual.sum()
    cuts = np.flatnonzero((below > _TAIL) & (below < 1 - _TAIL))
    places = np.array([dose.edge(code, _BINS) for code in held[cuts]])
    beyond = values[:, None] - places
    shapes = roots * np.hstack([np.maximum(beyond, 0), beyond > 0])
    scores = ndtri(below - usual / usual.sum() / 2)[:, None]
    zero = (np.arange(len(held)) == 0) * jumps_at_zero(dose.column)
    known = roots * np.c_[scores ** np.arange(4), values, zero]
    splines = [known[:, :0], *(roots * dose.design(width, _BINS)[held] for width in _SMOOTH_WIDTHS)]
    observed = sums / roots[:, 0] / effect**0.5
    found: list[Bend] = []
    while len(cuts) and len(found) < _MOST:
        fits = [_tried(np.c_[known, spline], shapes, observed, own) for spline in splines]
        score, statistics = max(fits, key=lambda fit: np.float32(fit[0] + fit[1].max()))
        best = int(statistics.astype(np.float32).argmax())
        if score + statistics[best] < max(smooth for smooth, _ in fits) + _NEEDED:
            break
        jump, cut = divmod(best, len(cuts))
        likely = places[statistics.reshape(2, -1)[jump] > statistics[best] - _LIKELY]
        ends = (float(place) for place in (places[cut], likely[0], likely[-1]))
        found.append(Bend(dose.column, bool(jump), tuple(dict.fromkeys(ends))))
        known = np.c_[known, shapes[:, best]]
    return tuple(found)


def _tried(
    features: np.ndarray, shapes: np.ndarray, observed: np.ndarray, own: np.ndarray
) -> tuple[float, np.ndarray]:
    """The χ² of `features` less their price, and what each of `shapes` would add. `own` is each bin's variance."""
    vectors, sizes, _ = np.linalg.svd(features, full_matrices=False)
    spanned = vectors[:, sizes > 1e-4]
    left = shapes - spanned @ (spanned.T @ shapes)
    variances = np.maximum(own @ left**2, (own + 1) / 2 @ left**2)
    score = ((observed @ spanned) ** 2).sum() - _PRICE * spanned.shape[1]
    return score, (observed @ left) ** 2 / np.maximum(variances, 1e-6)
