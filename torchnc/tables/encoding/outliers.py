"""A few rows that outweigh all the others, as a slip of the pen or an undeclared code makes them."""

from collections.abc import Callable

import numpy as np

from torchnc.core.columns import Column
from torchnc.core.processes import Processes
from torchnc.core.sentences import Detail, say
from torchnc.tables.encoding.weights import Weights
from torchnc.tables.labels import shown

# Up to `_FEW` rows are judged against the next `_TAIL`.
_FEW = 5
_TAIL = 50
_SHORTEST_TAIL = 10


# In a tail as heavy as a power law's, the step in logarithm to the largest value is exponential, with Hill's estimate
# as its mean. A step of eight means has a chance of 1 in 3,000, and less in a log-normal tail. Ties would make the
# mean 0, so it is at least that of a normal sample.
_SURPRISE = 8.0
_LIGHTEST_TAIL = 0.2


# Rows with a smaller share of a column's variance, or of the total weight, cannot move an estimate far.
_OF_VARIANCE = 0.1
_OF_WEIGHT = 0.25
_REMEDY = Detail(" Correct the table, or use missing_codes or filters.")


def outlying_value(
    column: Column, numbers: np.ndarray, weights: Weights, place: Callable[[int], str]
) -> list[str]:
    total = weights.count(len(numbers))
    reach = max(column.high - column.centre, column.centre - column.low)
    if column.discrete or not column.scale or _FEW * (reach / column.scale) ** 2 < _OF_VARIANCE * total:
        return []
    # The outliers pull the mean, so distances are taken from the mean of the rest.
    own = np.abs(numbers - np.float64(column.centre))
    edge = _largest(own, weights.processes)[:_FEW][-1]
    rest = own < edge
    if not weights.take(rest).count(int(rest.sum())):
        return []
    distances = numbers - np.float64(weights.take(rest).mean(numbers[rest]))
    sizes = np.concatenate([_apart(side * distances, weights.processes) for side in (1, -1)])
    sizes = sizes if len(sizes) else _beyond_the_values(column)
    if not len(sizes) or np.square(sizes / column.scale).sum() < _OF_VARIANCE * total:
        return []
    return [
        say(
            f"Column {column.name!r} has {'a value' if len(sizes) == 1 else 'a few values'} so far from the others "
            "as to sway the whole fit.",
            _REMEDY,
            _worst(np.abs(distances), numbers, weights.processes, place),
        )
    ]


def outlying_weight(
    name: str, weights: np.ndarray, processes: Processes, place: Callable[[int], str]
) -> list[str]:
    sizes = _apart(weights, processes)
    if sizes.sum() <= _OF_WEIGHT * sum(processes.gather(float(weights.sum()))):
        return []
    return [
        say(
            f"Column {name!r} has {'a weight' if len(sizes) == 1 else 'a few weights'} so far above the others as to "
            "sway the whole fit.",
            _REMEDY,
            _worst(weights, weights, processes, place),
        )
    ]


def _largest(sizes: np.ndarray, processes: Processes) -> np.ndarray:
    count = _FEW + _TAIL
    own = np.partition(sizes, -count)[-count:] if len(sizes) > count else sizes
    return np.sort(np.concatenate(processes.gather(own)))[::-1][:count]


def _apart(sizes: np.ndarray, processes: Processes) -> np.ndarray:
    """The few largest sizes, if a gap that their own tail does not explain parts them from the rest."""
    top = _largest(sizes, processes).astype(float)
    top = top[: max(2 + _SHORTEST_TAIL, sum(processes.gather(int((sizes > 0).sum()))) // 2)]
    logs = np.log(top[top > 0])
    for count in reversed(range(1, min(_FEW, len(logs) - _SHORTEST_TAIL) + 1)):
        hill = max(_LIGHTEST_TAIL, float(np.mean(logs[count:-1] - logs[-1])))
        if logs[count - 1] - logs[count] > _SURPRISE * hill:
            return top[:count]
    return top[:0]


def _beyond_the_values(column: Column) -> np.ndarray:
    """A column that repeats a few values has no tail to judge by. There a few rows stand apart by their distance."""
    values = np.array(column.values)
    counts = np.array(column.counts)
    common = values[counts > _FEW]
    if len(common) < max(2, len(values) / 2):
        return values[:0]
    beyond = np.maximum(common.min() - values, values - common.max())
    far = beyond > _SURPRISE * np.ptp(values[beyond <= _SURPRISE * np.ptp(common)])
    return np.repeat(beyond[far], np.ceil(counts[far]).astype(int))


def _worst(
    sizes: np.ndarray, values: np.ndarray, processes: Processes, place: Callable[[int], str]
) -> Detail:
    row = int(sizes.argmax()) if len(sizes) else None
    own = (-1.0, "") if row is None else (float(sizes[row]), f"{shown(values[row])}, in {place(row)}")
    return Detail(f" The worst is {max(processes.gather(own), key=lambda found: found[0])[1]}.")
