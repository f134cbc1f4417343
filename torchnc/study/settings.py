"""Checking `fit`'s settings. What needs no table is checked first, and for a config too."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, fields
from typing import Annotated, Any

import torch
from pydantic import Field, StrictBool, StrictStr

from torchnc.core.columns import Layout
from torchnc.core.errors import DataError, require_choice, suggestion
from torchnc.core.regressors import METHODS
from torchnc.core.validation import Named, NonNegative, Positive, by_shape, checked, give
from torchnc.kernels.adapters import from_gpytorch
from torchnc.kernels.kernel import Kernel
from torchnc.models.base import Model
from torchnc.models.registry import model_of
from torchnc.plans.specification import StagePenalties
from torchnc.tables import Roles

Imputed = Annotated[
    StrictBool | Annotated[StrictStr, Field(min_length=1)], give("true, false or a column's name in quotes")
]
_Penalty = Annotated[StagePenalties, by_shape(Mapping, Named[NonNegative], NonNegative)]
_DIVIDED = ("split", "outcome_data")
_UNSUPPORTED = {
    "within": ("each group's mean is taken out of both stages, so they need the same rows", _DIVIDED),
    "a second cluster": (
        "the rows have no independent parts, and each cluster is not one series",
        (*_DIVIDED, "time"),
    ),
    "time": ("a series has no independent parts", _DIVIDED),
    "entry": ("both stages need each row's weight for having entered", _DIVIDED),
    "case_control": (
        "it compares one table's cases with its controls, by their odds",
        (*_DIVIDED, "event", "person_time", "instruments"),
    ),
    "matched sets": (
        "each set is one comparison",
        ("a second within", "sampling_weights", "frequency_weights"),
    ),
}
"""Each design, with why it cannot take some other keywords."""


def by_name(setting: str, given: object, kind: Any = Any) -> dict[str, Any]:
    """A dictionary keyed by the user's names. None stands for no entry, and for no dictionary."""
    present = {
        k: v for k, v in checked(Named[Any], {} if given is None else given, setting).items() if v is not None
    }
    return checked(Named[kind], present, setting)


def design_of(keywords: Mapping[str, Any], two_tables: bool = False) -> tuple[Roles, str]:
    """The roles and the method that `fit`'s keywords ask for, if they suit each other and the sampling scheme."""
    given = {field.name: keywords.get(field.name) for field in fields(Roles)}
    roles = Roles.of(**given)
    method = keywords.get("method", "negative_control")
    split = keywords.get("split")
    require_choice("method", method, METHODS)
    if keywords.get("instruments") is not None:
        if roles.nc_treatment or (roles.nc_outcome and method == "adjusted") or method == "conventional":
            raise DataError(
                "Give instruments or negative controls, not both. Only an instrumental fit takes negative-control "
                "outcomes too, as a check."
            )
        roles = Roles.of(**given | {"nc_treatment": keywords["instruments"]})
        method = "instrumental" if method == "negative_control" else method
    if method == "negative_control" and not (roles.nc_treatment and roles.nc_outcome):
        raise DataError(
            f"{'nc_outcome' if roles.nc_treatment else 'nc_treatment'} names no column. Give both kinds of "
            "negative control to correct for bias. With one kind, method='conventional' looks for bias, and with "
            "none it is an ordinary regression."
        )
    if method == "instrumental" and not roles.nc_treatment:
        raise DataError("An instrumental fit needs instruments. Name them with instruments.")
    model = model_of(keywords.get("model", "flexible"))
    if roles.within is not None and model.rule == "leave_one_out":
        raise DataError(
            "Leaving out one row has no meaning within groups, and that model is tuned so. Use the default."
        )
    _require_supported(
        roles, {"split": split, "outcome_data": two_tables, "instruments": method == "instrumental"}
    )
    if roles.sampled_on_outcome and model.published:
        raise DataError(
            "The paper's model has no log odds, which a case-control study needs. Use the default."
        )
    if roles.sampled_on_outcome and keywords.get("kernels"):
        raise DataError("The model of a case-control study has no kernel. Leave out kernels.")
    if split and two_tables:
        raise DataError("outcome_data gives each stage its own rows already. Leave out split.")
    if (split and method in ("adjusted", "conventional")) or (two_tables and method != "negative_control"):
        raise DataError(
            f"The {method} method cannot use {'split' if split else 'outcome_data'}. Give one whole table."
        )
    return roles, method


def _require_supported(roles: Roles, others: dict[str, Any]) -> None:
    used = others | asdict(roles)
    used |= {"a second cluster": roles.second_cluster, "a second within": roles.second_within}
    used["matched sets"] = roles.case_control and roles.within
    for design, (why, unsupported) in _UNSUPPORTED.items():
        for other in (other for other in unsupported if used[design] and used[other]):
            raise DataError(f"{other} cannot be used with {design}: {why}. Leave out one of them.")


def penalties_of(given: object, model: Model) -> dict[str, StagePenalties]:
    penalties = by_name("penalties", given, _Penalty)
    for stage, value in penalties.items():
        require_choice("key of penalties", stage, ("stage1", "stage2", "embedding"))
        for name in value if stage == "embedding" and isinstance(value, dict) else ():
            require_choice("key of penalties['embedding']", name, ("treated", "modifiers"))
    if model.parametric and any(penalties.values()):
        raise DataError(
            f"The {model.name} model is unpenalised. Leave out penalties, or use model='flexible'."
        )
    return penalties


def lengthscales_of(given: object, known: Collection[str]) -> dict[str, float]:
    lengthscales = by_name("lengthscales", given, Positive)
    for name in lengthscales:
        if name not in known:
            raise DataError(f"lengthscales names {name!r}, which no kernel reads. {suggestion(name, known)}")
    return lengthscales


def kernels_of(given: object, layout: Layout, model: Model, device: torch.device) -> dict[str, Kernel]:
    """The user's kernels, each on its role's numeric columns.

    A question sets modifiers one at a time, so they stay out of the covariates' kernel and each has its own.
    """
    roles = {
        "treatment": (layout.treatment,),
        "covariates": tuple(column for column in layout.covariates if column not in layout.modifiers),
        "modifiers": layout.modifiers,
        "nc_treatment": layout.nc_treatment,
        "instruments": layout.nc_treatment,
        "nc_outcome": layout.nc_outcome,
    }
    kernels: dict[str, Kernel] = {}
    for role, module in by_name("kernels", given).items():
        require_choice("role in kernels", role, roles)
        if model.parametric:
            raise DataError(
                f"The {model.name} model has no kernel. Leave out kernels, or use model='flexible'."
            )
        columns = [column for column in roles[role] if not column.categorical]
        if not columns:
            raise DataError(f"kernels[{role!r}] has no numeric column to act on. Leave it out.")
        if role == "modifiers":
            kernels |= {f"modifier {c.name}": from_gpytorch(module, [c], role, device) for c in columns}
        else:
            kernels[role.replace("instruments", "nc_treatment")] = from_gpytorch(
                module, columns, role, device
            )
    return kernels
