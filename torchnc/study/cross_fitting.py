"""From a request for the doubly robust estimate to its curve."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchnc.bridges.workspace import Workspace
from torchnc.core.errors import DataError
from torchnc.inference.debiased import FEWEST_EVENTS, debiased
from torchnc.plans.plan import Plan
from torchnc.results.curve import Curve
from torchnc.study.query import curve_of, encode_query, set_doses
from torchnc.study.variants import require_one_outcome
from torchnc.tables import Table

MAX_DEBIASED_LEVELS = 20
"""The second bridge weights by the inverse chance of a level, which is unstable when levels are many."""


def require_folds(workspace: Workspace, folds: int) -> None:
    layout = workspace.plan.layout
    treatment = layout.treatment
    if layout.groups is not None:
        raise DataError(
            "debiased scores each row by a fit to other rows, which a fit within groups does not allow. Use "
            "dose_response."
        )
    if layout.dependence is not None:
        raise DataError(
            "debiased needs independent folds, which two-way clusters and series lack. Use dose_response."
        )
    require_one_outcome(workspace, "debiased")
    if not 0 < len(treatment.levels or treatment.values) <= MAX_DEBIASED_LEVELS:
        raise DataError(
            f"debiased needs a treatment with at most {MAX_DEBIASED_LEVELS} values, and {treatment.name!r} "
            "has more. Group its values, or use dose_response."
        )
    if workspace.samples.two_tables:
        raise DataError(
            "debiased needs the outcome and W on the same rows. Use dose_response for two tables."
        )
    units = layout.clusters or round(workspace.samples.whole.weight)
    if folds > units // 2:
        raise DataError(f"{folds} folds are too many for {units} independent rows or clusters. Use fewer.")


def debiased_curve(
    workspace: Workspace, table: Table, plan: Plan, doses: Any, folds: int, repeats: int
) -> Curve:
    """Each fold is fitted by `plan`."""
    estimand = set_doses(workspace, doses)
    query = replace(encode_query(workspace, table, estimand), label="the whole sample, debiased")
    curve = curve_of(workspace, query, debiased(workspace, plan, estimand, folds, repeats))
    if curve.nearby_events is None:
        return curve
    fewest = np.minimum(curve.nearby_events, curve.nearby_rows - curve.nearby_events)
    return replace(curve, supported=curve.supported & (fewest >= FEWEST_EVENTS))
