"""The columns that go with an outcome: the event that ended a time, or the person-time behind a count."""

from dataclasses import replace

import numpy as np

from torchnc.core.columns import DATE, Column
from torchnc.core.errors import DataError
from torchnc.tables.encoding.columns import describe_numbers
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.labels import shown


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


def person_time_column(selection: Selection, name: str) -> Column:
    require_above(selection, selection.roles.outcome, True, "a count")
    require_above(selection, name, False, "person-time")
    column = describe_numbers(name, selection.kept(name).data, selection.weights.take(selection.span(name)))
    return replace(column, scale=column.scale or 1.0, unit=selection.units.get(name, ""))
