"""From a query in the user's terms to an encoded one, and from its answer to a Curve."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import Column
from torchnc.core.errors import AccuracyWarning, DataError, require_choice, suggestion, warn
from torchnc.core.ordering import in_own_order
from torchnc.core.rows import Rows
from torchnc.core.sentences import Detail, Name, Tally, joined, rows, say
from torchnc.core.values import is_list, is_word, listed, spelt
from torchnc.estimands import Estimand, SetDoses
from torchnc.estimands.grids import default_grid, every_value
from torchnc.estimands.support import MOST_OUTSIDE, Support, distance_from_sample, histogram
from torchnc.estimands.target import Target
from torchnc.inference.influence import Estimate
from torchnc.inference.intervals import LINKS
from torchnc.kernels.basis import Linear
from torchnc.results.curve import Curve
from torchnc.results.estimates import COLUMNS, RISK_FLAG, TIME
from torchnc.study.settings import by_name
from torchnc.tables import Table, encode_value, load_population

MAX_GRID = 4000
"""The most points in a curve: doses times subgroups. Their covariance grows as the square."""
BOUNDS = {"above": (-1, 1e-9), "at_least": (-1, -1e-9), "below": (1, -1e-9), "at_most": (1, 1e-9)}
"""The side that each closes, and how it moves an encoded dose so that rounding cannot decide."""
BEYOND_FOLLOW_UP = (
    "At some doses or in some subgroups nobody was followed for so long, so there is no estimate for them. Ask "
    "about an earlier time."
)
_UNBOUNDED = (None, math.inf, -math.inf)


@dataclass(frozen=True, eq=False)
class EncodedQuery:
    estimand: Estimand
    support: Support
    points: pd.DataFrame
    label: str
    notes: tuple[str, ...]


def set_doses(workspace: Workspace, doses: Any) -> SetDoses:
    treatment = workspace.plan.layout.treatment
    return SetDoses(
        default_grid(treatment, workspace.samples.second) if doses is None else _grid(treatment, doses)
    )


def with_reference(workspace: Workspace, doses: Any, reference: Any) -> tuple[SetDoses, int]:
    """The doses with the reference among them, and its place. By default it is the first."""
    grid = set_doses(workspace, doses)
    if reference is None:
        return grid, 0
    treatment = workspace.plan.layout.treatment
    (code,) = (own := set_doses(workspace, [reference])).codes(treatment)
    if code not in grid.codes(treatment):
        both = [*own.doses, *grid.doses]
        grid = SetDoses(sorted(both) if all(isinstance(dose, int | float) for dose in both) else both)
    return grid, grid.codes(treatment).index(code)


def encode_query(
    workspace: Workspace,
    table: Table,
    estimand: Estimand,
    population: Any = None,
    treated_at: Any = None,
    given: Any = None,
    by: Any = None,
    **others: Any,
) -> EncodedQuery:
    """The estimand, for the target population that the other arguments select."""
    for keyword in others:
        require_choice("keyword", keyword, ("population", "treated_at", "given", "by"))
    plan = workspace.plan
    treatment = table.layout.treatment
    values = {modifier(table, name): value for name, value in by_name("given", given).items()}
    if len(values) < len(given or ()):
        raise DataError("A value in given is None. Give a level or a number, or leave that modifier out.")
    for name in [] if by is None else listed(by):
        column = modifier(table, name)
        if column in values:
            raise DataError(f"{name!r} is in both given and by. Keep it in one of them.")
        if not column.discrete and not column.values:
            raise DataError(
                f"by={name!r} needs a modifier with a few values. Use given={{{name!r}: [values]}} or modifier_curve."
            )
        values[column] = every_value(column)
    varying = {column: _grid(column, value) for column, value in values.items() if is_list(value)}
    fixed = {column: _grid(column, value)[0] for column, value in values.items() if column not in varying}
    traits = [say(Name(column.name), f" = {spelt(value)}") for column, value in fixed.items()]
    words: list[str] = []
    taken: tuple[tuple[float, float], ...] = ()
    if treated_at is not None:
        if plan.spec.method == "instrumental":
            raise DataError("Instruments do not identify the mean outcome of the treated. Drop treated_at.")
        if is_list(treated_at):
            taken, range_words = dose_ranges(treatment, treated_at)
        else:
            fixed[treatment] = _grid(treatment, treated_at)[0]
            range_words = f"= {spelt(fixed[treatment])}"
        named = all(map(is_word, listed(treated_at))) and treatment.categorical
        if named:
            words.append(f"the {range_words.removeprefix('= ')} group")
        else:
            traits.insert(0, say(Name(treatment.name), f" {range_words}"))
    if traits:
        words.append(say("those with ", joined(traits, " and ")))
    words += [say("by ", Name(column.name)) for column in varying]
    if (size := math.prod(map(len, (estimand.names(), *varying.values()))) * plan.kind.outputs) > MAX_GRID:
        raise DataError(
            f"The curve would have {size:,} points, and the limit is {MAX_GRID:,}. Ask for fewer doses, times or "
            "subgroups."
        )
    conditions = (*varying, *fixed)
    groups = list(product(*varying.values()))
    target = Target(
        conditions,
        tuple(tuple(map(encode_value, conditions, (*g, *fixed.values()))) for g in groups),
        taken=taken,
    )
    notes = tuple[str, ...]()
    inside = True
    if population is not None:
        if table.layout.groups:
            raise DataError(
                "A fit within groups knows the level of the sample's groups only, and so no other population's. "
                "Leave out population."
            )
        target, notes, inside = _in_population(
            workspace, table, target, population, estimand.reads_dose or bool(taken)
        )
        words.insert(0, "another population")
    estimand = replace(estimand, target=target)
    support = estimand.support(plan, workspace.samples)
    points = pd.DataFrame(
        [(*group, dose) for group in groups for dose in estimand.names()],
        columns=[*(heading(column, workspace) for column in varying), "dose"],
    )
    label = joined(words) or "the whole sample"
    return EncodedQuery(
        estimand, replace(support, supported=support.supported & inside), points, label, notes
    )


def modifier(table: Table, name: Any) -> Column:
    known = {column.name: column for column in table.layout.modifiers}
    if str(name) in known:
        return known[str(name)]
    if str(name) in table.roles.modifiers:
        raise DataError(f"The modifier {name!r} has one value in the fitted rows, so it makes no subgroups.")
    raise DataError(
        f"{name!r} is not a modifier. Fit with modifiers=[{name!r}]. {suggestion(name, known)}".strip()
    )


def heading(column: Column, workspace: Workspace) -> str:
    """A modifier's column in a curve's table, kept apart from the table's own columns."""
    own = [*COLUMNS, RISK_FLAG]
    if workspace.plan.spec.horizon is not None:
        own.append(TIME)
    return f"{column.name}_level" if column.name in own else column.name


