"""Checking `fit`'s settings and turning them into a model and a solver."""

import math
from collections.abc import Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import torch

from torchnc.core.columns import Layout
from torchnc.core.errors import DataError, require_choice, suggestion
from torchnc.estimators.model import StagePenalties
from torchnc.kernels.adapters import from_gpytorch
from torchnc.kernels.kernel import Kernel
from torchnc.solvers import CG, Cholesky, Nystrom, RandomFeatures, Solver
from torchnc.tables import Table

MODELS = ("flexible", "paper", "linear")
METHODS = ("negative_control", "adjusted", "instrumental")
SOLVERS: dict[str, Any] = {solver.name: solver for solver in (Cholesky, Nystrom, RandomFeatures, CG)}


def solver_of(given: object) -> Solver | None:
    """A solver from an object, a name, or a table such as {"name": "nystrom", "rank": 512}. None is auto."""
    if isinstance(given, Solver):
        return given
    options: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = options.pop("name", None)
    require_choice("solver", name, SOLVERS if options else ("auto", *SOLVERS))
    if name == "auto":
        return None
    for key in options:
        require_choice(f"setting of the {name} solver", key, [field.name for field in fields(SOLVERS[name])])
    return SOLVERS[name](**options)


def number(setting: str, value: object, least: float = -math.inf, strictly: bool = False) -> float:
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        checked = float(value)
        if math.isfinite(checked) and (checked > least if strictly else checked >= least):
            return checked
    bound = "" if least == -math.inf else f" {'above' if strictly else 'of at least'} {least:g}"
    raise DataError(f"{setting} is {value!r}. Give a finite number{bound}.")


def whole_number(setting: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{setting} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def mapping(setting: str, given: object) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"{setting} is a {type(given).__name__}. Give a dictionary from names to values.")
    return {str(key): value for key, value in (given or {}).items() if value is not None}


def penalties_of(given: object, model: str) -> dict[str, StagePenalties]:
    checked: dict[str, StagePenalties] = {}
    for stage, value in mapping("penalties", given).items():
        require_choice("key of penalties", stage, ("stage1", "stage2", "embedding"))
        label = f"penalties[{stage!r}]"
        if isinstance(value, Mapping):
            checked[stage] = {name: number(f"{label}[{name!r}]", p, 0) for name, p in value.items()}
        else:
            checked[stage] = number(label, value, 0)
    embedding = checked.get("embedding")
    for name in embedding if isinstance(embedding, dict) else ():
        require_choice("key of penalties['embedding']", name, ("treated", "modifiers"))
    if model == "linear" and any(checked.values()):
        raise DataError("The linear model is unpenalised. Leave out penalties, or use model='flexible'.")
    return checked


def lengthscales_of(given: object, table: Table) -> dict[str, float]:
    known = list(dict.fromkeys([*table.roles.variables[1:], *(c.name for c in table.layout.columns[1:])]))
    checked = {}
    for name, value in mapping("lengthscales", given).items():
        if name not in known:
            raise DataError(f"lengthscales names {name!r}, which no kernel reads. {suggestion(name, known)}")
        checked[name] = number(f"lengthscales[{name!r}]", value, 0, strictly=True)
    return checked


def kernels_of(given: object, layout: Layout, model: str, device: torch.device) -> dict[str, Kernel]:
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
    checked: dict[str, Kernel] = {}
    for role, module in mapping("kernels", given).items():
        require_choice("role in kernels", role, roles)
        if model == "linear":
            raise DataError("The linear model has no kernel. Leave out kernels, or use model='flexible'.")
        columns = [column for column in roles[role] if not column.categorical]
        if not columns:
            raise DataError(f"kernels[{role!r}] has no numeric column to act on. Leave it out.")
        if role == "modifiers":
            checked |= {f"modifier {c.name}": from_gpytorch(module, [c], role, device) for c in columns}
        else:
            checked["nc_treatment" if role == "instruments" else role] = from_gpytorch(
                module, columns, role, device
            )
    return checked
