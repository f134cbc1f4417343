"""Raw columns seen through a recipe. Each is cleaned when asked for, so the table is never copied."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchnc.core.columns import Label
from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, Kind, cells_of, code_type
from torchnc.tables.cleaning.conditions import Condition, among
from torchnc.tables.cleaning.recipe import Derived, Recipe
from torchnc.tables.labels import Pairs, marks_no_number, number_in, quantity_in, shown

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
        """The cleaned column. With `as_levels`, a file's own value labels name its codes."""
        cells = self._recoded(name)
        pairs = self.labels(name) if as_levels else self.recipe.labels.get(name)
        return _labelled(cells, pairs) if pairs else cells

    def test(self, name: str, condition: Condition) -> tuple[np.ndarray, np.ndarray]:
        """Which rows pass `condition`, and which lack a value. A label may stand for its code."""
        cells = self._recoded(name)
        if pairs := self.labels(name):
            one_of, none_of = (
                tuple(code for x in values for code in [old for old, new in pairs if new == x] or [x])
                for values in (condition.one_of, condition.none_of)
            )
            condition = replace(condition, one_of=one_of, none_of=none_of)
        if cells.coded and (condition.bounds or (condition.numeric and cells.kind in ("untyped", "text"))):
            cells = cells.relabel([None if marks_no_number(label) else label for label in cells.labels])
            strays = cells.spread([math.isnan(quantity_in(label)) for label in cells.labels], False, bool)
            if strays.any():
                row = int(strays.argmax())
                raise DataError(
                    f"Column {name!r} is compared with a number, but holds "
                    f"{shown(cells.labels[cells.data[row]])} in {self.place(row)}. "
                    "Correct it, add it to missing_codes, or compare with quoted text."
                )
        return condition.passes(cells), cells.missing()

    def disallowed(self, name: str) -> Counter[Label]:
        """How often each value outside the column's allowed codes occurs."""
        cells = self._present(name)
        strays = cells.take(~(self.recipe.allowed[name].passes(cells) | cells.missing())).as_codes()
        found = zip(strays.labels, strays.counts().tolist(), strict=True)
        return Counter({label: count for label, count in found if count and not marks_no_number(label)})

    def labels(self, name: str) -> Pairs:
        """The names of a column's codes. A file's own names say nothing of a recoded column."""
        own = () if name in self.recipe.recodes else self.value_labels.get(name, ())
        return self.recipe.labels.get(name, own)

    def _present(self, name: str) -> Cells:
        rule = self.recipe.derived.get(name)
        cells = self.source(name) if rule is None else self._derive(rule)
        codes = self.recipe.missing_codes.get(name, ())
        if not codes:
            return cells
        named = tuple(old for old, new in self.value_labels.get(name, ()) if new in codes)
        absent = among(cells, codes + named)
        if cells.kind == "text" and any(math.isnan(number_in(code)) for code in codes):
            cells = replace(cells, kind="untyped")  # The code may be all that made the column text.
        return replace(cells, data=np.where(absent, -1 if cells.coded else np.nan, cells.data))

    def _recoded(self, name: str) -> Cells:
        cells, pairs = self._present(name), self.recipe.recodes.get(name)
        if not pairs:
            return cells
        to_text = any(isinstance(new, str) for _, new in pairs)
        if to_text or cells.coded:
            cells = cells.as_codes()
            kind: Kind = "ordered" if cells.kind == "ordered" else "category"
            return cells.relabel(_renamed(cells, pairs), kind if to_text else "untyped")
        numbers = cells.data.astype(float)
        for old, new in pairs:
            numbers[among(cells, [old])] = new
        return Cells(numbers)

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


def _renamed(cells: Cells, pairs: Pairs) -> list[Label]:
    by_number = {quantity_in(old): new for old, new in pairs if not math.isnan(quantity_in(old))}
    exact = dict(pairs)  # TOML's keys are text, so True is looked up as "true".
    return [
        exact.get(str(x).casefold() if isinstance(x, bool) else x, by_number.get(quantity_in(x), x))
        for x in cells.labels
    ]


def _labelled(cells: Cells, pairs: Pairs) -> Cells:
    """A code that `pairs` does not name is its own label."""
    cells = cells.as_codes()
    return cells.relabel(_renamed(cells, pairs), "category")
