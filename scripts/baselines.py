"""What a user would write without torchnc, for the simulated registry."""

import time
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel

import torchnc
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


def scikit_learn_curve(
    sample: Simulation, rank: int, seed: int, penalties: dict[str, Any], lengthscales: dict[str, float]
) -> np.ndarray:
    """The default model's two stages by Nystroem and Ridge, with the same terms, penalties and lengthscales."""
    data, roles, n = sample.data, sample.roles, len(sample.data)
    dose = data[roles["treatment"]].to_numpy(float)
    names = [name for name in roles["covariates"] if name in lengthscales]  # A rare flag may be constant.

    def standardised(columns: list[str]) -> np.ndarray:
        values = data[columns].to_numpy(float)
        return (values - values.mean(0)) / values.std(0)

    def exact_features(points: np.ndarray) -> Nystroem:
        distinct = pd.DataFrame(points).drop_duplicates().to_numpy()
        return Nystroem(gamma=0.5, n_components=len(distinct), random_state=0).fit(distinct)

    d, x, z, w = (
        scaled_points(sample, columns, lengthscales)
        for columns in ([roles["treatment"]], names, roles["nc_treatment"], roles["nc_outcome"])
    )
    race, county = (pd.get_dummies(data[name]).to_numpy(float) for name in roles["categorical"])
    covariates = np.hstack(
        [standardised([c for c in names if c not in roles["categorical"]]), race - race.mean(0)]
    )
    dose_features, psi = exact_features(d), exact_features(w).transform(w)

    def design(stage: str, *given: np.ndarray) -> np.ndarray:
        kernel, points, slope, others, levels, proxy = given
        terms = {
            "kernel": kernel,
            "dose": dose_features.transform(points),
            "linear": np.hstack([slope, others]),
            "levels": levels,
            "proxy": proxy,
            "dose_by_covariates": slope * others,
            "dose_by_proxy": slope * proxy,
        }
        return np.hstack([values / (n * penalties[stage][name]) ** 0.5 for name, values in terms.items()])

    slope, linear_w = standardised([roles["treatment"]]), standardised(roles["nc_outcome"])
    kernel = Nystroem(gamma=0.5, n_components=rank, random_state=seed).fit_transform(np.hstack([d, x, z]))
    features = design("stage1", kernel, d, slope, covariates, county, standardised(roles["nc_treatment"]))
    predicted = Ridge(alpha=1, solver="cholesky").fit(features, np.hstack([psi, linear_w])).predict(features)
    g, predicted_w = np.hsplit(predicted, [psi.shape[1]])
    # Nystroem has no fast product kernel, so stage 2 hands it precomputed blocks.
    marks, points = np.random.default_rng(seed).choice(n, rank, replace=False), np.hstack([d, x])
    kernel = rbf_kernel(points, points[marks], gamma=0.5) * (g @ g[marks].T)
    whitening = Nystroem(kernel="precomputed", n_components=rank, random_state=0).fit(kernel[marks])
    features = design("stage2", whitening.transform(kernel), d, slope, covariates, county, predicted_w)
    second = Ridge(alpha=1, solver="cholesky", copy_X=False).fit(
        features, data[roles["outcome"]].to_numpy(float)
    )
    # One pass over the rows serves every dose.
    grid = np.array(sample.doses, float)[:, None] - dose.mean()
    at = grid / lengthscales[roles["treatment"]]
    rest = (rbf_kernel(x, x[marks], gamma=0.5) * (psi @ g[marks].T)).mean(0)
    means = (np.tile(values.mean(0), (len(grid), 1)) for values in (covariates, county, linear_w))
    kernel = whitening.transform(rbf_kernel(at, d[marks], gamma=0.5) * rest)
    return second.predict(design("stage2", kernel, at, grid / dose.std(), *means))


def single_system(library: str, n: int, penalty: float = 1e-4) -> dict[str, float]:
    """Time (K + nλI)⁻¹y for the default kernel on the dose and covariates, and check its true residual."""
    import gpytorch

    from torchnc.kernels.operator import KernelOperator

    sample = torchnc.simulate.registry(n)
    study = torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(8))
    plan, rows = study.workspace.plan, study.workspace.samples.whole
    columns = (plan.layout.treatment, *plan.layout.covariates)
    kernel, targets, start = plan.kernels.on(columns), plan.outcome(rows.values), time.perf_counter()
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
