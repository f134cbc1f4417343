"""When each row's follow-up began, with one person's consecutive rows joined into one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchnc.core.columns import Entry, Layout
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.tables.encoding.columns import encode_cells
from torchnc.tables.encoding.events import event_column
from torchnc.tables.encoding.follow_up import require_amounts
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.labels import shown

_EXCEPTIONS = 0.02
"""Rows that match are one person's if they overlap in time at most this often, for each time that they meet."""
_SAME_TIME = 1e-9
_FEWEST_MEETINGS = 5
"""Fewer rows may meet by chance."""


def entry_times(selection: Selection) -> np.ndarray | None:
    """For the rows that it leaves in `selection`. None if all of them are followed from 0."""
    roles = selection.roles
    if roles.entry is None or roles.event is None:
        return None
    require_amounts(selection, roles.entry, "a time of entry")
    start, stop = (selection.kept(name).data.astype(float) for name in (roles.entry, roles.outcome))
    event, codes = event_column(selection, roles.event)
    ended = codes != event.censored
    timeless = (start == stop) & (start > 0)
    with selection.processes.together():
        for row in np.flatnonzero((start > stop) | (timeless & ended))[:1].tolist():
            raise DataError(
                f"In {selection.place(roles.entry, row)}, {roles.entry!r} is {shown(start[row])} and {roles.outcome!r} "
                f"is {shown(stop[row])}. Follow-up must end after it begins, with both times counted from the same "
                "zero. Correct that, or filter such rows out."
            )
    selection.drop("Drop rows with no follow-up", timeless)
    start, stop, ended = (column[~timeless] for column in (start, stop, ended))
    traits = [name for name in roles.columns if name not in (roles.entry, roles.outcome, roles.event)]
    start, continued = _chained(selection, traits, start, stop, ended)
    selection.drop("Join the rows of one person", continued)
    start, stop, ended = (column[~continued] for column in (start, stop, ended))
    # Without a column that names the person, the columns that are least likely to change may tell people apart.
    controls = [*roles.nc_treatment, *roles.nc_outcome]
    for names in filter(None, (roles.clusters[:1], [x for x in traits if x != roles.treatment], controls)):
        _refuse_changes(selection, names, traits, start, stop)
    return start if any(selection.processes.gather(bool(start.any()))) else None


def with_entry(layout: Layout, entries: np.ndarray | None, processes: Processes) -> Layout:
    if entries is None:
        return layout
    earliest = float(min(processes.gather(entries.min(initial=np.inf))))
    return replace(layout, width=layout.width + 2, entry=Entry(layout.width, layout.width + 1, earliest))


def write_entries(values: np.ndarray, layout: Layout, entries: np.ndarray | None) -> None:
    if layout.entry is not None and entries is not None:
        time = layout.outcome
        values[:, layout.entry.column] = encode_cells(time, np.where(entries > 0, entries, -time.scale))
        values[:, layout.entry.weight] = 1


def _chained(
    selection: Selection, traits: Sequence[str], start: np.ndarray, stop: np.ndarray, ended: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The start of each row's chain, and whether a later row continues it."""
    order, starts, meets = _meetings(selection, traits, start, stop)
    after_events = meets & _everyones(selection, ended)[order]
    certain = selection.roles.cluster is not None or meets.sum() >= _FEWEST_MEETINGS
    if certain and after_events.sum() > _EXCEPTIONS * meets.sum():
        raise DataError(
            "Some people are followed on after an event, and only the first event can be analysed. Leave out their "
            "later rows, or fit rates with person_time."
        )
    meets &= ~after_events
    firsts = np.maximum.accumulate(np.arange(len(order)) * ~np.roll(meets, 1))
    offset = sum(selection.processes.gather(len(start))[: selection.processes.rank])
    own = order.argsort()[offset : offset + len(start)]
    return starts[firsts][own], meets[own]


def _meetings(
    selection: Selection, names: Sequence[str], start: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order for all processes' rows, their starts, and whether each ends as the next of the same person begins."""
    hashed = pd.DataFrame({name: _hashes(selection, name) for name in names})
    keys = _everyones(selection, pd.util.hash_pandas_object(hashed, index=False).to_numpy())
    starts, stops = (_everyones(selection, times) for times in (start, stop))
    order = np.lexsort((stops, starts, keys))
    keys, starts, stops = keys[order], starts[order], stops[order]
    same = np.r_[keys[1:] == keys[:-1], False][: len(keys)]
    gaps = (np.roll(starts, -1) - stops) / stops.max(initial=1e-300)
    meets = same & (np.abs(gaps) <= _SAME_TIME)
    overlaps = same & (gaps < -_SAME_TIME)
    return order, starts, meets & (overlaps.sum() <= _EXCEPTIONS * meets.sum())


def _refuse_changes(
    selection: Selection, names: Sequence[str], traits: Sequence[str], start: np.ndarray, stop: np.ndarray
) -> None:
    """Rows that share `names` and still follow one another are of people in whom something changed."""
    order, _, meets = _meetings(selection, names, start, stop)
    if meets.sum() < _FEWEST_MEETINGS:
        return
    changing = [
        repr(name)
        for name in traits
        if np.diff(_everyones(selection, _hashes(selection, name))[order])[meets[:-1]].any()
    ]
    if changing:
        raise DataError(
            f"Some rows begin just as another ends that has the same {' and '.join(map(repr, names[:3]))}, so they "
            f"are one person's, and {' and '.join(changing)} changes over time. Each column must keep the value that "
            "it had at the start of follow-up. Give that value in all of a person's rows."
        )


def _hashes(selection: Selection, name: str) -> np.ndarray:
    cells = selection.kept(name)
    if cells.coded:
        return cells.spread(pd.util.hash_array(np.array(list(map(str, cells.labels)), object)), 0, np.uint64)
    return pd.util.hash_array(cells.data.astype(float))


def _everyones(selection: Selection, values: np.ndarray) -> np.ndarray:
    return np.concatenate(selection.processes.gather(values))
