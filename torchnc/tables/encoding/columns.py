"""Describing a column, and turning its values into the numbers that a table stores."""

import math

import numpy as np
import pandas as pd

from torchnc.core.columns import DATE, MAX_LISTED_VALUES, YEAR, Column
from torchnc.core.errors import DataError, suggestion
from torchnc.tables.cells import Cells
from torchnc.tables.encoding.precision import decimals
from torchnc.tables.encoding.weights import Weights
from torchnc.tables.labels import Places, plain, shown
from torchnc.tables.quantities import amount_in, converted, described, measure


def describe_levels(name: str, cells: Cells, weights: Weights) -> Column:
    """The statistics of cells that have their shared codes. The column's index is left for later."""
    counts = weights.by_group(cells.data, len(cells.labels))
    return Column(name, 0, levels=cells.labels, high=len(cells.labels) - 1.0, counts=tuple(counts.tolist()))


def describe_numbers(name: str, numbers: np.ndarray, weights: Weights) -> Column:
    """The statistics of at least one number, none missing. A constant has scale 0."""
    low, high = weights.extremes(numbers)
    codes, own = _few_values(numbers, low, high)
    shares = weights.processes.gather(own)
    values = np.unique(np.concatenate([np.empty(0) if share is None else share for share in shares]))
    if own is None or any(share is None for share in shares) or len(values) > MAX_LISTED_VALUES:
        centre, scale = weights.moments(numbers, low, high)
        zeros = (
            weights.by_group((numbers == 0).view(np.int8), 2) if low <= 0 <= high else np.array([1.0, 0.0])
        )
        return Column(name, 0, centre, scale, low=low, high=high, zero_share=float(zeros[1] / zeros.sum()))
    if len(shares) > 1:
        codes = np.searchsorted(values, own)[codes]
    counts = weights.by_group(codes, len(values))
    mass = counts / counts.sum()
    centre = min(max(math.fsum(counts * values) / math.fsum(counts), low), high)
    scale = 0.0 if low == high else math.sqrt(math.fsum(mass * ((values - centre) / (high - low)) ** 2))
    return Column(
        name,
        0,
        centre,
        scale * (high - low),
        low=low,
        high=high,
        values=tuple((values + 0.0).tolist()),
        counts=tuple(counts.tolist()),
        zero_share=float(mass[values == 0].sum()),
    )


def _few_values(numbers: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's place among the sorted distinct values, and those values; None if they are many."""
    if len(pd.unique(numbers[:1000])) > MAX_LISTED_VALUES:
        return numbers, None
    if numbers.dtype.kind == "i" and low >= 0 and high < 10_000:  # Counting is quicker than hashing.
        present = np.bincount(numbers) > 0
        codes = (np.cumsum(present) - 1)[numbers]
        found = np.flatnonzero(present)
    else:
        codes, found = pd.factorize(numbers.astype(float, copy=False), sort=True)
    return codes, found.astype(float) if len(found) <= MAX_LISTED_VALUES else None


def encode_cells(column: Column, data: np.ndarray) -> np.ndarray:
    """Raw numbers, or level codes, as the table stores them."""
    if column.categorical:
        return data
    encoded = np.subtract(data, column.centre, dtype=float)
    encoded /= column.scale
    return encoded


def in_fitted_unit(column: Column, numbers: np.ndarray, unit: str) -> np.ndarray:
    """Another table's `numbers`, which are of `unit`, as the fitted column held them."""
    wanted = column.unit
    if not wanted:
        # Format version 1 recorded no units, and held a year as seconds.
        wanted = DATE if unit == YEAR and max(-column.low, column.high) > 1e5 else unit
    if (found := converted(numbers, unit, wanted)) is None:
        raise DataError(
            f"Column {column.name!r} holds {described(unit)}, and the fitted one held {described(wanted)}. "
            "Put them in one unit."
        )
    return found


def encode_value(column: Column, value: object) -> float:
    """A dose, a time, a level or a modifier's value, exactly as the table stores it."""
    return (raw_value(column, value) - column.centre) / column.scale


def raw_value(column: Column, value: object) -> float:
    """A level's place, or a number in the column's own unit and precision."""
    if (
        getattr(value, "ndim", None) == 0
        and hasattr(value, "item")
        and not isinstance(value, np.datetime64 | np.timedelta64)
    ):
        value = value.item()
    label = plain(value)
    if column.categorical:
        place = Places(column.levels).find(label)
        if place is None:
            raise DataError(
                f"Column {column.name!r} has no level {shown(label)}. {suggestion(label, column.levels)}"
            )
        return float(place)
    # A column of plain numbers may hold seconds from 1970, as dates do in format version 1.
    number = amount_in(label, DATE if not column.unit and measure(label)[1] == DATE else column.unit)
    if not math.isfinite(number):
        held = described(column.unit) if column.unit else "numbers"
        raise DataError(
            f"Column {column.name!r} holds {held}, and {shown(label)} is not a finite one. "
            f"Give a value such as those in the table, which run from {column.low:g} to {column.high:g}."
        )
    return float(decimals(np.array([number]), column.single)[0])
