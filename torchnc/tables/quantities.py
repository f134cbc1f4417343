"""How text reads as a number, a date, a duration, or a number with a unit."""

import datetime
import math
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from torchnc.core.columns import DATE, SECONDS, YEAR, Label

_UNITS = (
    "g mg µg μg ug mcg ng kg lb oz l ml dl cl mm cm m km in ft mi iu mmol mol kcal kj gy mgy sv msv mmhg bpm ppm "
    "ppb °c °f s sec second min minute h hr hour d day wk week mo month y yr year"
)
KNOWN_UNITS = frozenset(_UNITS.split())
"""After a number, these are surely units. Any other word may as well be part of a level's name."""

_SPANS = {"s sec second": 1, "min minute": 60, "h hr hour": 3600, "d day": 86_400, "wk week": 604_800}
_SECONDS_IN = {SECONDS: 1} | {unit: length for units, length in _SPANS.items() for unit in units.split()}

FALSE_ZERO = (5.39e-79, 5.4e-79)
"""pandas reads the zero of a SAS transport file as 2⁻²⁶⁰. However that is rounded later, it lies between these."""

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_LONGEST = 400
"""No longer text is a quantity. The bound keeps the patterns, and Python's int, quick on any input."""
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:length]: n for n, name in enumerate(_MONTHS.split(), 1) for length in (3, 9)} | {"sept": 9}
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<m>[a-z]{3,9})\.?"
_YEAR = r"(?P<y>\d{4})"
_WEEKDAY = "(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = [
    re.compile(
        rf"{_WEEKDAY}{date}(?:[T :,]+(?P<h>\d\d?)(?P<rest>:\d\d.*?) ?(?P<half>[ap]m)?)?",
        re.IGNORECASE,
    )
    for date in (
        rf"{_YEAR}(?P<mark>[-/.])(?P<m>\d\d?|[a-z]{{3,9}})(?P=mark)(?P<d>\d\d?)",
        rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
        rf"{_NAME}[-/ ]*{_DAY}[-/, ]+{_YEAR}",
        rf"{_YEAR}[年년] ?(?P<m>\d\d?)[月월] ?(?P<d>\d\d?)[日일]",
    )
]
_DATES.append(
    re.compile(rf"[a-z]{{3}} {_NAME} +{_DAY} (?P<h>\d\d)(?P<rest>:\S+)(?P<half>) {_YEAR}", re.IGNORECASE)
)
"""The spellings that leave no doubt: the year comes first, or the month has its name."""
_DURATION = re.compile(r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?")
_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_WITH_UNIT = re.compile(r"([<>]?[+\-−]?[\d.,]*\d)(\s*)((?:°|[^\W\d_])[\w/²³.]*)")


def number_in(label: Label) -> float:
    """The number that `label` is or spells, or else NaN."""
    if isinstance(label, str):
        label = label.replace("−", "-")
        if len(label) >= _LONGEST or not _NUMBER.fullmatch(label):
            return math.nan
    number = float(label)
    return 0.0 if FALSE_ZERO[0] <= number <= FALSE_ZERO[1] else number


def quantity_in(label: Label) -> float:
    """The number, the date or the duration that `label` spells, or else NaN."""
    return _certain(label)[0]


def measure(label: Label) -> tuple[float, str]:
    """The amount in `label`, or else NaN, and its unit. It also reads `12 mg` and `8:30`, which may be names."""
    found = _certain(label)
    if not (isinstance(label, str) and math.isnan(found[0]) and len(label) < _LONGEST):
        return found
    if clock := _CLOCK.fullmatch(label):
        return 3600 * float(clock[1]) + 60 * float(clock[2]) + float(clock[3] or 0), SECONDS
    if parts := _WITH_UNIT.fullmatch(label):
        unit = parts[3].lower().rstrip(".")
        unit = unit.removesuffix("s") if len(unit) > 2 else unit
        # Stage 1A, the 1990s and ward 1 North are names.
        sure = known_unit(unit) and (parts[2] or len(unit) > 1 or (parts[3].islower() and unit != "s"))
        if sure or (parts[2] and parts[3].islower()):
            return number_in(parts[1]), unit
    return found


def known_unit(unit: str) -> bool:
    return unit.partition("/")[0] in KNOWN_UNITS


def described(unit: str) -> str:
    return {"": "plain numbers", DATE: "dates", SECONDS: "durations", YEAR: "years"}.get(
        unit, f"amounts in {unit!r}"
    )


def converted(numbers: np.ndarray, unit: str, wanted: str) -> np.ndarray | None:
    """`numbers` of `unit` in the unit `wanted`, or None if that has no meaning. Plain numbers suit any unit."""
    if unit in ("", wanted) or (unit, wanted) == (YEAR, ""):
        return numbers
    if unit in _SECONDS_IN and wanted in _SECONDS_IN:
        return numbers * _SECONDS_IN[unit] / _SECONDS_IN[wanted]
    if {unit, wanted} != {YEAR, DATE}:
        return None
    years = np.arange(10_001)
    starts = (years - 1970).astype("datetime64[Y]").astype("datetime64[s]").astype(float)
    return np.interp(numbers, years, starts) if unit == YEAR else np.interp(numbers, starts, years)


def amount_in(label: Label, unit: str) -> float:
    """`label` as a number of `unit`, or NaN if it is of another kind."""
    number, own = measure(label)
    found = converted(np.array(number), own, unit)
    return math.nan if found is None else float(found)


def _certain(label: Label) -> tuple[float, str]:
    number = number_in(label)
    if not isinstance(label, str) or not math.isnan(number) or not 7 < len(label) < _LONGEST:
        return number, ""
    with suppress(ValueError, KeyError, OverflowError):
        if _DURATION.fullmatch(label):
            return pd.Timedelta(label).total_seconds(), SECONDS
        for parts in filter(None, (pattern.fullmatch(label) for pattern in _DATES)):
            return _seconds(parts), DATE
    return math.nan, ""


def _seconds(parts: re.Match[str]) -> float:
    """From 1970. No time zone means UTC."""
    month = int(parts["m"]) if parts["m"].isdecimal() else _MONTH[parts["m"].lower()]
    hour = int(parts["h"] or 0)
    rest = (parts["rest"] or ":00").removesuffix(" UTC")
    hour = hour % 12 + 12 * (parts["half"].lower() == "pm") if parts["half"] else hour
    moment = datetime.datetime.fromisoformat(f"{parts['y']}-{month:02}-{int(parts['d']):02}T{hour:02}{rest}")
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
