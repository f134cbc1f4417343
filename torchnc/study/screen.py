"""From a table and its candidate negative controls to the roles for a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from torchnc.core.columns import MOST_DENSE_LEVELS
from torchnc.core.errors import DataError, DataWarning, collecting, warn
from torchnc.core.sentences import rows, say
from torchnc.screening.judging import Judge
from torchnc.screening.measuring import compared_level, measured
from torchnc.screening.parts import Parts
from torchnc.screening.ties import Ties
from torchnc.screening.verdicts import CandidateVerdict, Verdicts
from torchnc.study.fit import Names, fit
from torchnc.study.imputed import ImputedStudy
from torchnc.study.study import Study
from torchnc.tables import Source
from torchnc.tables.encoding.selection import INCOMPLETE
from torchnc.tables.roles import names_of

MOST_CANDIDATES = 60
"""The search costs the fourth power of their number."""
_FOR_THE_FIT = ("model", "solver", "kernels", "lengthscales", "penalties", "centre", "split", "method")
_UNSUITED = {
    "instruments": "An instrument is unrelated to the confounder, so it is no candidate.",
    "outcome_data": "Screening needs every candidate on the outcome's rows.",
}


@dataclass(frozen=True, repr=False)
class Screening(Verdicts):
    """What `screen_controls` found. Printing it gives the table, what was chosen, and what that assumes.

    Attributes
    ----------
    table : DataFrame
        For each candidate: verdict, role, outcome_p_value, treatment_p_value and reason.
    pairs : DataFrame
        For each nc_treatment and nc_outcome: valid, verdict, f_statistic, p_value, estimate, std_error and reason.
    valid : bool
        Whether any pair was chosen.
    summary : str
    cautions, notes : tuple of str
    """

    keywords: dict[str, Any] = field(kw_only=True)

    @property
    def roles(self) -> dict[str, Any]:
        """Every keyword that `fit` needs. If no pair is valid, this is a `DataError`."""
        if not self.valid:
            raise DataError(
                f"{self.summary} Add other candidates, name one that you trust in nc_outcome or nc_treatment, or only "
                "look for bias, with method='conventional'."
            )
        roles: dict[str, Any] = self.keywords | {
            role: self.having(role) for role in ("nc_treatment", "nc_outcome")
        }
        roles["covariates"] = [*names_of("covariates", roles.get("covariates")), *self.having("covariate")]
        unused = self.having("unused")
        if "categorical" in roles:
            roles["categorical"] = [
                x for x in names_of("categorical", roles["categorical"]) if x not in unused
            ]
        if roles.get("lengthscales"):
            roles["lengthscales"] = {
                name: x for name, x in roles["lengthscales"].items() if name not in unused
            }
        return roles | {"screening": Verdicts(*(getattr(self, item.name) for item in fields(Verdicts)))}

    def __repr__(self) -> str:
        return str(self)


def screen_controls(
    data: Source | Sequence[Source],
    *,
    outcome: str,
    treatment: str,
    candidates: Names,
    covariates: Names = None,
    nc_treatment: Names = None,
    nc_outcome: Names = None,
    **options: Any,
) -> Screening:
    """Test candidate negative controls against each other, and choose which are Z, W and covariates.

    It assumes one unmeasured confounder, and that most candidates are valid in each role. It can reject a control,
    but cannot confirm one.

    Parameters
    ----------
    data, outcome, treatment, covariates
        As in `fit`.
    candidates : list of str
        Columns that may reflect the confounder. A test needs three that do. Only rows that have them all are used.
    nc_treatment, nc_outcome : str or list of str
        Controls whose role you know, which are taken on trust.
    **options
        Other keywords of `fit`, such as weights, clusters and cleaning. They are passed on in `roles`.

    Returns
    -------
    Screening

    Examples
    --------
    >>> sample = torchnc.simulate.candidates(1000)
    >>> found = torchnc.screen_controls(sample.data, **sample.roles)
    >>> found.pairs.query("not valid")["nc_treatment"].tolist()
    ['c1', 'c2']
    >>> study = torchnc.fit(sample.data, **found.roles, model="linear")
    """
    named_z = names_of("nc_treatment", nc_treatment)
    named_w = names_of("nc_outcome", nc_outcome)
    keywords = {"outcome": outcome, "treatment": treatment, "covariates": covariates, **options}
    names = require_screenable(
        keywords | {"candidates": candidates, "nc_treatment": named_z, "nc_outcome": named_w}
    )
    reading = {key: value for key, value in keywords.items() if key not in _FOR_THE_FIT}
    others = [name for name in names if name not in named_z or name in named_w]
    with collecting() as raised:
        study = fit(
            data, **reading, nc_treatment=named_z, nc_outcome=others, method="adjusted", model="linear"
        )
    for text in (text for text, kind in raised.items() if kind is DataWarning):
        warn(text, DataWarning)
    with study.machine.running():
        verdicts = _verdicts(study, names, named_z, named_w)
    found = Screening(*(getattr(verdicts, item.name) for item in fields(Verdicts)), keywords=keywords)
    for text in found.cautions if found.valid else [found.summary]:
        warn(text, DataWarning)
    return found


def require_screenable(keywords: dict[str, Any]) -> list[str]:
    """The candidates, with any controls that are named."""
    lists = (names_of(key, keywords.get(key)) for key in ("candidates", "nc_treatment", "nc_outcome"))
    names = list(dict.fromkeys(name for own in lists for name in own))
    if not 2 <= len(names) <= MOST_CANDIDATES:
        raise DataError(
            f"candidates names {len(names)} columns. Give from 2 to the limit of {MOST_CANDIDATES}."
        )
    for key, why in _UNSUITED.items():
        if keywords.get(key) is not None:
            raise DataError(f"{why} Leave out {key}.")
    for key in ("outcome", "treatment", "covariates", "modifiers"):
        for name in (name for name in names_of(key, keywords.get(key)) if name in names):
            raise DataError(f"Column {name!r} is in two roles, {key} and candidates. Keep it in one of them.")
    return names


def _verdicts(study: Study, names: list[str], named_z: Sequence[str], named_w: Sequence[str]) -> Verdicts:
    layout = study.workspace.plan.layout
    columns = sorted((*layout.nc_treatment, *layout.nc_outcome), key=lambda column: column.name)
    for column in (column for column in columns if len(column.levels) > MOST_DENSE_LEVELS):
        raise DataError(
            f"Column {column.name!r} has {len(column.levels):,} levels, and a candidate may have {MOST_DENSE_LEVELS}. "
            "Group its levels."
        )
    varying = [column.name for column in columns]
    if len(varying) < 2:
        raise DataError("Fewer than two of the candidates vary. Give others.")
    moments, unit = measured(study.workspace, columns)
    trusted = np.zeros((moments.count + 2, moments.count + 2), bool)
    trusted[: moments.count, moments.outcome] = np.isin(varying, named_z)
    trusted[: moments.count, moments.dose] = np.isin(varying, named_w)
    dose = layout.treatment
    contrast = f"for one unit of {dose.name}"
    if dose.categorical:
        contrast = f"for {dose.levels[compared_level(dose)]} against {dose.levels[0]}"
    found = Judge(Parts(Ties.of(moments, trusted | trusted.T)), varying, unit, contrast).verdicts()
    by_name = {own.candidate: own for own in found.candidates}
    constant = CandidateVerdict("", "unrelated", "unused", None, None, "It does not vary.")
    notes = found.notes
    if dropped := sum(step.removed for step in study.table.flow if step.label.startswith(INCOMPLETE)):
        notes += (say("It left out ", rows(dropped), " with a missing value."),)
    if study.table.roles.sampled_on_outcome:
        notes += (
            "The rows were sampled by their outcome, so the linear estimates serve only to compare pairs.",
        )
    if isinstance(study, ImputedStudy):
        notes += ("It used the first imputed table.",)
    return replace(
        found,
        candidates=tuple(by_name.get(name) or replace(constant, candidate=name) for name in names),
        pairings=tuple(
            sorted(found.pairings, key=lambda x: (names.index(x.nc_treatment), names.index(x.nc_outcome)))
        ),
        notes=notes,
    )
