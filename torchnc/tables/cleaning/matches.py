"""What each of the recipe's conditions and codes has matched, and which of them seem to miss."""

import difflib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from torchnc.core.columns import SECONDS, Label
from torchnc.core.errors import DataError
from torchnc.core.sentences import rows
from torchnc.tables.cells import Cells
from torchnc.tables.cleaning.conditions import Condition, among
from torchnc.tables.cleaning.recipe import Recipe
from torchnc.tables.cleaning.sheet import Sheet
from torchnc.tables.labels import Pairs, canonical, shown, spells_number, stem
from torchnc.tables.quantities import described

_OFFERED = 50
"""A column's first levels are kept, to offer one in place of a misspelt value."""


@dataclass
class Matches:
    """One condition or list of codes, over the rows so far. It is the same whatever the chunks."""

    name: str
    words: tuple[str, ...]
    """The text among its values, which a difference in spelling can make it miss."""
    condition: Condition | None = None
    passed: int = 0
    met: set[str] = field(default_factory=set)
    near: Counter[Label] = field(default_factory=Counter)
    """The levels that differ from one of `words` only in case or spacing."""
    respelt: set[tuple[str, str]] = field(default_factory=set)
    """Its quoted digits with each other spelling of them that some row has."""
    levels: set[str] = field(default_factory=set)
    units: set[str] = field(default_factory=set)

    def tally(self, cells: Cells, labels: Pairs) -> None:
        for code, label in labels:
            if str(label) not in self.words and stem(str(label)) in map(stem, self.words):
                self.near += Counter({label: int(np.count_nonzero(among(cells, [code], literal=False)))})
        if cells.coded and self.words:
            stems = set(map(stem, self.words))
            counts = cells.counts().tolist()
            used = {x: n for x, n in zip(cells.labels, counts, strict=True) if n and isinstance(x, str)}
            self.near.update({x: n for x, n in used.items() if x not in self.words and stem(x) in stems})
            self.levels = set(sorted(self.levels | used.keys())[:_OFFERED])
        if unmet := [word for word in self.words if word not in self.met]:
            hits = cells.take(among(cells, unmet))
            hits = Cells(np.unique(hits.data), hits.kind, hits.labels).compact() if hits.coded else hits
            self.met |= {word for word in unmet if among(hits, [word]).any()}
            digits = [word for word in unmet if word not in self.met and spells_number(word)]
            for word in digits:
                others = cells.take(among(cells, [word], literal=False)).as_codes().compact().labels
                self.respelt |= {(word, str(other)) for other in others}

    def add(self, other: "Matches") -> None:
        self.passed += other.passed
        self.near += other.near
        self.met |= other.met
        self.units |= other.units
        self.respelt |= other.respelt
        self.levels = set(sorted(self.levels | other.levels)[:_OFFERED])


def tally(found: dict[str, Matches], sheet: Sheet) -> None:
    """Count `sheet` towards each setting whose column it has."""
    for setting, name, condition in _conditions(sheet.recipe):
        if not sheet.has(name):
            continue
        # A value that cannot be compared is an error where the condition is applied, if the filters leave its row.
        with suppress(DataError):
            cells, posed = sheet.posed(name, condition)
            matches = found.setdefault(setting, Matches(name, _words(posed.values), condition))
            matches.passed += int(np.count_nonzero(posed.passes(cells)))
            matches.units |= cells.units().keys() if condition.bounds else set()
            matches.levels |= {str(label) for _, label in sheet.labels(name)}
            matches.tally(cells, sheet.labels(name))
    codes = {
        "missing_codes": sheet.recipe.missing_codes,
        **{
            k: {n: tuple(dict(x)) for n, x in getattr(sheet.recipe, k).items()} for k in ("recodes", "labels")
        },
    }
    for key, by_name in codes.items():
        for name in by_name.keys() & sheet.raw.keys():
            if words := _words(by_name[name]):
                cells = sheet.source(name)
                found.setdefault(f"{key}.{name}", Matches(name, words, met=set(words))).tally(
                    cells, sheet.value_labels.get(name, ())
                )


