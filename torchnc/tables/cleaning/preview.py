"""A look at a file's columns, before any has a role."""

from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError, DataWarning, warn
from torchnc.core.progress import progress
from torchnc.tables.cells import Cells, cells_of
from torchnc.tables.cleaning.files import explained, guess, open_file
from torchnc.tables.cleaning.recipe import NO_RECIPE, Recipe
from torchnc.tables.labels import canonical
from torchnc.tables.reading.delimited import Delimited
from torchnc.tables.reading.streams import paths_of


def file_columns(path: str | PathLike[str], recipe: Recipe = NO_RECIPE, rows: int = 1000) -> pd.DataFrame:
    """The first `rows` rows of a file, under its columns' names. Unnamed columns are left out.

    Codes stay codes, and `attrs["value_labels"]` has the names that a Stata or SPSS file gives them.
    """
    (found,) = paths_of(path)
    reader = open_file(found, recipe.reading, ())
    places = [place for place, name in enumerate(reader.header) if name]
    with explained(found):
        chunk = next(reader.chunks(places), None)
    frame = pd.DataFrame(columns=places) if chunk is None else chunk.frame[places].head(rows).copy()
    for place in places if isinstance(reader, Delimited) else ():
        with suppress(DataError):
            cells = reader.cells(frame[place], place, reader.header[place])
            frame[place] = frame[place].infer_objects() if cells.coded else cells.data
    frame.columns = [reader.header[place] for place in places]
    labels = {reader.header[place]: dict(reader.value_labels(place)) for place in places}
    frame.attrs["value_labels"] = {name: named for name, named in labels.items() if named}
    return frame


@dataclass
class Profile:
    """What a whole column holds."""

    name: str
    labelled: bool
    rows: int = 0
    present: int = 0
    numbers: int = 0
    values: set[object] = field(default_factory=set)
    """Its distinct values, until there are more than `FEW`."""

    FEW = 12
    """With no more values than this, a number may well be a code."""

    def add(self, cells: Cells) -> None:
        present = cells.take(~cells.missing())
        self.rows += len(cells.data)
        self.present += len(present.data)
        self.numbers += int(np.count_nonzero(~present.as_numbers().missing()))
        if len(self.values) <= self.FEW:
            few = Cells(pd.unique(present.data)[: self.FEW + 1], cells.kind, cells.labels).as_codes()
            self.values |= {canonical(few.labels[code]) for code in few.data}


def profile(path: str | PathLike[str]) -> tuple[list[Profile], str | None]:
    """Each named column over all of a file's rows, and the sheet that was chosen if there were several."""
    (found,) = paths_of(path)
    reader = open_file(found, NO_RECIPE.reading, ())
    columns = {x: Profile(name, bool(reader.value_labels(x))) for x, name in enumerate(reader.header) if name}
    with explained(found):
        for chunk in progress(reader.chunks(columns), f"Reading {found.name}", unit="chunk"):
            for place, column in columns.items():
                try:
                    column.add(reader.cells(chunk.frame[place], place, column.name))
                except DataError:  # A fit says what is wrong with it, if it is given a role.
                    column.add(cells_of(chunk.frame[place].map(str, na_action="ignore"), column.name))
    if reader.guessed:
        warn(guess(found), DataWarning)
    return list(columns.values()), reader.sheet
