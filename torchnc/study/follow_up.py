"""Questions about a time to an event: from the user's times and causes to stage 2's targets, and back."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchnc.bridges.sampling import fitted_rows
from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import SLACK, WEIGHT, Label, Layout
from torchnc.core.errors import DataError, suggestion
from torchnc.core.rows import PILOT_ROWS
from torchnc.core.samples import Samples
from torchnc.core.transfers import on_host
from torchnc.core.values import is_list, listed
from torchnc.outcomes.entry import Entrants
from torchnc.outcomes.entry_fitting import fit_entrants
from torchnc.outcomes.hazards import fit_censoring
from torchnc.outcomes.horizon import Horizon
from torchnc.results.curve import Curve
from torchnc.results.estimates import TIME, monotone
from torchnc.tables import Table, encode_value, raw_value
from torchnc.tables.labels import Places, plain

KEYS = ("at_time", "restricted_mean", "cause")

# Shares of the rows' follow-up: where `fit` runs its checks, and where a survival curve's default times end.
_CHECKED_AT = 0.75
_DEFAULT_TIMES = 20
_LAST_TIME = 0.9

_LEEWAY = 1.25
"""A time may move by this factor to become a round one."""
_ROUNDING = 1e-9
_KEPT = 2
"""Each horizon that is kept holds its own sums."""


def first_horizon(layout: Layout, samples: Samples, seed: int) -> tuple[Horizon | None, tuple[str, ...]]:
    """The models of follow-up, with the time at which `fit` chooses a rank and runs its checks; and notes."""
    if layout.event is None:
        return None, ()
    rows = replace(samples.second if samples.two_tables else samples.whole, groups=None)
    censoring = (
        fit_entrants(layout, rows, seed)
        if layout.entry
        else fit_censoring(layout, rows, not samples.two_tables, seed)
    )
    bounds, incidence = (part.numpy() for part in on_host(censoring.bounds, censoring.incidence))
    # Half of the events must have come by then, however early the other rows end.
    events = incidence.sum(1).cumsum()
    column = layout.outcome
    half = _tidy(float(bounds[np.searchsorted(events, events[-1] / 2)]) * column.scale + column.centre)
    late = max(_quantile(layout, samples, _CHECKED_AT), half)
    time = _roundest(max(half, late / _LEEWAY), min(late * _LEEWAY, column.high), late)
    notes = (
        ("The model of censoring leaves out W, which the outcome's rows lack.",) if samples.two_tables else ()
    )
    return Horizon(censoring, (time,), chosen=False), notes


def as_all_who_began(table: Table, samples: Samples, horizon: Horizon | None) -> tuple[Table, Samples]:
    """With each late entrant weighted for those like it who did not last until then."""
    entry = table.layout.entry
    if entry is None or horizon is None or not isinstance(model := horizon.censoring, Entrants):
        return table, samples
    rows = samples.whole
    mean = rows.sum(lambda block: block[:, WEIGHT] @ model.weights(block)) / rows.weight
    (table.values[:, entry.weight],) = on_host(
        rows.map(lambda block: model.weights(block)[:, None])[:, 0] / mean
    )
    return table, Samples.of(fitted_rows(table.values, table.layout, rows.machine), divided=False)


def horizon_of(workspace: Workspace, at_time: Any, restricted_mean: Any, cause: Any) -> Horizon:
    known = _known(workspace, "at_time, restricted_mean and cause need")
    if at_time is not None and restricted_mean is not None:
        raise DataError("Give at_time or restricted_mean, not both. Ask for a curve for each.")
    if at_time is None and restricted_mean is None:
        require_time(workspace)
        time = known.times[0]
        restricted = known.restricted
    else:
        time, restricted = (restricted_mean, True) if at_time is None else (at_time, False)
    if is_list(time):
        raise DataError("at_time and restricted_mean take one time. For several, use survival(doses, times).")
    if restricted and cause is not None:
        raise DataError(
            "A restricted mean is the time free of any event, so it has no cause. Leave out cause."
        )
    layout = workspace.plan.layout
    name = "restricted_mean" if restricted else "at_time"
    if not (times := _times(layout, [time], name))[0] and restricted:
        raise DataError("restricted_mean is 0. Give a later time.")
    return Horizon(known.censoring, times, None if restricted else cause_of(workspace, cause), restricted)


def survival_horizon(workspace: Workspace, times: Any, cause: Any) -> Horizon:
    known = _known(workspace, "survival needs")
    layout = workspace.plan.layout
    if times is None:
        times = _round_times(_quantile(layout, workspace.samples, _LAST_TIME) or layout.outcome.high)
        if layout.entry is not None:
            times = [time for time in times if time > layout.entry.earliest] or [layout.outcome.high]
    return Horizon(
        known.censoring,
        tuple(sorted(set(_times(layout, listed(times), "times")))),
        cause_of(workspace, cause),
    )


def require_time(workspace: Workspace) -> None:
    if unasked := workspace.plan.kind.unasked:
        raise DataError(unasked)


def at_horizon(workspace: Workspace, horizon: Horizon) -> Workspace:
    """Stage 1 and stage 2's features stay. Stage 2 is tuned and solved again, as for an outcome of its own."""
    kept = workspace.memo.setdefault("horizons", {})
    key = (horizon.times, horizon.cause, horizon.restricted)
    if key not in kept:
        for old in list(kept)[: 1 - _KEPT or None]:
            del kept[old]
        kept[key] = workspace.retargeted(
            workspace.plan.at(horizon, workspace.samples.whole.machine), tune=True
        )
    return kept[key]


