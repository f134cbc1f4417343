"""What a screening found, as plain data that a study keeps."""

import textwrap
from dataclasses import dataclass, fields

import pandas as pd

from torchnc.core.sentences import Tally


@dataclass(frozen=True)
class CandidateVerdict:
    candidate: str
    verdict: str
    role: str
    outcome_p_value: float | None
    treatment_p_value: float | None
    reason: str


@dataclass(frozen=True)
class PairVerdict:
    nc_treatment: str
    nc_outcome: str
    verdict: str
    f_statistic: float
    p_value: float | None
    estimate: float | None
    std_error: float | None
    reason: str


@dataclass(frozen=True, repr=False)
class Verdicts:
    candidates: tuple[CandidateVerdict, ...]
    pairings: tuple[PairVerdict, ...]
    summary: str
    """What was chosen, or why nothing was."""
    cautions: tuple[str, ...]
    """What the tests left open, and that changes the answer."""
    notes: tuple[str, ...]

    @property
    def valid(self) -> bool:
        """Whether any pair was chosen."""
        return bool(self.having("nc_outcome"))

    def having(self, role: str) -> list[str]:
        return [own.candidate for own in self.candidates if own.role == role]

    @property
    def table(self) -> pd.DataFrame:
        """For each candidate: its verdict, its role in the fit, the p-values of its direct ties, and the reason."""
        return _frame(self.candidates, CandidateVerdict, ["outcome_p_value", "treatment_p_value"])

    @property
    def pairs(self) -> pd.DataFrame:
        """For each Z and W: the verdict, their F, the p-value of a direct tie, their estimate, and the reason."""
        frame = _frame(self.pairings, PairVerdict, ["p_value", "estimate", "std_error"])
        frame.insert(2, "valid", frame["verdict"] == "valid")
        return frame

    def __repr__(self) -> str:
        return f"<Screening of {Tally(len(self.candidates), 'candidate')}>"

    def __str__(self) -> str:
        table = self.table.drop(columns="reason").to_string(
            index=False, float_format="{:.2g}".format, na_rep=""
        )
        paragraphs = (textwrap.fill(text, 100) for text in (self.summary, *self.cautions, *self.notes))
        return "\n".join([table, *paragraphs])


def _frame(rows: tuple[object, ...], kind: type, numbers: list[str]) -> pd.DataFrame:
    names = [field.name for field in fields(kind)]
    frame = pd.DataFrame([[getattr(row, name) for name in names] for row in rows], columns=names)
    return frame.astype(dict.fromkeys(numbers, float))