def respellings(found: dict[str, Matches]) -> frozenset[tuple[str, Label]]:
    """The quoted digits that can only mean the one spelling that their column has, since one of the two is plain."""
    meant = set()
    for matches in found.values():
        others = Counter(word for word, _ in matches.respelt)
        for word, other in matches.respelt:
            plain = not (spells_number(canonical(word)) and spells_number(canonical(other)))
            if word not in matches.met and others[word] == 1 and plain:
                meant.add((matches.name, word))
    return frozenset(meant)


def findings(found: dict[str, Matches], recipe: Recipe, whole: bool) -> Iterator[str]:
    """Warnings for the settings that match nothing, and a `DataError` for one that seems to miss what it meant.

    Unless the rows are the `whole` table, such as a population of men, they may lack a value.
    """
    for setting, matches in sorted(found.items()):
        name = matches.name
        condition = matches.condition
        listed = {word for other in found.values() if other.name == name for word in other.words}
        listed |= (
            set(_words(recipe.allowed[name].one_of if name in recipe.allowed else ())) & matches.near.keys()
        )
        _require_one_unit(setting, matches)
        _refuse_other_spellings(setting, matches, listed)
        if condition is None:
            continue
        unmet = [word for word in matches.words if word not in matches.met]
        if unmet and (whole or len(matches.levels) > 1):
            _refuse_misspelt(setting, name, unmet, sorted(matches.levels - listed))
        if unmet and (whole or len(matches.levels) > 1) and len(unmet) == len(condition.values):
            yield f"{setting} has {shown(unmet[0])}, which no row of column {name!r} holds. Check its spelling."
        elif whole and not matches.passed:
            yield f"No row meets {setting}, which asks for {name!r} to be {condition}. Check its codes and units."


def _require_one_unit(setting: str, matches: Matches) -> None:
    if len(matches.units) > 1:
        kinds = " and ".join(map(described, sorted(matches.units)))
        raise DataError(
            f"Column {matches.name!r} has {kinds}, so {setting} has no meaning. Put them in one unit."
        )
    bounds = matches.condition.bounds if matches.condition and SECONDS in matches.units else ()
    if any(bound != 0 and not isinstance(bound, str) for _, bound in bounds):
        raise DataError(
            f"Column {matches.name!r} holds durations, and {setting} has a plain number. Give it a unit, as in "
            "'3 days'."
        )


def _refuse_other_spellings(setting: str, matches: Matches, listed: set[str]) -> None:
    name = matches.name
    if near := sorted(str(label) for label in matches.near.keys() - listed):
        word = next(word for word in matches.words if stem(word) == stem(near[0]))
        raise DataError(
            f"{setting} has {shown(word)}, which does not match the {shown(near[0])} in "
            f"{rows(matches.near[near[0]])} of column {name!r}. If they are the same, list both spellings or merge "
            "them with recodes. If they differ, list the column's levels in allowed."
        )
    if respelt := sorted({word for word, _ in matches.respelt} - matches.met):
        raise DataError(
            f"{setting} has the text {shown(respelt[0])}, and column {name!r} has that number only in another "
            "spelling, which does not match. Write it as the table does, or without quotes."
        )


def _refuse_misspelt(setting: str, name: str, unmet: Sequence[str], levels: Sequence[str]) -> None:
    for word in unmet:
        close = difflib.get_close_matches(word, levels, 1, 0.8)
        if close and word.replace(" ", "").isalpha():
            raise DataError(
                f"{setting} has {shown(word)}, which no row of column {name!r} holds. Did you mean {close[0]!r}? "
                "Correct it, or take it out."
            )


def _conditions(recipe: Recipe) -> Iterator[tuple[str, str, Condition]]:
    groups = {"filters": recipe.filters}
    for column, rule in recipe.derived.items():
        groups[f"derived.{column}.when"] = rule.when
        groups |= {f"derived.{column}.levels.{level}": tests for level, tests in rule.levels.items()}
    return ((f"{key}.{name}", name, test) for key, tests in groups.items() for name, test in tests.items())


def _words(values: Sequence[Label]) -> tuple[str, ...]:
    return tuple(value for value in values if isinstance(value, str))
