"""From a request for a contrast that allows for weak proxies to its set."""

from typing import Any

from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import DataError
from torchnc.estimands import SetDoses
from torchnc.estimands.grids import default_grid
from torchnc.features.linear import jumps_at_zero
from torchnc.inference.influence import Influence
from torchnc.inference.probes import MOST_LEVELS, thinned
from torchnc.inference.robust import robust_set
from torchnc.results.robust import RobustContrast
from torchnc.study.query import BEYOND_FOLLOW_UP, EncodedQuery, encode_query, set_doses
from torchnc.tables import Table


def typical_contrast(workspace: Workspace) -> tuple[Any, Any]:
    """A dose and a reference: the commonest other level against the first, or a high dose against a low one or none."""
    treatment = workspace.plan.layout.treatment
    grid = default_grid(treatment, workspace.samples.second)
    if treatment.discrete:
        return grid[max(range(1, len(grid)), key=treatment.counts.__getitem__)], grid[0]
    if jumps_at_zero(treatment):
        return grid[(len(grid) + 1) // 2], grid[0]
    return grid[3 * len(grid) // 4], grid[len(grid) // 4]


def two_doses(workspace: Workspace, dose: Any, reference: Any) -> SetDoses:
    """The reference, which by default is the first of the grid, and then the dose."""
    treatment = workspace.plan.layout.treatment
    if reference is None:
        reference = default_grid(treatment, workspace.samples.second)[0]
    doses = set_doses(workspace, [reference, dose])
    if len(set(doses.codes(treatment))) < 2:
        raise DataError(f"The dose and the reference are both {dose!r}. Give two different ones.")
    return doses


def contrast_query(
    workspace: Workspace, table: Table, dose: Any, reference: Any, who: dict[str, Any]
) -> EncodedQuery:
    """For the reference and then the dose, in one target population."""
    query = encode_query(workspace, table, two_doses(workspace, dose, reference), **who)
    if len(query.points) > 2:
        raise DataError("A contrast is for one target population. Give one value of each modifier, in given.")
    if bool(query.support.unknown.any()):
        raise DataError(BEYOND_FOLLOW_UP)
    return query


def require_one_variance(workspace: Workspace, table: Table) -> None:
    if table.layout.clusters or table.roles.sampling_weights or workspace.samples.divided:
        raise DataError(
            "equal_variances needs one sample of independent rows without sampling weights. Leave it out."
        )


def robust_contrast(
    workspace: Workspace,
    query: EncodedQuery,
    confidence: float,
    equal_variances: bool,
    directions: int | None,
) -> RobustContrast:
    plan = workspace.plan
    estimand = query.estimand
    if plan.strength is None:
        raise DataError(
            f"The {plan.spec.method} method relies on no proxy, so its usual interval holds. Use dose_response."
        )
    influence = Influence(workspace, estimand.target, workspace.functional(estimand))
    found = robust_set(influence, confidence, equal_variances, directions)
    notes = list(query.notes)
    if not found.intervals:
        notes.append("The data reject the model at every value.")
    if found.ignored:
        notes.append(
            f"It allows for {found.directions} of W's {found.directions + found.ignored} directions"
            + ("." if directions else ", since neither Z nor the treatment predicts the rest.")
        )
    for column in thinned(plan):
        notes.append(f"It uses the {MOST_LEVELS} commonest levels of {column.name}.")
    if not bool(query.support.supported.all()):
        notes.append("One of the doses is unsupported, so the set rests on the model's shape.")
    reference, dose = estimand.names()
    approximate = not plan.spec.model.parametric or bool(thinned(plan))
    return RobustContrast(
        dose, reference, found.estimate, found.intervals, confidence, approximate, tuple(notes)
    )
