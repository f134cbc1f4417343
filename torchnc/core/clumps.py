"""Whether rows come in clumps, which the search and tuning must not take for separate evidence."""

from dataclasses import replace
from functools import partial

from torchnc.core.columns import Layout
from torchnc.core.memo import remembered
from torchnc.core.rows import PILOT_ROWS, Rows
from torchnc.core.transfers import on_host

_DISTINCT = 0.95


def clumped(rows: Rows, layout: Layout) -> bool:
    """They do in clusters, and where equal rows are copies of one person, as in a bootstrap sample.

    People cannot match by chance if a column has another value in nearly every distinct row.
    """
    return bool(layout.clusters) or remembered((clumped, rows), partial(_copied, rows, layout))


def _copied(rows: Rows, layout: Layout) -> bool:
    if not rows.weighted or rows.copies() == rows.count or (layout.rates and layout.rates.piece):
        return False
    (sample,) = on_host(replace(rows, derived=()).sample(PILOT_ROWS, 0))
    numbers = [column for column in layout.columns[1:] if not column.levels and not column.values]
    return any(len(sample[:, column.index].unique()) >= _DISTINCT * len(sample) for column in numbers)
