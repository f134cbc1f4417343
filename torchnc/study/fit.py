"""From a table, or from tensors, to a fitted study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from torchnc.bridges.rank import solve
from torchnc.bridges.sampling import samples_of
from torchnc.core.errors import DataError, DataWarning, MisfitWarning, naming, require_choice, warn
from torchnc.core.machine import Machine
from torchnc.core.processes import ALONE, Processes
from torchnc.core.validation import Whole, checked
from torchnc.features.levels import refuse_small_levels
from torchnc.models.base import Model
from torchnc.models.planning import plan_of
from torchnc.models.registry import model_of
from torchnc.plans.specification import Specification
from torchnc.screening.verdicts import Verdicts
from torchnc.solvers import Solver
from torchnc.solvers.registry import solver_of
from torchnc.study import settings
from torchnc.study.bridge import Bridge
from torchnc.study.findings import cautions
from torchnc.study.follow_up import as_all_who_began, first_horizon
from torchnc.study.imputed import ImputedStudy, require_copies
from torchnc.study.study import Study
from torchnc.tables import Recipe, Roles, Source, load_table
from torchnc.tables.cleaning.imputations import unstack

Names = str | Sequence[str] | None


def fit(
    data: Source | Sequence[Source],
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
    cluster: Names = None,
    split: float | bool | None = None,
    outcome_data: Source | None = None,
    device: str | torch.device = "auto",
    precision: str = "float64",
    memory_budget: int | str | None = None,
    compile: bool = False,
    distributed: bool = False,
    seed: int = 0,
    event: str | None = None,
    censored: Any = None,
    person_time: str | None = None,
    within: Names = None,
    time: str | None = None,
    lags: int | None = None,
    entry: str | None = None,
    case_control: bool = False,
    imputed: bool | str = False,
    centre: bool | None = None,
    screening: Verdicts | None = None,
    **cleaning: Any,
) -> Study:
    """Estimate the effect of a treatment when a confounder was never measured, from negative controls.

    Parameters
    ----------
    data : DataFrame, path, or list of paths
        The rows; also a polars or Arrow table, or a dict of arrays.
        Only the columns named below are read. Several files are read end to end.
    outcome : str
        A number, a 0/1 flag, a time with `event`, or a count with `person_time`.
    treatment : str
        A dose, a flag, or up to 200 levels.
    nc_treatment : str or list of str
        The negative-control treatments Z: tied to the confounder, with no effect of their own on the outcome.
    nc_outcome : str or list of str
        The negative-control outcomes W: tied to the confounder, and affected by neither the treatment nor Z.
    covariates : str or list of str
        Measured confounders. Leave out whatever the treatment may affect.
    modifiers : str or list of str
        Covariates that the effect may vary with. Only these can define subgroups later.
    categorical : str or list of str
        Columns of numbers that are codes for levels. Text columns need no mention.
    instruments : str or list of str
        Instrumental variables, in place of `nc_treatment`. Any `nc_outcome` is then only a check. See `fit_iv`.
    missing_codes : dict
        By column, the value or values that mean missing, such as ``{"cigarettes": 99}``.
    kernels : dict
        A GPyTorch kernel by role: treatment, covariates, modifiers, nc_treatment or nc_outcome.
    lengthscales : dict
        By column, in its own units. By default they come from the median distance between rows.
    method : {"negative_control", "conventional", "adjusted", "instrumental"}
        "conventional" adjusts for the covariates alone, and keeps any negative controls for `Study.falsification`
        and `Study.calibrated`. "adjusted" is an ordinary regression on every column.
    model : {"flexible", "paper", "linear"} or Model
        "paper" is Singh's estimator exactly, and "linear" is proximal two-stage least squares.
    solver : {"auto", "cholesky", "nystrom", "random_features", "cg"}, Solver or dict
        "auto" is exact on small tables. On large ones it raises a low rank until the curve settles.
    penalties : dict
        Ridge penalties per row, under "stage1", "stage2" and "embedding". Each is a number, or a dict by
        term. Any that are left out are tuned.
    frequency_weights : str
        A column that says how many identical rows each row stands for.
    sampling_weights : str
        A column of survey weights.
    cluster : str or list of str
        A column that groups rows which are not independent, such as one person's visits. Two are crossed.
    split : float or bool
        Give stage 1 this share of the rows (True is half), and stage 2 the rest. By default both use all.
    outcome_data : DataFrame, path, or list of paths
        A second table that has the outcome but not W. Then `data` needs no outcome.
    device : str or torch.device
        "auto" takes a GPU if there is one.
    precision : {"float64", "float32"}
        Of kernel blocks. Sums are always in float64.
    memory_budget : int or str
        Bytes, or text such as "4GB". By default, 70% of the device's free memory.
    compile : bool
        Whether to put the kernel's blocks through `torch.compile`.
    distributed : bool
        Whether this is one of several processes. Then a DataFrame is this process's share of the rows.
    seed : int
        Fixes every random choice. The caller's random state is never touched.
    event : str
        The column that says what ended the outcome's time: 0 is censored, and 1 is the event.
    censored : value or list
        The values of `event` that mean censored, such as ``["Alive", "Lost"]``. Every other value is a cause.
        It is needed unless the column is plainly 0/1.
    person_time : str
        The column of time at risk behind the outcome's count. Curves are then rates.
    within : str or list of str
        One or two columns of groups, such as mothers or hospitals. Rows are compared only within them, as by fixed
        effects. The first is the default `cluster`.
    time : str
        The column of dates or times in a series, or in one series for each cluster. Intervals then allow for serial
        correlation.
    lags : int
        How many steps of `time` that may last. By default, 1.3 times the root of the number of times.
    entry : str
        With `event`, the time at which each row came under observation. Risks are still from time zero.
    case_control : bool
        Whether rows were sampled by their 0/1 outcome, as in a case-control or test-negative study. Then `within`
        names any matched sets. Use `Study.ratios`.
    imputed : bool or str
        For imputations that are stacked in one table, the column that numbers them. True finds mice's and Stata's
        own, or takes `data` as a list of imputed tables. Each is fitted, and curves are pooled.
    centre : bool
        Whether to fit about the outcome's mean. The paper's model does so only if this is True, and otherwise
        shrinks towards zero. The other models always do, and refuse False.
    screening
        From the `roles` of `screen_controls`. It changes nothing in the fit, and is kept for the report.
    **cleaning
        The recipe, as plain data by column: `allowed` stops at any other value, `recodes` replaces values,
        `labels` names codes, `derived` makes new columns, and `filters` keeps rows. `missing_covariates="keep"`
        keeps rows that lack only covariates, and `reading` describes a file. See docs/data.md.

    Returns
    -------
    Study
        Ask it for curves, and read its `summary()` before you trust them.

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> study = torchnc.fit(sample.data, outcome="y", treatment="d", nc_treatment="z", nc_outcome="w")
    >>> study.dose_response([-1, 0, 1]).versus(0).to_frame()["dose"].tolist()
    [-1, 0, 1]
    """
    keywords = {key: value for key, value in locals().items() if key not in ("data", "imputed", "cleaning")}
    imputed = checked(settings.Imputed, imputed, "imputed")
    for keyword in cleaning:
        require_choice("keyword", keyword, (*Recipe.KEYS, *(fit.__kwdefaults__ or ())))
    roles, method = settings.design_of(keywords, outcome_data is not None)
    if screening is not None and type(screening) is not Verdicts:
        raise DataError(
            "screening comes in the roles that screen_controls gives. Pass those, or leave it out."
        )
    family = model_of(model, centre)
    chosen = solver_of(solver)
    seed = checked(Whole, seed, "seed")
    fixed = settings.penalties_of(penalties, family)
    recipe = Recipe.of({"missing_codes": missing_codes, **cleaning})
    machine = Machine.of(
        device, memory_budget, precision, compile, Processes.current() if distributed else ALONE
    )
    if imputed:
        tables = _imputed_tables(data, imputed, roles, recipe, outcome_data is not None, machine.processes)
        return _fit_imputed(tables, keywords | cleaning)
    with machine.running():
        table = load_table(
            cast(Source, data),
            roles,
            recipe,
            outcome_data=outcome_data,
            processes=machine.processes,
            aside=roles.aside(method),
        )
        table, samples = samples_of(table, machine, split, outcome_data is not None, seed)
        layout = table.layout
        refuse_small_levels(layout, samples.first)
        scales = settings.lengthscales_of(
            lengthscales, [*roles.variables[1:], *(c.name for c in layout.columns[1:])]
        )
        custom = settings.kernels_of(kernels, layout, family, machine.device)
        horizon, notes = first_horizon(layout.as_stored(), samples, seed)
        table, samples = as_all_who_began(table, samples, horizon)
        table = replace(table, notes=(*table.notes, *notes))
        spec = Specification(
            method, layout.as_stored(), family.record(), fixed, scales, custom, seed, horizon
        )
        if roles.sampled_on_outcome:
            spec = replace(spec, ratios="case_control")
        workspace, choice = solve(plan_of(family, spec, samples), samples, chosen)
        study = Study(table, workspace, choice, chosen, family, screening)
        for sentence, kind in cautions(study.workspace).items():
            warn(f"{sentence} The summary gives a next step." if kind is MisfitWarning else sentence, kind)
        if machine.processes.size > 1:
            study.summary()  # It asks its questions now, so that one process alone may print it later.
        return study


def _imputed_tables(
    data: Any, imputed: bool | str, roles: Roles, recipe: Recipe, two_tables: bool, processes: Processes
) -> Sequence[Source]:
    several = isinstance(data, list | tuple)
    if several and len(data) > 1 and imputed is True:
        return data
    if two_tables:
        raise DataError("Stacked imputations must each be a whole table. Leave out outcome_data.")
    marker = imputed if isinstance(imputed, str) else None
    return unstack(data[0] if several and len(data) == 1 else data, marker, roles.columns, recipe, processes)


def _fit_imputed(tables: Sequence[Source], keywords: dict[str, Any]) -> Study:
    studies = []
    for place, table in enumerate(tables, 1):
        with naming(f"Imputed table {place}"):
            studies.append(fit(table, **keywords))
    require_copies([study.table for study in studies])
    return ImputedStudy.of(studies)


def fit_iv(
    data: Source,
    *,
    outcome: str,
    treatment: str,
    instruments: Names,
    covariates: Names = None,
    **options: Any,
) -> Study:
    """Estimate a dose-response curve from instrumental variables, by the same two stages as `fit`.

    Parameters
    ----------
    data, outcome, treatment, covariates
        As in `fit`.
    instruments : str or list of str
        Columns that move the treatment, are independent of the confounder, and have no other effect.
    **options
        Any other keyword of `fit`.

    Returns
    -------
    Study

    Examples
    --------
    >>> rows = torchnc.simulate.instrumented(400).data
    >>> torchnc.fit_iv(rows, outcome="y", treatment="d", instruments="z", model="linear")
    <Study 'y' by 'd': linear, instrumental, 400 rows>
    """
    options = {"method": "instrumental", "instruments": instruments, "covariates": covariates} | options
    return fit(data, outcome=outcome, treatment=treatment, **options)


def fit_bridge(*, y: Any, d: Any, z: Any, w: Any, x: Any = None, **options: Any) -> Bridge:
    """Fit the bridge h(d, x, w) from tensors or arrays, and return it as a PyTorch module.

    Parameters
    ----------
    y, d : shape (n,)
        The outcome and the treatment, in their own units.
    z, w, x : shape (n,) or (n, columns)
        The negative-control treatments, the negative-control outcomes, and any covariates.
    **options
        Keywords of `fit`, in which the columns are named y, d, z0, z1, ..., w0, ..., x0, ...

    Returns
    -------
    Bridge

    Examples
    --------
    >>> sample = torchnc.simulate.additive(400)
    >>> y, d, z, w = (torch.tensor(sample.data[name].to_numpy()) for name in "ydzw")
    >>> torchnc.fit_bridge(y=y, d=d, z=z, w=w, model="linear")(d=d, w=w).shape
    torch.Size([400])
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
    dropped = len(columns["y"]) - study.n_rows
    if dropped:
        warn(f"{dropped:,} rows with a NaN were left out of the bridge's fit.", DataWarning)
    return study.bridge
