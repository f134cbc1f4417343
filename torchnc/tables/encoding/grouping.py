"""The groups of a fit with fixed effects: how many differ in the treatment, and whether they are matched sets."""

import numpy as np

from torchnc.core.columns import COPIES, Layout
from torchnc.core.errors import DataError, TooFewRowsError
from torchnc.core.processes import Processes
from torchnc.core.sentences import Tally, rows, say
from torchnc.tables.labels import shown
from torchnc.tables.roles import Roles

_FEW_DIFFER = 10
"""Each is one independent comparison, and fewer cannot show its noise."""
_MOST_CASES = 5
"""In a matched set. With more, its exact likelihood would lose too many digits."""
_MATCHED = 0.75
"""If no group has two cases, this share with one is beyond a cohort's chance. Missing values may remove some cases."""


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
    if differ.sum() < _FEW_DIFFER and roles.time is None:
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


def check_sampling(values: np.ndarray, layout: Layout, roles: Roles, processes: Processes) -> list[str]:
    """Refuse a case-control study that cannot be one, and a matched study that was not declared. It gives notes."""
    flag = layout.outcome.values == (0.0, 1.0) and layout.event is None and layout.person_time is None
    if roles.case_control and not flag:
        raise DataError(
            f"A case-control study needs an outcome of 1 for a case and 0 for a control, and {roles.outcome!r} has "
            "other values. Recode it."
        )
    if layout.groups is None or not flag:
        return []
    codes = values[:, layout.groups.column].astype(int)
    cases, sizes = (
        np.sum(processes.gather(np.bincount(codes, values[:, COPIES] * own, layout.groups.count)), axis=0)
        for own in (values[:, layout.outcome.index] > 0, 1)
    )
    if not roles.case_control:
        if cases.max() == 1 and np.mean(cases[sizes > 1]) >= _MATCHED:
            raise DataError(
                f"The groups of {roles.within!r} have one case of {roles.outcome!r} each, so they are matched sets, "
                "and their risks were fixed by the design. Add case_control=True, and use ratios()."
            )
        return []
    if cases.max() > _MOST_CASES:
        raise DataError(
            f"Some sets of {roles.within!r} have more than {_MOST_CASES} cases, which is the limit. For such large "
            "strata, make the column a categorical covariate in place of within."
        )
    idle = int(np.count_nonzero((cases == 0) | (cases == sizes)))
    return (
        [say("The ratios do not use ", Tally(idle, "set"), " without both a case and a control.")]
        if idle
        else []
    )
