"""Everything that a report says about one study, without the study's rows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any

import pandas as pd

from torchnc.core.errors import DataError, DataWarning, TorchncWarning, naming, warn
from torchnc.output.answers import Answers
from torchnc.output.baseline import Baseline, baseline, kept_and_dropped
from torchnc.output.disclosure import Count
from torchnc.output.exhibits import Exhibit
from torchnc.output.flow import shown_missing
from torchnc.results.robust import RobustContrast
from torchnc.study.diagnostics import Diagnostics
from torchnc.study.findings import cautions
from torchnc.tables import Roles, Step


@dataclass(eq=False)
class Analysis:
    """Its flow, notes and warnings still hold exact counts, which `Contents` makes safe to show."""

    roles: Roles
    method: str
    flow: tuple[Step, ...]
    missing: dict[str, Count]
    baseline: Baseline
    dropped: pd.DataFrame
    settings: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    diagnostics: Diagnostics = field(init=False)
    exhibits: dict[str, Exhibit] = field(default_factory=dict)
    """By the stem of their files' names."""
    side_warnings: list[str] = field(default_factory=list)
    """Those raised by a question or by another fit."""
    repeated: set[str] = field(default_factory=set)
    """The fit's own warnings, which its questions raise again and the diagnostics state once."""
    checks: pd.DataFrame | None = None
    robust: list[RobustContrast] = field(default_factory=list)
    tipping_points: pd.DataFrame | None = None

    @classmethod
    def of(cls, answers: Answers) -> "Analysis":
        """Put all of a report's questions to a study."""
        study, options = answers.study, answers.options
        table, cells = study.table, options.cells
        people = baseline(study, study.doses if options.doses is None else list(options.doses), cells)
        analysis = cls(
            table.roles,
            study.workspace.plan.spec.method,
            table.flow,
            shown_missing(table, cells),
            people,
            kept_and_dropped(table, people, cells),
            _settings(answers),
            [*table.notes, *study.workspace.plan.remarks],
            list(table.warnings),
        )
        analysis.repeated = set(cautions(study.workspace))
        with analysis.about("The curve"):
            analysis.exhibits |= answers.main()
        with analysis.about("Diagnostics"):
            analysis.diagnostics = study.diagnostics
            analysis.checks = study.check() if options.checks else None
        with analysis.about("Robust contrasts"):
            analysis.robust = answers.robust_contrasts()
        with analysis.about("Tipping points"):
            analysis.tipping_points = answers.tipping_points()
        with analysis.about("Other methods"):
            try:
                if options.compare and "contrasts" in analysis.exhibits:
                    analysis.exhibits["comparison"] = answers.comparison()
            except DataError as error:
                warn(f"They could not be fitted, and are left out. {error}", DataWarning)
        for place, effect in enumerate(options.effects, 1):
            with analysis.about(effect.title or f"Effect {place}"):
                found = answers.effect(effect)
            analysis.exhibits |= {f"effect-{place}{ending}": exhibit for ending, exhibit in found.items()}
        return analysis

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Name `subject` in the block's errors and warnings, and keep the warnings for the report."""
        with warnings.catch_warnings(record=True) as caught, naming(subject):
            warnings.simplefilter("always", TorchncWarning)
            yield
        for text, category in dict.fromkeys((str(found.message), found.category) for found in caught):
            if text not in self.warnings and text not in self.repeated:
                self.side_warnings += [f"{subject}: {text}"] if issubclass(category, TorchncWarning) else []
                warn(f"{subject}: {text}", category)


def _settings(answers: Answers) -> dict[str, Any]:
    study = answers.study
    spec, machine, solver = study.workspace.plan.spec, study.machine, study.solver
    options: dict[str, Any] = asdict(solver) if is_dataclass(solver) else {}
    settings = {
        "model": spec.model.name,
        "method": spec.method,
        "seed": spec.seed,
        "solver": "least squares" if spec.model.parametric else {"name": solver.name, **options},
        "penalties": {stage: values for stage, values in study.penalties.items() if values},
        "lengthscales": study.lengthscales,
        "kernels": sorted(spec.kernels),
        "device": str(machine.device),
        "precision": str(machine.precision).removeprefix("torch."),
        "processes": machine.processes.size,
    }
    return {key: value for key, value in settings.items() if value not in ({}, [])}
