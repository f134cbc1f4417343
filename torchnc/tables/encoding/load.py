"""From a DataFrame or files to a checked and encoded table."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torchnc.core.columns import FIRST, SECOND, Layout
from torchnc.core.errors import DataError, DataWarning, TooFewRowsError, warn
from torchnc.core.processes import ALONE, Processes
from torchnc.core.sentences import Detail, Tally, rows, say
from torchnc.tables.cleaning.imputations import refuse_stacked
from torchnc.tables.cleaning.matches import findings
from torchnc.tables.cleaning.prepared import Prepared, Source, open_source, require_mentioned
from torchnc.tables.cleaning.recipe import NO_RECIPE, Recipe
from torchnc.tables.encoding.blanks import refuse_telling_blanks
from torchnc.tables.encoding.comparison import compare
from torchnc.tables.encoding.copies import refuse_copies
from torchnc.tables.encoding.dependence import Units
from torchnc.tables.encoding.entry import entry_times, with_entry, write_entries
from torchnc.tables.encoding.episodes import refuse_late_starts, refuse_split_people
from torchnc.tables.encoding.grouping import check_sampling, checked_groups
from torchnc.tables.encoding.outliers import outlying_weight
from torchnc.tables.encoding.selection import Selection, SourceRows
from torchnc.tables.encoding.stacking import refuse_copied_files
from torchnc.tables.encoding.table import Comparison, Table
from torchnc.tables.encoding.variables import Variables
from torchnc.tables.levels import cluster_codes
from torchnc.tables.limits import MIN_ROWS
from torchnc.tables.names import STACK_COLUMN, TELLTALES, unknown_column
from torchnc.tables.roles import Roles


def load_table(
    data: Source,
    roles: Roles,
    recipe: Recipe = NO_RECIPE,
    *,
    outcome_data: Source | None = None,
    processes: Processes = ALONE,
    aside: Collection[str] = (),
) -> Table:
    """Read, clean, check and encode the columns that `roles` names.

    With `outcome_data`, `data` serves the first stage and needs no outcome, while `outcome_data` serves
    the second and needs no `nc_outcome`. With several processes, a DataFrame is this process's share
    of the rows, and files are divided among them. A row may lack the negative controls that are set `aside`.
    """
    recipe = _recipe_for(data, recipe)
    clustered = roles.cluster is not None
    if outcome_data is None:
        telltales = (STACK_COLUMN,) if roles.event is None else TELLTALES
        source = open_source(data, roles.columns, (), recipe, processes, telltales=telltales)
        roles = _most_groups_first(roles, source, processes)
        parts = [SourceRows(source, roles.columns)]
    else:
        parts = _two_samples(data, outcome_data, roles, recipe, processes)
    sources = [part.source for part in parts]
    require_mentioned(sources, roles.categorical)
    missed = []
    for source in sources:
        refuse_stacked(source, roles.columns)
        missed += [*source.warnings, *findings(source.matches, source.recipe, whole=True)]
    optional = roles.covariates if recipe.missing_covariates == "keep" else ()
    levels = [*roles.categorical, *filter(None, [roles.event])]
    numbers = [name for name in (*roles.outcomes, roles.entry) if name and name != roles.event]
    selection = Selection(
        parts, roles, processes, levels=levels, numbers=numbers, optional=[*optional, *aside]
    )
    refuse_telling_blanks(selection, aside)
    _require_rows(selection, missed)
    entries = entry_times(selection)
    units = Units.of(selection, clustered)
    warnings = list(dict.fromkeys(missed)) + _missing_warnings(selection)
    variables = Variables(selection, aside)
    layout = units.placed(with_entry(variables.layout(), entries, processes))
    comparison = _comparison(selection, layout)
    values = selection.matrix(layout.width, units.clusters[0] if units.clusters else None)
    units.write(values)
    variables.write(layout, values)
    write_entries(values, layout, entries)
    notes = list(dict.fromkeys(selection.notes)) + variables.notes
    notes += check_sampling(values, layout, roles, processes)
    if layout.groups is not None:
        notes.append(checked_groups(values, layout, roles, processes))
    _require_one_row_each(selection, values, layout)
    refuse_copies(values, layout, variables.fills, processes)
    notes += [
        f"{part.title} has no column {name!r}, so its rows have weight 1."
        for part in parts
        for name in roles.weights
        if name not in part.names
    ]
    warnings += variables.warnings
    for name in roles.weights:
        warnings += outlying_weight(
            name, selection.kept(name).data, processes, partial(selection.place, name)
        )
    matched: Counter[str] = Counter()
    for source in sources:
        matched.update({setting: x.passed for setting, x in source.matches.items() if x.condition})
    for message in warnings:
        warn(message, DataWarning)
    named = {name: pairs for source in sources for name, pairs in source.sheet.value_labels.items()}
    return Table(
        torch.from_numpy(values),
        layout,
        roles,
        recipe,
        selection.n_rows,
        selection.flow,
        selection.missing,
        tuple(notes),
        tuple(warnings),
        comparison,
        variables.fills,
        {name: pairs for name, pairs in named.items() if name in roles.categorical},
        dict(matched),
    )


def _recipe_for(data: Source, recipe: Recipe) -> Recipe:
    """Prepared data brings its own recipe, in which only the policy for missing covariates may change."""
    if not isinstance(data, Prepared):
        return recipe
    if recipe == NO_RECIPE:
        return data.recipe
    policy = recipe.missing_covariates
    if recipe not in (replace(x, missing_covariates=policy) for x in (data.recipe, NO_RECIPE)):
        raise DataError("The data was prepared with another recipe. Give the whole recipe to prepare().")
    return replace(data.recipe, missing_covariates=policy)


def _two_samples(
    first: Source, second: Source, roles: Roles, recipe: Recipe, processes: Processes
) -> list[SourceRows]:
    parts = []
    _recipe_for(second, recipe)
    for title, data, sample, lacks in (
        ("data", first, FIRST, tuple(name for name in roles.outcomes if name != roles.person_time)),
        ("outcome_data", second, SECOND, roles.nc_outcome),
    ):
        names = [name for name in roles.columns if name not in lacks + roles.weights]
        source = open_source(data, names, roles.weights, recipe, processes, title)
        parts.append(SourceRows(source, [*names, *filter(source.sheet.has, roles.weights)], sample, title))
    for name in roles.weights:
        if not any(name in part.names for part in parts):
            raise unknown_column(name, parts[0].source.header + parts[1].source.header, "either table")
    return parts


def _require_rows(selection: Selection, missed: list[str]) -> None:
    for part in selection.parts:
        count = selection.weights.take(part.span).count(part.size)
        if count < MIN_ROWS:
            losses = selection.losses()
            raise TooFewRowsError(
                f"Too few rows: {part.title or 'the table'} has {count:.0f} that can be used, and a fit "
                f"needs at least {MIN_ROWS}. {losses}"
                + ("Give more rows, or lose fewer at that step." if losses else "Give more rows.")
                + "".join(f" {text}" for text in missed[:1])
            )


def _most_groups_first(roles: Roles, source: Prepared, processes: Processes) -> Roles:
    """Of two kinds of group, one has its means taken out, and the other a coefficient for each level."""
    if roles.within is None or roles.second_within is None or roles.second_within in roles.modifiers:
        return roles
    first, second = (
        cluster_codes(name, cells.take(~cells.missing()), processes)[1]
        for name in (roles.within, roles.second_within)
        for cells in [source.cells(name, True)]
    )
    return roles.absorbing_second() if second > first else roles


def _require_one_row_each(selection: Selection, values: np.ndarray, layout: Layout) -> None:
    """Refuse rows that would count one person as several."""
    roles = selection.roles
    processes = selection.processes
    unit = roles.cluster or roles.within
    if roles.event is not None and roles.entry is None:
        refuse_late_starts(selection)
        if unit is not None and roles.time is None:
            refuse_split_people(values, layout, unit, processes)
    # Tables of counts, and the waves of a panel, repeat their rows by design.
    if unit is None and roles.frequency_weights is None and roles.person_time is None:
        for part in selection.parts:
            refuse_copied_files(part, values, layout, processes)


def _missing_warnings(selection: Selection) -> list[str]:
    dropped = _incomplete(selection)
    offered = sum(part.source.n_rows for part in selection.parts)
    if dropped <= offered / 10:
        return []
    remedy = " To use them all, impute the values and give imputed."
    if set(selection.roles.covariates).intersection(selection.lacking()):
        remedy += (
            " missing_covariates='keep' is no substitute: it is biased if those covariates still confound in the "
            "rows that lack them."
        )
    share = Detail(f" ({dropped / offered:.0%})", "", (dropped, offered - dropped))
    removed = say("Missing values removed ", Tally(dropped), " of ", rows(offered), share)
    return [
        say(removed, ": ", selection.gaps(), ". The result describes only the rows kept.", Detail(remedy))
    ]


def _incomplete(selection: Selection) -> int:
    return sum(selection.processes.gather(sum(int(part.incomplete.sum()) for part in selection.parts)))


def _comparison(selection: Selection, layout: Layout) -> tuple[Comparison, ...]:
    columns = [column for column in layout.columns if column.name in selection.missing]
    return tuple(
        line
        for column in (columns if _incomplete(selection) else ())
        for line in compare(
            column, selection.kept(column.name), selection.dropped(column.name), selection.processes
        )
    )
