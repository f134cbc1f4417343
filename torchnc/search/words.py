"""A pattern in the user's words."""

from math import inf, log

import numpy as np
import pandas as pd

from torchnc.core.columns import DATE, Column
from torchnc.core.sentences import Detail, Name, Part, Sentence, joined, say
from torchnc.core.values import significant
from torchnc.search.bends import Bend
from torchnc.search.patterns import Condition, Factor, Pattern, Rule

_PLAIN_CURVE = 8
"""With up to this many B-splines, a pattern is called a curve."""
_DAY = 86_400
_PERIODS = {"hourly": 1 / 24, "daily": 1, "weekly": 7, "monthly": 30, "quarterly": 91, "yearly": 365}


def described(pattern: Pattern) -> Sentence:
    if isinstance(pattern, Rule):
        return say("a step where ", joined(map(_condition, pattern.conditions), " and "))
    levels = [factor for factor in pattern.factors if factor.column.discrete]
    numbers = [factor for factor in pattern.factors if not factor.column.discrete]
    if not levels:
        return _shape(numbers)
    groups = say("for each ", "combination" if len(levels) > 1 else "level", " of ", _names(levels))
    shape = _shape(numbers) if numbers else "a value"
    return say(shape, ", " if len(numbers) == 1 and numbers[0].width > _PLAIN_CURVE else " ", groups)


def described_bend(bend: Bend) -> Sentence:
    kind = "jump" if bend.jump else "bend"
    return say(f"a {kind} where ", Name(bend.column.name), " is about ", _value(bend.column, bend.places[0]))


def _names(factors: list[Factor]) -> Sentence:
    *others, last = (Name(factor.column.name) for factor in factors)
    return say(joined(others), " and " if others else "", last)


def _shape(numbers: list[Factor]) -> Sentence:
    names = _names(numbers)
    if not any(factor.knots for factor in numbers):
        return say("the product of " if len(numbers) > 1 else "a slope in ", names)
    if len(numbers) > 1:
        return say("a surface in ", names)
    if numbers[0].width <= _PLAIN_CURVE:
        return say("a curve in ", names)
    return say("a pattern in ", names, ", at ", _resolution(numbers[0]))


def _resolution(factor: Factor) -> str:
    """The usual distance between knots."""
    column = factor.column
    step = float(np.median(np.diff(factor.knots[1:-1]))) * column.scale
    if column.unit != DATE:
        return f"a resolution of about {significant(step, 1)}"
    nearest = min(_PERIODS, key=lambda name: abs(log(step / _DAY / _PERIODS[name])))
    return f"about {nearest} resolution"


def _condition(condition: Condition) -> Sentence:
    column = condition.column
    name = Name(column.name)
    if condition.low > -inf:
        code = round(condition.high - 0.5)
        level = Detail(repr(column.levels[code]), "one of its levels", (column.counts[code],))
        return say(name, " is " if condition.within else " is not ", level)
    if column.discrete:
        return say(name, f" is {column.values[not condition.within]:g}")
    below, above = (" is before ", " is from ") if column.unit == DATE else (" is below ", " is above ")
    return say(name, below if condition.within else above, _value(column, condition.high))


def _value(column: Column, encoded: float) -> Part:
    """To about a hundredth of the column's spread, since the threshold lies between two people's values."""
    value = encoded * column.scale + column.centre
    if column.unit == DATE:
        return f"{pd.Timestamp(round(value), unit='s').ceil('D'):%Y-%m-%d}"
    return f"{round(value, 2 - int(np.floor(np.log10(column.scale)))):.12g}"
