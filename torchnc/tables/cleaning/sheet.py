"""Raw columns seen through a recipe. Each is cleaned when asked for, so the table is never copied."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchnc.core.columns import Label
from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, Kind, cells_of, code_type, widened
from torchnc.tables.cleaning.bounds import in_units
from torchnc.tables.cleaning.conditions import Condition, among
from torchnc.tables.cleaning.recipe import Derived, Recipe
from torchnc.tables.cleaning.renaming import labelled, loosened_codes, renamed
from torchnc.tables.labels import Pairs, canonical, marks_no_number, shown, spells_number, spelt_number
from torchnc.tables.levels import as_decimal_codes
from torchnc.tables.quantities import measure, number_in

ROWS_PER_FILE = 2**40
"""A row read from a file is indexed by its file's place times this, plus its number in that file."""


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

    def take(self, rows: np.ndarray) -> "Sheet":
        raw = {name: self.source(name).take(rows) for name in self.raw}
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, raw=raw, index=self.index[rows], lines=lines)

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
        return labelled(cells, pairs) if pairs else cells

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
        return cells, in_units(name, cells, condition, self.place)

    def _code(self, name: str, key: Label) -> Label:
        """A label's key, as a value that matches the same cells. It is a number where the column has no spellings."""
        cells = self.recoded(name, literal=True) if spells_number(canonical(key)) else None
        return canonical(key) if cells is None or cells.coded else spelt_number(key)

    def disallowed(self, name: str) -> Counter[Label]:
        """How often each value outside the column's allowed codes occurs."""
        allowed = self.recipe.allowed[name]
        cells = self.present(name, literal=any(map(spells_number, allowed.values)))
        allowed = in_units(name, cells, allowed, self.place) if allowed.bounds else allowed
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
        absent = among(cells, loosened_codes(cells, codes + named) if literal else codes + named, literal)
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
            cells = as_decimal_codes(cells)
            kind: Kind = "ordered" if cells.kind == "ordered" else "category"
            return cells.relabel(renamed(cells, pairs, literal or to_text), kind if to_text else "untyped")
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
