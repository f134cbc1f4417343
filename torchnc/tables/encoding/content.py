"""Whether a column holds numbers or levels, decided once for all its rows."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchnc.core.columns import SECONDS, Label
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.core.sentences import rows
from torchnc.tables.cells import Cells, Kind, common_kind
from torchnc.tables.cleaning.prepared import Prepared
from torchnc.tables.labels import marks_no_number, shown
from torchnc.tables.limits import MAX_LEVELS, MAX_MAGNITUDE
from torchnc.tables.quantities import known_unit, measure, number_in, quantity_in

_DRESSED_NUMBER = re.compile(r"[(+\-−]?[$€£¥]?\s?[+\-−]?\d[\d.,'’\s]*([eE][+-]?\d+)?\s?[%$€£¥]?[)-]?")
_LOCAL_DATE = re.compile(
    r"(\d{1,4}[/.\-] ?\d{1,2}[/.\-] ?|\d{1,4} \d{1,2} |\d{1,4}[/.\- ]{1,2}[^\W\d]{3,9}\.?[/.\- ]"
    r"|[^\W\d]{3,9}\.? \d\d?, ?"
    r"|\d\d?(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))\d{2,4}([ T:]\d\d?:\d\d.*)?"
)
_MONTH = re.compile(r"\d{4}[/\-mM]\d\d?|\d\d?[/\-]\d{4}")
_CODE = re.compile(r"0\d+")
_ANSWERS = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}
_STATUSES = {"case": 1, "control": 0}
_UNGUESSED = (
    "The order of day and month, the century and the language are never guessed: write them as 1990-01-31"
)
_MANY_AMOUNTS = 20
"""More values than this, each a number and the same word, are not the names of levels."""
_MOST_LEVELS = 100
"""Up to this many, times of day may be levels, and so may amounts with other text, such as ages with "90+"."""


@dataclass(frozen=True)
class Content:
    numeric: bool
    note: str = ""
    doubtful: bool = False
    """Whether the levels are many whole numbers, and so may be amounts."""


def decide(name: str, columns: Sequence[Cells], processes: Processes) -> Content:
    """What a column holds, given its cells in each table. Text among numbers is left for `check_numbers`."""
    shares = [item for share in processes.gather([_survey(cells) for cells in columns]) for item in share]
    kinds = [kind for kind, found in shares if found is None or found]
    if not kinds or all(found is None for _, found in shares):
        return Content(numeric=True)
    kind = common_kind(kinds)
    if kind in ("category", "ordered"):
        return Content(numeric=False)
    if kind not in ("text", "untyped"):
        return Content(numeric=True)
    # Some shares may hold plain numbers, so weigh theirs too.
    found: Counter[Label] = Counter()
    for share in processes.gather([_tally(cells.as_codes()) for cells in columns]):
        for tally in share:
            found.update(tally)
    return _judge(name, found, typed=kind == "text")


def _survey(cells: Cells) -> tuple[Kind, bool | None]:
    return cells.kind, bool((cells.data >= 0).any()) if cells.coded else None


def _tally(cells: Cells) -> dict[Label, int]:
    counts = cells.counts()
    return {cells.labels[place]: int(counts[place]) for place in np.flatnonzero(counts)[: 4 * MAX_LEVELS]}


def _judge(name: str, found: Counter[Label], typed: bool) -> Content:
    labels = [label for label in found if not marks_no_number(label)]
    words = [label for label in labels if math.isnan(quantity_in(label))]
    if not words:
        digits = all(number_in(label).is_integer() for label in labels)
        codes = len(labels) == len(found) or any(_CODE.fullmatch(str(label)) for label in labels)
        if typed and digits and codes:
            return Content(
                False,
                f"Column {name!r} is stored as text, so its {len(found):,} values were read as levels. "
                "If they are quantities, store them as numbers.",
                len(labels) > _MANY_AMOUNTS and not any(_CODE.fullmatch(str(label)) for label in labels),
            )
        return Content(True, f"Column {name!r} is stored as text, and was read as numbers." if typed else "")
    if _are_amounts(labels):
        return Content(True)
    if all(_LOCAL_DATE.fullmatch(str(word)) for word in words):
        example = shown(min(words, key=str))
        raise DataError(
            f"Column {name!r} holds dates such as {example}. {_UNGUESSED}, or list the column in categorical."
        )
    words = [word for word in words if not _DRESSED_NUMBER.fullmatch(str(word))]
    numbers = len(labels) - len(words)
    rare = sum(found[word] for word in words) <= 0.1 * found.total()
    return Content(numeric=numbers > len(words) or (numbers >= 2 and rare))


def _are_amounts(labels: Sequence[Label]) -> bool:
    """Whether the labels are meant as numbers with a unit. `check_numbers` then holds each of them to that."""
    measures = [measure(label) for label in labels if number_in(label) != 0]
    units = Counter(unit for _, unit in measures if unit)
    known = all(map(known_unit, units))
    readable = not any(math.isnan(amount) for amount, _ in measures)
    if len(units) == 1 and units.total() == len(measures) and readable:
        return known or len(measures) > (_MOST_LEVELS if SECONDS in units else _MANY_AMOUNTS)
    return units.total() > max(_MOST_LEVELS, len(measures) / 2) and (known or len(units) == 1)


def as_answers(cells: Cells, case_control: bool) -> tuple[Cells, set[str]] | None:
    """A column with its yes and no, or true and false, as 1 and 0, and the words that became 1."""
    used = [cells.labels[place] for place in np.flatnonzero(cells.counts() if cells.coded else [])]
    # Unless the design is named, cases and controls would be analysed as a cohort.
    known = _ANSWERS | _STATUSES if case_control else _ANSWERS
    answers = {x: known[str(x).casefold()] for x in used if str(x).casefold() in known}
    if not answers or any(number_in(x) not in (0, 1) and not math.isnan(number_in(x)) for x in used):
        return None
    return cells.relabel([answers.get(x, x) for x in cells.labels], "untyped"), {
        str(x) for x in answers if answers[x]
    }


def check_numbers(name: str, cells: Cells, source: Prepared, may_be_levels: bool) -> Cells:
    """`cells` as finite numbers, or a `DataError` that names the first row that is not one."""
    numbers = cells.as_numbers()
    if cells.coded:
        strays = numbers.missing() & cells.spread([not marks_no_number(x) for x in cells.labels], False, bool)
        if strays.any():
            row = int(strays.argmax())
            label = cells.labels[cells.data[row]]
            raise DataError(
                f"Column {name!r} should hold numbers, but has {shown(label)} in {source.place(row)} "
                f"(text in {rows(strays.sum())}). {_remedy(str(label))}"
                + ("; if the column holds levels, list it in categorical." if may_be_levels else ".")
            )
    if numbers.data.dtype.kind == "f":
        huge = np.abs(numbers.data) > min(MAX_MAGNITUDE, float(np.finfo(numbers.data.dtype).max))
        if huge.any():
            row = int(huge.argmax())
            value = float(numbers.data[row])
            raise DataError(
                f"Column {name!r} has {'an infinite' if math.isinf(value) else 'too large a'} value, "
                f"{value:g}, in {source.place(row)}. Correct it, or add it to missing_codes."
            )
    return numbers


def _remedy(text: str) -> str:
    """For text where a number should be."""
    if _LOCAL_DATE.fullmatch(text):
        return f"These may be dates. {_UNGUESSED}"
    if _MONTH.fullmatch(text):
        return "If these are months, write each as its first day, such as 1990-01-01, or else correct them"
    if _DRESSED_NUMBER.fullmatch(text):
        return "Write plain numbers or, for a text file, set reading.decimal and reading.thousands"
    if text.casefold() in _STATUSES:
        return "If it is the outcome of a case-control study, add case_control=True, or else recode it"
    return "Correct it, recode it, or add it to missing_codes"
