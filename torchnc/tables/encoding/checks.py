"""Signs that a column is not what its role takes it for."""

import math
import re
from collections.abc import Sequence

import numpy as np

from torchnc.core.columns import HANDFUL, Column, Label
from torchnc.core.errors import DataError
from torchnc.core.sentences import Detail, rows, say
from torchnc.tables.encoding.weights import Weights
from torchnc.tables.labels import shown, stem
from torchnc.tables.limits import MIN_ROWS
from torchnc.tables.quantities import number_in

_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|identifier|key|uuid|mrn|ssn|seqn|serial|index)$|^id[\W_])|[a-z]I[dD]$"
)
_TIME = re.compile(r"time|date|year|month|week|day|hour|epoch|period", re.IGNORECASE)
_HEAD = 10_000
"""Rows searched for a repeat. Measurements repeat long before this."""


def refuse_numbered_rows(column: Column, numbers: np.ndarray, weights: Weights) -> None:
    """Refuse whole numbers that never repeat, where measurements would or the name says identifier."""
    count = weights.count(len(numbers))
    spread = column.high - column.low + 1
    if spread < 0.9 * count or not (column.low.is_integer() and column.high.is_integer()):
        return
    named = bool(_IDENTIFIER.search(column.name))
    years = column.low >= 1800 and column.high <= 2200
    seconds = column.low >= 1e8 and column.high <= 5e9
    if not named and (years or seconds or _TIME.search(column.name)):
        return
    head = np.concatenate(weights.processes.gather(numbers[:_HEAD].astype(float)))[:_HEAD]
    distinct = len(np.unique(head))
    # Drawn evenly from their range, this many values would be expected to repeat 20 times or more.
    crowded = spread <= 1.25 * count or len(head) ** 2 / (2 * (np.ptp(head) + 1)) >= 20
    never_repeat = distinct == len(head) and count == sum(weights.processes.gather(len(numbers)))
    if not (head % 1).any() and (
        (crowded and never_repeat) or (named and distinct >= 0.9 * min(count, _HEAD))
    ):
        raise _identifier(
            column.name, "If it is a measurement, divide it by a constant so that it is not whole."
        )


def refuse_named_rows(column: Column, count: float) -> None:
    """Refuse levels that are nearly as many as the `count` rows."""
    if len(column.levels) >= max(0.9 * count, MIN_ROWS):
        raise _identifier(column.name, "If it is a measurement, store it as numbers and not in categorical.")


def _identifier(name: str, alternative: str) -> DataError:
    return DataError(
        f"Column {name!r} looks like an identifier: nearly every row has its own value. "
        f"Leave it out, or give it as cluster or within. {alternative}"
    )


def refuse_twin_levels(column: Column) -> None:
    """Refuse two levels that differ only in case, spacing or a last full stop."""
    seen: dict[str, str] = {}
    for level in column.levels:
        if isinstance(level, str) and seen.setdefault(stem(level), level) != level:
            raise DataError(
                f"Column {column.name!r} has the levels {shown(seen[stem(level)])} and {shown(level)}. If they are "
                "the same, merge them with recodes. If they differ, list the column's levels in allowed."
            )


def twin_codes(column: Column) -> list[str]:
    """A note for two levels that are one number, spelt in two ways."""
    seen: dict[float, Label] = {}
    for level in column.levels:
        if not math.isnan(number := number_in(level)) and seen.setdefault(number, level) != level:
            return [
                say(
                    f"Column {column.name!r} holds codes, so {str(seen[number])!r} and {str(level)!r} are different "
                    "levels.",
                    Detail(" If they are the same, merge them with recodes."),
                )
            ]
    return []


def coded_outcome(column: Column) -> Sequence[str]:
    """A note for an outcome that has two values, and so may be meant as an event."""
    if len(column.values) != 2 or column.values == (0.0, 1.0):
        return []
    return [
        say(
            f"The outcome {column.name!r} is {column.low:g} or {column.high:g}, so estimates are its mean.",
            Detail(" For risks, make it 0 or 1 with recodes."),
        )
    ]


def binned_dose(column: Column) -> Sequence[str]:
    """A note for a numeric treatment whose few values may be codes for bins."""
    if not 2 < len(column.values) <= HANDFUL:
        return []
    counts = ", ".join(f"{x:g} ({rows(n)})" for x, n in zip(column.values, column.counts, strict=True))
    values = Detail(f"{len(column.values)} values: {counts}", "only a few values", column.counts)
    remedy = Detail(f" If these are codes for bins, make them levels with categorical=[{column.name!r}].")
    return [say(f"The treatment {column.name!r} was read as a dose, and has ", values, ".", remedy)]
