"""One analysis of several imputed tables, whose answers are pooled by Rubin's rules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NoReturn

import pandas as pd

from torchnc.core.errors import DataError
from torchnc.core.sentences import say
from torchnc.estimands import Estimand
from torchnc.results.controls import ControlEstimates
from torchnc.results.curve import Curve
from torchnc.results.curves import Curves, pool
from torchnc.storage.saved import SavedStudy
from torchnc.study.controls.parts import Question
from torchnc.study.diagnostics import Diagnostics
from torchnc.study.findings import Finding, cautions
from torchnc.study.next_step import NextStep
from torchnc.study.study import Study
from torchnc.study.summary import Summary
from torchnc.tables import Table
from torchnc.tables.encoding.selection import INCOMPLETE

_STRAY = 2
"""An imputation may leave a row or two blank, as when it draws a value whose logarithm is taken."""


def require_copies(tables: Sequence[Table]) -> None:
    """Refuse tables that cannot all be imputations of one."""
    if len({table.flow[0].left for table in tables}) > 1:
        raise DataError(
            "The imputed tables have different numbers of rows, so they are not copies of one table. Give each one "
            "whole, and drop rows with filters. To read files end to end, leave out imputed."
        )
    # A filter on an imputed column keeps different rows of each table, and their blanks may then differ too.
    if len({table.n_rows + _incomplete(table) for table in tables}) > 1:
        return
    for name in tables[0].missing:
        lacking = [place for place, table in enumerate(tables, 1) if table.missing[name]]
        if len(lacking) == 1 and tables[lacking[0] - 1].missing[name] > _STRAY:
            raise DataError(
                f"Imputed table {lacking[0]} lacks values of {name!r} that the others have, so it seems to be the "
                "original data. Leave it out."
            )


def _incomplete(table: Table) -> int:
    return sum(step.removed for step in table.flow if step.label.startswith(INCOMPLETE))


@dataclass(frozen=True, eq=False, repr=False)
class ImputedStudy(Study):
    """What `fit` returns for imputed tables. Each curve is pooled, and the other attributes are the first table's."""

    studies: tuple[Study, ...]
    """One for each table."""

    @classmethod
    def of(cls, studies: list[Study]) -> "ImputedStudy":
        first = studies[0]
        shared = (getattr(first, item.name) for item in fields(Study))
        return cls(*shared, studies=tuple(studies))  # type: ignore[misc]

    def _pooled(self, ask: Callable[[Study], Any]) -> Any:
        answers = [ask(study) for study in self.studies]
        if isinstance(answers[0], Curve):
            return pool(answers)
        names = [name for name in answers[0] if all(name in curves for curves in answers)]
        return Curves({name: pool(curves[name] for curves in answers) for name in names}, answers[0].key)

    def _doses(self, doses: Any) -> Any:
        return self.doses if doses is None else doses

    def at(self, at_time: Any = None, *, restricted_mean: Any = None, cause: Any = None) -> Study:
        return self.of(
            [study.at(at_time, restricted_mean=restricted_mean, cause=cause) for study in self.studies]
        )

    def estimate(self, estimand: Estimand, *, intervals: bool = True, **who: Any) -> Curve:
        return self._pooled(lambda study: study.estimate(estimand, intervals=intervals, **who))

    def ratios(self, doses: Any = None, reference: Any = None, **options: Any) -> Curve:
        return self._pooled(lambda study: study.ratios(self._doses(doses), reference, **options))

    def _for_ratios(self, cause: Any) -> Study:
        return self.of([study._for_ratios(cause) for study in self.studies])

    def survival(self, doses: Any = None, times: Any = None, **options: Any) -> Curve:
        if times is None:
            times = self.studies[0].survival(self.doses[:1], intervals=False).points["time"].tolist()
        return self._pooled(lambda study: study.survival(self._doses(doses), times, **options))

    def debiased(self, folds: int = 5, doses: Any = None, **options: Any) -> Curve:
        return self._pooled(lambda study: study.debiased(folds, self._doses(doses), **options))

    def compare(self, reference: Any = None, doses: Any = None, **options: Any) -> Curves:
        return self._pooled(lambda study: study.compare(reference, self._doses(doses), **options))

    def sensitivity(self, doses: Any = None, **options: Any) -> Curves:
        return self._pooled(lambda study: study.sensitivity(self._doses(doses), **options))

    def direct_effect(self, column: str, sizes: Any, doses: Any = None, **who: Any) -> Curves:
        return self._pooled(lambda study: study.direct_effect(column, sizes, self._doses(doses), **who))

    def _after(self, step: NextStep | None, doses: Any, who: dict[str, Any]) -> Curves:
        return self._pooled(lambda study: study._after(step, self._doses(doses), who))

    def check(self, **options: Any) -> pd.DataFrame:
        """For each test, the row of the table that does worst in it."""
        every = pd.concat([study.check(**options) for study in self.studies], ignore_index=True)
        worse = every["p_value"].where(every["test"] != "strength", every["statistic"])
        order = every.assign(worse=worse).sort_values(["warning", "worse"], ascending=[False, True]).index
        worst = every.loc[order].drop_duplicates("test").set_index("test")
        return worst.loc[every["test"].unique()].reset_index()

    def _control_estimates(self, question: Question) -> ControlEstimates:
        return ControlEstimates.pooled([study._control_estimates(question) for study in self.studies])

    def tipping_points(self, *_: Any, **__: Any) -> NoReturn:
        raise DataError(
            "Tipping points are not pooled. Use direct_effect, which is, or ask each of study.studies."
        )

    def robust_obstacle(self) -> str:
        return "Rubin's rules cannot pool it. Ask each of study.studies for its own"

    @property
    def bridge(self) -> NoReturn:
        raise DataError("Each imputed table has its own bridge. Take one from study.studies.")

    def _others(self) -> list[str]:
        """The warnings about the later tables' fits."""
        with self.machine.running():
            return [
                say(f"Imputed table {place}: ", sentence)
                for place, study in enumerate(self.studies[1:], 2)
                for sentence in (*study.table.warnings, *cautions(study.workspace))
                if sentence not in self.table.warnings
            ]

    @property
    def _remark(self) -> str:
        return (
            f"Curves are pooled over {len(self.studies)} imputed tables by Rubin's rules. The counts, the settings "
            "and the diagnostics are those of the first."
        )

    @cached_property
    def diagnostics(self) -> Diagnostics:
        own = self.studies[0].diagnostics
        more = [
            Finding("Imputations", self._remark),
            *(Finding("Imputations", s, True) for s in self._others()),
        ]
        return replace(own, findings=(*own.findings, *more))

    def summary(self) -> Summary:
        lines = [*(f"{'WARNING':<18} {sentence}" for sentence in self._others()), self.studies[0].summary()]
        return Summary("\n".join([*lines, f"{'Imputations':<18} {self._remark}"]))

    def _saved(self) -> SavedStudy:
        first, *others = (study._saved() for study in self.studies)
        return replace(first, others=tuple(others))