def over_time(curve: Curve, horizon: Horizon, condition: str) -> Curve:
    """From risks, whose times vary fastest, to curves of survival or of a cause's cumulative incidence."""
    count = len(horizon.times)
    points = curve.points
    points = points.loc[points.index.repeat(count)].reset_index(drop=True)
    points.insert(points.shape[1] - 1, TIME, np.tile(horizon.times, len(points) // count))
    # Before the first event, a risk and its variance are only rounding.
    begun = (np.abs(curve.estimate) > _ROUNDING) | (curve.std_error > _ROUNDING)
    curve = replace(
        curve, estimate=curve.estimate * begun, covariance=curve.covariance * begun * begun[:, None]
    )
    trend, risks = (-1, 1 - curve.estimate) if horizon.cause is None else (1, curve.estimate)
    measure = "survival" if horizon.cause is None else f"cumulative incidence of cause {horizon.cause}"
    measure += condition
    estimate = monotone(risks, points, trend).clip(0, 1)
    return replace(
        curve, points=points, estimate=estimate, axis=TIME, distribution=None, measure=measure, trend=trend
    )


def _known(workspace: Workspace, what: str) -> Horizon:
    if workspace.plan.spec.horizon is None:
        raise DataError(
            f"{what} a time to an event. Fit with the time as outcome, and event= naming its column."
        )
    return workspace.plan.spec.horizon


def _times(layout: Layout, given: list[Any], name: str) -> tuple[float, ...]:
    column = layout.outcome
    times = []
    for time in given:
        times.append(time if type(time) is int else raw_value(column, time))
    if not times or min(times) < 0:
        raise DataError(
            f"{name} is {min(times, default='empty')}. Give a time of at least 0, as {column.name!r} is."
        )
    if layout.entry is not None and 0 < max(times) <= layout.entry.earliest:
        raise DataError(f"{name} is {max(times):g}, and nobody had entered by then. Give a later time.")
    # Once everyone has had an event, later risks are known.
    beyond = encode_value(column, max(times)) > (column.high - column.centre) / column.scale + SLACK
    if beyond and layout.event is not None and layout.event.censored is not None:
        raise DataError(
            f"{name} is {max(times):g}, and no row of {column.name!r} was followed for so long. Give a time of at "
            f"most {_roundest(column.high / _LEEWAY, column.high, column.high):g}, in that column's unit."
        )
    return tuple(times)


def cause_of(workspace: Workspace, cause: Any) -> Label | None:
    """A study that is for one cause stays so, unless another is named."""
    event = workspace.plan.layout.event
    assert event is not None
    if cause is None:
        return workspace.plan.kind.moment.cause
    place = Places(event.levels).find(plain(cause))
    if place is None or place == event.censored:
        causes = [level for code, level in enumerate(event.levels) if code != event.censored]
        raise DataError(
            f"The event column {event.name!r} has no cause {cause!r}. {suggestion(cause, causes)}"
        )
    return event.levels[place]


def _quantile(layout: Layout, samples: Samples, share: float) -> float:
    (sample,) = on_host(samples.second.sample(PILOT_ROWS, 0))
    column = layout.outcome
    times, order = sample[:, column.index].sort()
    shares = sample[order, WEIGHT].cumsum(0)
    return _tidy(float(times[shares >= share * shares[-1] * (1 - 1e-12)][0]) * column.scale + column.centre)


def _round_times(last: float) -> list[float]:
    """The multiples of a round step, up to `last`. A quantile would be one person's own time."""
    power = 10.0 ** math.floor(math.log10(last / _DEFAULT_TIMES))
    step = next(size * power for size in (1, 2, 5, 10) if last < size * power * (_DEFAULT_TIMES + 1))
    return [_tidy(step * count) for count in range(1, math.floor(last / step + _ROUNDING) + 1)]


def _roundest(low: float, high: float, aim: float) -> float:
    """Of the numbers from `low` to `high` that have the fewest digits, the nearest to `aim`."""
    if high <= low:
        return high
    step = 10.0 ** math.floor(math.log10(high))
    while (first := math.ceil(low / step - _ROUNDING)) > (last := math.floor(high / step + _ROUNDING)):
        step /= 10
    return _tidy(step * min(max(round(aim / step), first), last))


def _tidy(time: float) -> float:
    return float(f"{round(time, 12):.12g}")
