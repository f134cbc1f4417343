"""Raw columns seen through a recipe. Each is cleaned when asked for, so the table is never copied."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchnc.core.columns import DATE, Label
from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, Kind, cells_of, code_type, one_unit, widened
from torchnc.tables.cleaning.conditions import Condition, among
from torchnc.tables.cleaning.recipe import Derived, Recipe
from torchnc.tables.labels import Pairs, canonical, marks_no_number, shown, spells_number, spelt_number
from torchnc.tables.quantities import amount_in, described, measure, number_in, quantity_in

ROWS_PER_FILE = 2**40
"""A row read from a file is indexed by its file's place times this, plus its number in that file."""
_LEAST_TIMESTAMP = 1e8
"""A number this large is no year and no yyyymmdd, so beside a date it can only count seconds from 1970."""
_WHOLE = re.compile(r"-?(0|[1-9]\d*)(\.0)?")
"""A whole number, as programs write it from an integer or from a float."""


@dataclass(frozen=True)
class Sheet:
    """A DataFrame's columns, a chunk of a file, or the rows kept from some files."""

    raw: Mapping[str, Cells | pd.Series]
    index: pd.Index
    recipe: Recipe
    files: tuple[str, ...] = ()
    lines: np.ndarray | None = None
    """Each row's line in its text file, or 0."""
    value_labels: dict[str, Pairs] = field(default_factory=dict)
    """The names that a Stata or SPSS file gives to codes."""
    loose: frozenset[tuple[str, Label]] = frozenset()
    """Columns, each with quoted digits that a condition should take for their number."""

    def __len__(self) -> int:
        return len(self.index)

    def has(self, name: str) -> bool:
        return all(source in self.raw for source in self.recipe.sources([name]))

    def place(self, row: int) -> str:
        """Words that lead the user to a row."""
        if not self.files:
            return f"row {shown(self.index[row])}"
        file, number = divmod(int(self.index[row]), ROWS_PER_FILE)
        line = f" (line {self.lines[row]})" if self.lines is not None and self.lines[row] else ""
        return f"row {number}{line} of {self.files[file]!r}"

    def source(self, name: str) -> Cells:
        """The column before any cleaning."""
        raw = self.raw[name]
        return raw if isinstance(raw, Cells) else cells_of(raw, name)

    def cells(self, name: str, as_levels: bool = False) -> Cells:
        """The cleaned column. With `as_levels`, codes keep their spelling, or take the names that a file gives."""
        pairs = self.labels(name) if as_levels else self.recipe.labels.get(name)
        cells = self.recoded(name, literal=as_levels or bool(pairs))
        return _labelled(cells, pairs) if pairs else cells

    def test(self, name: str, condition: Condition) -> tuple[np.ndarray, np.ndarray]:
        """Which rows pass `condition`, and which lack a value."""
        cells, condition = self.posed(name, condition)
        return condition.passes(cells), cells.missing()

    def posed(self, name: str, condition: Condition) -> tuple[Cells, Condition]:
        """The cells that `condition` is about, and the condition in their own terms: codes, and their unit."""
        pairs = self.labels(name)
        one_of, none_of = (
            tuple(
                code
                for x in values
                for code in [self._code(name, old) for old, new in pairs if new == x] or [x]
            )
            for values in (condition.one_of, condition.none_of)
        )
        one_of, none_of = (
            tuple(spelt_number(x) if (name, x) in self.loose else x for x in xs) for xs in (one_of, none_of)
        )
        condition = replace(condition, one_of=one_of, none_of=none_of)
        cells = self.recoded(name, literal=any(map(spells_number, condition.values)))
        if not (condition.bounds or (condition.numeric and cells.kind not in ("category", "ordered"))):
            return cells, condition
        if cells.coded:
            cells = cells.relabel([None if marks_no_number(label) else label for label in cells.labels])
            strays = cells.spread([math.isnan(measure(label)[0]) for label in cells.labels], False, bool)
            if strays.any():
                row = int(strays.argmax())
                raise DataError(
                    f"Column {name!r} is compared with a number, but holds "
                    f"{shown(cells.labels[cells.data[row]])} in {self.place(row)}. "
                    "Correct it, add it to missing_codes, or compare with quoted text."
                )
        return cells, self._in_units(name, cells, condition)

    def _code(self, name: str, key: Label) -> Label:
        """A label's key, as a value that matches the same cells. It is a number where the column has no spellings."""
        cells = self.recoded(name, literal=True) if spells_number(canonical(key)) else None
        return canonical(key) if cells is None or cells.coded else spelt_number(key)

    def _in_units(self, name: str, cells: Cells, condition: Condition) -> Condition:
        unit = one_unit(name, cells, self.place)
        if unit is None:
            return condition
        plain = [
            x
            for x in (*condition.values, *dict(condition.bounds).values())
            if measure(x) == (number_in(x), "")
        ]
        if unit == DATE and (plain := [x for x in plain if abs(number_in(x)) < _LEAST_TIMESTAMP]):
            raise DataError(
                f"Column {name!r} holds dates, and is compared with the number {shown(plain[0])}. "
                "Give a date, such as 1990-01-31."
            )
        if not unit and not cells.coded and np.nanmax(np.abs(cells.data)) >= _LEAST_TIMESTAMP:
            unit = DATE if all(measure(x)[1] == DATE for _, x in condition.bounds) else unit
        bounds = tuple((key, _bound(name, x, unit)) for key, x in condition.bounds)
        return replace(condition, bounds=bounds)

    def disallowed(self, name: str) -> Counter[Label]:
        """How often each value outside the column's allowed codes occurs."""
        allowed = self.recipe.allowed[name]
        cells = self.present(name, literal=any(map(spells_number, allowed.values)))
        allowed = self._in_units(name, cells, allowed) if allowed.bounds else allowed
        strays = cells.take(~(allowed.passes(cells) | cells.missing())).as_codes()
        found = zip(strays.labels, strays.counts().tolist(), strict=True)
        return Counter({label: count for label, count in found if count and not marks_no_number(label)})

    def labels(self, name: str) -> Pairs:
        """The names of a column's codes. A file's own names say nothing of a recoded column."""
        own = () if name in self.recipe.recodes else self.value_labels.get(name, ())
        return self.recipe.labels.get(name, own)

    def present(self, name: str, literal: bool = False) -> Cells:
        """The column without its missing codes. If `literal`, its digits are a code, and 042 is not 42."""
        rule = self.recipe.derived.get(name)
        cells = self.source(name) if rule is None else self._derive(rule)
        cells = cells.literal() if literal else cells
        codes = self.recipe.missing_codes.get(name, ())
        if not codes:
            return cells
        named = tuple(old for old, new in self.value_labels.get(name, ()) if new in codes)
        absent = among(cells, _loosened(cells, codes + named) if literal else codes + named, literal)
        if cells.kind == "text" and any(math.isnan(number_in(code)) for code in codes):
            cells = replace(cells, kind="untyped")  # The code may be all that made the column text.
        return replace(cells, data=np.where(absent, -1 if cells.coded else np.nan, cells.data))

    def recoded(self, name: str, literal: bool = False) -> Cells:
        pairs = self.recipe.recodes.get(name, ())
        to_text = any(isinstance(new, str) for _, new in pairs)
        cells = self.present(name, literal or to_text)
        if not pairs:
            return cells
        if to_text or cells.coded:
            cells = _as_codes(cells)
            kind: Kind = "ordered" if cells.kind == "ordered" else "category"
            return cells.relabel(_renamed(cells, pairs, literal or to_text), kind if to_text else "untyped")
        numbers = widened(cells.data)
        for old, new in pairs:
            numbers[among(cells, [old], literal=False)] = new
        return Cells(numbers, cells.kind if cells.kind in ("time", "duration", "year") else "number")

    def _derive(self, rule: Derived) -> Cells:
        if rule.when:
            tests = [self.test(name, condition) for name, condition in rule.when.items()]
            flag = np.all([passed for passed, _ in tests], axis=0)
            return Cells(np.where(np.any([absent for _, absent in tests], axis=0), np.nan, flag))
        labels = [*rule.levels, *([] if rule.otherwise is None else [rule.otherwise])]
        codes: np.ndarray = np.full(len(self), -1, code_type(len(labels)))
        undecided = np.ones(len(self), bool)
        for code, conditions in enumerate(rule.levels.values()):
            tests = [self.test(name, condition) for name, condition in conditions.items()]
            codes[undecided & np.all([passed for passed, _ in tests], axis=0)] = code
            # A row that might belong here, but for a missing value, goes to no later level.
            undecided &= np.any([~passed & ~absent for passed, absent in tests], axis=0)
        if rule.otherwise is not None:
            codes[undecided] = len(labels) - 1
        return Cells(codes, "ordered").relabel(labels)


