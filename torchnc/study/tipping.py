"""How large a violation of each exclusion would have to be for an interval to include no effect."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.columns import Column
from torchnc.fitting.workspace import Workspace
from torchnc.results.curves import Curves
from torchnc.study.variants import acting_column

_ROUNDS, _CLOSE = 8, 1e-3
"""The search ends when a round changes the size by this share. For the linear model the first round is exact."""
_TRIAL = 0.05
"""The first sizes tried, in standard deviations of the affected column for one of the acting column."""
_BEYOND = 1000
"""A size over this many times that is reported as infinite."""

Supposed = Callable[[str, list[Any]], Curves]
"""From a control's name and sizes of violation to the curves at the reference and the dose, as `direct_effect`'s."""


def tipping_points(
    workspace: Workspace, controls: Sequence[Column], supposed: Supposed, dose: Any, confidence: float
) -> pd.DataFrame:
    layout, rows = workspace.plan.layout, []

    def limits(name: str, level: Any, size: float) -> tuple[float, float]:
        curve = list(supposed(name, [size if level is None else {level: size}] * bool(size)).values())[-1]
        row = curve.versus(curve.doses[0]).to_frame(confidence).iloc[1]
        return row.estimate, row.upper - row.estimate

    start = limits(controls[0].name, None, 0)
    for control in controls:
        cause = acting_column(workspace, control)
        affected = layout.outcome if cause is control else control
        levels = [None] if not cause.categorical else cause.levels[1:] if cause is control else [dose]
        for level in levels:
            size = _smallest(
                partial(limits, control.name, level), start, _TRIAL * affected.scale / cause.scale
            )
            who = f"one unit of {cause.name}" if level is None else f"{cause.name} = {level}"
            rows.append(
                (control.name, cause.name, level, affected.name, size, _sentence(who, affected.name, size))
            )
    return pd.DataFrame(rows, columns=["control", "cause", "level", "affected", "size", "sentence"])


def _smallest(
    limits: Callable[[float], tuple[float, float]], start: tuple[float, float], trial: float
) -> float:
    """The size nearest to 0 at which estimate² − half-width² is 0. That is nearly a parabola in the size."""

    def margin(estimate: float, reach: float) -> float:
        return estimate**2 - reach**2

    if margin(*start) <= 0:
        return 0.0
    known = {0.0: margin(*start)} | {step: margin(*limits(step * trial)) for step in (-1.0, 1.0)}
    steps = list(known)
    for _ in range(_ROUNDS):
        roots = np.roots(np.polyfit(steps, [known[step] for step in steps], 2))
        real = [float(root.real) for root in roots if not root.imag and abs(root) < _BEYOND]
        if not real:
            return np.inf
        root = min(real, key=abs)
        if min(abs(root - step) for step in steps) <= _CLOSE * abs(root):
            break
        known[root] = margin(*limits(root * trial))
        steps = [0.0, *sorted(set(known) - {0.0}, key=lambda step: abs(step - root))[:2]]
    return root * trial


def _sentence(who: str, affected: str, size: float) -> str:
    if not size:
        return "The interval includes no effect even with no violation."
    if np.isinf(size):
        return f"No direct effect of {who} on {affected} makes the interval include no effect."
    change = f"{'raised' if size > 0 else 'lowered'} {affected} by {abs(size):,.3g}"
    return f"The interval would include no effect if {who} directly {change}."
