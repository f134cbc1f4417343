"""The groups of a fit with fixed effects: how many differ in the treatment, and whether clusters hold them whole."""

import numpy as np

from torchnc.core.columns import CLUSTER, COPIES, Layout
from torchnc.core.errors import DataError, TooFewRowsError
from torchnc.core.processes import Processes
from torchnc.core.sentences import Tally, rows, say
from torchnc.tables.labels import shown
from torchnc.tables.roles import Roles

_FEW_DIFFER = 10
"""Each is one independent comparison, and fewer cannot show its noise."""


def greatest(numbers: np.ndarray, codes: np.ndarray, count: int, processes: Processes) -> np.ndarray:
    """The greatest number in each of `count` groups."""
    ends = np.full(count, -np.inf)
    np.maximum.at(ends, codes, numbers)
    return np.max(processes.gather(ends), axis=0)


def varies(numbers: np.ndarray, codes: np.ndarray, count: int, processes: Processes) -> np.ndarray:
    """Whether the numbers differ within each group."""
    return greatest(numbers, codes, count, processes) > -greatest(-numbers, codes, count, processes)


def checked_groups(values: np.ndarray, layout: Layout, roles: Roles, processes: Processes) -> str:
    """A note on the groups that the comparison rests on."""
    groups = layout.groups
    assert groups is not None
    codes = values[:, groups.column].astype(int)

    if varies(values[:, CLUSTER], codes, groups.count, processes).any():
        raise DataError(
            f"Some groups of {roles.within!r} span several clusters of {roles.cluster!r}, and a group's rows are not "
            "independent once its mean is taken out. Leave out cluster, or give one that holds whole groups."
        )
    differ = varies(values[:, layout.treatment.index], codes, groups.count, processes)
    if not differ.any():
        raise DataError(
            f"The treatment {roles.treatment!r} is the same within every group of {roles.within!r}, so nothing can be "
            "compared within them. Give that column as cluster instead."
        )
    for modifier in (column for column in layout.modifiers if column.discrete):
        own = values[differ[codes], modifier.index]
        seen = set().union(
            *processes.gather(set(np.unique(own if modifier.categorical else own > 0).astype(int)))
        )
        for level in (x for place, x in enumerate(modifier.levels or modifier.values) if place not in seen):
            raise DataError(
                f"No group that differs in the treatment has {modifier.name} = {shown(level)}, so the effect there "
                f"cannot be estimated. Merge that level, or give {modifier.name!r} as a plain covariate."
            )
    if differ.sum() < _FEW_DIFFER:
        raise TooFewRowsError(
            f"Too few rows: fewer than {_FEW_DIFFER} groups of {roles.within!r} differ in the treatment, and "
            "intervals need that many. Add groups, or leave out within."
        )
    inside = sum(processes.gather(values[differ[codes], COPIES].sum()))
    return say(
        f"Comparisons are within the groups of {roles.within!r}. The effect comes from the ", Tally(int(differ.sum())),
        " groups that differ in the treatment, which hold ", rows(inside), ". There are ", Tally(groups.count),
        " groups in all.",
    )  # fmt: skip
