"""How large a violation of each exclusion would have to be for an interval to include no effect."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import Column
from torchnc.core.errors import DataError
from torchnc.core.sentences import Name, Part, say
from torchnc.core.values import significant
from torchnc.results.curves import Curves
from torchnc.study.findings import proxy_finding
from torchnc.study.violations import acting_column

_CLOSE = 1e-3
"""The search ends when it has the size to this share."""
_TRIAL = 0.05
"""The first sizes tried, in standard deviations of the affected column for one of the acting column."""

# A size over this many times that is reported as infinite. A step multiplies it by at most the second.
_BEYOND = 1000
_STRIDE = 6

Supposed = Callable[[str, list[Any]], Curves]
"""From a control's name and sizes of violation to the curves at the reference and the dose, as `direct_effect`'s."""


def tipping_points(
    workspace: Workspace, controls: Sequence[Column], supposed: Supposed, dose: Any, confidence: float
) -> pd.DataFrame:
    layout = workspace.plan.layout
    rows = []
    if workspace.plan.strength is None or not controls:
        raise DataError("Tipping points need an estimate that relies on a negative control or an instrument.")
    caveat = ""
    if proxy_finding(workspace.plan).warning:
        caveat = " That is the usual interval, which weak proxies make unreliable."

    def limits(name: str, level: Any, size: float) -> tuple[float, float]:
        effect = size if level is None else {level: size}
        curve = list(supposed(name, [effect] if size else []).values())[-1]
        row = curve.versus(curve.doses[0]).to_frame(confidence).iloc[1]
        return row.estimate, row.upper - row.estimate

    start = limits(controls[0].name, None, 0)
    plan = workspace.plan
    for control in controls:
        cause = acting_column(workspace, control)
        affected = layout.outcome if cause is control else control
        scale, words = (
            (plan.scale, plan.kind.amount) if cause is control else (control.scale, Name(control.name))
        )
        levels = [None] if not cause.categorical else cause.levels[1:] if cause is control else [dose]
        for level in levels:
            size = _smallest(partial(limits, control.name, level), start, _TRIAL * scale / cause.scale)
            rows.append(
                (
                    control.name,
                    cause.name,
                    level,
                    affected.name,
                    size,
                    say(_sentence(cause, level, words, size), caveat),
                )
            )
    # As objects, the sentences keep their columns for a report to rename.
    names = ["control", "cause", "level", "affected", "size", "sentence"]
    return pd.DataFrame(rows, columns=names).assign(
        sentence=pd.Series([row[-1] for row in rows], dtype=object)
    )


def _smallest(
    limits: Callable[[float], tuple[float, float]], start: tuple[float, float], trial: float
) -> float:
    """The size nearest to 0 at which the interval's nearer limit is 0."""

    @cache
    def margin(size: float) -> float:
        estimate, reach = limits(size) if size else start
        return np.sign(start[0]) * estimate - reach

    def crossing(size: float, farthest: float) -> float:
        """Step outwards from `size`, a little beyond where the margin's slope points, until it has crossed 0."""
        near = 0.0
        while margin(size) > 0:
            if abs(size) >= farthest:
                return np.inf
            fall = margin(near) - margin(size)
            ahead = 1.1 * (size + (size - near) * margin(size) / fall) / size if fall > 0 else _STRIDE
            near = size
            size = float(np.clip(size * min(ahead, _STRIDE), -farthest, farthest))
        return brentq(margin, near, size, rtol=_CLOSE, xtol=1e-9 * trial)

    if margin(0.0) <= 0:
        return 0.0
    downhill = trial if margin(trial) < margin(0.0) else -trial
    found = crossing(downhill, _BEYOND * trial)
    other = crossing(-downhill if np.isinf(found) else -found, min(abs(found), _BEYOND * trial))
    return min(found, other, key=abs)


def _sentence(cause: Column, level: Any, affected: Part, size: float) -> str:
    if not size:
        return "The interval includes no effect even with no violation."
    who = say("one unit of ", Name(cause.name)) if level is None else say(Name(cause.name), f" = {level}")
    if np.isinf(size):
        return say("No direct effect of ", who, " on ", affected, " makes the interval include no effect.")
    change = say("raised " if size > 0 else "lowered ", affected, f" by {significant(abs(size), 3)}")
    return say("The interval would include no effect if ", who, " directly ", change, ".")
