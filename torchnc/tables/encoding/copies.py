"""A column that the columns in other roles determine. The fit would look precise, and be wrong.

A relation that holds in every row holds in a sample of them, so a few thousand rows clear a table of any size.
Only the columns of a relation that the sample shows are then tried on every row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from torchnc.core.columns import COPIES, FIRST, POSITION, RESERVED, SAMPLE, SECOND, SLACK, Column, Layout
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.core.random import generator
from torchnc.tables.encoding.regression import LevelEffects, Regression

# Rows beyond two for each coefficient, and further rows that have a column's rarer values.
_SAMPLED = 2000
_RARE = 200

_IN_A_GROUP = 20
"""Rows sampled from each sampled group of a fit within groups."""
_SPARE = 10
"""With fewer residual degrees of freedom, any column looks determined."""

# What may be left of a determined column, as a share of its spread. An outcome may really have little noise.
_ROUNDING = 1e-2
_EXACT = 1e-3

# One column follows the order of another if under this share of rows is out of it. With few values it is a grouping,
# as smoking is of cigarettes.
_SLIPS = 0.005
_FEWEST_VALUES = 10

_OUTCOME = "outcome"
_TREATMENT = "treatment"
_COVARIATE = "covariate"


def refuse_copies(
    values: np.ndarray, layout: Layout, fills: Mapping[str, float], processes: Processes
) -> None:
    """Refuse a linear relation across roles, and a column that is another in a different role on a new scale."""
    roles = dict.fromkeys(filter(None, (layout.outcome, layout.event)), _OUTCOME)
    roles |= {layout.treatment: _TREATMENT}
    roles |= dict.fromkeys(layout.nc_treatment, "negative-control treatment or instrument")
    roles |= dict.fromkeys(layout.nc_outcome, "negative-control outcome")
    roles |= dict.fromkeys(layout.covariates, _COVARIATE)
    sample = _sample(values, layout, [column for column in roles if roles[column] != _COVARIATE], processes)
    groups = None if layout.groups is None else layout.groups.column
    for stage in np.unique(sample[:, SAMPLE]):
        absent = {FIRST: (layout.outcome, layout.event), SECOND: layout.nc_outcome}.get(int(stage), ())
        present = {column: role for column, role in roles.items() if column not in absent}
        rows = sample[sample[:, SAMPLE] == stage]
        related = _linear_relation(rows, present, groups)
        if related:
            related = _in_every_row(
                values, stage, {column: roles[column] for column in related}, groups, processes
            )
        related = related or _same_order(rows, present, layout, fills)
        if related:
            first, *others = (f"the {roles[column]} {column.name!r}" for column in related[:8])
            raise DataError(
                f"{first[0].upper()}{first[1:]} is determined by {' and '.join(others)}, so they cannot play "
                "different parts, and the estimate would be wrong. Leave one of them out."
            )


def _sample(values: np.ndarray, layout: Layout, tested: Sequence[Column], processes: Processes) -> np.ndarray:
    """The same rows on every process, however the table is divided among them."""
    total = sum(processes.gather(len(values)))
    share = (_SAMPLED + 2 * sum(len(column.levels) or 1 for column in layout.columns)) / total
    draws = _scattered(values[:, POSITION])
    if layout.groups is None:
        chosen = draws < share
    else:
        inside = min(1, _IN_A_GROUP * layout.groups.count / total)
        chosen = (draws < max(inside, share)) & (_scattered(values[:, layout.groups.column]) < share / inside)
    for column in tested:
        usual = _usual(column)
        if usual is not None and share < 1:
            rare = np.abs(values[:, column.index] - usual) > SLACK
            chosen |= rare & (draws * sum(processes.gather(int(rare.sum()))) < _RARE)
    sample = np.concatenate(processes.gather(values[chosen]))
    return sample[sample[:, POSITION].argsort()]


def _scattered(numbers: np.ndarray) -> np.ndarray:
    """Whole numbers spread evenly over [0, 1), in step with no cycle in the rows."""
    return numbers * ((5**0.5 - 1) / 2) % 1


def _usual(column: Column) -> float | None:
    """The encoded value that nine rows in ten have, if there is one."""
    if column.counts and max(column.counts) > 0.9 * sum(column.counts):
        place = int(np.argmax(column.counts))
        return place if column.categorical else (column.values[place] - column.centre) / column.scale
    return -column.centre / column.scale if column.zero_share > 0.9 else None


def _in_every_row(
    values: np.ndarray, stage: float, roles: Mapping[Column, str], groups: int | None, processes: Processes
) -> list[Column]:
    """`_linear_relation` among a few columns of the whole table."""
    moved = {replace(column, index=RESERVED + place): column for place, column in enumerate(roles)}
    places = [*range(RESERVED), *(column.index for column in roles), *filter(None, [groups])]
    rows = np.concatenate(processes.gather(values[np.ix_(values[:, SAMPLE] == stage, places)]))
    found = _linear_relation(
        rows, {new: roles[old] for new, old in moved.items()}, groups and len(places) - 1
    )
    return list(roles) if found else []


def _linear_relation(rows: np.ndarray, roles: Mapping[Column, str], group_column: int | None) -> list[Column]:
    """The columns of a relation by which other roles determine some combination of one role's columns.

    That is a canonical correlation of 1. The outcome is no regressor: a strong effect does not determine its cause.
    """
    groups = np.zeros(len(rows)) if group_column is None else rows[:, group_column]
    levels = cache(lambda columns: LevelEffects.of(rows, columns, groups))
    for role in dict.fromkeys(role for role in reversed(list(roles.values())) if role != _COVARIATE):
        own = [column for column in roles if roles[column] == role]
        others = [column for column in roles if roles[column] not in (role, _OUTCOME)]
        regression = Regression.of(rows, others, levels(tuple(c for c in others if c.categorical)))
        targets = levels(()).residuals(np.column_stack([_as_one_number(rows, column) for column in own]))
        related = _determined(own, targets, regression, _EXACT if role == _OUTCOME else _ROUNDING)
        # An outcome that the treatment and the covariates fix has no confounding left, and its fit is exact.
        exact = role == _OUTCOME and {roles[column] for column in related} == {role, _TREATMENT, _COVARIATE}
        if related and not exact:
            return related
    return []


def _determined(
    own: Sequence[Column], targets: np.ndarray, regression: Regression, limit: float
) -> list[Column]:
    """The columns in the best-fitted combination of `targets`, and in its fit, if under `limit` of it is left."""
    count = regression.rows[:, COPIES].sum()
    spare = count - regression.width - len(own)
    variances, directions = np.linalg.eigh(targets.T @ targets / len(targets))
    whitening = directions[:, variances > SLACK] / np.sqrt(variances[variances > SLACK])
    if spare < _SPARE or not whitening.size:
        return []
    left = regression.residuals(targets @ whitening)
    best = np.linalg.eigh(left.T @ left)[1][:, 0]
    weights = whitening @ best
    target = targets @ weights
    noise = (left @ best).std() * np.sqrt(count / spare)
    if noise >= limit * _spread(target):
        return []
    shares = dict(zip(own, np.abs(weights) * targets.std(0), strict=True)) | regression.shares(target)
    return [column for column, share in shares.items() if share > max(noise, 1e-6)]


def _as_one_number(rows: np.ndarray, column: Column) -> np.ndarray:
    """Arbitrary scores for levels are determined only if all the levels are. Sharing an "unknown" level is no fault."""
    if not column.categorical:
        return rows[:, column.index]
    random = generator(0, "scores")
    count = len(column.levels)
    scores = (random.permutation(count) + random.uniform(0, 0.5, count)) / count
    return scores[rows[:, column.index].astype(int)]


def _spread(numbers: np.ndarray) -> float:
    """The standard deviation, or less if a few huge values make most of it."""
    values = np.unique(numbers.round(9))
    return float(min(numbers.std(), 3 * np.median(np.abs(values - np.median(values)))))


def _same_order(
    rows: np.ndarray, roles: Mapping[Column, str], layout: Layout, fills: Mapping[str, float]
) -> list[Column]:
    """Two numbers in different roles that rank the rows alike, as a column and its logarithm or rounding do."""
    # When a study ends on one date and events are rare, the date of entry rightly orders the times.
    time = None if layout.event is None else layout.outcome
    columns = [column for column in roles if not column.discrete and column is not time]
    numbers = rows[:, [column.index for column in columns]]
    filled = np.array([(fills.get(c.name, np.nan) - c.centre) / c.scale for c in columns])
    ranks = pd.DataFrame(np.where(np.abs(numbers - filled) < SLACK, np.nan, numbers)).rank().to_numpy()
    centred = np.nan_to_num(ranks - np.nanmean(ranks, axis=0))
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1)
    correlations = np.triu(centred.T @ centred, 1)
    for i, j in np.argwhere(np.abs(correlations) > 0.5):
        pair = ranks[:, [i, j]] * [1, np.sign(correlations[i, j])]
        if roles[columns[i]] != roles[columns[j]] and _rise_together(pair[~np.isnan(pair).any(1)]):
            return [columns[i], columns[j]]
    return []


def _rise_together(pair: np.ndarray) -> bool:
    coarse, fine = sorted(pair.T, key=lambda column: len(np.unique(column)))
    counts = np.unique(coarse, return_counts=True)[1]
    telling = len(coarse) - counts.max(initial=0)
    if len(counts) < _FEWEST_VALUES or telling < 2 * _SPARE:
        return False
    # Where the finer ties, the other must too, so ties are put in the order that shows any difference as a fall.
    points, rows = np.unique(np.column_stack([fine, -coarse]), axis=0, return_counts=True)
    falls = np.diff(points[:, 1]) > 0
    # Two measures of a dozen areas can fall only a few times, but each fall then misplaces a whole area's rows.
    misplaced = np.minimum(rows[:-1], rows[1:])[falls].sum()
    return bool(misplaced <= _SLIPS * telling)
