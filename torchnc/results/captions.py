"""The words and the digits in which a curve is shown, in a plot or a table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnc.core.sentences import Name, parts_of, renamed
from torchnc.core.values import is_word, spelt
from torchnc.results.estimates import Estimates
from torchnc.results.scales import SCALES

Names = Mapping[str, str]
"""Columns' names in words."""
OWN = ("negative_control", "instrumental", "as fitted", "none", "main analysis")
"""What the study's own curve is called among others."""


@dataclass(frozen=True)
class Digits:
    """Prints a curve's numbers. Risks, their differences and fractions of them are percentages."""

    percent: bool
    decimals: int

    @classmethod
    def of(cls, curve: Estimates) -> "Digits":
        """The last digit is a thirtieth to a third of a typical standard error.

        Where that is very large, estimates get one more digit. A ratio has at least two decimals.
        """
        known = curve.std_error > 1e-9 * np.abs(curve.estimate)
        size = 100 ** is_percent(curve)
        if not known.any():
            return cls(is_percent(curve), 3)
        error = size * np.median(curve.std_error[known])
        decimals = _decimals(error)
        decimals += bool(size * np.abs(curve.estimate[known]).max() < 10.0 ** (1 - decimals))
        return cls(is_percent(curve), max(decimals, 2 * is_ratio(curve)))

    @classmethod
    def between(cls, lower: float, upper: float, percent: bool = False) -> "Digits":
        """Those for one interval, which is some four standard errors wide."""
        return cls(percent, _decimals(100**percent * (upper - lower) / 4) if upper > lower else 3)

    def __call__(self, value: float) -> str:
        if not math.isfinite(value):
            return "–" if math.isnan(value) else "−∞" if value < 0 else "∞"
        return f"{value * 100**self.percent:z,.{self.decimals}f}".replace("-", "−")

    def span(self, lower: float, upper: float) -> str:
        return "no limits" if math.isnan(upper) else f"{self(lower)} to {self(upper)}"

    def with_interval(self, row: Any) -> str:
        """Of a row of `to_frame`, as in "2.10 (1.85 to 2.38)"."""
        if math.isnan(row.std_error):
            return self(row.estimate)
        return f"{self(row.estimate)} ({self.span(row.lower, row.upper)})"


def _decimals(error: float) -> int:
    return max(-math.floor(math.log10(error / 3)), 0)


def is_percent(curve: Estimates) -> bool:
    return curve.scale == "attributable" or (curve.quantity.proportion and not is_ratio(curve))


def is_ratio(curve: Estimates) -> bool:
    return curve.scale in ("ratio", "odds_ratio")


def references(curve: Estimates) -> np.ndarray:
    """Marks the rows that are set against themselves."""
    if curve.reference is None or curve.axis not in ("dose", "time"):
        return np.zeros(len(curve), bool)
    doses = curve.points["dose"]
    if doses.dtype.kind == "f" and len(doses):
        return np.abs(doses.to_numpy() - curve.reference) <= 1e-9 * np.ptp(doses.to_numpy())
    return np.array([dose == curve.reference for dose in doses], bool)


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def method_name(name: str, names: Names) -> str:
    return "negative control" if name == "negative_control" else renamed(name, names) if name else ""


def value_name(curve: Estimates, column: str, value: Any, names: Names) -> str:
    """A value in a column of the curve's points. A dose that is a word stands alone."""
    if column == "dose" and is_word(value):
        return str(value)
    return f"{column_name(curve, column, names)} = {spelt(value)}"


def column_name(curve: Estimates, column: str, names: Names) -> str:
    own = {"dose": curve.treatment} | ({"time": curve.outcome} if curve.trend else {})
    name = own.get(column, column if column in names else column.removesuffix("_level"))
    return names.get(name, own.get(column, column))


def measure(curve: Estimates, names: Names) -> str:
    """What the curve's levels are, as in "risk of death"."""
    outcome = column_name(curve, curve.outcome, names)
    own = renamed(curve.measure, names)
    if not own:
        return curve.quantity.phrase.format(outcome)
    whole = curve.trend or curve.quantity.conditional or Name(curve.outcome) in parts_of(curve.measure)
    return own if whole else f"{own} ({outcome})"


def unit(curve: Estimates) -> str:
    differs = curve.scale == "difference" or (
        curve.scale == "attributable" and curve.reference_subgroup is not None
    )
    return "" if not is_percent(curve) else "percentage points" if differs else "%"


def contrast(curve: Estimates, names: Names) -> str:
    """What the estimates are set against, and how, as in "ratio to Non-smoker". Empty for levels."""
    if curve.scale == "level":
        return ""
    own = "" if curve.reference is None else value_name(curve, "dose", curve.reference, names)
    if curve.reference_subgroup is None:
        return f"{SCALES[curve.scale].words} {own}"
    between = SCALES[curve.between_subgroups if own else curve.scale].words
    words = f"{between} subgroup {spelt(curve.reference_subgroup)}"
    return f"{SCALES[curve.scale].words} {own}; {words}" if own else words
