"""What the models of follow-up share: their terms, their cells of time, and their strata of the dose."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchnc.core.clumps import clumps_of
from torchnc.core.columns import HANDFUL, WEIGHT, Column, Layout
from torchnc.core.rows import PILOT_ROWS, BlockFunction, Rows
from torchnc.core.transfers import on_host
from torchnc.features.linear import jumps_at_zero, unexposed
from torchnc.features.selection import best_places
from torchnc.kernels.basis import Basis, Levels, Linear
from torchnc.kernels.splines import Quantiles
from torchnc.search.findings import first_of, of_values
from torchnc.search.sample import sample_of
from torchnc.solvers import Term

# A dose with many values is cut into at most this many strata, of at least this many rows.
_DOSE_STRATA = 6
_STRATUM_ROWS = 250


# A pass costs the square of the features: those of levels, of patterns, and the dose's curves.
_MOST_FLAGS = 256
_MOST_PATTERN_FEATURES = 128
_DOSE_CURVES = 5

# Penalties: a log hazard ratio is about ±1 at most for a standard deviation or a pattern, ±0.5 for one of very many
# levels, and ±0.2 for a curve.
LINE = 1.0
LEVEL = 4.0
CURVE = 25.0


def hazard_terms(
    layout: Layout, rows: Rows, columns: Sequence[Column], residuals: BlockFunction, seed: int
) -> list[Term]:
    """Lines, the patterns that explain some martingale `residuals`, and a few curves in the dose, which comes first."""
    machine = rows.machine
    device = machine.device
    dose, *others = columns
    sizes = [len(column.levels) for column in others]
    narrow = [others[place] for place in best_places(np.negative(sizes), _MOST_FLAGS, sizes)]
    searched = sample_of(rows.extend(residuals), seed)
    values = searched.values[:, layout.width :]
    search = of_values(
        searched, values, columns, clumps_of(searched, layout), _MOST_PATTERN_FEATURES
    ).finished()
    lines: list[Basis] = [Linear.of([dose, *narrow], device)]
    lines += [pattern.basis(device) for pattern in first_of(list(search.found), machine)]
    if jumps_at_zero(dose):
        lines.append(unexposed(dose, device))
    (sample,) = on_host(rows.sample(PILOT_ROWS, seed))
    curves = [] if dose.discrete else _curves(dose, _DOSE_CURVES, sample, rows)
    levels: list[Basis] = [
        Levels(column.index, len(column.levels)) for column in others if column not in narrow
    ]
    parts = {"lines": (lines, LINE), "curves": (curves, CURVE), "levels": (levels, LEVEL)}
    return [
        Term(name, tuple(bases), limits=(penalty, penalty))
        for name, (bases, penalty) in parts.items()
        if bases
    ]


def _curves(column: Column, count: int, sample: Tensor, rows: Rows) -> list[Basis]:
    own = Quantiles.of(sample, column.index)
    if len(own.knots) <= 2:
        return []
    scores = own.normal_scores()
    kernel = np.exp(-0.5 * (scores[:, None] - scores) ** 2)
    table = own.principal(kernel, count, own.standard(own.knots))
    return [own.spline(table, rows.machine)] if table.shape[1] else []


def quantiles(sample: Tensor, column: int, most: int) -> np.ndarray:
    """The sample's distinct values, or the greatest in each of `most` equal parts. Ties stay in one part."""
    own, weights = sample[:, [column, WEIGHT]].numpy().T
    values, inverse = np.unique(own, return_inverse=True)
    if len(values) <= most:
        return values
    shares = np.bincount(inverse, weights).cumsum() / weights.sum()
    return values[np.unique(np.searchsorted(shares, np.linspace(0, 1, most + 1)[1:] - 1e-9))]


def dose_cuts(dose: Column, sample: Tensor) -> np.ndarray:
    """Each level, or each of a few values, is a stratum. So are the unexposed, where they are many."""
    if dose.categorical:
        return np.arange(len(dose.levels) - 1) + 0.5
    if 0 < len(dose.values) <= HANDFUL:
        values = (np.array(dose.values) - dose.centre) / dose.scale
        return (values[1:] + values[:-1]) / 2
    zero = np.array([-dose.centre / dose.scale] if jumps_at_zero(dose) else [])
    exposed = sample[sample[:, dose.index] > zero.max(initial=-np.inf)]
    count = int(np.clip(float(exposed[:, WEIGHT].sum()) // _STRATUM_ROWS, 1, _DOSE_STRATA))
    return np.r_[zero, quantiles(exposed, dose.index, count)[:-1]]


def incidence_of(chances: np.ndarray) -> np.ndarray:
    """From each code's chance in each cell among those who reach it, to its chance among all."""
    return np.r_[1, np.cumprod(1 - chances.sum(1))[:-1]][:, None] * chances
