"""The people behind a study, counted in groups. Every process must ask for the same counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from torchnc.core.columns import COPIES, FIRST, SAMPLE, SLACK, WEIGHT, Column
from torchnc.core.memo import Memo
from torchnc.core.processes import Processes

DOMINANT = 0.9
"""The usual limit on the share of two contributors. Below it, a standard deviation overstates the largest by 5%."""


@dataclass(frozen=True, eq=False)
class People:
    """This process's rows of the table, each in one cell of an array of groups. Each count has that array's shape."""

    values: np.ndarray
    processes: Processes
    copies: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    shape: tuple[int, ...] = ()
    memo: Memo = field(default_factory=Memo, init=False, repr=False)
    """Counts that have been taken of these groups."""

    @classmethod
    def of(cls, table: Tensor, two_tables: bool, processes: Processes) -> "People":
        """Those who have an outcome, in one group. The table has their own weights, whatever the model's are."""
        values = table.numpy()
        if two_tables:
            values = values[values[:, SAMPLE] != FIRST]
        copies = values[:, COPIES].copy()
        weights = values[:, WEIGHT].copy()
        return cls(values, processes, copies, weights, np.zeros(len(values), int))

    @property
    def sizes(self) -> np.ndarray:
        return self.memo.once("sizes", self.count)

    def __getitem__(self, column: Column) -> np.ndarray:
        """Their encoded values."""
        return self.values[:, column.index]

    def raw(self, column: Column) -> np.ndarray:
        return self[column] * column.scale + column.centre

    def cut(self, column: Column, edges: Sequence[float]) -> "People":
        """With each group divided at these encoded values, along a new last axis."""
        return self.split(np.searchsorted(edges, self[column]), len(edges) + 1)

    def split(self, places: np.ndarray, size: int) -> "People":
        return replace(self, groups=self.groups * size + places, shape=(*self.shape, size))

    def where(self, kept: np.ndarray) -> "People":
        return replace(self, copies=self.copies * kept, weights=self.weights * kept)

    def count(self, terms: np.ndarray | float = 1) -> np.ndarray:
        """The people in each group, or their sum of `terms`, without sampling weights."""
        return self._sum(self.copies * terms)

    def weigh(self, terms: np.ndarray | float = 1) -> np.ndarray:
        """The same with sampling weights."""
        return self._sum(self.weights * terms)

    def dominated(self, values: np.ndarray) -> np.ndarray:
        """Whether two people make up nearly all of each group's variance, or of its mean's."""
        means = self.count(values) / self.count().clip(1)
        gaps = values - np.ravel(means)[self.groups]
        squares = np.where(np.abs(gaps) > SLACK, gaps**2, 0)
        sampling = self.weights / self.copies.clip(1)
        found = self._dominated(sampling * squares)
        if self._sum(sampling != sampling**2).any():
            found = found | self._dominated(sampling**2 * squares)
        return found

    def _dominated(self, parts: np.ndarray) -> np.ndarray:
        largest = self._largest(parts)
        own = parts == np.ravel(largest)[self.groups]
        second = np.where(self.count(own) > 1, largest, self._largest(parts * ~own))
        return largest + second > DOMINANT * self.count(parts)

    def _largest(self, parts: np.ndarray) -> np.ndarray:
        largest = np.zeros(math.prod(self.shape))
        np.maximum.at(largest, self.groups, parts)
        return np.max(self.processes.gather(largest), axis=0).reshape(self.shape)

    def _sum(self, terms: np.ndarray) -> np.ndarray:
        own = np.bincount(self.groups, terms, math.prod(self.shape))
        return np.sum(self.processes.gather(own), axis=0, dtype=float).reshape(self.shape)


def encoded_values(column: Column) -> np.ndarray:
    """Of a column that has levels, or few values."""
    return (np.array(column.values or range(len(column.levels))) - column.centre) / column.scale


def between_values(column: Column) -> tuple[float, ...]:
    """The edges that give each of those a group."""
    points = encoded_values(column)
    return tuple((points[1:] + points[:-1]) / 2)


def unusual(people: People, column: Column, usual: int = 1) -> np.ndarray:
    """Marks those without one of a number's `usual` commonest values. If it has many, 0 stands for them."""
    commonest = [column.values[place] for place in np.argsort(column.counts)[::-1][:usual]] or [0.0]
    gaps = [np.abs(people[column] - (value - column.centre) / column.scale) for value in commonest]
    return np.min(gaps, axis=0) > SLACK
