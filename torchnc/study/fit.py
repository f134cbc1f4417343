"""From a table, or from tensors, to a fitted study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchnc.core.errors import DataError, DataWarning, WeakProxyWarning, require_choice, warn
from torchnc.core.machine import Machine
from torchnc.core.processes import ALONE, Processes
from torchnc.core.validation import Whole, checked
from torchnc.fitting.rank import solve
from torchnc.fitting.sampling import samples_of
from torchnc.models.base import Model
from torchnc.models.plan import Plan, Specification
from torchnc.models.registry import model_of
from torchnc.solvers import Solver
from torchnc.solvers.registry import solver_of
from torchnc.study import settings
from torchnc.study.bridge import Bridge
from torchnc.study.diagnostics import proxy_finding
from torchnc.study.study import Study
from torchnc.tables import Recipe, Source, load_table

Names = str | Sequence[str] | None


def fit(
    data: Source,
    *,
    outcome: str,
    treatment: str,
    nc_treatment: Names = None,
    nc_outcome: Names = None,
    covariates: Names = None,
    modifiers: Names = None,
    categorical: Names = None,
    instruments: Names = None,
    missing_codes: Mapping[str, Any] | None = None,
    kernels: Mapping[str, Any] | None = None,
    lengthscales: Mapping[str, float] | None = None,
    method: str = "negative_control",
    model: str | Model = "flexible",
    solver: str | Solver | Mapping[str, Any] = "auto",
    penalties: Mapping[str, Any] | None = None,
    frequency_weights: str | None = None,
    sampling_weights: str | None = None,
    cluster: str | None = None,
    split: float | bool | None = None,
    outcome_data: Source | None = None,
    device: str | torch.device = "auto",
    precision: str = "float64",
    memory_budget: int | str | None = None,
    compile: bool = False,
    distributed: bool = False,
    seed: int = 0,
    **cleaning: Any,
) -> Study:
    """Fit the confounding bridge on every row of `data`: a DataFrame, a path or a list of paths.

    nc_treatment: columns Z, tied to the confounder, that affect the outcome only through the treatment.
    nc_outcome: columns W, tied to the confounder, that neither the treatment nor Z affects.
    modifiers: covariates that `given` and `by` may name.
    method: "negative_control", "adjusted" for a plain regression on all columns, or "instrumental".
    model: "flexible", "paper" or "linear".
    solver: "auto", "cholesky", "nystrom", "random_features", "cg", or an object such as `Nystrom(rank=512)`.
    penalties: by stage, on the per-row scale; the rest is tuned.
    split: the share of rows for stage 1, the others serving stage 2. By default both use all.
    outcome_data: stage 2's table, which lacks W. Then `data` needs no outcome.
    precision: "float32" computes kernel blocks in it, and still sums in float64.
    distributed: `data` is this process's share of the rows, or files that the processes divide.
    cleaning: filters, recodes, labels, derived, allowed, missing_covariates and reading.
    """
    for keyword in cleaning:
        require_choice("keyword", keyword, (*Recipe.KEYS, *(fit.__kwdefaults__ or ())))
    roles, method = settings.design_of(locals(), outcome_data is not None)
    family, chosen, seed = model_of(model), solver_of(solver), checked(Whole, seed, "seed")
    fixed, recipe = (
        settings.penalties_of(penalties, family),
        Recipe.of({"missing_codes": missing_codes, **cleaning}),
    )
    machine = Machine.of(
        device, memory_budget, precision, compile, Processes.current() if distributed else ALONE
    )
    with machine.running():
        table = load_table(data, roles, recipe, outcome_data=outcome_data, processes=machine.processes)
        table, samples = samples_of(table, machine, split, outcome_data is not None, seed)
        layout = table.layout
        scales = settings.lengthscales_of(
            lengthscales, [*roles.variables[1:], *(c.name for c in layout.columns[1:])]
        )
        custom = settings.kernels_of(kernels, layout, family, machine.device)
        plan = Plan.of(Specification(method, layout, family, fixed, scales, custom, seed), samples.first)
        if plan.strength is not None and proxy_finding(plan).warning:
            warn(proxy_finding(plan).sentence, WeakProxyWarning)
        return Study(table, *solve(plan, samples, chosen), chosen)


def fit_iv(
    data: Source,
    *,
    outcome: str,
    treatment: str,
    instruments: Names,
    covariates: Names = None,
    **options: Any,
) -> Study:
    """Kernel instrumental-variable regression, by the same two stages. `options` are those of `fit`."""
    options = {"method": "instrumental", "instruments": instruments, "covariates": covariates} | options
    return fit(data, outcome=outcome, treatment=treatment, **options)


def fit_bridge(*, y: Any, d: Any, z: Any, w: Any, x: Any = None, **options: Any) -> Bridge:
    """The bridge from tensors in raw units: y and d are (n,), and z, w and x are (n,) or (n, columns).

    `options` are those of `fit`, where the columns are named y, d, z0, z1, ..., w0, ..., x0, ...
    """
    columns: dict[str, np.ndarray] = {}
    names: dict[str, list[str]] = {"x": []}
    for key, given in {"y": y, "d": d, "z": z, "w": w, **({} if x is None else {"x": x})}.items():
        values = (
            given.detach().cpu().double().numpy() if isinstance(given, torch.Tensor) else np.asarray(given)
        )
        values = values[:, None] if values.ndim == 1 else values
        if (
            values.ndim != 2
            or len(values) != len(columns.get("y", values))
            or (key in "yd" and values.shape[1] != 1)
        ):
            raise DataError(
                f"{key} has shape {values.shape}. Give y and d as (n,), and z, w and x as (n, columns)."
            )
        names[key] = [key] if key in "yd" else [f"{key}{place}" for place in range(values.shape[1])]
        columns |= dict(zip(names[key], values.T, strict=True))
    options.setdefault("device", y.device if isinstance(y, torch.Tensor) else "auto")
    roles: dict[str, Any] = {"nc_treatment": names["z"], "nc_outcome": names["w"], "covariates": names["x"]}
    study = fit(pd.DataFrame(columns, copy=False), outcome="y", treatment="d", **roles, **options)
    dropped = len(columns["y"]) - study.table.values.shape[0]
    if dropped:
        warn(f"{dropped:,} rows with a NaN were left out of the bridge's fit.", DataWarning)
    return study.bridge
