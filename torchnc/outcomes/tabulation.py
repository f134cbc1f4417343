"""Whether the rows of a table of rates are people or cells, and how much evidence a cell holds."""

from itertools import combinations

import numpy as np
import torch
from scipy.linalg import orth
from torch import Tensor

from torchnc.core.columns import COPIES, FIRST, SAMPLE, Column, Layout, Rates
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.core.transfers import on_host

_ROWS = 4096
"""The cells that are looked at, if there are more."""
_CHANCE_MATCHES = 5.0
"""People would match in every column this many times. Fewer than 1% of their tables would then have no match."""
_PEOPLE_PER_EVENT = 5.0
"""Cells do not say how many people they hold. Too few widen an interval a little, and the Poisson noise is the
same however many there are."""
_MOST_LEVELS = 50
_FEWEST_SPARE = 5
_ROUNDS = 25


def rates_of(table: Tensor, layout: Layout, machine: Machine) -> Rates:
    """For a table in its own order. Rows that cannot be shown to be cells count as independent units."""
    count = layout.outcome
    time = layout.person_time
    assert time is not None
    if layout.clusters or count.high <= 1:
        return Rates()
    rows = Rows.of(table, machine).where(lambda block: block[:, SAMPLE] != FIRST)
    if any(machine.processes.gather(_has_match(table, layout))):
        return Rates()
    sample = on_host(rows.sample(_ROWS, 0))[0].numpy()
    columns = [column for column in layout.as_stored().columns[1:] if np.ptp(sample[:, column.index])]
    agreement = np.prod([_agreement(sample[:, column.index]) for column in columns])
    if agreement * rows.count * (rows.count - 1) / 2 < _CHANCE_MATCHES:
        return Rates()
    counts, times = (sample[:, c.index] * c.scale + c.centre for c in (count, time))
    dispersion = _dispersion(counts.clip(0), times, _features(sample, columns))
    return Rates(dispersion * time.centre / (_PEOPLE_PER_EVENT * count.centre), dispersion)


def _has_match(table: Tensor, layout: Layout) -> bool:
    """Whether two rows of one table agree in all but their count and time. Such rows are neighbours."""
    values = table[table[:, SAMPLE] != FIRST]
    same = torch.ones(max(len(values) - 1, 0), dtype=torch.bool)
    for column in layout.columns[1:]:
        same &= values[:, column.index].diff() == 0
    return bool(same.any() or (values[:, COPIES] > 1).any())


def _agreement(values: np.ndarray) -> float:
    """The chance that two rows have the same value."""
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1)) / (len(values) * (len(values) - 1))


def _features(sample: np.ndarray, columns: list[Column]) -> np.ndarray:
    """Each column's own effect, and products of two columns if they leave half of the cells spare."""
    own = [np.ones((len(sample), 1))]
    lines = []
    for column in columns:
        values = sample[:, column.index, None]
        levels = np.unique(values)
        if len(levels) <= _MOST_LEVELS:
            own.append(values == levels)
        elif not column.categorical:
            own.append(values ** np.arange(1, 5))
        if len(levels) == 2 or not column.categorical:
            lines.append(values)
    products = [left * right for left, right in combinations(lines, 2)]
    both = orth(np.hstack(own + products))
    return both if 2 * both.shape[1] <= len(sample) else orth(np.hstack(own))


def _dispersion(counts: np.ndarray, times: np.ndarray, features: np.ndarray) -> float:
    """The variance of the counts about a Poisson regression, over their mean, and at least 1.

    It is above 1 where events recur in the same people.
    """
    spare = len(counts) - features.shape[1]
    if spare < _FEWEST_SPARE:
        return 1.0
    means = (counts + times * counts.sum() / times.sum()) / 2
    for _ in range(_ROUNDS):
        weighted = features.T * means
        working = np.log(means / times) + counts / means - 1
        slopes = np.linalg.lstsq(weighted @ features, weighted @ working, rcond=None)[0]
        means = times * np.exp((features @ slopes).clip(-200, 200))
    # Adding 1 keeps an event in an almost empty cell from deciding the answer.
    ratio = ((counts - means) ** 2 / (means + 1)).sum() / (means / (means + 1)).sum()
    return max(1.0, float(np.float32(ratio * len(counts) / spare)))
