"""What a user would write without torchnc, for the simulated registry."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel

import torchnc
from torchnc.core.columns import COPIES
from torchnc.estimands import SetDoses
from torchnc.kernels.basis import Basis
from torchnc.models.planning import plan_of
from torchnc.models.registry import model_of
from torchnc.plans.plan import Plan
from torchnc.simulate import Simulation


def scaled_points(sample: Simulation, names: list[str], lengthscales: dict[str, float]) -> np.ndarray:
    """Points on which the Gaussian kernel has lengthscale 1."""
    parts = []
    for name in names:
        values = sample.data[name].astype(float)
        centred = (
            pd.get_dummies(values) / 2**0.5 if name in sample.roles["categorical"] else values - values.mean()
        )
        parts.append(centred.to_numpy(float).reshape(len(values), -1) / lengthscales[name])
    return np.hstack(parts)


def in_fitted_order(plan: Plan, rows: torch.Tensor) -> pd.DataFrame:
    """A fit sorts its rows. Levels come back as their codes."""
    return pd.DataFrame({c.name: rows[:, c.index].numpy() * c.scale + c.centre for c in plan.layout.columns})


def scikit_learn_curve(
    sample: Simulation, rank: int, seed: int, penalties: dict[str, Any], lengthscales: dict[str, float]
) -> np.ndarray:
    """The default model's two stages by Nystroem and Ridge, on its explicit features held as whole matrices."""
    data = sample.data
    roles = sample.roles
    n = len(sample.data)
    workspace = torchnc.fit(data, **roles, model="linear", device="cpu").workspace
    spec = replace(workspace.plan.spec, lengthscales=lengthscales)
    plan = plan_of(model_of("flexible"), spec, workspace.samples)
    rows = workspace.samples.whole.values
    rows = rows.repeat_interleave(rows[:, COPIES].long(), dim=0)
    data = in_fitted_order(plan, rows)
    sample = replace(sample, data=data)
    names = [name for name in roles["covariates"] if name in lengthscales]  # A rare flag may be constant.
    d, x, z = (
        scaled_points(sample, columns, lengthscales)
        for columns in ([roles["treatment"]], names, roles["nc_treatment"])
    )

    def design(stage: str, kernel: np.ndarray, features: Callable[[Basis], torch.Tensor]) -> np.ndarray:
        """Scaled so that every penalty is 1. Ridge has no unpenalised term, so one gets a tiny penalty."""
        columns = [kernel / (n * penalties[stage]["kernel"]) ** 0.5]
        for term in getattr(plan, stage)[2:]:
            scale = (n * penalties[stage].get(term.name, 1e-10)) ** 0.5
            columns += [features(basis).numpy() / scale for basis in term.parts]
        return np.hstack(columns)

    psi = plan.proxy_features(rows).numpy()
    kernel = Nystroem(gamma=0.5, n_components=rank, random_state=seed).fit_transform(np.hstack([d, x, z]))
    features = design("stage1", kernel, lambda basis: basis(rows))
    g = Ridge(alpha=1, solver="cholesky").fit(features, psi).predict(features)
    # Nystroem has no fast product kernel, so stage 2 hands it precomputed blocks.
    marks = np.random.default_rng(seed).choice(n, rank, replace=False)
    points = np.hstack([d, x])
    kernel = rbf_kernel(points, points[marks], gamma=0.5) * (g @ g[marks].T)
    whitening = Nystroem(kernel="precomputed", n_components=rank, random_state=0).fit(kernel[marks])
    predicted = torch.hstack([rows, torch.as_tensor(g)])
    features = design("stage2", whitening.transform(kernel), lambda basis: basis(predicted))
    second = Ridge(alpha=1, solver="cholesky", copy_X=False).fit(
        features, data[roles["outcome"]].to_numpy(float)
    )
    # One pass over the rows serves every dose.
    at = (np.array(sample.doses)[:, None] - data[roles["treatment"]].mean()) / lengthscales[
        roles["treatment"]
    ]
    rest = (rbf_kernel(x, x[marks], gamma=0.5) * (psi @ g[marks].T)).mean(0)
    kernel = whitening.transform(rbf_kernel(at, d[marks], gamma=0.5) * rest)
    effect = SetDoses(sample.doses).functional(plan, workspace.samples)
    return second.predict(design("stage2", kernel, lambda basis: effect.means([basis])[0].T))


def single_system(library: str, n: int, penalty: float = 1e-4) -> dict[str, float]:
    """Time (K + nλI)⁻¹y for the default kernel on the dose and covariates, and check its true residual."""
    import gpytorch

    from torchnc.kernels.operator import KernelOperator

    sample = torchnc.simulate.registry(n)
    study = torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(8))
    plan = study.workspace.plan
    rows = study.workspace.samples.whole
    columns = (plan.layout.treatment, *plan.layout.covariates)
    sample = replace(sample, data=in_fitted_order(plan, rows.values))
    kernel = plan.kernels.on(columns, rows.machine.device)
    targets = plan.outcome(rows.values)
    start = time.perf_counter()
    with torch.no_grad():
        if library == "gpytorch":
            points = torch.as_tensor(scaled_points(sample, [c.name for c in columns], study.lengthscales))
            matrix = gpytorch.kernels.RBFKernel().double().initialize(lengthscale=1.0)(points)
            with gpytorch.settings.cg_tolerance(1e-7):
                solution = matrix.add_diagonal(points.new_tensor(n * penalty)).solve(targets)
        else:
            system = torchnc.CG().prepare(
                [torchnc.solvers.Term("kernel", kernel, penalty)], rows, plan.outcome, 0
            )
            solution = system.solve({"kernel": penalty}).function.parts[-1].coefficients
        seconds = time.perf_counter() - start
        residual = KernelOperator(rows.values, kernel) @ solution + n * penalty * solution - targets
    return {"seconds": seconds, "residual": float(residual.norm() / targets.norm())}
