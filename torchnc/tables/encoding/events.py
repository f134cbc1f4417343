"""The event column: which of its values mean that a row was censored, and which are causes."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from torchnc.core.columns import Column, Label
from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells
from torchnc.tables.encoding.columns import describe_levels
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.labels import Pairs, listing, shown, stem
from torchnc.tables.levels import shared_levels
from torchnc.tables.names import BLANK
from torchnc.tables.quantities import number_in

_MOST_CAUSES = 20
_NO_EVENT = re.compile(
    r"cnsr|(?<!li)cens(?!us)|alive|living|survived|survivor|lost|ltfu|event.?free|\bnon?.?event",
    re.IGNORECASE,
)
"""In a 0/1 column's name, or in the label of its 1, this casts doubt on the usual coding. It never decides it."""


def event_column(selection: Selection, name: str) -> tuple[Column, np.ndarray]:
    """The column and its rows' codes. All the values that mean censored become one level, the first."""
    source = selection.holders(name)[0].source
    labels = source.sheet.labels(name)
    cells = shared_levels(name, selection.codes(name), selection.processes, [])
    # A subgroup may lack some of the values, so the coding is judged on the table that it came from.
    everywhere = replace(source, selected=None).levels(name)
    censored = selection.roles.censored
    if censored is None:
        with_zero = any(0 in _meanings(level, labels) for level in cells.labels)
        _require_plain(name, cells.labels if with_zero else everywhere, labels)
        cells = cells.relabel([int(1 in _meanings(level, labels)) for level in cells.labels])
        censored = (0,)
        labels = ()
    else:
        _require_present(name, [value for value in censored if value != ""], everywhere, labels)
        censored = tuple(BLANK if value == "" else value for value in censored)
    ends = [level for level in cells.labels if _among(level, censored, labels)]
    causes = [level for level in cells.labels if level not in ends]
    _require_causes(name, causes)
    merged = ends if len(ends) < 2 else [" or ".join(map(str, ends))]
    levels = (*merged, *causes)
    places = [0 if level in ends else levels.index(level) for level in cells.labels]
    cells = Cells(cells.spread(places, -1, np.int8), "ordered", levels)
    column = describe_levels(name, cells, selection.weights.take(selection.span(name)))
    return replace(column, censored=0 if ends else None), cells.data


def _meaning(value: Label) -> Label:
    """What all spellings of a value share: its number, or its text without case and spacing."""
    number = number_in(value)
    if not math.isnan(number):
        return number
    text = stem(str(value))
    return {"true": 1, "false": 0}.get(text, text)


def _meanings(level: Label, labels: Pairs) -> set[Label]:
    """A labelled level answers to its label and to its code."""
    return {_meaning(level), *(_meaning(code) for code, label in labels if label == level)}


def _among(level: Label, values: Collection[Label], labels: Pairs) -> bool:
    return not _meanings(level, labels).isdisjoint(map(_meaning, values))


def _require_plain(name: str, levels: Sequence[Label], labels: Pairs) -> None:
    if not all(_among(level, (0, 1), labels) for level in levels):
        raise DataError(
            f"The event column {name!r} has the values {listing(levels)}, and is not plainly 0 for censored and 1 "
            "for an event. List every value that means censored in censored=[...]. The others are then causes."
        )
    ones = [str(label) for code, label in labels if _meaning(code) == 1]
    for words in (name, *ones):
        if _NO_EVENT.search(words):
            raise DataError(
                f"The event column {name!r} has 0 and 1, and {words!r} suggests that 1 means no event. Give "
                "censored=1 if 1 is censored, or censored=0 if 1 is the event."
            )


def _require_present(name: str, censored: Sequence[Label], levels: Sequence[Label], labels: Pairs) -> None:
    """A misspelt value would turn censored rows into events. With one value left for the event, none can be."""
    causes = [level for level in levels if not _among(level, censored, labels)]
    for value in censored:
        if len(causes) > 1 and not any(_among(level, [value], labels) for level in levels):
            raise DataError(
                f"censored lists {shown(value)}, which no row of {name!r} has, so {listing(causes)} would all "
                "count as events. Correct it, or take it out. If nobody is censored, give censored=[]."
            )


def _require_causes(name: str, causes: Sequence[Label]) -> None:
    if not causes:
        raise DataError(
            f"The event column {name!r} says that every row is censored. Give rows with an event."
        )
    if len(causes) > _MOST_CAUSES:
        raise DataError(
            f"The event column {name!r} has {len(causes):,} causes, and the limit is {_MOST_CAUSES}: "
            f"{listing(causes)}. Group them with recodes."
        )
