"""The least prior variance that tuning may leave to each of the default model's terms.

Tuning alone would often switch a weak term off, and the intervals would then claim that it is exactly zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchnc.features.families import Family
from torchnc.solvers.base import Term

_FEW_ROWS = 4000
_ROWS_A_COLUMN = 50
_DOUBT = 2.0


@dataclass(frozen=True)
class _Prior:
    share: float
    """Of the noise's variance."""
    firm: bool = True
    """What is shrunk from a firm term stays as confounding. The others' shares fall as the root of the rows."""
    doubted: bool = False
    """Z may hardly predict such a term, so on slight evidence tuning would give it huge slopes. It needs more."""
    by_column: bool = False
    """Whether each column gets that share. A tight prior on a covariate would make it an instrument for W."""


_PRIORS = {
    "dose": _Prior(1 / 30, firm=False),
    "dose_detail": _Prior(1 / 500, firm=False),
    "exposed": _Prior(1 / 30, firm=False),
    "dose_by_modifiers": _Prior(1 / 30, firm=False),
    "dose_by_patterns": _Prior(1 / 30, firm=False),
    "covariate_curves": _Prior(1 / 300, firm=False),
    "linear": _Prior(1 / 10, by_column=True),
    "proxy": _Prior(1 / 3, by_column=True),
    "proxy_curves": _Prior(1 / 30, doubted=True),
    "proxy_by_patterns": _Prior(1.0),
    "dose_by_proxy": _Prior(1 / 300, doubted=True),
    "slope_by_proxy": _Prior(1 / 100, doubted=True),
    "dose_by_covariates": _Prior(1 / 200),
    "covariates_by_proxy": _Prior(1 / 200, doubted=True),
    "three_way": _Prior(1 / 200),
}


def with_least_prior(term: Term, parts: Sequence[Family], rows: float) -> Term:
    """`term`, whose features are `parts`, with a limit on its penalty if it has such a prior."""
    prior = _PRIORS.get(term.name)
    variance = sum(float(part.variances.sum()) for part in parts)
    if prior is None or not variance:
        return term
    least = prior.share if prior.firm else prior.share * min(1, _FEW_ROWS / rows) ** 0.5
    if prior.by_column:
        least *= min(len(set(parts[0].sources)), 1 + rows / _ROWS_A_COLUMN)
    return replace(term, limits=(0.0, variance / least), doubt=_DOUBT * prior.doubted)
