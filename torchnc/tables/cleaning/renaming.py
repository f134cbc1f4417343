"""Which of a column's codes the keys of missing codes, recodes and labels stand for."""

import math
import re
from collections.abc import Sequence

from torchnc.core.columns import Label
from torchnc.tables.cells import Cells
from torchnc.tables.labels import Pairs, canonical, spells_number, spelt_number
from torchnc.tables.levels import as_decimal_codes
from torchnc.tables.quantities import quantity_in

_WHOLE = re.compile(r"-?(0|[1-9]\d*)(\.0)?")
"""A whole number, as programs write it from an integer or from a float."""


def loosened_codes(cells: Cells, codes: Sequence[Label]) -> list[Label]:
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


def renamed(cells: Cells, pairs: Pairs, literal: bool) -> list[Label]:
    """TOML's keys are text. So "2" also finds 2.0 and 02, unless the codes tell such spellings apart."""
    exact = {canonical(old): new for old, new in pairs}
    olds = [old for old, _ in pairs]
    keys = zip(loosened_codes(cells, olds) if literal else map(spelt_number, olds), pairs, strict=True)
    by_number = {quantity_in(old): new for old, (_, new) in keys if not spells_number(old)}
    by_number = {number: new for number, new in by_number.items() if not math.isnan(number)}
    return [
        exact.get(
            str(x).casefold() if isinstance(x, bool) else canonical(x), by_number.get(quantity_in(x), x)
        )
        for x in cells.labels
    ]


def labelled(cells: Cells, pairs: Pairs) -> Cells:
    """A code that `pairs` does not name is its own label."""
    cells = as_decimal_codes(cells)
    if cells.kind == "untyped" and all(_WHOLE.fullmatch(str(label)) for label in cells.labels):
        cells = cells.relabel([spelt_number(label) for label in cells.labels])
    return cells.relabel(renamed(cells, pairs, literal=True), "category")
