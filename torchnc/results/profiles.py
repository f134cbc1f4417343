"""How a fitted bridge changes along a pattern that was found."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Side:
    """One of a profile's columns, cut into cells."""

    name: str
    places: np.ndarray
    """Each cell's mean, as a number or a date; or its level, as text."""

    @property
    def named(self) -> bool:
        return self.places.dtype.kind == "U"


@dataclass(frozen=True, eq=False)
class Profile:
    title: str
    quantity: str
    sides: tuple[Side, ...]
    values: np.ndarray
    """With a dimension for each of one or two sides. NaN where a cell has too few rows to be shown."""
