"""A source that has been read and filtered once, and can serve several fits."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchnc.core.columns import Label
from torchnc.core.errors import DataError, suggestion
from torchnc.core.processes import ALONE, Processes
from torchnc.tables.cells import Cells, cells_of, holds_numbers
from torchnc.tables.cleaning.files import Files
from torchnc.tables.cleaning.matches import Matches, respellings
from torchnc.tables.cleaning.recipe import NO_RECIPE, Recipe
from torchnc.tables.cleaning.screening import Screening, Step, flow_of, matches_of
from torchnc.tables.cleaning.sheet import ROWS_PER_FILE, Sheet
from torchnc.tables.labels import Places, plain, shown
from torchnc.tables.levels import shared_levels, spelt_alike
from torchnc.tables.names import TELLTALES, locate, loose, unknown_column
from torchnc.tables.reading.frames import columns_of, in_memory
from torchnc.tables.roles import names_of

_Loose: TypeAlias = frozenset[tuple[str, Label]]


@dataclass(frozen=True, eq=False)
class Prepared:
    """This process's share of some columns, after the filters. Every process must make the same calls."""

    sheet: Sheet
    selected: np.ndarray | None
    """Which of the sheet's rows are in; None for all of them."""
    flow: tuple[Step, ...]
    header: tuple[str, ...]
    """The names of all the source's columns, read or not."""
    processes: Processes = ALONE
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    matches: dict[str, Matches] = field(default_factory=dict)

    @property
    def recipe(self) -> Recipe:
        return self.sheet.recipe

    @property
    def n_rows(self) -> int:
        """The rows that are in, over all processes."""
        return self.flow[-1].left

    def cells(self, name: str, as_levels: bool = False) -> Cells:
        return self.sheet.cells(name, as_levels).take(self.selected)

    def sources(self) -> np.ndarray:
        """The file that each row came from."""
        files = (
            self.sheet.index.to_numpy() // ROWS_PER_FILE
            if self.sheet.files
            else np.zeros(len(self.sheet), int)
        )
        return files if self.selected is None else files[self.selected]

    def place(self, row: int) -> str:
        return self.sheet.place(row if self.selected is None else int(np.flatnonzero(self.selected)[row]))

    def levels(self, column: str) -> tuple[Label, ...]:
        """The values that `column` takes, in order."""
        return self._levels(column).labels

    def where(self, column: str, level: object) -> "Prepared":
        """The rows whose `column` is `level`, with that step added to the flow. No column is copied."""
        cells = self._levels(column)
        place = Places(cells.labels).find(plain(level))
        if place is None:
            raise DataError(
                f"No row has {shown(level)} in column {column!r}. "
                f"{suggestion(level, cells.labels) or 'Loosen the filters, which leave no value there.'}"
            )
        selected = np.ones(len(self.sheet), bool) if self.selected is None else self.selected.copy()
        selected[selected.copy()] = cells.data == place
        left = sum(self.processes.gather(int(selected.sum())))
        step = Step(f"Keep {column}: {cells.labels[place]}", self.n_rows - left, left)
        return replace(self, selected=selected, flow=(*self.flow, step))

    def require(self, names: Iterable[str]) -> None:
        for name in names:
            if not self.sheet.has(name):
                known = [*self.sheet.raw, *filter(self.sheet.has, self.recipe.derived)]
                raise unknown_column(name, known, "the prepared columns")

    def lists(self, name: str) -> bool:
        """Whether the source has this column, read or not."""
        return loose(name) in map(loose, self.header) if self.sheet.files else name in self.header

    def _levels(self, column: str) -> Cells:
        self.require([column])
        with self.processes.together():
            cells = self.cells(column, as_levels=True)
        cells = spelt_alike(cells, self.sources, self.processes)
        return shared_levels(column, cells, self.processes, [new for _, new in self.sheet.labels(column)])


Source: TypeAlias = (
    pd.DataFrame | Mapping[str, Any] | Prepared | str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
)


def prepare(
    data: Source, columns: Iterable[str], recipe: Recipe = NO_RECIPE, processes: Processes = ALONE
) -> Prepared:
    """Read and filter some columns once, to serve several fits.

    Parameters
    ----------
    data : DataFrame, path, or list of paths
        With several processes, a DataFrame is this process's share, and files are divided among them.
    columns : list of str
        Every column that those fits will name.
    recipe : Recipe
        From `Recipe.of`, with the cleaning keywords of `fit`.
    processes : Processes
        As `process_group` gives them.

    Returns
    -------
    Prepared
        It, or any subgroup from its `where`, can be the `data` of `fit`.

    Examples
    --------
    >>> sample = torchnc.simulate.binary(400)
    >>> torchnc.tables.prepare(sample.data, list(sample.data)).levels("group")
    ('a', 'b')
    """
    prepared = open_source(data, names_of("columns", columns), (), recipe, processes)
    require_mentioned([prepared], ())
    return prepared