def _bound(name: str, bound: Label, unit: str) -> float:
    """The bound as a number in the column's unit."""
    if math.isnan(amount := amount_in(bound, unit)):
        raise DataError(
            f"Column {name!r} holds {described(unit)}, and is compared with {shown(bound)}. Give a bound of "
            "the same kind."
        )
    return amount


def _as_codes(cells: Cells) -> Cells:
    return (replace(cells, data=widened(cells.data)) if cells.data.dtype == np.float32 else cells).as_codes()


def _loosened(cells: Cells, codes: Sequence[Label]) -> list[Label]:
    """Quoted digits become their number where the spelling tells nothing apart.

    That is so when the column lacks that spelling, and either it or the column's own is the plain one; and for
    2 beside 2.0 in a column of whole numbers.
    """
    if not any(map(spells_number, codes)):
        return list(codes)
    spelt = set(map(canonical, cells.labels))
    odd = [str(x) for x in spelt if spells_number(x) or isinstance(x, float)]
    floats = all(_WHOLE.fullmatch(x) for x in odd)

    def loosened(code: Label) -> Label:
        if floats or (canonical(code) not in spelt and not spells_number(canonical(code))):
            return spelt_number(code)
        return code if canonical(code) in spelt or not spells_number(code) else str(spelt_number(code))

    return list(map(loosened, codes))


def _renamed(cells: Cells, pairs: Pairs, literal: bool) -> list[Label]:
    """TOML's keys are text. So "2" also finds 2.0 and 02, unless the codes tell such spellings apart."""
    exact, olds = {canonical(old): new for old, new in pairs}, [old for old, _ in pairs]
    keys = zip(_loosened(cells, olds) if literal else map(spelt_number, olds), pairs, strict=True)
    by_number = {quantity_in(old): new for old, (_, new) in keys if not spells_number(old)}
    by_number = {number: new for number, new in by_number.items() if not math.isnan(number)}
    return [
        exact.get(
            str(x).casefold() if isinstance(x, bool) else canonical(x), by_number.get(quantity_in(x), x)
        )
        for x in cells.labels
    ]


def _labelled(cells: Cells, pairs: Pairs) -> Cells:
    """A code that `pairs` does not name is its own label."""
    cells = _as_codes(cells)
    if cells.kind == "untyped" and all(_WHOLE.fullmatch(str(label)) for label in cells.labels):
        cells = cells.relabel([spelt_number(label) for label in cells.labels])
    return cells.relabel(_renamed(cells, pairs, literal=True), "category")
