"""Everything that a report says about one study, without the study's rows."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from functools import cache, partial
from typing import Any

import pandas as pd

from torchnc.core.errors import (
    DataError,
    DataWarning,
    MisfitWarning,
    NoContrastError,
    TooFewRowsError,
    collecting,
    naming,
    warn,
)
from torchnc.core.progress import progress
from torchnc.core.sentences import reason, say
from torchnc.output.answers import Answers
from torchnc.output.baseline import Baseline, baseline, kept_and_dropped
from torchnc.output.bias import Bias
from torchnc.output.disclosure import Count
from torchnc.output.exhibits import Exhibit
from torchnc.output.flow import shown_missing
from torchnc.output.gate import Gate, Withheld
from torchnc.output.headline import Headline
from torchnc.output.methods import checks_in_words, paragraph
from torchnc.output.options import Effect
from torchnc.output.screened import screening_section
from torchnc.output.sections import Section
from torchnc.results.captions import capital
from torchnc.results.profiles import Profile
from torchnc.results.robust import RobustContrast
from torchnc.study.diagnostics import Diagnostics
from torchnc.study.findings import Finding, cautions
from torchnc.study.ratios import assumptions
from torchnc.study.study import Study
from torchnc.tables import Roles, Step

_LEADING = {"Next step": "Next step. ", "Proxy strength": "", "Instrument strength": "", "Misfit": ""}
"""The findings that stand at the top of a report, with any warnings, and the words that begin each."""
_Step = tuple[str, list[str], Callable[[], None]]
"""Its subject, the stems of the exhibits that it should give, and its work."""


@dataclass(eq=False)
class Analysis:
    """All of it has passed the gate, but for the flow and the exhibits' rows, which `Contents` judges together."""

    roles: Roles
    outcome_columns: dict[str, str]
    """The outcome's columns, by their headings."""
    assumptions: tuple[str, ...]
    """Those of the kind of outcome."""
    method: str
    flow: tuple[Step, ...]
    missing: dict[str, Count]
    methods: str
    notes: list[str]
    warnings: list[str]
    baseline: Baseline = field(init=False)
    dropped: pd.DataFrame = field(init=False)
    settings: dict[str, Any] = field(init=False)
    diagnostics: Diagnostics = field(init=False)
    patterns: list[Profile] = field(init=False)
    exhibits: dict[str, Exhibit] = field(default_factory=dict)
    """By the stem of their files' names."""
    sections: dict[str, Section] = field(default_factory=dict)
    """By the stem of their figures' names."""
    asked: list[str] = field(default_factory=list)
    """The stems of the exhibits that were asked for, whether or not they may be shown."""
    headline: Headline | None = None
    repeated: set[str] = field(default_factory=set)
    """The fit's own warnings, which its questions raise again and the report states once."""
    checks: pd.DataFrame | None = None
    robust: list[RobustContrast] = field(default_factory=list)
    tipping_points: pd.DataFrame | None = None

    @classmethod
    def of(
        cls,
        answers: Answers,
        more: Mapping[str, tuple[str, Callable[[], Exhibit]]] | None = None,
        announce: Callable[[str], None] | None = None,
    ) -> "Analysis":
        """Put all of a report's questions to a study.

        `more` are further exhibits, by their files' stem: each a title and what makes it. `announce` is told as
        each step begins. Without it there is a progress bar.
        """
        study = answers.study
        options = answers.options
        gate = answers.gate
        table = study.table
        kind = study.workspace.plan.kind
        with study.machine.running():
            raised = cautions(study.workspace)
        analysis = cls(
            table.roles,
            {heading: column.name for heading, column in kind.columns.items()},
            tuple(f"{capital(x)}." for x in assumptions(study.workspace))
            if answers.ratios
            else kind.assumptions,
            study.workspace.plan.spec.method,
            table.flow,
            shown_missing(table, options.cells),
            paragraph(study, options),
            [gate.sentence(note) for note in (*table.notes, *study.workspace.plan.notes)],
            [gate.sentence(warning) for warning in table.warnings],
            repeated={*table.warnings, *raised},
        )
        if study.screening is not None:
            analysis.sections["screening"] = screening_section(study.screening, answers)
        steps = analysis._steps(answers, more or {}, raised.values())
        title = "" if announce else "Report"
        for place, (subject, stems, step) in enumerate(progress(steps, title, unit="step"), 1):
            if announce:
                announce(f"[{place}/{len(steps)}] {subject}")
            with analysis._about(subject, gate):
                try:
                    step()
                except Withheld as error:
                    warn(f"This is withheld. {error}", DataWarning)
                except NoContrastError as error:
                    warn(f"This is left out. {error}", DataWarning)
                except TooFewRowsError as error:
                    warn(say("This is left out", reason(error)), DataWarning)
            analysis.asked += stems
        analysis.baseline = baseline(gate, answers.doses)
        analysis.dropped = kept_and_dropped(table, analysis.baseline, options.cells)
        analysis.settings = _settings(study, analysis.baseline)
        analysis.patterns = gate.profiles()
        return analysis

    @property
    def checked(self) -> str:
        """The checks and their results, for the methods paragraph."""
        own = "" if self.checks is None else checks_in_words(self.checks, self.method)
        return " ".join(filter(None, [own, *(section.method for section in self.sections.values())]))

    @property
    def cautions(self) -> list[str]:
        found = [section.verdict for section in self.sections.values() if section.warning]
        return [*self.diagnostics.warnings, *found, *self.warnings]

    @property
    def trust(self) -> list[str]:
        """What else says most about how far to trust the estimate."""
        findings = [x for x in self.diagnostics.findings if not x.warning]
        leading = [
            say(lead, x.sentence) for topic, lead in _LEADING.items() for x in findings if x.topic == topic
        ]
        return [*leading, *(section.verdict for section in self.sections.values() if not section.warning)]

    @property
    def other_findings(self) -> list[Finding]:
        return [x for x in self.diagnostics.findings if not x.warning and x.topic not in _LEADING]

    def _steps(
        self,
        answers: Answers,
        more: Mapping[str, tuple[str, Callable[[], Exhibit]]],
        raised: Collection[type[Warning]],
    ) -> list[_Step]:
        study = answers.study
        options = answers.options

        def main() -> None:
            self.headline = answers.headline()
            if not answers.ratios:
                self.exhibits["curve"] = answers.curve()
            if len(answers.whole) > 1:
                self.exhibits["contrasts"] = answers.contrasts()

        def diagnose() -> None:
            self.diagnostics = answers.gate.diagnostics(study.diagnostics)
            if options.checks:
                self.checks = answers.gate.checks(study.check())
            if "contrasts" in self.exhibits:
                self.robust = answers.robust_contrasts()
                self.tipping_points = answers.tipping_points()
                self.headline = self.headline and replace(self.headline, robust=self.robust)

        def compare() -> None:
            try:
                self.exhibits |= {"comparison": answers.comparison()} if "contrasts" in self.exhibits else {}
            except Withheld:
                raise
            except DataError as error:
                warn(say("They are left out", reason(error)), DataWarning)

        def next_steps() -> None:
            if "contrasts" in self.exhibits and (exhibit := answers.next_steps()):
                self.exhibits["next-step"] = exhibit

        @cache
        def bias() -> Bias:
            if self.headline is None or "contrasts" not in self.exhibits:
                raise NoContrastError("The report has no contrast to check.")
            return Bias(answers, self.headline)

        def section(stem: str, make: Callable[[Bias], Section | None]) -> None:
            if found := make(bias()):
                self.sections[stem] = found

        def effect(stem: str, asked: Effect) -> None:
            self.exhibits |= {stem + ending: exhibit for ending, exhibit in answers.effect(asked).items()}

        def other(stem: str, make: Callable[[], Exhibit]) -> None:
            self.exhibits[stem] = make()

        several = ["contrasts"] if len({*answers.doses, options.reference} - {None}) > 1 else []
        steps: list[_Step] = [
            ("The main result", several if answers.ratios else ["curve", *several], main),
            ("Diagnostics", [], diagnose),
        ]
        if options.falsifies(self.roles, self.method):
            steps.append(("Falsification", [], partial(section, "falsification", Bias.falsification)))
        if options.calibration is not False:
            steps.append(("Calibration", [], partial(section, "calibration", Bias.calibration)))
        if MisfitWarning in raised:
            steps.append(("The next step", [], next_steps))
        if options.compare and several:
            steps.append(("Other methods", ["comparison"], compare))
        for place, asked in enumerate(options.effects, 1):
            stem = f"effect-{place}"
            steps.append((asked.title or f"Effect {place}", [stem], partial(effect, stem, asked)))
        return steps + [(title, [stem], partial(other, stem, make)) for stem, (title, make) in more.items()]

    @contextmanager
    def _about(self, subject: str, gate: Gate) -> Iterator[None]:
        """Name `subject` in the block's errors and warnings, and keep the warnings for the report."""
        with collecting() as collected, naming(subject):
            yield
        for text, category in collected.items():
            if text not in self.repeated:
                self.warnings.append(gate.sentence(say(subject, ": ", text), exact=False))
                warn(f"{subject}: {text}", category)


def _settings(study: Study, people: Baseline) -> dict[str, Any]:
    """A lengthscale is a spread, so it is withheld with its column's."""
    withheld = {line.column for line in people.lines if line.cells[0].sd is None and line.level is None}
    spec = study.workspace.plan.spec
    machine = study.machine
    solver = study.solver
    options: dict[str, Any] = asdict(solver) if is_dataclass(solver) else {}
    settings = {
        "model": spec.model.name,
        **({"centre": spec.model.centred} if spec.model.published else {}),
        "method": spec.method,
        "seed": spec.seed,
        "solver": "least squares" if spec.model.parametric else {"name": solver.name, **options},
        "penalties": {stage: values for stage, values in study.penalties.items() if values},
        "lengthscales": {name: value for name, value in study.lengthscales.items() if name not in withheld},
        "kernels": sorted(spec.kernels),
        "device": str(machine.device),
        "precision": str(machine.precision).removeprefix("torch."),
        "processes": machine.processes.size,
    }
    return {key: value for key, value in settings.items() if value not in ({}, [])}