def open_source(
    data: Source,
    required: Sequence[str],
    optional: Sequence[str],
    recipe: Recipe,
    processes: Processes,
    source: str = "the table",
    *,
    telltales: Sequence[re.Pattern[str]] = TELLTALES,
) -> Prepared:
    """`prepare`, with some columns that may be absent. `source` names a DataFrame in messages.

    Columns whose names match `telltales` are read too.
    """
    if isinstance(data, Prepared):
        if data.processes.size != processes.size:
            raise DataError("The data was prepared for another number of processes. Prepare it again.")
        data.require(required)
        return data
    needed = recipe.sources([*required, *recipe.filters])
    wanted = recipe.sources([*optional, *recipe.allowed])
    with processes.together():
        if in_memory(data):
            header, found, index = columns_of(data, {*needed, *wanted}, recipe.reading.aliases)
            series = {
                name: found[x] for name, x in locate(header, needed, wanted, source, exact=True).items()
            }
            raw = {name: x if holds_numbers(x) else cells_of(x, name) for name, x in series.items()}
            for name in _matching([header], telltales, raw):
                with suppress(DataError):  # A column without a role may hold anything.
                    (column,) = columns_of(data, [name], recipe.reading.aliases)[1].values()
                    raw |= {name: cells_of(column, name)} if len(column) == len(index) else {}
            files = None
        else:
            files = Files(data, needed, wanted, recipe)
            if more := _matching(files.headers, telltales, files.names):
                files = Files(data, needed, [*wanted, *more], recipe)
    if files is None:
        return screened(Sheet(raw, index, recipe), header, processes)

    def read(screening: Screening, loose: _Loose) -> tuple[Sheet, None]:
        files.loose = loose
        return files.read(screening, processes), None

    # Every process screens all of a file.
    prepared = _until_matched(read, recipe, files.header, processes, ALONE)
    return replace(prepared, notes=files.notes, warnings=files.warnings)


def screened(sheet: Sheet, header: tuple[str, ...], processes: Processes) -> Prepared:
    """This process's share of some rows in memory, through their recipe's allowed codes and filters."""

    def screen(screening: Screening, loose: _Loose) -> tuple[Sheet, np.ndarray]:
        own = replace(sheet, loose=loose)
        return own, screening.screen(own)

    return _until_matched(screen, sheet.recipe, header, processes, processes)


def _until_matched(
    screen: Callable[[Screening, _Loose], tuple[Sheet, np.ndarray | None]],
    recipe: Recipe,
    header: tuple[str, ...],
    processes: Processes,
    sharing: Processes,
) -> Prepared:
    """Only a whole column shows that "01" means its 1. Then the rows are screened once more."""
    loose: _Loose = frozenset()
    while True:
        screening = Screening(recipe)
        with processes.together():
            sheet, selected = screen(screening, loose)
        screenings = sharing.gather(screening)
        flow = flow_of(screenings)
        matches = matches_of(screenings)
        if loose or not (loose := respellings(matches)):
            break
    shares = processes.gather((set(sheet.raw), header))
    if any(names != shares[0][0] for names, _ in shares):
        raise DataError("The processes' shares have different columns. Give every share the same ones.")
    return Prepared(
        sheet, selected if recipe.filters else None, flow, shares[0][1], processes, matches=matches
    )


def _matching(
    headers: Sequence[Sequence[str]], patterns: Sequence[re.Pattern[str]], read: Iterable[str]
) -> list[str]:
    """The names that match a pattern, are not read already, and are in each header once."""
    names = [name for name in headers[0] if any(pattern.fullmatch(name) for pattern in patterns)]
    return [
        name
        for name in names
        if loose(name) not in map(loose, read)
        and all(list(map(loose, header)).count(loose(name)) == 1 for header in headers)
    ]


def require_mentioned(sources: Sequence[Prepared], others: Iterable[str]) -> None:
    """Refuse a misspelt name in a setting, which would otherwise have no effect."""
    recipe = sources[0].recipe
    header = [name for source in sources for name in source.header]
    read = {loose(name): name for source in sources if source.sheet.files for name in source.sheet.raw}
    for name in (*recipe.mentioned, *recipe.sources(others)):
        if any(name in source.sheet.raw for source in sources):
            continue
        if not any(source.lists(name) for source in sources):
            raise unknown_column(name, [*header, *recipe.derived], "the table")
        if loose(name) in read and not (name in header and read[loose(name)] in header):
            raise DataError(f"{read[loose(name)]!r} and {name!r} are the same column. Spell it one way.")
    for name in recipe.derived:
        if name in header:
            raise DataError(f"The table already has a column {name!r}. Give the derived column a new name.")
