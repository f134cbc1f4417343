"""A report's contents over all its subgroups, with every count safe to show."""

import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

import pandas as pd

from torchnc.core.sentences import say
from torchnc.core.version import __version__
from torchnc.output.analysis import Analysis
from torchnc.output.baseline import Cell
from torchnc.output.disclosure import Count, rules
from torchnc.output.exhibits import Exhibit
from torchnc.output.flow import ShownStep, shown_flows
from torchnc.output.grids import Grid, baseline_grid, exhibit_grid, flow_grid, robust_grid
from torchnc.output.options import Options
from torchnc.output.sections import Section
from torchnc.results.estimates import COLUMNS
from torchnc.results.profiles import Profile
from torchnc.results.robust import RobustContrast

WHOLE = ""
"""The name of the only analysis when there are no subgroups."""
TABLES = ("main-result", "flow", "missing", "baseline", "dropped", "diagnostics")
OPTIONAL_TABLES = ("checks", "robust", "tipping-points")
_OWN_REFERENCES = (
    "Each subgroup's contrasts are against its own first dose, and those doses differ, so the subgroups cannot be "
    "compared. Set reference to a dose that all of them have."
)
MAIN = ("curve", "contrasts")
"""The exhibits whose figures the main result's table gives."""
PATTERNS = "patterns"
"""The stem of their figure's files."""
_MOST_PANELS = 40
_LIBRARIES = ("torch", "gpytorch", "linear-operator", "numpy", "pandas", "scipy", "matplotlib")


