"""The groups of a fit with fixed effects: how many differ in the treatment, and whether clusters hold them whole."""

import numpy as np

from torchnc.core.columns import CLUSTER, COPIES, Layout
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.core.sentences import Tally, rows, say
from torchnc.tables.labels import shown
from torchnc.tables.roles import Roles

_FEW_DIFFER = 10
"""Each is one independent comparison, and fewer cannot show its noise."""


def checked_groups(
    values: np.ndarray, layout: Layout, roles: Roles, processes: Processes
) -> tuple[list[str], list[str]]:
    """A note on the groups that the comparison rests on, and any warning."""
    groups = layout.groups
    assert groups is not None
    codes = values[:, groups.column].astype(int)

    def varies(column: int) -> np.ndarray:
        ends = np.full((2, groups.count), -np.inf)
        for end, sign in zip(ends, (1, -1), strict=True):
            np.maximum.at(end, codes, sign * values[:, column])
        return np.max(processes.gather(ends), axis=0).sum(0) > 0

    if varies(CLUSTER).any():
        raise DataError(
            f"Some groups of {roles.within!r} span several clusters of {roles.cluster!r}, and a group's rows are not "
            "independent once its mean is taken out. Leave out cluster, or give one that holds whole groups."
        )
    differ = varies(layout.treatment.index)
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
    inside = sum(processes.gather(values[differ[codes], COPIES].sum()))
    note = say(
        f"Comparisons are within the groups of {roles.within!r}. The effect comes from the ", Tally(int(differ.sum())),
        " groups that differ in the treatment, which hold ", rows(inside), ". There are ", Tally(groups.count),
        " groups in all.",
    )  # fmt: skip
    few = f"Fewer than {_FEW_DIFFER} groups of {roles.within!r} differ in the treatment, so the intervals may be wrong."
    return [note], [f"{few} Add groups, or leave out within."] * bool(differ.sum() < _FEW_DIFFER)