def dose_ranges(treatment: Column, given: Any) -> tuple[tuple[tuple[float, float], ...], str]:
    """Closed ranges of encoded doses, and words for them, from bounds such as {"above": 0}, a pair, or levels."""
    if treatment.categorical and not isinstance(given, Mapping):
        levels = _grid(treatment, given)
        codes = [encode_value(treatment, level) for level in levels]
        return tuple((code, code) for code in codes), "= " + " or ".join(map(spelt, levels))
    if isinstance(given, tuple) and len(given) == 2:
        given = {key: x for key, x in zip(("at_least", "at_most"), given, strict=True) if x not in _UNBOUNDED}
    if treatment.categorical or not isinstance(given, Mapping) or not given:
        raise DataError(
            "treated_at takes one dose or level, a list of levels, or a range of doses such as {'above': 0} or "
            "(5, 10). Ask for one curve for each other dose."
        )
    low = -math.inf
    high = math.inf
    for key, value in given.items():
        require_choice("bound of treated_at", key, BOUNDS)
        side, slack = BOUNDS[key]
        edge = encode_value(treatment, value) + slack
        low, high = (max(low, edge), high) if side < 0 else (low, min(high, edge))
    return ((low, high),), " and ".join(f"{key.replace('_', ' ')} {value}" for key, value in given.items())


def _grid(column: Column, values: Any) -> list[Any]:
    """Checked values of a column, with each level under its own label."""
    grid = listed(values)
    if not 0 < len(grid) <= MAX_GRID:
        raise DataError(
            f"{len(grid):,} values of {column.name!r} were given. Give from 1 to the limit of {MAX_GRID:,}."
        )
    codes = [encode_value(column, value) for value in grid]
    return [column.levels[int(code)] for code in codes] if column.categorical else grid