@dataclass(frozen=True, eq=False)
class Contents:
    analyses: Mapping[str, Analysis]
    """By subgroup."""
    options: Options
    source: dict[str, Any] = field(default_factory=dict)
    """What was asked for, and of which files."""
    expected_rows: Mapping[str, int] = field(default_factory=dict)
    """Counts from elsewhere, by subgroup, to show beside the rows used."""
    left_out: Sequence[str] = ()
    """A warning for each subgroup that was too small to fit."""

    @property
    def first(self) -> Analysis:
        return next(iter(self.analyses.values()))

    @cached_property
    def flows(self) -> dict[str, list[ShownStep]]:
        flows = shown_flows([analysis.flow for analysis in self.analyses.values()], self.options.cells)
        return dict(zip(self.analyses, flows, strict=True))

    @cached_property
    def exhibits(self) -> dict[str, dict[str, Exhibit]]:
        """By the stem of their files' names, and then by subgroup."""
        found: dict[str, dict[str, Exhibit]] = {}
        for subgroup, analysis in self.analyses.items():
            for stem, exhibit in analysis.exhibits.items():
                found.setdefault(stem, {})[subgroup] = exhibit
        return found

    @property
    def patterns(self) -> list[Profile]:
        """Those that are drawn, each under its subgroup's name. The page lists any beyond them."""
        return [
            replace(profile, title=say(subgroup, ": " if subgroup else "", profile.title))
            for subgroup, analysis in self.analyses.items()
            for profile in analysis.patterns
        ][:_MOST_PANELS]

    @property
    def title(self) -> str:
        roles = self.first.roles
        names = self.options.names
        treatment, outcome = (names.get(name, name) for name in (roles.treatment, roles.subject))
        return self.options.title or f"Effect of {treatment} on {outcome}"

    @property
    def summaries(self) -> dict[str, str]:
        """Each subgroup's main result, in a sentence."""
        withheld = "The main result is withheld, to protect the people in it. The warnings say why."
        return {name: x.headline.sentence if x.headline else withheld for name, x in self.analyses.items()}

    @property
    def methods(self) -> str:
        apart = "" if WHOLE in self.analyses else " Each subgroup was fitted separately."
        found = {analysis.methods for analysis in self.analyses.values()}
        each = (f"{name}: {analysis.methods}" for name, analysis in self.analyses.items())
        shared = (found.pop() if len(found) == 1 else " ".join(each)) + apart
        checked = (
            f"{name}: {x.checked}" if name else x.checked for name, x in self.analyses.items() if x.checked
        )
        return " ".join([shared, *checked])

    @property
    def trends(self) -> dict[str, str]:
        return {
            name: x.headline.trend for name, x in self.analyses.items() if x.headline and x.headline.slope
        }

    @cached_property
    def sections(self) -> dict[str, tuple[str, Section]]:
        """With their subgroups, by the stem of their figures' names. One that all of them share stands once."""
        found = {}
        for stem in dict.fromkeys(stem for analysis in self.analyses.values() for stem in analysis.sections):
            each = [analysis.sections.get(stem) for analysis in self.analyses.values()]
            if each[0] and all(own and own.reads_as(each[0]) for own in each[1:]):
                found[stem] = WHOLE if len(each) > 1 else next(iter(self.analyses)), each[0]
                continue
            for place, (subgroup, own) in enumerate(zip(self.analyses, each, strict=True), 1):
                if own:
                    found[f"{stem}-{place}"] = subgroup, own
        return found

    @property
    def main_figure(self) -> str:
        """The stem of the one that stands with the main result. Levels have none, since the table says it all."""
        if not any(x.headline and not x.headline.exact for x in self.analyses.values()):
            return ""
        return next((stem for stem in MAIN[::-1] if stem in self.exhibits), "")

    @property
    def further_exhibits(self) -> dict[str, dict[str, Exhibit]]:
        return {stem: panels for stem, panels in self.exhibits.items() if stem not in MAIN}

    @cached_property
    def grids(self) -> dict[str, dict[str, Grid]]:
        """The tables as they are printed, by the stem of their CSV file and then by subgroup."""
        names = self.options.names
        analyses = self.analyses.items()
        return {
            "main-result": {subgroup: x.headline.grid for subgroup, x in analyses if x.headline},
            "baseline": {subgroup: baseline_grid(x.baseline, names) for subgroup, x in analyses},
            "flow": {subgroup: flow_grid(steps) for subgroup, steps in self.flows.items()},
            "robust": {
                subgroup: robust_grid(x.robust, x.headline.contrast, names)
                for subgroup, x in analyses
                if x.robust and x.headline
            },
        } | {
            stem: {subgroup: exhibit_grid(exhibit, names) for subgroup, exhibit in panels.items()}
            for stem, panels in self.further_exhibits.items()
        }

    @property
    def warnings(self) -> dict[str, list[str]]:
        """Each warning, with the subgroups that have it."""
        references = {x.first.reference for x in self.exhibits.get("contrasts", {}).values()}
        general = [self.options.cells.sentence(text, exact=False) for text in self.left_out]
        if len(references) > 1:
            general.append(_OWN_REFERENCES)
        own = self._sentences(lambda analysis: analysis.cautions)
        return {text: [] for text in general} | own

    @property
    def trust(self) -> dict[str, list[str]]:
        return self._sentences(lambda analysis: analysis.trust)

    @property
    def notes(self) -> dict[str, list[str]]:
        return self._sentences(lambda analysis: analysis.notes)

    @property
    def rules(self) -> dict[str, str]:
        """Those of disclosure, unless they are turned off."""
        return rules(self.options.small_cells) if self.options.cells.active else {}

    def exhibit_notes(self, *stems: str) -> dict[str, list[str]]:
        def notes(analysis: Analysis) -> list[str]:
            curves = [
                x for stem in stems if stem in analysis.exhibits for x in analysis.exhibits[stem].members
            ]
            said = analysis.diagnostics.warnings
            found = [note for curve in curves for note in curve.notes]
            main = analysis.exhibits.get("contrasts")
            if main and main.first.quantity.conditional and "contrasts" not in stems:
                found = [note for note in found if note not in main.first.notes]
            return [x for x in found if not any(text.endswith(x) or x.endswith(text) for text in said)]

        return self._sentences(notes)

    def rows_of(self, subgroup: str, exhibit: Exhibit) -> Count | None:
        """The rows of an exhibit's own fit. Within a few of another shown count, they are "about" that."""
        if exhibit.rows is None:
            return None
        analysis = self.analyses[subgroup]
        known = [
            (s.left, shown.left.value) for s, shown in zip(analysis.flow, self.flows[subgroup], strict=True)
        ]
        for true, shown in reversed(known):
            if true == exhibit.rows == shown:
                return Count(shown)
            if abs(true - exhibit.rows) < self.options.small_cells:
                return Count(shown, "about")
        return self.options.cells.count(exhibit.rows, exact=False)

    @property
    def versions(self) -> dict[str, str]:
        own = {"torchnc": __version__, "python": platform.python_version()}
        return own | {name: version(name) for name in _LIBRARIES}

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Tidy tables by the stem of their files' names."""
        parts: dict[str, dict[str, pd.DataFrame]] = {
            stem: {subgroup: exhibit.curves.to_frame() for subgroup, exhibit in panels.items()}
            for stem, panels in self.exhibits.items()
        }
        for subgroup, analysis in self.analyses.items():
            for stem in analysis.asked:
                parts.setdefault(stem, {subgroup: pd.DataFrame(columns=list(COLUMNS))})
            steps = [
                {"step": step.label} | step.removed.fields("removed") | step.left.fields("left")
                for step in self.flows[subgroup]
            ]
            missing = [{"column": name} | count.fields("missing") for name, count in analysis.missing.items()]
            people = [
                {"column": line.column, "level": line.level, "group": group, "group_rows": size}
                | asdict(cell)
                | {"suppressed": cell == Cell(), "standardised_difference": line.difference}
                for line in analysis.baseline.lines
                for (group, size), cell in zip(analysis.baseline.groups, line.cells, strict=True)
            ]
            frames = (
                analysis.headline.to_frame() if analysis.headline else pd.DataFrame(columns=["dose"]),
                pd.DataFrame(steps, dtype=object),
                pd.DataFrame(missing, columns=["column", "missing", "missing_note"], dtype=object),
                pd.DataFrame(people, dtype=object),
                analysis.dropped,
                analysis.diagnostics.to_frame(),
            )
            for stem, frame in zip(TABLES, frames, strict=True):
                parts.setdefault(stem, {})[subgroup] = frame
            for stem, asked in zip(
                OPTIONAL_TABLES,
                (analysis.checks, _sets(analysis.robust), analysis.tipping_points),
                strict=True,
            ):
                if asked is not None:
                    parts.setdefault(stem, {})[subgroup] = asked
            for section in analysis.sections.values():
                for stem, frame in section.tables.items():
                    parts.setdefault(stem, {})[subgroup] = frame
            if analysis.headline and analysis.headline.slope:
                parts.setdefault("trend", {})[subgroup] = pd.DataFrame([asdict(analysis.headline.slope)])
        return {stem: _stacked(frames) for stem, frames in parts.items()}

    def _sentences(self, find: Callable[[Analysis], list[str]]) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for subgroup, analysis in self.analyses.items():
            for text in dict.fromkeys(find(analysis)):
                found.setdefault(text, []).extend([subgroup] if subgroup != WHOLE else [])
        return found


def _sets(contrasts: list[RobustContrast]) -> pd.DataFrame | None:
    """A row for each piece of each set, and one without limits for an empty set."""
    rows = [
        (found.dose, found.reference, found.estimate, *piece, found.approximate)
        for found in contrasts
        for piece in found.intervals or [(None, None)]
    ]
    return (
        pd.DataFrame(rows, columns=["dose", "reference", "estimate", "lower", "upper", "approximate"])
        if rows
        else None
    )


def _stacked(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table, led by a subgroup column if there are subgroups. A modifier gives way to our own columns."""
    parts = []
    for subgroup, frame in frames.items():
        frame = frame.copy()
        if subgroup != WHOLE:
            frame.insert(0, "subgroup", subgroup, allow_duplicates=True)
        repeats = zip(frame.columns, frame.columns.duplicated(), strict=True)
        parts.append(frame.set_axis([f"{name}_level" if again else name for name, again in repeats], axis=1))
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
