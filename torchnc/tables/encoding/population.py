"""A second table, encoded as a fitted one was, over which an effect is averaged."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchnc.core.columns import WEIGHT, Column
from torchnc.core.errors import DataError, DataWarning, suggestion, warn
from torchnc.core.processes import ALONE, Processes
from torchnc.core.sentences import Tally, rows, say
from torchnc.tables.cells import Cells
from torchnc.tables.cleaning.matches import findings
from torchnc.tables.cleaning.prepared import Source, open_source
from torchnc.tables.encoding.codes import refuse_undeclared_codes
from torchnc.tables.encoding.columns import encode_cells, in_fitted_unit
from torchnc.tables.encoding.follow_up import require_amounts
from torchnc.tables.encoding.precision import decimals
from torchnc.tables.encoding.selection import Selection, SourceRows
from torchnc.tables.encoding.table import Table
from torchnc.tables.labels import Pairs, Places, shown
from torchnc.tables.names import MISSING_LEVEL, flag_name, unknown_column
from torchnc.tables.roles import names_of


def load_population(data: Source, table: Table, names: Sequence[str], processes: Processes = ALONE) -> Table:
    """Encode the columns `names` of `data` as `table` does, into a matrix as wide whose other cells are 0.

    The recipe applies without its filters. The roles' weights, cluster and person-time apply if `data` has them.
    A covariate that was filled in brings its flag along, and the flag's name stands for the covariate.
    """
    roles = table.roles
    recipe = replace(table.recipe, filters={})
    origins = {flag_name(name): name for name in table.fills}
    wanted = {origins.get(name, name) for name in names_of("names", names)}
    for name in sorted(wanted.difference(roles.variables)):
        raise unknown_column(name, roles.variables, "the fitted table")
    columns = [column for column in table.layout.columns if origins.get(column.name, column.name) in wanted]
    needed = list(dict.fromkeys(origins.get(column.name, column.name) for column in columns))
    times = [roles.person_time] if table.layout.rates and roles.person_time else []
    cluster = roles.cluster if roles.time is None else None
    design = [name for name in (*roles.weights, cluster, *times) if name and name not in needed]
    read = recipe.sources(needed + design)
    allowed = {name: rule for name, rule in recipe.allowed.items() if name in read}
    source = open_source(
        data, needed, design, replace(recipe, allowed=allowed), processes, "the population", telltales=()
    )
    levels = [column.name for column in columns if column.categorical]
    optional = list(table.fills)
    if recipe.missing_covariates == "keep":
        optional += [x.name for x in table.layout.covariates if MISSING_LEVEL in x.levels]
    selection = Selection(
        [SourceRows(source, [*needed, *filter(source.sheet.has, design)])],
        roles,
        processes,
        levels=levels,
        numbers={*needed, *times}.difference(levels),
        optional=optional,
    )
    if not selection.n_rows:
        raise DataError(f"The population has no row that can be used. {selection.losses()}Give at least one.")
    clusters, n_clusters = selection.clusters(cluster)
    values = selection.matrix(table.layout.width, clusters)
    for name in filter(source.sheet.has, times):
        require_amounts(selection, name, "person-time")
        person_time = selection.kept(name).data
        values[:, WEIGHT] *= person_time / selection.weights.mean(person_time)
    warnings = [*source.warnings, *findings(source.matches, source.recipe, whole=False)]
    for column in columns:
        cells = selection.kept(origins.get(column.name, column.name))
        if column.categorical:
            numbers = _codes(column, cells, table.code_labels.get(column.name, ()), processes)
        elif column.name in origins:
            numbers = cells.missing()
        else:
            numbers = in_fitted_unit(column, cells.data, selection.units.get(column.name, ""))
            cells = Cells(decimals(numbers, True) if column.single else numbers)
            numbers = np.where(cells.missing(), np.float64(table.fills.get(column.name, 0)), cells.data)
            low, high = selection.weights.extremes(numbers)
            if (low < column.low or high > column.high) and column.name not in allowed:
                refuse_undeclared_codes(column.name, numbers, selection.weights, heaps=True)
        values[:, column.index] = encode_cells(column, numbers)
    incomplete = sum(processes.gather(int(selection.parts[0].incomplete.sum())))
    if incomplete > source.n_rows / 10:
        removed = say(
            "Missing values removed ", Tally(incomplete), " of the population's ", rows(source.n_rows)
        )
        warnings.append(say(removed, ": ", selection.gaps(), ". The effect is averaged over the rest."))
    for message in warnings:
        warn(message, DataWarning)
    return replace(
        table,
        values=torch.from_numpy(values),
        layout=replace(table.layout, clusters=n_clusters, dependence=None),
        recipe=recipe,
        n_rows=selection.n_rows,
        flow=selection.flow,
        missing=selection.missing,
        notes=tuple(selection.notes),
        warnings=tuple(warnings),
        comparison=(),
        matched={},
    )


def _codes(column: Column, cells: Cells, code_labels: Pairs, processes: Processes) -> np.ndarray:
    """Each row's level in the fitted column. A bare code finds the level that the fitted file named."""
    cells = cells.as_codes()
    named = dict(code_labels)
    places = Places(column.levels)
    codes = np.zeros(len(cells.labels), int)
    with processes.together():
        for used in np.flatnonzero(cells.counts()):
            label = cells.labels[used]
            place = places.find(named.get(label, label))
            if place is None:
                raise DataError(
                    f"The population's column {column.name!r} has the level {shown(label)}, which the fitted "
                    f"rows never have. Drop or recode those rows. {suggestion(label, column.levels)}"
                )
            codes[used] = place
    return cells.spread(codes, places.find(MISSING_LEVEL) or 0, int)
