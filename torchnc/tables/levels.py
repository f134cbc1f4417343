"""Codes for levels and clusters, on which every process agrees."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchnc.core.columns import Label
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.tables.cells import Cells, code_type, common_kind, widened
from torchnc.tables.labels import canonical, in_order, spells_number, spelt_number
from torchnc.tables.limits import MAX_LEVELS


def as_decimal_codes(cells: Cells) -> Cells:
    return (replace(cells, data=widened(cells.data)) if cells.data.dtype == np.float32 else cells).as_codes()


def with_level_for_missing(cells: Cells, level: str) -> Cells:
    """Coded `cells` in which missing values have a level of their own."""
    labels = (*cells.labels, level)
    codes = cells.spread(range(len(cells.labels)), len(cells.labels), code_type(len(labels)))
    return Cells(codes, cells.kind).relabel(labels)


def spelt_alike(cells: Cells, sources: Callable[[], np.ndarray], processes: Processes) -> Cells:
    """`cells` with one spelling for each number, unless a single source has two for some number.

    Programs write 1, 1.0 or 001 as they please, so a difference between files means nothing. Within one, it
    shows that the column holds codes. `sources` gives each row's.
    """
    if not any(processes.gather(any(map(spells_number, map(canonical, cells.labels))))):
        return cells
    cells = cells.as_codes()
    own = sources()
    size = max(1, len(cells.labels))
    present = ~cells.missing()
    pairs = [divmod(pair, size) for pair in np.unique(own[present] * size + cells.data[present]).tolist()]
    found = {
        x for share in processes.gather({(s, canonical(cells.labels[c])) for s, c in pairs}) for x in share
    }
    if len({(source, spelt_number(label)) for source, label in found}) < len(found):
        return cells
    longest = {
        spelt_number(label): label
        for label in sorted({x for _, x in found}, key=lambda x: (len(str(x)), str(x)))
    }
    return cells.relabel(
        [x if canonical(x) == (same := longest.get(spelt_number(x), x)) else same for x in cells.labels]
    )


def shared_levels(name: str, cells: Cells, processes: Processes, first: Sequence[Label] = ()) -> Cells:
    """`cells` coded by the levels that some process uses.

    An ordered category keeps its order. Other levels are sorted, after those in `first`.
    """
    too_many = not cells.coded and len(pd.unique(cells.data)) > MAX_LEVELS + 1
    cells = as_decimal_codes(cells.take(slice(0) if too_many else None))
    used = [cells.labels[place] for place in np.flatnonzero(cells.counts())[: MAX_LEVELS + 1]]
    shares = processes.gather((too_many, used, cells.kind, cells.labels if cells.kind == "ordered" else ()))
    # One source's 3 and another's "3" are one level, which is written as text.
    every = sorted((label for share in shares for label in share[1]), key=lambda x: isinstance(x, str))
    found = {canonical(label): label for label in every}
    if len(found) > MAX_LEVELS or any(share[0] for share in shares):
        raise DataError(
            f"Column {name!r} has more than {MAX_LEVELS:,} levels, which is the limit. "
            "If it is an identifier, leave it out; otherwise group its levels or use it as a number."
        )
    ranked = [*first, *(label for share in shares for label in share[3]), *in_order(found.values())]
    levels = [found[key] for key in dict.fromkeys(map(canonical, ranked)) if key in found]
    places = {canonical(label): place for place, label in enumerate(levels)}
    codes = cells.spread([places.get(canonical(x), -1) for x in cells.labels], -1, code_type(len(levels)))
    if common_kind([share[2] for share in shares]) == "untyped":
        levels = _as_numbers(levels)
    return Cells(codes, "ordered", tuple(levels))


def _as_numbers(levels: list[Label]) -> list[Label]:
    """Levels that all spell different numbers become those numbers, as they would be in a typed file."""
    numbers = [spelt_number(level) for level in levels]
    return levels if len(set(numbers)) < len(levels) or any(isinstance(x, str) for x in numbers) else numbers


def cluster_codes(name: str, cells: Cells, processes: Processes) -> tuple[np.ndarray, int]:
    """Each row's cluster, numbered from 0 in sorted order, and the number of clusters."""
    if any(processes.gather(cells.coded)):
        cells = cells.as_codes()
        cells = cells.relabel([canonical(label) for label in cells.labels])
        used = [cells.labels[place] for place in np.flatnonzero(cells.counts())]
        found = in_order({label for share in processes.gather(used) for label in share})
        places = {label: place for place, label in enumerate(found)}
        return cells.spread([places.get(label, -1) for label in cells.labels], -1, int), len(places)
    codes, own = pd.factorize(cells.data)
    every = np.unique(np.concatenate([share for share in processes.gather(own) if len(share)] or [own]))
    if (
        every.dtype.kind == "f"
        and len(every)
        and np.abs(every).max() > 2.0 ** (np.finfo(every.dtype).nmant + 1)
    ):
        raise DataError(
            f"The cluster column {name!r} holds numbers too long for its floating-point type, so "
            "different clusters may have merged. Store it as text or as integers, with no missing value."
        )
    return np.searchsorted(every, own)[codes], len(every)
