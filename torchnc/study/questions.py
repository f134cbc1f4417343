"""From a question in the user's terms to an encoded one, and from its answer to a Curve."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.columns import Column
from torchnc.core.errors import AccuracyWarning, DataError, suggestion, warn
from torchnc.core.rows import Rows
from torchnc.estimators.effects import Question
from torchnc.estimators.influence import Estimate
from torchnc.estimators.stages import Stages
from torchnc.estimators.support import distance_from_sample, histogram, is_risk, support
from torchnc.kernels.basis import Linear
from torchnc.study.curve import COLUMNS, RISK_FLAG, Curve
from torchnc.study.doses import default_grid, every_value, is_list, listed
from torchnc.study.settings import mapping
from torchnc.tables import Table, encode_value, load_population

MAX_GRID = 4000
"""The most points in a curve: doses times subgroups. Their covariance grows as the square."""
_MOST_OUTSIDE = 0.05


@dataclass(frozen=True, eq=False)
class Asked:
    question: Question
    points: pd.DataFrame
    label: str
    notes: tuple[str, ...]
    inside: bool
    """False when much of the population lies outside the sample's range."""


def ask(
    stages: Stages,
    table: Table,
    doses: Any = None,
    population: Any = None,
    treated_at: Any = None,
    given: Any = None,
    by: Any = None,
) -> Asked:
    layout, rows = stages.plan.layout, stages.samples.second
    treatment = layout.treatment
    values = {modifier(stages, table, name): value for name, value in mapping("given", given).items()}
    if len(values) < len(given or ()):
        raise DataError("A value in given is None. Give a level or a number, or leave that modifier out.")
    for name in [] if by is None else listed(by):
        column = modifier(stages, table, name)
        if column in values:
            raise DataError(f"{name!r} is in both given and by. Keep it in one of them.")
        if not column.discrete and not column.values:
            raise DataError(
                f"by={name!r} needs a modifier with a few values. Use given={{{name!r}: [values]}} or modifier_curve."
            )
        values[column] = every_value(column)
    varying = {column: _grid(column, value) for column, value in values.items() if is_list(value)}
    fixed = {column: _grid(column, value)[0] for column, value in values.items() if column not in varying}
    words = [f"{column.name} = {value}" for column, value in fixed.items()]
    words += [f"by {column.name}" for column in varying]
    if treated_at is not None:
        if stages.plan.model.method == "instrumental":
            raise DataError(
                "Instruments do not identify the mean outcome of the treated. Leave out treated_at."
            )
        if is_list(treated_at):
            raise DataError("treated_at takes one dose or level. Ask for one curve for each.")
        fixed[treatment] = _grid(treatment, treated_at)[0]
        words.insert(0, f"those who took {fixed[treatment]}")
    grid = default_grid(treatment, rows) if doses is None else _grid(treatment, doses)
    size = len(grid) * int(np.prod([len(levels) for levels in varying.values()], dtype=float))
    if size > MAX_GRID:
        raise DataError(
            f"The curve would have {size:,} points, and the limit is {MAX_GRID:,}. Ask for fewer doses or subgroups."
        )
    conditions, groups = (*varying, *fixed), list(product(*varying.values()))
    target, clusters, inside = None, 0, True
    notes: tuple[str, ...] = ()
    if population is not None:
        # A bridge with a direct effect of Z is linear in that column, and averages over it too.
        direct = {
            i for basis, _ in stages.bridge.function.pairs if isinstance(basis, Linear) for i in basis.reads
        }
        read = {*stages.plan.model.averaged(layout), *conditions}
        read |= {column for column in layout.nc_treatment if column.index in direct}
        target, clusters, notes, inside = _population(
            stages, table, population, tuple(c for c in layout.columns if c in read)
        )
        words.insert(0, "another population")
    question = Question(
        tuple(encode_value(treatment, dose) for dose in grid),
        conditions,
        tuple(tuple(map(encode_value, conditions, (*group, *fixed.values()))) for group in groups),
        target,
        clusters,
    )
    points = pd.DataFrame(
        [(*group, dose) for group in groups for dose in grid], columns=[*map(heading, varying), "dose"]
    )
    return Asked(question, points, ", ".join(words) or "the whole sample", notes, inside)


