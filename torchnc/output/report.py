"""A study's report: one page, with its tables and figures beside it."""

import os
import threading
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from itertools import compress
from pathlib import Path
from typing import Any

from torchnc.core.errors import DataError, DataWarning, TooFewRowsError, naming, warn
from torchnc.core.sentences import Detail, say
from torchnc.core.validation import checked
from torchnc.output.analysis import Analysis
from torchnc.output.answers import Answers
from torchnc.output.blocks import blocks_of
from torchnc.output.census import people_of
from torchnc.output.contents import OPTIONAL_TABLES, PATTERNS, TABLES, WHOLE, Contents
from torchnc.output.figures import figure_files, files_of, section_files
from torchnc.output.folder import Content, publish, require_room
from torchnc.output.manuscript import latex_bytes, word_bytes
from torchnc.output.options import Options
from torchnc.output.page import page_bytes
from torchnc.output.tidy import csv_bytes, json_bytes
from torchnc.results.profile_plots import profiles_figure
from torchnc.study.study import Study

PAGE = "report.html"
RESULTS = "results.json"
WORD = "manuscript.docx"
LATEX = "manuscript.tex"
MAX_SUBGROUPS = 60
"""Each is a fit, and a panel of every figure. This allows one for each US state."""
_TURN = threading.RLock()
"""pandas and matplotlib swap the process's warning filters as they work. Two threads that did so at once could
leave them changed, so reports take turns."""


def write_report(study: Study | Mapping[Any, Study], folder: str | os.PathLike[str], **options: Any) -> Path:
    """Write a study's report: one page, with its tables and figures beside it.

    In a distributed fit every process calls this, and the first one writes.

    Parameters
    ----------
    study : Study, or dict of Study
        Several are subgroups by name, and must have the same roles and method.
    folder : str or Path
        An earlier report there is replaced, and no other file is touched.
    **options
        A config's keys for the report: title, notes, names, confounder, doses, reference, scale, compare,
        effects, small_cells, checks, robust, tipping_points, falsification, calibration, at_time, restricted_mean
        and cause. See docs/config.md.

    Returns
    -------
    Path
        Of report.html.

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
    >>> from torchnc.output.report import write_report
    >>> write_report(study, "results", doses=[0], compare=False).name
    'report.html'
    """
    studies = (
        {str(name): one for name, one in study.items()} if isinstance(study, Mapping) else {WHOLE: study}
    )
    if not 0 < len(studies) <= MAX_SUBGROUPS or not all(isinstance(s, Study) for s in studies.values()):
        raise DataError(f"A report needs a Study, or a dictionary of 1 to {MAX_SUBGROUPS} of them.")
    first = next(iter(studies.values()))
    asked = checked(Options, options)
    target = Path(folder)
    if len({(one.table.roles, one.workspace.plan.spec.method) for one in studies.values()}) > 1:
        raise DataError("The studies differ in their roles or method. Write a report for each.")
    timed = not any(one.workspace.plan.kind.unasked for one in studies.values())
    screened = [
        own.candidate for one in studies.values() if one.screening for own in one.screening.candidates
    ]
    asked.check(first.table.roles, first.workspace.plan.spec.method, screened, timed)
    processes = first.machine.processes
    with processes.together():
        if not processes.rank:
            require_room(target, file_names(asked))
    source = {"recipe": _pruned(asdict(first.table.recipe)), "options": _pruned(options)}
    with _TURN:
        contents = _contents(studies, asked, source)
        with processes.together():
            if not processes.rank:
                publish(target, render(contents))
    return target / PAGE


def _contents(studies: Mapping[str, Study], options: Options, source: dict[str, Any]) -> Contents:
    analyses = {}
    left_out: list[str] = []
    for name, study in studies.items():
        try:
            with naming(name):
                require_enough(study, options)
                analyses[name] = Analysis.of(Answers.of(study, options))
        except TooFewRowsError as error:
            left_out.append(leave_out(error, last=len(left_out) + 1 == len(studies)))
    return Contents(analyses, options, source, left_out=left_out)


def require_enough(study: Study, options: Options) -> None:
    if options.cells.small(people_of(study).count()):
        raise TooFewRowsError(
            f"Too few rows: there are fewer than small_cells, which is {options.small_cells}. Lower it."
        )


def leave_out(error: TooFewRowsError, last: bool) -> str:
    """Warn that a subgroup is too small, and return the warning. The report's copy does not name it."""
    if last:
        raise error
    sentence = say(
        Detail(f"{error} ", "A subgroup has too few rows. "), "It is withheld, and the others are shown."
    )
    warn(sentence, DataWarning)
    return sentence


def file_names(options: Options, more: Iterable[str] = ()) -> list[str]:
    """The files that a report may write, as far as its options tell. `more` are further exhibits."""
    effects = [f"effect-{place}" for place in range(1, len(options.effects) + 1)]
    stems = ["curve", "contrasts", *(["comparison"] if options.compare else []), *effects, *more]
    stems += [stem for stem in ("falsification", "calibration") if getattr(options, stem)]
    exhibits = [f"{stem}.{kind}" for stem in stems for kind in ("csv", "png", "pdf")]
    tables = [*TABLES, *compress(OPTIONAL_TABLES, (options.checks, options.robust, options.tipping_points))]
    exhibits += [f"{PATTERNS}.png", f"{PATTERNS}.pdf"]
    return [PAGE, RESULTS, WORD, LATEX, *exhibits, *(f"{stem}.csv" for stem in tables)]


def render(contents: Contents) -> dict[str, Content]:
    """Every file of the report by name. No name comes from the data."""
    files: dict[str, Content] = {f"{stem}.csv": csv_bytes(frame) for stem, frame in contents.tables.items()}
    names = contents.options.names
    figures = {stem: figure_files(panels, names) for stem, panels in contents.exhibits.items()}
    figures |= {stem: section_files(x.draw) for stem, (_, x) in contents.sections.items() if x.draw}
    if contents.patterns:
        figures[PATTERNS] = files_of(profiles_figure(contents.patterns, names))
    files |= {f"{stem}.{kind}": content for stem, drawn in figures.items() for kind, content in drawn.items()}
    images = {stem: drawn["png"] for stem, drawn in figures.items()}
    blocks = blocks_of(contents, images)
    files |= {WORD: word_bytes(contents.title, blocks), LATEX: latex_bytes(contents.title, blocks)}
    return files | {RESULTS: json_bytes(contents), PAGE: page_bytes(contents, images)}


def _pruned(value: Any) -> Any:
    """Settings without what is empty, and with only a mention of any table, which holds rows."""
    if isinstance(value, Mapping):
        found = {
            k: "(a table)" if k == "population" and _has_rows(v) else _pruned(v) for k, v in value.items()
        }
        return {
            k: v for k, v in found.items() if v is not None and not (isinstance(v, dict | list) and not v)
        }
    return [_pruned(item) for item in value] if isinstance(value, list | tuple) else value


def _has_rows(value: Any) -> bool:
    return not isinstance(value, str | os.PathLike | list | tuple)
