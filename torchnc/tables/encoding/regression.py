"""Least squares on encoded columns. Levels and groups stay sparse, so thousands of them cost little."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from torchnc.core.columns import Column

_RIDGE = 1e-10
"""Lets regressors be collinear among themselves, as covariates may."""


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """The regression on a flag for each group, and for each level of some columns."""

    flags: sparse.csc_array
    owners: np.ndarray
    """The index of the column that each flag is for, or −1 for a group's."""
    factor: SuperLU

    @classmethod
    def of(cls, rows: np.ndarray, columns: Sequence[Column], groups: np.ndarray) -> "LevelEffects":
        coded = {-1: groups} | {column.index: rows[:, column.index] for column in columns}
        blocks = [_flags(codes) for codes in coded.values()]
        flags = sparse.csc_array(sparse.hstack(blocks))
        gram = flags.T @ flags
        gram = sparse.csc_array(gram + _RIDGE * sparse.diags_array(gram.diagonal()))
        factor = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return cls(flags, np.repeat(list(coded), [block.shape[1] for block in blocks]), factor)

    def effects(self, targets: np.ndarray) -> np.ndarray:
        return self.factor.solve(self.flags.T @ targets)

    def residuals(self, targets: np.ndarray) -> np.ndarray:
        return targets - self.flags @ self.effects(targets)


@dataclass(frozen=True, eq=False)
class Regression:
    rows: np.ndarray
    columns: Sequence[Column]
    levels: LevelEffects
    """Of the categorical ones among `columns`."""
    numbers: np.ndarray
    """The numeric ones, less their regression on the levels."""

    @classmethod
    def of(cls, rows: np.ndarray, columns: Sequence[Column], levels: LevelEffects) -> "Regression":
        numbers = rows[:, [column.index for column in columns if not column.categorical]]
        return cls(rows, columns, levels, levels.residuals(numbers))

    @property
    def width(self) -> int:
        return len(self.levels.owners) + self.numbers.shape[1]

    def residuals(self, targets: np.ndarray) -> np.ndarray:
        return self.levels.residuals(targets) - self.numbers @ self._slopes(targets)

    def shares(self, target: np.ndarray) -> dict[Column, float]:
        """The standard deviation of each column's part in the fit to `target`."""
        numeric = [column for column in self.columns if not column.categorical]
        parts = self.rows[:, [column.index for column in numeric]] * self._slopes(target)
        effects = self.levels.effects(target - parts.sum(1))
        found = dict(zip(numeric, parts.std(0), strict=True))
        for column in self.columns:
            if column.categorical:
                found[column] = (self.levels.flags @ (effects * (self.levels.owners == column.index))).std()
        return found

    def _slopes(self, targets: np.ndarray) -> np.ndarray:
        gram = self.numbers.T @ self.numbers + _RIDGE * len(self.rows) * np.eye(self.numbers.shape[1])
        return np.linalg.solve(gram, self.numbers.T @ self.levels.residuals(targets))


def _flags(codes: np.ndarray) -> sparse.csc_array:
    places = np.unique(codes, return_inverse=True)[1]
    return sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), places)))