def modifier(stages: Stages, table: Table, name: Any) -> Column:
    known = {column.name: column for column in stages.plan.layout.modifiers}
    if str(name) in known:
        return known[str(name)]
    if str(name) in table.roles.modifiers:
        raise DataError(f"The modifier {name!r} has one value in the fitted rows, so it makes no subgroups.")
    raise DataError(
        f"{name!r} is not a modifier. Fit with modifiers=[{name!r}]. {suggestion(name, known)}".strip()
    )


def heading(column: Column) -> str:
    """A modifier's column in a curve's table, kept apart from the table's own columns."""
    return f"{column.name}_level" if column.name in (*COLUMNS, RISK_FLAG) else column.name


def _grid(column: Column, values: Any) -> list[Any]:
    """Checked values of a column, with each level under its own label."""
    grid = listed(values)
    if not 0 < len(grid) <= MAX_GRID:
        raise DataError(
            f"{len(grid):,} values of {column.name!r} were given. Give from 1 to the limit of {MAX_GRID:,}."
        )
    codes = [encode_value(column, value) for value in grid]
    return [column.levels[int(code)] for code in codes] if column.categorical else grid


def _population(
    stages: Stages, table: Table, data: Any, columns: tuple[Column, ...]
) -> tuple[Rows, int, tuple[str, ...], bool]:
    machine = stages.samples.whole.machine
    loaded = load_population(data, table, [column.name for column in columns], machine.processes)
    rows = Rows.of(loaded.values, machine)
    dropped = sum(step.removed for step in loaded.flow)
    note = f"The population has {loaded.n_rows:,} rows, after {dropped:,} were dropped."
    outside = 0.0
    if columns:
        outside, moves = distance_from_sample(rows, columns)
        most = max(moves, key=lambda name: moves[name])
        unit = (
            "in a level's share"
            if any(c.name == most and c.categorical for c in columns)
            else "standard deviations"
        )
        note += f" {outside:.1%} lie outside the sample's range. {most!r} differs most: by {moves[most]:.2f} {unit}."
        if outside > _MOST_OUTSIDE:
            warn(
                f"{note} The curve extrapolates there; restrict the population to the sample's range.",
                AccuracyWarning,
            )
    return rows, loaded.layout.clusters, (note, *loaded.notes), outside <= _MOST_OUTSIDE


def answer(stages: Stages, asked: Asked, result: Estimate) -> Curve:
    layout, near = stages.plan.layout, support(stages, asked.question)
    values, notes = result.values.cpu().numpy(), asked.notes
    if is_risk(layout.outcome) and ((values < 0) | (values > 1)).any():
        count = int(((values < 0) | (values > 1)).sum())
        notes += (
            f"{count} of {len(values)} estimated risks lie outside [0, 1], where the data say little. They are "
            f"marked in {RISK_FLAG}; do not report them as risks.",
        )
        warn(notes[-1], AccuracyWarning)
    covariance = (
        np.full((len(values),) * 2, np.nan) if result.covariance is None else result.covariance.cpu().numpy()
    )
    # No variance means that no row has any say, as at a level for which the paper's kernel got no landmark.
    silent = np.diag(covariance) < (1e-12 * layout.outcome.scale) ** 2
    return Curve(
        points=asked.points,
        estimate=values,
        covariance=covariance,
        supported=near.supported.cpu().numpy() & ~silent & asked.inside,
        nearby_rows=near.rows.cpu().numpy(),
        nearby_events=None if near.events is None else near.events.cpu().numpy(),
        outcome=layout.outcome.name,
        treatment=layout.treatment.name,
        label=asked.label,
        distribution=distribution(stages, layout.treatment),
        notes=notes,
    )


def distribution(stages: Stages, column: Column) -> pd.Series:
    values, counts = histogram(stages.samples.second, column)
    return pd.Series(counts, index=list(column.levels) or values, name=column.name)
