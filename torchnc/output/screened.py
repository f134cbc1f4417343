"""A report's account of how the negative controls were chosen."""

from torchnc.core.sentences import Tally, joined, renamed
from torchnc.output.answers import Answers
from torchnc.output.grids import Grid
from torchnc.output.sections import Section
from torchnc.screening.verdicts import Verdicts

_ROLES = {
    "nc_treatment": "control treatment (Z)",
    "nc_outcome": "control outcome (W)",
    "covariate": "covariate",
    "unused": "not used",
}
_CHANGED = "This analysis gives them other roles."


def screening_section(found: Verdicts, answers: Answers) -> Section:
    """The pairs' own estimates stay out, since no rule of disclosure has judged them."""
    names = answers.options.names
    roles = answers.study.table.roles

    def shown(*texts: str) -> str:
        return answers.gate.sentence(joined(texts, " "), exact=False)

    kept = all(
        set(found.having(role)) == set(getattr(roles, role)) for role in ("nc_treatment", "nc_outcome")
    )
    summary = [found.summary] if kept else [found.summary, _CHANGED]
    rows = [
        [names.get(own.candidate, own.candidate), own.verdict, _ROLES[own.role], renamed(own.reason, names)]
        for own in found.candidates
    ]
    return Section(
        "Choosing the negative controls",
        shown(*summary, *found.cautions),
        f"We chose the negative controls from {Tally(len(rows), 'candidate')}, by testing whether one confounder "
        "explains their covariances with each other, the treatment and the outcome (Kummerfeld, Lim and Shi, 2024).",
        shown(*found.notes),
        {"candidates": found.table, "pairs": found.pairs.drop(columns=["estimate", "std_error"])},
        [Grid("The candidate negative controls", ["Candidate", "Verdict", "Role", "Reason"], rows, 4)],
        warning=bool(found.cautions),
    )
