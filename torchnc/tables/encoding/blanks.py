"""Missing values that follow the outcome, so that dropping their rows would select on it."""

import math
from collections.abc import Collection

import numpy as np

from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.encoding.weights import Weights
from torchnc.tables.labels import shown
from torchnc.tables.levels import shared_levels

# How far the share of blanks may differ between one outcome and the rest: in the time, and in another column.
_TIME_GAP = 0.1
_OTHER_GAP = 0.5


# A pattern needs this many blanks, and a gap of this many standard errors.
_FEWEST = 5
_CHANCE = 4.0


def refuse_telling_blanks(selection: Selection, aside: Collection[str]) -> None:
    """Refuse a column that is blank mostly in the rows with one kind of outcome, unless it is set `aside`."""
    roles = selection.roles
    part = selection.parts[-1]
    needed = [name for name in (*roles.variables, *roles.outcomes) if name not in aside]
    blank = [name for name in needed if name in part.names and selection.missing[name]]
    outcomes = _outcomes(selection) if blank else None
    if outcomes is None:
        return
    known = ~outcomes.missing() & ~part.weightless
    codes = outcomes.data[known]
    weights = Weights(selection.processes, _copies(selection)).take(known)
    totals = weights.by_group(codes, len(outcomes.labels))
    time = roles.outcome if roles.event else roles.person_time
    # A two-phase study measures some columns by outcome on purpose, and its weights undo that.
    if roles.sampling_weights is not None or roles.person_time is not None:
        blank = [name for name in blank if name == time]
    for name in blank:
        absent = selection.offered(part, name).missing()[known]
        blanks = weights.take(absent).by_group(codes[absent], len(totals))
        for label, count, total in zip(outcomes.labels, blanks, totals, strict=True):
            others = blanks.sum() - count
            other_total = totals.sum() - total
            if _differ(count, total, others, other_total, _TIME_GAP if name == time else _OTHER_GAP):
                raise DataError(
                    f"Column {name!r} is missing in {count / total:.0%} of the rows where "
                    f"{roles.event or roles.outcome!r} is {label}, and in {others / other_total:.0%} of the rest, "
                    f"so dropping those rows would bias the result. {_remedy(name, time)}"
                )


def _remedy(name: str, time: str | None) -> str:
    if name == time:
        return (
            "Censored rows need the time at which their follow-up ended: fill it in. To drop such rows on "
            f"purpose, use filters={{{name!r}: {{'at_least': 0}}}}."
        )
    return "Leave the column out, or impute it. To drop such rows on purpose, use a filter on that column."


def _outcomes(selection: Selection) -> Cells | None:
    """Each row's kind of outcome in words, before any row is dropped. None if the outcome has no kinds."""
    roles = selection.roles
    processes = selection.processes
    cells = selection.offered(selection.parts[-1], roles.event or roles.outcome)
    if roles.event is not None:
        cells = shared_levels(roles.event, cells, processes)
        return cells.relabel([shown(label) for label in cells.labels])
    numbers = cells.data[~cells.missing()]
    low, high = Weights(processes).extremes(numbers)
    if roles.person_time is not None:
        return Cells(np.where(cells.missing(), -1, cells.data > 0), "ordered", ("0", "above 0"))
    if low >= high or any(processes.gather(bool(((numbers > low) & (numbers < high)).any()))):
        return None
    return Cells(np.where(cells.missing(), -1, cells.data > low), "ordered", (shown(low), shown(high)))


def _copies(selection: Selection) -> np.ndarray | None:
    name = selection.roles.frequency_weights
    part = selection.parts[-1]
    if name is None or name not in part.names:
        return None
    return np.nan_to_num(selection.offered(part, name).data.astype(float))


def _differ(count: float, total: float, others: float, other_total: float, least: float) -> bool:
    if count < _FEWEST or not other_total:
        return False
    share = (count + others) / (total + other_total)
    error = math.sqrt(share * (1 - share) * (1 / total + 1 / other_total))
    return count / total - others / other_total > max(least, _CHANCE * error)
