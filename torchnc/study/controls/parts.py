"""What the checks of both kinds of control share: the question, and the contrasts that one fit gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import Column, Label
from torchnc.core.errors import DataError, require_choice
from torchnc.core.rows import BlockFunction
from torchnc.core.sentences import Name, say
from torchnc.core.values import spelt
from torchnc.estimands import SetDoses
from torchnc.inference.influence import Influence
from torchnc.inference.joint import Levels
from torchnc.plans.specification import Specification
from torchnc.ratios.contrasts import LogRatios
from torchnc.ratios.outcomes import noun_of
from torchnc.results.controls import Control
from torchnc.results.scales import SCALES
from torchnc.study import follow_up
from torchnc.study.contrast import two_doses
from torchnc.study.controls.observed import Observed
from torchnc.study.fitted import Fitted
from torchnc.study.variants import require_one_outcome

FEWEST_EVENTS = 10
"""Near each dose. With fewer, a test rejects too often and seldom finds a real bias. Where twice as many were to
be expected, having fewer is itself a finding."""
_CLEAR = 2.0
"""A ratio's reference must lie this many standard errors above 0."""
_COUNTED = 0.01
"""An outcome that is never negative counts events if at least this share of it is 0."""


@dataclass(frozen=True)
class Question:
    doses: tuple[Label, ...]
    """The reference, and then the dose."""
    scale: str
    exposures: tuple[tuple[str, tuple[Label, ...]], ...]
    """Each control treatment, with its own reference and doses. It has none if it does not vary."""

    @classmethod
    def of(cls, study: Fitted, dose: Any, reference: Any, scale: str) -> Self:
        require_choice("scale", scale, ("difference", "ratio", "odds_ratio"))
        workspace = study.workspace
        roles = study.table.roles
        exposures = () if workspace.plan.spec.method == "instrumental" else roles.nc_treatment
        if not exposures and not roles.nc_outcome:
            raise DataError("The study has no negative control. Fit it with nc_outcome or nc_treatment.")
        if exposures:
            follow_up.require_time(workspace)
            require_one_outcome(workspace, "The check of a control treatment")

        def compared(name: str) -> tuple[Label, ...]:
            control = Observed.of(study.table, name, workspace.samples.two_tables)
            return () if control is None else control.compared(workspace.samples.whole)

        doses = two_doses(workspace, dose, reference).doses
        return cls(tuple(doses), scale, tuple((name, compared(name)) for name in exposures))


@dataclass(frozen=True, eq=False)
class Part:
    """The estimates that come from one fit, if it could be made."""

    controls: list[Control]
    values: np.ndarray
    freedom: np.ndarray
    fit: tuple[Levels, np.ndarray] | None = None
    """With the slopes of `values` in its levels."""
    notes: tuple[str, ...] = ()

    @classmethod
    def lacking(cls, controls: list[Control], obstacle: str) -> Self:
        blank = np.full(len(controls), np.nan)
        return cls([replace(control, obstacle=obstacle) for control in controls], blank, np.ones_like(blank))


def without_controls(study: Fitted) -> Specification:
    """The study's analysis, without its negative controls."""
    spec = study.workspace.plan.spec
    if spec.method == "instrumental":
        return replace(spec, penalties={})
    layout = replace(spec.layout, nc_treatment=(), nc_outcome=())
    return replace(spec, method="conventional", layout=layout, penalties={})


def against(column: Column, dose: Label, reference: Label) -> str:
    return say(Name(column.name), f": {spelt(dose)} against {spelt(reference)}")


def counts_events(column: Column) -> bool:
    return column.categorical or (column.low == 0 and column.zero_share >= _COUNTED)


def spread(mean: float, sd: float, counted: bool, scale: str) -> float:
    """`Control.spread`. Ratios of risks and of rates are alike, however common the events are."""
    if scale == "difference":
        return sd
    return 1.0 if counted else sd / mean if mean > 0 else np.nan


def enough_events(events: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """From each outcome's events near each dose, (outcomes, doses), and the rows near each."""
    expected = events.sum(1, keepdims=True) * rows / max(rows.sum(), 1)
    return (events >= FEWEST_EVENTS) | ((events > 0) & (expected >= 2 * FEWEST_EVENTS))


def contrasts(
    workspace: Workspace,
    doses: Sequence[Label],
    scale: str,
    controls: list[Control],
    present: BlockFunction,
    units: np.ndarray,
) -> Part:
    """Each later dose against the first, for each output. `units` holds each output's origin and scale."""
    estimand = SetDoses(doses)
    levels = Levels.of(Influence(workspace, estimand.target, workspace.functional(estimand)), present)
    origins, sizes = np.tile(units, (len(doses), 1)).T
    means = origins + sizes * levels.values
    errors = sizes * np.sqrt(np.diag(levels.covariance).clip(0))
    later = np.arange(len(units), len(means))
    first = later % len(units)
    low, high = SCALES[scale].divisor or (-np.inf, np.inf)
    clear = (means - _CLEAR * errors > low)[first] & (means + _CLEAR * errors < high)[first]
    found, *derivatives = SCALES[scale].contrast(means[later], np.where(clear, means[first], 0.5))
    values, steepness = SCALES[scale].rule.forward(np.where(clear, found, np.nan))
    slopes = np.zeros((len(means), len(later)))
    for places, own in zip((later, first), derivatives, strict=True):
        slopes[places, np.arange(len(later))] = np.nan_to_num(own * steepness * sizes[places])
    unclear = "A ratio needs means that are clearly above 0. Use differences."
    controls = [
        replace(control, obstacle=control.obstacle or unclear) if np.isnan(value) else control
        for control, value in zip(controls, values, strict=True)
    ]
    return Part(controls, values, np.minimum(levels.freedom[later], levels.freedom[first]), (levels, slopes))


def log_ratios(
    workspace: Workspace, doses: Sequence[Label], scale: str, controls: list[Control], present: BlockFunction
) -> Part:
    """As `contrasts`, for a study of ratios given the confounders. Its differences are those of logs."""
    found = LogRatios.of(workspace, SetDoses(doses), 0)
    stages = found.stages
    covariance, freedom = found.covariance()
    own = np.full(len(doses), np.inf) if freedom is None else freedom.numpy()
    entry = workspace.plan.layout.entry

    def influences(block: Tensor) -> Tensor:
        values = found.influences(stages.rows.complete(block))[:, : len(doses)]
        return values if entry is None else values / block[:, entry.weight, None]

    levels = Levels(influences, stages.footprint, present, found.values.numpy(), covariance.numpy(), own)
    if scale == "difference":
        logged = f", as a log {noun_of(workspace.plan)} ratio"
        controls = [replace(control, contrast=say(control.contrast, logged)) for control in controls]
    return Part(controls, levels.values[1:], own[1:], (levels, np.eye(len(doses))[:, 1:]))
