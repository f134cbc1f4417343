"""One column in two roles, under two names."""

from itertools import combinations

import numpy as np
import pandas as pd

from torchnc.core.columns import FIRST, POSITION, SAMPLE, SECOND, Column, Layout
from torchnc.core.processes import Processes

_SAMPLED = 2000
"""Rows whose ranks are compared. Two measurements of different things do not agree on this many."""
_AGREEMENT = 0.9995
"""A rank correlation that a copy passes after a change of units, a logarithm or rounding to three digits."""
_CLOSE = 0.98
"""One that it passes after coarse rounding, or with a slip. Such a pair is checked row by row."""
_FEWEST_OFF_MODE = 20
"""Columns that are nearly constant in the sample can agree by chance."""


def copied_columns(values: np.ndarray, layout: Layout, n_rows: int, processes: Processes) -> list[str]:
    """A warning for each column that repeats one in another role, whatever its units or its levels' names."""
    roles = {layout.outcome: "outcome", layout.treatment: "treatment"}
    roles |= dict.fromkeys(layout.nc_treatment, "negative-control treatment or instrument")
    roles |= dict.fromkeys(layout.nc_outcome, "negative-control outcome")
    roles |= dict.fromkeys(layout.covariates, "covariate")
    step = -(-n_rows // _SAMPLED)
    sample = np.concatenate(processes.gather(values[values[:, POSITION] % step == 0]))
    pairs: dict[tuple[Column, Column], None] = {}
    for stage in np.unique(sample[:, SAMPLE]):
        absent = {FIRST: (layout.outcome,), SECOND: layout.nc_outcome}.get(int(stage), ())
        columns = [column for column in roles if column not in absent]
        found = _ranked_alike(sample[sample[:, SAMPLE] == stage], columns) + _counted_alike(columns, n_rows)
        for a, b in (pair for pair in found if roles[pair[0]] != roles[pair[1]] and pair not in pairs):
            if not (a.counts and b.counts) or _one_to_one(values, stage, a, b, processes):
                pairs[a, b] = None
    return [
        f"The {roles[b]} {b.name!r} is the {roles[a]} {a.name!r} again, in other units or under another name. The "
        "estimate will look precise, and be wrong. Keep the column in one role."
        for a, b in pairs
        # The fit itself refuses a treatment that the covariates determine.
        if not (a is layout.treatment and roles[b] == "covariate" and _collinear(sample, a, b))
    ]


def _ranked_alike(sample: np.ndarray, columns: list[Column]) -> list[tuple[Column, Column]]:
    numbers = [column for column in columns if not column.categorical]
    ranks = pd.DataFrame(sample[:, [column.index for column in numbers]]).rank().to_numpy()
    varied = (ranks != np.median(ranks, axis=0)).sum(0) >= _FEWEST_OFF_MODE
    ranks = ranks - ranks.mean(0)
    ranks = np.where(varied, ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1), 0)
    correlations = np.triu(ranks.T @ ranks, 1)
    return [
        (numbers[i], numbers[j])
        for i, j in np.argwhere(np.abs(correlations) >= _CLOSE)
        if abs(correlations[i, j]) >= _AGREEMENT
        or _monotone(ranks[:, i], np.sign(correlations[i, j]) * ranks[:, j])
    ]


def _monotone(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether the coarser of two columns rises with the finer, but for a slip in one row of 200.

    One with under ten values is a grouping of the other, as smoking is of cigarettes, and no copy.
    """
    coarse, fine = sorted((a, b), key=lambda column: len(np.unique(column)))
    falls = np.count_nonzero(np.diff(coarse[np.argsort(fine, kind="stable")]) < 0)
    return bool(len(a) >= 200 and falls <= len(a) / 200 and len(np.unique(coarse)) >= 10)


def _counted_alike(columns: list[Column], n_rows: int) -> list[tuple[Column, Column]]:
    """Columns with few values can be copies only if those have the same counts. The values must also repeat."""
    groups: dict[tuple[float, ...], list[Column]] = {}
    for column in columns:
        if column.counts and n_rows >= len(column.counts) + _FEWEST_OFF_MODE:
            groups.setdefault(tuple(sorted(column.counts)), []).append(column)
    return [pair for group in groups.values() for pair in combinations(group, 2)]


def _one_to_one(values: np.ndarray, stage: float, a: Column, b: Column, processes: Processes) -> bool:
    rows = values[:, SAMPLE] == stage
    own = pd.unique(values[rows, a.index] + 1j * values[rows, b.index])
    return len(np.unique(np.concatenate(processes.gather(own)))) <= max(len(a.counts), len(b.counts))


def _collinear(sample: np.ndarray, a: Column, b: Column) -> bool:
    if a.categorical or b.categorical:
        return b.categorical or b.discrete
    return bool(np.allclose(np.abs(sample[:, a.index]), np.abs(sample[:, b.index]), rtol=0, atol=1e-6))
