"""Times and counts: what they must be for a risk or a rate to have a meaning."""

import numpy as np

from torchnc.core.columns import DATE, Column
from torchnc.core.errors import DataError
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.labels import shown


def check_times(selection: Selection, event: Column, codes: np.ndarray) -> None:
    time = selection.roles.outcome
    require_amounts(selection, time, "a time to an event")
    if event.censored is None and selection.missing[event.name]:
        raise DataError(
            f"The event column {event.name!r} has blanks, and no other row is censored. If a blank means censored, "
            "give censored=['']. To drop those rows on purpose, use a filter on that column."
        )
    followed = bool((selection.kept(time).data[codes == event.censored] > 0).any())
    if event.censored is not None and not any(selection.processes.gather(followed)):
        raise DataError(
            f"Column {time!r} is 0 in every censored row, which would leave only the rows with an event. Give "
            "censored rows the time at which their follow-up ended."
        )


def check_counts(selection: Selection, person_time: str) -> None:
    """Rows with neither person-time nor an event are dropped before this."""
    count = selection.roles.outcome
    require_amounts(selection, count, "a count")
    require_amounts(selection, person_time, "person-time")
    with selection.processes.together():
        timeless = selection.kept(person_time).data == 0
        if timeless.any():
            raise DataError(
                f"Column {person_time!r} has 0 in {selection.place(person_time, int(timeless.argmax()))}, where "
                f"{count!r} has an event, and person-time must be above 0 there. Give it the time at risk, such as "
                "half a day, or filter such rows out."
            )
    if selection.missing[count] and selection.weights.extremes(selection.kept(count).data)[0] > 0:
        raise DataError(
            f"The count {count!r} has blanks and no 0, so dropping those rows may drop all that had no event. If a "
            f"blank means 0, fill it in. To drop them on purpose, use filters={{{count!r}: {{'at_least': 0}}}}."
        )


def require_amounts(selection: Selection, name: str, what: str) -> None:
    with selection.processes.together():
        numbers = selection.kept(name).data
        negative = numbers < 0
        if negative.any():
            row = int(negative.argmax())
            raise DataError(
                f"Column {name!r} has {shown(numbers[row])} in {selection.place(name, row)}, and {what} must be "
                "at least 0. Correct it, add it to missing_codes, or filter such rows out."
            )
    if selection.units.get(name) == DATE:
        raise DataError(
            f"Column {name!r} holds dates, and {what} is an amount. Subtract the start of follow-up."
        )
