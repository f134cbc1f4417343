"""Imputed copies of one table, read end to end as if they were different people."""

import numpy as np

from torchnc.core.columns import Layout
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.tables.cleaning.sheet import ROWS_PER_FILE
from torchnc.tables.encoding.selection import SourceRows

# The first rows of each file that are compared, and the fewest that they must share.
_COMPARED = 2000
_FEWEST = 20

_AGREEMENT = 0.5
"""Cohen's kappa. A column that is half imputed still reaches it, and another year's people stay near 0."""


def refuse_copied_files(part: SourceRows, values: np.ndarray, layout: Layout, processes: Processes) -> None:
    """Refuse two files that agree row by row in the outcome and most other columns."""
    source = part.source
    sheet = part.source.sheet
    if len(sheet.files) < 2:
        return
    places = sheet.index.to_numpy()
    for kept in (source.selected, part.kept):
        places = places if kept is None else places[kept]
    early = np.flatnonzero(places % ROWS_PER_FILE <= _COMPARED)
    own = places[early], values[part.span][early][:, [column.index for column in layout.columns]]
    places, cells = (np.concatenate(shares) for shares in zip(*processes.gather(own), strict=True))
    files, lines = np.divmod(places, ROWS_PER_FILE)
    for file in range(1, len(sheet.files)):
        _, *both = np.intersect1d(lines[files == file - 1], lines[files == file], return_indices=True)
        a, b = (cells[files == number][chosen] for number, chosen in zip((file - 1, file), both, strict=True))
        if len(a) < _FEWEST:
            continue
        # Sorted files agree by chance, but then as well with their neighbouring rows.
        chance = np.maximum(
            (a == np.roll(b, 1, axis=0)).mean(0), (a == np.roll(b, len(b) // 2, axis=0)).mean(0)
        )
        telling = chance < 1
        agree = (a == b).mean(0) - chance >= _AGREEMENT * (1 - chance)
        if (agree[0] or not telling[0]) and telling.sum() > 1 and agree[telling].mean() > 0.5:
            names = " and ".join(repr(name.rpartition("/")[2]) for name in sheet.files[file - 1 : file + 1])
            raise DataError(
                f"The files {names} look like copies of one table, which would count each person several times. If "
                "they are imputations, give imputed=True. If they follow the same people, give cluster."
            )
