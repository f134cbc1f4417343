"""Several imputations of one table, stacked, with a column that numbers them."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from torchnc.core.columns import Label
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.core.sentences import rows, say
from torchnc.tables.cleaning.prepared import Prepared, Source, open_source, screened
from torchnc.tables.cleaning.recipe import Recipe
from torchnc.tables.labels import spells_number, spelt_number
from torchnc.tables.limits import MIN_ROWS
from torchnc.tables.names import IMPUTATION_COLUMN, STACK_COLUMN


def unstack(
    data: Source,
    marker: str | None,
    required: Sequence[str],
    recipe: Recipe,
    processes: Processes,
) -> list[Prepared]:
    """Each imputation in `data`, as if it had been a table of its own. `marker` is found if it is None."""
    if marker in required:
        raise DataError(f"Column {marker!r} numbers the imputations, and has another role too. Give it one.")
    # The filters wait until the rows are divided, so that each imputation has its own count of what they remove.
    whole = open_source(
        data,
        [*recipe.sources([*required, *recipe.filters]), *filter(None, [marker])],
        recipe.sources(recipe.allowed),
        Recipe(reading=recipe.reading, missing_codes=recipe.missing_codes),
        processes,
    )
    marker = marker or _own_marker(whole)
    if any(processes.gather(bool(whole.cells(marker).missing().any()))):
        raise DataError(
            f"Column {marker!r} numbers the imputations, and is missing in some rows. Fill it in."
        )
    # SPSS labels its 0 "Original data". An R factor in a Stata file has the number as its label, and another code.
    codes = {label: code for code, label in whole.sheet.labels(marker) if not spells_number(label)}
    copies = {spelt_number(codes.get(x, x)): whole.where(marker, x) for x in whole.levels(marker)}
    original = copies.pop(0) if _has_originals(marker, copies) else None
    _require_whole(marker, copies, original)
    tables = list(copies.values())
    if whole is not data:
        tables = [_alone(table, recipe) for table in tables]
    if marker in recipe.filters:
        tables = [table for table in tables if table.n_rows]
    if len(tables) < 2:
        raise DataError(
            f"Column {marker!r} has fewer than two imputations. Give them all, or leave out imputed."
        )
    note = say(f"Column {marker!r} divides the rows into {len(tables)} imputed tables.")
    if original is not None:
        note = say(
            note, " The ", rows(original.n_rows), " of the original data, where it is 0, were left out."
        )
    return [replace(table, notes=(*table.notes, note)) for table in tables]


def refuse_stacked(source: Prepared, used: Collection[str]) -> None:
    """Refuse several imputations that would be read as different people."""
    for name in sorted(filter(STACK_COLUMN.fullmatch, source.sheet.raw)):
        cells = source.sheet.source(name).take(source.selected).as_codes()
        own = Counter(dict(zip(cells.labels, cells.counts().tolist(), strict=True)))
        sizes = list(sum(source.processes.gather(own), Counter()).values())
        if IMPUTATION_COLUMN.fullmatch(name):
            stacked = len(sizes) > 1
        else:
            stacked = name not in used and len(sizes) > 2 and min(sizes) == max(sizes) >= MIN_ROWS
        if stacked:
            raise DataError(
                f"Column {name!r} shows that the rows are several imputations of one table, which would count each "
                f"person several times. Give imputed={name!r}. If it means something else, rename it."
            )


def _own_marker(whole: Prepared) -> str:
    found = list(filter(IMPUTATION_COLUMN.fullmatch, whole.sheet.raw))
    if len(found) != 1:
        raise DataError(
            "imputed=True needs a list of at least two tables, or one table that stacks them with one column such "
            "as mice's '.imp' or Stata's '_mi_m'. Name that column with imputed='NAME'. In Stata, first use "
            "`mi convert flong`."
        )
    return found[0]


def _has_originals(marker: str, copies: dict[Label, Prepared]) -> bool:
    """A column of the user's own may count imputations from 0. Then the originals are told by their blanks."""
    if 0 not in copies or IMPUTATION_COLUMN.fullmatch(marker):
        return 0 in copies
    blanks = {level: _blanks(table) for level, table in copies.items()}
    return blanks.pop(0) > max(blanks.values(), default=0)


def _blanks(table: Prepared) -> int:
    own = sum(int(np.count_nonzero(table.cells(name).missing())) for name in table.sheet.raw)
    return sum(table.processes.gather(own))


def _require_whole(marker: str, copies: dict[Label, Prepared], original: Prepared | None) -> None:
    """Rows that were filtered beforehand may differ between imputations, but none has fewer than the original."""
    if original is not None and any(table.n_rows < original.n_rows for table in copies.values()):
        raise DataError(
            f"The imputations in {marker!r} have fewer rows than the original data, so they are not whole tables. "
            "That is Stata's mlong style: use `mi convert flong`, and save the table again."
        )


def _alone(table: Prepared, recipe: Recipe) -> Prepared:
    assert table.selected is not None
    sheet = replace(table.sheet.take(table.selected), recipe=recipe)
    return replace(screened(sheet, table.header, table.processes), notes=table.notes, warnings=table.warnings)
