"""From a checked config to its folder of results. Every process runs this, and the first one writes."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchnc.core.errors import DataError, TooFewRowsError, naming, suggestion
from torchnc.core.processes import ALONE, Processes
from torchnc.core.sentences import renamed
from torchnc.output.analysis import Analysis
from torchnc.output.answers import Answers
from torchnc.output.contents import WHOLE, Contents
from torchnc.output.exhibits import Exhibit
from torchnc.output.folder import Content, digest, publish, require_room
from torchnc.output.report import MAX_SUBGROUPS, PAGE, WORD, file_names, leave_out, render, require_enough
from torchnc.run.config import Alternative, Config, roles_of
from torchnc.run.console import Console
from torchnc.study.fit import fit
from torchnc.study.screen import screen_controls
from torchnc.study.study import Study
from torchnc.tables import Prepared, prepare
from torchnc.tables.cleaning.imputations import unstack
from torchnc.tables.cleaning.prepared import open_source


def run(config: Config, folder: Path, console: Console, processes: Processes = ALONE) -> None:
    several = processes.size > 1
    if config.distributed not in (None, several):
        raise DataError("distributed is settled by whether torchrun starts several processes. Leave it out.")
    if config.save and several:
        raise DataError("A study that is divided among processes cannot be saved. Leave out save.")
    stems = [f"alternative-{place}" for place in range(1, len(config.alternatives) + 1)]
    with processes.together():
        if not processes.rank:
            names = list(file_names(config.options, stems))
            if config.save:
                names.append("study.torchnc")
            require_room(folder, names)
    tables = _tables(config, processes)
    if config.screening:
        config = _screened(config, tables, console, processes)
    sources = _sources(config, tables)
    expected = config.subgroups.expected_rows if config.subgroups else {}
    analyses: dict[str, Analysis] = {}
    saved: dict[str, Content] = {}
    left_out: list[str] = []
    for place, (subgroup, source) in enumerate(sources.items(), 1):
        console.subject = subgroup
        if config.subgroups:
            console.say(f"== {config.subgroups.column}: {subgroup} ==")
        try:
            with naming(subgroup):
                study = _fit(config, source, config.keywords, processes)
                require_enough(study, config.options)
        except TooFewRowsError as error:
            if not source[0].n_rows:  # A level that no row has is a slip in the config.
                raise
            console.subject = ""
            left_out.append(leave_out(error, last=len(left_out) + 1 == len(sources)))
            continue
        console.say(study.summary())
        if subgroup in expected:
            console.say(f"{'Expected rows':<18} {expected[subgroup]:,}, beside {study.n_rows:,} used")
        with naming(subgroup):
            answers = Answers.of(study, config.options)
            others = {
                stem: (
                    x.question.title or stem.replace("-", " ").title(),
                    partial(_alternative, answers, x, config, source, processes),
                )
                for stem, x in zip(stems, config.alternatives, strict=True)
            }
            analyses[subgroup] = Analysis.of(answers, others, console.say)
            console.show(replace(answers.headline(exact=True), robust=analyses[subgroup].robust))
            for section in analyses[subgroup].sections.values():
                console.tell(section.verdict)
        if config.save:
            saved["study.torchnc" if subgroup == WHOLE else f"study-{place}.torchnc"] = study.save
    console.subject = ""
    # Nothing is written until every process has come this far.
    with processes.together():
        files = {}
        if not processes.rank:
            files = render(Contents(analyses, config.options, _source(config), expected, left_out))
    with processes.together():
        if not processes.rank:
            publish(folder, files | saved)
    console.say(f"Wrote {folder / PAGE}, with {WORD} and {len(files | saved) - 2} more files.")


def _alternative(
    answers: Answers, other: Alternative, config: Config, source: tuple[Prepared, ...], processes: Processes
) -> Exhibit:
    exhibit = answers.alternative(_fit(config, source, other.keywords, processes), other.question)
    return replace(exhibit, caption=f"{renamed(other.change, config.options.names)} {exhibit.caption}")


def _fit(
    config: Config, source: tuple[Prepared, ...], keywords: dict[str, Any], processes: Processes
) -> Study:
    if config.imputed:
        return fit(source, imputed=True, distributed=processes.size > 1, **keywords)
    outcome_data = source[1] if len(source) > 1 else None
    return fit(source[0], outcome_data=outcome_data, distributed=processes.size > 1, **keywords)


def _screened(config: Config, tables: list[Prepared], console: Console, processes: Processes) -> Config:
    """Every subgroup gets the same roles, so the rows are screened together, with the subgroup as a covariate."""
    keywords = dict(config.screening or {})
    if config.subgroups and config.subgroups.column not in roles_of(config.keywords).columns:
        for key in ("covariates", "categorical"):
            keywords[key] = [*keywords.get(key, ()), config.subgroups.column]
    source = tables if config.imputed else tables[0]
    found = screen_controls(source, imputed=bool(config.imputed), distributed=processes.size > 1, **keywords)
    console.say(f"{found}\n")
    return config.screened(found)


def _tables(config: Config, processes: Processes) -> list[Prepared]:
    """The table, the two tables, or the imputed tables. The files are read once for all fits."""
    roles = [roles_of(keywords) for keywords in (config.keywords, *(x.keywords for x in config.alternatives))]
    columns = list(dict.fromkeys(name for found in roles for name in found.columns))
    if config.outcome_data:
        weights = [name for found in roles for name in found.weights]
        lacking = (
            [name for found in roles for name in found.outcomes],
            [name for found in roles for name in found.nc_outcome],
        )
        return [
            open_source(
                paths, [n for n in columns if n not in lacks + weights], weights, config.recipe, processes
            )
            for paths, lacks in zip((config.data, config.outcome_data), lacking, strict=True)
        ]
    if config.subgroups is not None:
        columns.append(config.subgroups.column)
    if not config.imputed:
        return [prepare(config.data, columns, config.recipe, processes)]
    if config.imputed is True and len(config.data) > 1:
        return [prepare(path, columns, config.recipe, processes) for path in config.data]
    marker = config.imputed if isinstance(config.imputed, str) else None
    return unstack(config.data, marker, columns, config.recipe, processes)


def _sources(config: Config, tables: list[Prepared]) -> dict[str, tuple[Prepared, ...]]:
    """Each subgroup's part of every table."""
    each = [_subgroups(config, rows) for rows in tables]
    if any(list(found) != list(each[0]) for found in each):
        raise DataError(
            "The imputed tables have different subgroups. List the ones wanted in subgroups.levels."
        )
    return {name: tuple(found[name] for found in each) for name in each[0]}


def _subgroups(config: Config, rows: Prepared) -> dict[str, Prepared]:
    if config.subgroups is None:
        return {WHOLE: rows}
    column = config.subgroups.column
    if not rows.n_rows:
        raise DataError("No row passes the filters. Loosen them.")
    levels = config.subgroups.levels or rows.levels(column)
    if not 0 < len(levels) <= MAX_SUBGROUPS:
        raise DataError(
            f"Column {column!r} makes {len(levels):,} subgroups of the {rows.n_rows:,} rows that pass the "
            f"filters. Give from 1 to the limit of {MAX_SUBGROUPS}, with subgroups.levels or recodes."
        )
    sources = {str(level): rows.where(column, level) for level in levels}
    for name in config.subgroups.expected_rows:
        if name not in sources:
            raise DataError(f"subgroups.expected_rows has no subgroup {name!r}. {suggestion(name, sources)}")
    return sources


def _source(config: Config) -> dict[str, Any]:
    populations = [path for effect in config.options.effects for path in effect.who.get("population", ())]
    paths = dict.fromkeys([*config.data, *config.outcome_data, *populations])
    return {"files": [{"name": path.name, "sha256": digest(path)} for path in paths], "config": config.text}
