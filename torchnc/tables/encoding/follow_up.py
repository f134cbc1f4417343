"""The columns that go with an outcome: the event that ended a time, or the person-time behind a count."""

from dataclasses import replace

import numpy as np

from torchnc.core.columns import DATE, Column, censored_code, means_censored
from torchnc.core.errors import DataError
from torchnc.tables.encoding.columns import describe_levels, describe_numbers
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.labels import shown
from torchnc.tables.levels import shared_levels

_MOST_CAUSES = 20


def require_above(selection: Selection, name: str, zero: bool, what: str) -> None:
    """Refuse a value below 0, and also 0 itself unless `zero` is allowed."""
    with selection.processes.together():
        numbers = selection.kept(name).data
        if (faulty := numbers < 0 if zero else numbers <= 0).any():
            row = int(faulty.argmax())
            raise DataError(
                f"Column {name!r} has {shown(numbers[row])} in {selection.place(name, row)}, and {what} must be "
                f"{'at least' if zero else 'above'} 0. Correct it, add it to missing_codes, or filter such rows out."
            )
    if selection.units.get(name) == DATE:
        raise DataError(
            f"Column {name!r} holds dates, and {what} is an amount. Subtract the start of follow-up."
        )


def event_column(selection: Selection, name: str) -> tuple[Column, np.ndarray, list[str]]:
    """The column, its rows' codes, and any warning."""
    require_above(selection, selection.roles.outcome, True, "a time to an event")
    cells = shared_levels(name, selection.codes(name), selection.processes, [])
    column = describe_levels(name, cells, selection.weights.take(selection.span(name)))
    levels, censored = column.levels, censored_code(column)
    listed = ", ".join(map(shown, levels[:6])) + ", ..." * (len(levels) > 6)
    coding = "Code censoring as 0 and each cause as a whole number above 0 or a name, with recodes."
    odd = any(not isinstance(level, str) and (level < 0 or level % 1) for level in levels)
    if odd or len(levels) > _MOST_CAUSES + 1:
        raise DataError(
            f"The event column {name!r} has the values {listed}, which are not up to 20 causes. {coding}"
        )
    if sum(map(means_censored, levels)) > 1:
        raise DataError(f"The event column {name!r} has {listed}, of which several say censored. {coding}")
    if censored is not None and len(levels) == 1:
        raise DataError(
            f"The event column {name!r} says that every row is censored. Give rows with an event."
        )
    if censored is None and len(levels) > 1 and any(isinstance(level, str) for level in levels):
        raise DataError(f"The event column {name!r} has {listed}, and none of them says censored. {coding}")
    doubt = f"The event column {name!r} has {listed} and no 0, so no row is taken as censored. If some are: {coding}"
    return column, cells.data, [doubt] * (censored is None and len(levels) > 1)


def person_time_column(selection: Selection, name: str) -> Column:
    require_above(selection, selection.roles.outcome, True, "a count")
    require_above(selection, name, False, "person-time")
    column = describe_numbers(name, selection.kept(name).data, selection.weights.take(selection.span(name)))
    return replace(column, scale=column.scale or 1.0, unit=selection.units.get(name, ""))
