"""A source that has been read and filtered once, and can serve several fits."""

import os
from collections.abc import Iterable, Mapping, Sequence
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
from torchnc.tables.names import locate, loose, unknown_column
from torchnc.tables.reading.frames import columns_of, in_memory
from torchnc.tables.roles import names_of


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
) -> Prepared:
    """`prepare`, with some columns that may be absent. `source` names a DataFrame in messages."""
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
            files, sheet = None, Sheet(raw, index, recipe)
        else:
            files = Files(data, needed, wanted, recipe)
            header = files.header
    loose: frozenset[tuple[str, Label]] = frozenset()
    while True:
        screening, selected = Screening(recipe), None
        with processes.together():
            if files is None:
                sheet = replace(sheet, loose=loose)
                selected = screening.screen(sheet)
            else:
                files.loose = loose
                sheet = files.read(screening, processes)
        # Every process screens all of a file, but only its own share of a DataFrame.
        screenings = [screening] if files else processes.gather(screening)
        flow, matches = flow_of(screenings), matches_of(screenings)
        # Only a whole column shows that "01" means its 1. Then the rows are screened once more.
        if loose or not (loose := respellings(matches)):
            break
    notes, warnings = (files.notes, files.warnings) if files else ((), ())
    shares = processes.gather((set(sheet.raw), header))
    if any(names != shares[0][0] for names, _ in shares):
        raise DataError("The processes' shares have different columns. Give every share the same ones.")
    selected = selected if recipe.filters else None
    return Prepared(sheet, selected, flow, shares[0][1], processes, notes, warnings, matches)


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
