"""Finding the user's names among a source's columns."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from torchnc.core.errors import DataError, suggestion

MISSING_LEVEL = "missing"
BLANK = "(blank)"
"""The level of an event's empty cells, where they mean censored."""

START_COLUMN = re.compile(
    r"_?((t|time|age|day|fu)[\W_]?)?(start|begin|entry|enter(ed)?|joined|from)([\W_]?(t|time|age|day))?|_?t(ime)?_?[01]",
    re.IGNORECASE,
)
"""What programs and people call the time at which a row's follow-up begins."""
IMPUTATION_COLUMN = re.compile(r"[._]imp|_mi_m|_mj|_?imputation_", re.IGNORECASE)
"""The column that mice, Stata, SAS and SPSS add to stacked imputations. In each, 0 marks the original rows."""
STACK_COLUMN = re.compile(
    rf"{IMPUTATION_COLUMN.pattern}|imp(utation)?([\W_]?(n|no|nr|num|number|id))?", re.IGNORECASE
)
"""The same, or what people call such a column."""
TELLTALES = (STACK_COLUMN, START_COLUMN)
"""Columns that are read although they have no role, because they can show that a row is not a whole person."""


def flag_name(name: str) -> str:
    """The name of the covariate that marks where the covariate `name` was filled in."""
    return f"{name} (missing)"


def loose(name: str) -> str:
    """`name` without what typing and exporting change: case, spacing and the form of accents."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip("\ufeff").strip().casefold())


def with_aliases(header: Sequence[str], aliases: Mapping[str, Sequence[str]] | None) -> tuple[str, ...]:
    """`header` with each alias replaced by the name that it stands for, unless that is there already."""
    present = set(map(loose, header))
    names = dict[str, str]()
    for name, others in (aliases or {}).items():
        if loose(name) not in present:
            names |= dict.fromkeys([key for key in map(loose, others) if key in present][:1], name)
    return tuple(names.get(loose(name), name) for name in header)


def locate(
    header: Sequence[str], required: Iterable[str], optional: Iterable[str], source: str, *, exact: bool
) -> dict[str, int]:
    """Each name's place in `header`. Unless `exact`, a name that is absent may match loosely."""
    by_name: dict[str, list[int]] = {}
    by_loose_name: dict[str, list[int]] = {}
    for place, name in enumerate(header):
        by_name.setdefault(name, []).append(place)
        if not exact:
            by_loose_name.setdefault(loose(name), []).append(place)
    needed = dict.fromkeys(required)
    owners: dict[int, str] = {}
    for name in needed | dict.fromkeys(optional):
        places = by_name.get(name) or by_loose_name.get(loose(name), [])
        if not places and name in needed:
            raise unknown_column(name, header, source)
        if len(places) > 1:
            raise DataError(f"{len(places)} columns of {source} are named {name!r}. Rename all but one.")
        if places and owners.setdefault(places[0], name) != name:
            raise DataError(
                f"{owners[places[0]]!r} and {name!r} are the same column of {source}. "
                "Spell it one way, and give it one role."
            )
    return {name: place for place, name in owners.items()}


def unknown_column(name: str, header: Iterable[str], source: str) -> DataError:
    return DataError(
        f"Column {name!r} is not in {source}. {suggestion(name, header) or 'It has no columns.'}"
    )
