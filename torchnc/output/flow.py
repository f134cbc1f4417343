"""The flow of rows and the counts of missing values, as they may be shown."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchnc.output.disclosure import Count, SmallCells
from torchnc.tables import Step, Table


@dataclass(frozen=True)
class ShownStep:
    label: str
    removed: Count
    left: Count


def shown_flows(flows: Sequence[Sequence[Step]], cells: SmallCells) -> list[list[ShownStep]]:
    """The flows of one study, or of subgroups that part at one step.

    A total that holds a small count is given without it, as "over" the rest. No shown number then
    depends on a small one, so no subtraction finds it.
    """

    def small(count: int) -> int:
        return count if cells.small(count) else 0

    def shown(count: int, hidden: int) -> Count:
        return (
            Count(count - hidden, "over" if hidden else "") if count > hidden else cells.count(min(count, 1))
        )

    parting = _parting(flows)
    own = [sum(small(step.removed) for step in flow[(parting or 0) + 1 :]) for flow in flows]
    in_no_group = flows[0][parting - 1].left - sum(flow[parting].left for flow in flows) if parting else 0
    result = []
    for flow, mine in zip(flows, own, strict=True):
        steps = []
        below = 0
        for place, step in reversed(list(enumerate(flow))):
            within = sum(own) - mine + small(in_no_group) if place == parting else small(step.removed)
            steps.append(ShownStep(step.label, shown(step.removed, within), shown(step.left, below)))
            below += within
        result.append(steps[::-1])
    return result


def _parting(flows: Sequence[Sequence[Step]]) -> int | None:
    """The step at which subgroups of one source part, if that is what the flows are."""
    for place, steps in enumerate(zip(*flows, strict=False)):
        if len(set(steps)) > 1:
            return place if len({step.label for step in steps}) > 1 else None
    return None


def shown_missing(table: Table, cells: SmallCells) -> dict[str, Count]:
    """Missing values in the columns that lose rows to them. The baseline table has those that were kept."""
    kept = table.roles.covariates if table.recipe.missing_covariates == "keep" and cells.active else ()
    kept += tuple(column.name for column in table.layout.aside)
    counts = {name: count for name, count in table.missing.items() if count and name not in kept}
    known = np.array([0, *counts.values(), incomplete_rows(table)])
    exact = not cells.small(known[:, None] - known).any()
    return {name: cells.count(count, exact) for name, count in counts.items()}


def incomplete_rows(table: Table) -> int:
    return sum(step.removed for step in table.flow if step.label.startswith("Drop rows with missing"))
