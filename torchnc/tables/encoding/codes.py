"""Codes for missing, such as 9999, that were not declared and would be read as amounts."""

import re
from dataclasses import dataclass

import numpy as np

from torchnc.core.errors import DataError
from torchnc.core.sentences import rows
from torchnc.tables.encoding.weights import Weights

_LONG_CODE = re.compile(r"9{2,}\.?9*[5-9]|7{3,}|8{3,}")
_SHORT_CODES = (77, 88, 97, 98, 99)
_MOST_CODES = 6
"""That one column is taken to have at one end: refused, not known, not asked, and so on."""

# One or two rows can be the end of a long tail, and up to five are judged as outliers.
_REPEATED = 3
_HEAP = 6


# The gap to the other values, in their range: for a usual code, and for a heap at any other number.
_FAR = 0.25
_REMOTE = 8.0

_LONG_TAIL = 3.0
"""A tail is long if it reaches this many times as far from the mean as the other does."""
_MANY = 10
"""With so few values, such as the doses of a trial, any of them may stand far from the rest."""


@dataclass(frozen=True)
class _End:
    """One value at the top of a column, or of its negative, and the range of the values below it."""

    size: float
    count: float
    low: float
    high: float


def refuse_undeclared_codes(name: str, numbers: np.ndarray, weights: Weights, heaps: bool) -> None:
    """Refuse a usual code far from the column's other values and, with `heaps`, a remote heap at any number."""
    low, high = weights.extremes(numbers)
    for sign, end, side in ((1, high, "above"), (-1, -low, "below")):
        size = _far_code(numbers, sign, end, weights, heaps)
        if size is not None:
            code = f"{sign * round(size, 3):.12g}"
            count = sum(weights.processes.gather(int(np.count_nonzero(numbers == sign * size))))
            bound = f"'{'at_most' if sign > 0 else 'at_least'}': {sign * end:.12g}"
            raise DataError(
                f"Column {name!r} has {code} in {rows(count)}, far {side} its other values. If that means missing, "
                f"give missing_codes={{{name!r}: [{code}]}}. If it is real, give allowed={{{name!r}: {{{bound}}}}}."
            )


def _far_code(numbers: np.ndarray, sign: int, size: float, weights: Weights, heaps: bool) -> float | None:
    """Codes come in runs, such as 997 to 999, so the gap may lie below several of them."""
    for _ in range(_MOST_CODES):
        at = numbers == sign * size
        count = weights.take(at).count(int(at.sum()))
        if size == 0 or not (_is_usual(size, sign) or (heaps and count >= _HEAP)):
            return None
        numbers = numbers[~at]
        weights = weights.take(~at)
        low, high = weights.extremes(numbers)
        if low >= high:
            return None
        end = _End(size, count, *((low, high) if sign > 0 else (-high, -low)))
        if _is_far(end, sign, numbers, weights) or (heaps and _is_remote(end, numbers, weights)):
            return size
        if not _is_usual(size, sign):
            return None
        size = end.high
        heaps = False
    return None


def _is_long(size: float) -> bool:
    return bool(_LONG_CODE.fullmatch(f"{round(size, 3):.12g}"))


def _is_usual(size: float, sign: int) -> bool:
    return _is_long(size) or size in _SHORT_CODES or size in range(1 if sign < 0 else 8, 10)


def _is_far(end: _End, sign: int, others: np.ndarray, weights: Weights) -> bool:
    """The shorter a code, the likelier it is to be a real value, so the more it must stand out."""
    apart = end.size - end.high > max(_FAR * (end.high - end.low), 0.15 * end.size)
    if not (apart and _is_usual(end.size, sign)):
        return False
    if end.size > 9:
        repeated = end.count >= (2 if _is_long(end.size) else _REPEATED)
        return repeated or _stands_alone(end, sign * weights.mean(others))
    values = _distinct(others, weights)
    if sign < 0:
        return end.high <= 0 and (end.size == 9 or (len(values) > _MANY and end.count >= _REPEATED))
    scale = end.low >= 0 and np.array_equal(values, np.arange(end.low, end.high + 1))
    if (end.size, end.high) == (9, 1):
        return scale
    return scale and end.high <= 5 and end.count >= (_REPEATED if end.high <= 2 else _HEAP)


def _stands_alone(end: _End, mean: float) -> bool:
    """A long tail may end at 99 or 999 by chance, but hardly at 9999."""
    if f"{round(end.size, 3):.12g}".strip("9."):
        return False
    short_tail = end.high - mean < _LONG_TAIL * (mean - end.low)
    return end.size > 999 or (short_tail and end.size - end.high > end.high - end.low)


def _is_remote(end: _End, others: np.ndarray, weights: Weights) -> bool:
    remote = end.count >= _HEAP and end.size - end.high > _REMOTE * (end.high - end.low)
    return remote and len(_distinct(others, weights)) > _MANY


def _distinct(numbers: np.ndarray, weights: Weights) -> np.ndarray:
    """The least values: all of them, unless there are more than `_MANY`."""
    return np.unique(np.concatenate(weights.processes.gather(np.unique(numbers)[: _MANY + 1])))