def _in_population(
    workspace: Workspace, table: Table, target: Target, data: Any, reads_dose: bool
) -> tuple[Target, tuple[str, ...], bool]:
    """The same groups of another population, notes on it, and whether most of it is in the sample's range."""
    layout = workspace.plan.layout
    machine = workspace.samples.whole.machine
    # A bridge with a direct effect of Z is linear in that column, and averages over it too.
    direct = {i for b, _ in workspace.bridge.second.function.pairs if isinstance(b, Linear) for i in b.reads}
    read = {*workspace.plan.spec.averaged, *target.conditions}
    if reads_dose:
        read.add(layout.treatment)
    columns = tuple(
        c for c in layout.columns if c in read or (c in layout.nc_treatment and c.index in direct)
    )
    loaded = load_population(data, table, [column.name for column in columns], machine.processes)
    people = Rows.of(in_own_order(loaded.values, loaded.layout, machine), machine)
    dropped = sum(step.removed for step in loaded.flow)
    outside = 0.0
    note = say("The population has ", rows(loaded.n_rows), ", after ", Tally(dropped), " were dropped.")
    if columns:
        outside, moves = distance_from_sample(people, columns)
        most = max(moves, key=lambda column: moves[column])
        move = f"{moves[most]:.2f} " + ("in a level's share" if most.categorical else "standard deviations")
        rough = 5 * round(20 * outside)
        share = Detail(f"{outside:.1%}", f"About {rough}%" if rough else "Under 5%")
        note = say(
            note,
            " ",
            share,
            " lie outside the sample's range. ",
            Name(most.name),
            f" differs most: by {move}.",
        )
    if outside > MOST_OUTSIDE:
        warn(
            say(note, " The curve extrapolates there; restrict the population to the sample's range."),
            AccuracyWarning,
        )
    target = replace(target, population=people, population_ways=loaded.layout.ways)
    return target, (note, *loaded.notes), outside <= MOST_OUTSIDE


def curve_of(workspace: Workspace, query: EncodedQuery, result: Estimate) -> Curve:
    layout = workspace.plan.layout
    near = query.support
    values = result.values.cpu().numpy()
    unknown = near.unknown.cpu().numpy()
    cautions = workspace.plan.kind.cautions(values[~unknown])
    if unknown.any():
        cautions += (BEYOND_FOLLOW_UP,)
    for caution in cautions:
        warn(caution, AccuracyWarning)
    covariance = (
        np.full((len(values),) * 2, np.nan) if result.covariance is None else result.covariance.cpu().numpy()
    )
    # No variance means that no row has any say, as at a level for which the paper's kernel got no landmark.
    silent = np.diag(covariance) < (1e-12 * workspace.plan.scale) ** 2
    events = None if near.events is None else near.events.cpu().numpy()
    quantity = workspace.plan.kind.quantity
    return Curve(
        points=query.points,
        estimate=np.where(unknown, np.nan, values),
        covariance=np.where(unknown | unknown[:, None], np.nan, covariance),
        supported=near.supported.cpu().numpy() & ~silent,
        nearby_rows=near.rows.cpu().numpy(),
        nearby_events=events if quantity.proportion else None,
        event_counts=events,
        outcome=layout.outcome.name,
        treatment=layout.treatment.name,
        label=query.label,
        distribution=distribution(workspace, layout.treatment)
        if isinstance(query.estimand, SetDoses)
        else None,
        notes=(*query.notes, *cautions, *result.notes),
        freedom=None if result.freedom is None else result.freedom.cpu().numpy(),
        residual_freedom=_residual_freedom(workspace),
        quantity=quantity,
        rule=LINKS[quantity.link],
        measure=workspace.plan.kind.words,
    )


def _residual_freedom(workspace: Workspace) -> float:
    groups = workspace.plan.layout.groups
    spent = sum(workspace.bridge.second.tuning.freedom.values()) + (groups.count if groups else 0)
    return max(workspace.samples.second.weight - spent, 1.0)


def distribution(workspace: Workspace, column: Column) -> pd.Series:
    values, counts = histogram(workspace.samples.second, column)
    return pd.Series(counts, index=list(column.levels) or values, name=column.name)
