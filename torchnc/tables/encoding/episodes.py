"""Follow-up that is cut into several rows for one person. Each row would count as a person followed from time 0."""

import numpy as np

from torchnc.core.columns import CLUSTER, FIRST, SAMPLE, Layout
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.tables.encoding.grouping import greatest, varies
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.names import START_COLUMN

_UNLIKELY = 15.0
"""Minus the logarithm of the chance that separate people would show the pattern."""
_EXCEPTIONS = 0.02
"""The share by which a real table may depart from it, through slips."""
_REMEDY = "Give each row's start as entry, and its stop as the outcome, or fit rates with person_time."


def refuse_late_starts(selection: Selection) -> None:
    """Refuse a column with the name of a start that, beyond all chance, comes before each row's time."""
    part = selection.parts[-1]
    time = selection.roles.outcome
    for name in sorted(filter(START_COLUMN.fullmatch, part.source.sheet.raw)):
        begun = part.source.sheet.source(name).take(part.source.selected).take(part.kept).as_numbers().data
        ended = selection.kept(time).data
        late = begun > 0
        after = np.count_nonzero(begun[late] >= ended[late])
        by_chance = np.searchsorted(np.sort(ended), begun[late], side="right").sum() / max(len(ended), 1)
        own = after, by_chance, np.count_nonzero(np.isnan(begun))
        after, by_chance, blanks = np.sum(selection.processes.gather(own), axis=0)
        if by_chance > _UNLIKELY and after <= _EXCEPTIONS * by_chance and blanks <= _EXCEPTIONS * part.n_rows:
            raise DataError(
                f"Some rows run from {name!r} to {time!r}, so they are later parts of a person's follow-up or "
                f"late entries, and risks need follow-up from time 0. {_REMEDY} If {name!r} means something "
                "else, rename it."
            )


def refuse_split_people(values: np.ndarray, layout: Layout, name: str, processes: Processes) -> None:
    """Refuse clusters that behave as one person's rows do: the event comes once, and ends them."""
    assert layout.event is not None
    timed = values[:, SAMPLE] != FIRST
    codes = values[timed, CLUSTER].astype(int)
    time = values[timed, layout.outcome.index]
    ended = values[timed, layout.event.index] != layout.event.censored

    def total(flags: np.ndarray | None) -> np.ndarray:
        return np.sum(processes.gather(np.bincount(codes, flags, layout.clusters)), axis=0)

    sizes = total(None)
    events = total(ended)
    last = time == greatest(time, codes, layout.clusters, processes)[codes]
    eventful = (sizes > 1) & (events > 0)
    closed = eventful & (events == 1) & (total(last) == 1) & (total(last & ended) == 1)
    split = np.log(sizes[closed]).sum() > _UNLIKELY and closed.sum() >= (1 - _EXCEPTIONS) * eventful.sum()
    # Where each row has its own length, the last is not the longest. Then the rows must look like one person's.
    pairs_by_chance = (sizes * (sizes - 1) / 2).sum() * (events.sum() / sizes.sum()) ** 2
    pairs = (events * (events - 1) / 2).sum()
    if not split and pairs_by_chance > _UNLIKELY and pairs <= _EXCEPTIONS * pairs_by_chance:
        traits = (*layout.nc_treatment, *layout.nc_outcome) or layout.covariates
        split = bool(traits) and not any(
            varies(values[timed, column.index], codes, layout.clusters, processes).any() for column in traits
        )
    if split:
        raise DataError(
            f"The rows that share a value of {name!r} look like parts of one person's follow-up: the event comes "
            f"at most once among them, and ends them. Each would count as a person. {_REMEDY}"
        )
