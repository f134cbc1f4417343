"""Whether rows come in clumps, which the search and tuning must not take for separate evidence."""

from dataclasses import replace
from functools import partial

from torchnc.core.columns import CLUSTER, POSITION, Layout, Way
from torchnc.core.memo import remembered
from torchnc.core.rows import PILOT_ROWS, Rows
from torchnc.core.transfers import on_host

_DISTINCT = 0.95


def clumps_of(rows: Rows, layout: Layout) -> tuple[Way, ...]:
    """Any clusters or, where equal rows are copies of one person, the rows themselves."""
    return layout.clumps or ((Way(CLUSTER, rows.count),) if copies_each(rows, layout) > 1 else ())


def copies_each(rows: Rows, layout: Layout) -> float:
    """The mean number of copies of a person, as in a bootstrap sample; 1 if equal rows may be different people.

    People cannot match by chance if a column has another value in nearly every distinct row.
    """
    return remembered((copies_each, rows), partial(_copies_each, rows, layout))


def _copies_each(rows: Rows, layout: Layout) -> float:
    if not rows.weighted or (copies := rows.copies()) == rows.count or (layout.rates and layout.rates.piece):
        return 1.0
    (sample,) = on_host(replace(rows, derived=()).sample(PILOT_ROWS, 0))
    numbers = [column for column in layout.columns[1:] if not column.levels and not column.values]
    people = len(sample[:, POSITION].unique())  # A split gives each stage a row of the same person.
    copied = any(len(sample[:, column.index].unique()) >= _DISTINCT * people for column in numbers)
    return copies / rows.count * len(sample) / people if copied else 1.0
