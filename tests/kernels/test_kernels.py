import gpytorch.kernels as gp
import numpy as np
import pytest
import torch

import torchnc
from tests.samples import encoded
from torchnc.core.columns import Column
from torchnc.core.machine import Machine
from torchnc.kernels.adapters import from_gpytorch
from torchnc.kernels.fourier import fourier_features
from torchnc.kernels.kernel import Dot, External, Gaussian, Indicator, Product
from torchnc.kernels.landmarks import nystrom_features, principal_features
from torchnc.kernels.lengthscales import median_distances

COLUMNS = [Column("a", 5, 1990.0, 2.0), Column("b", 6, -3.0, 0.5)]


def mixed(n, levels, device="cpu", seed=0):
    random = np.random.default_rng(seed)
    return encoded(
        np.column_stack([random.standard_normal((n, 2)), random.integers(levels, size=n)]), None, device
    )


@pytest.mark.parametrize("levels", [3, 40, 400])
def test_gaussian_puts_levels_at_distance_one(levels, device):
    rows = mixed(200, levels, device)
    a, b, code = rows[:, 5:].T.cpu().numpy()
    squares = (0.5 * (a - a[:, None])) ** 2 + (2 * (b - b[:, None])) ** 2 + 0.7**2 * (code != code[:, None])
    kernel = Gaussian.of([5, 6, 7], [0.5, 2, 0.7], [0, 0, levels], rows.device)
    np.testing.assert_allclose(kernel.block(rows, rows).cpu().numpy(), np.exp(-squares / 2), atol=1e-13)
    inside, outside = kernel.split(frozenset([5, 7]))
    assert torch.allclose(inside.block(rows, rows) * outside.block(rows, rows), kernel.block(rows, rows))
    assert (Indicator(7, levels).block(rows, rows).cpu().numpy() == (code == code[:, None])).all()


def with_values(kernel, **values):
    return kernel.double().initialize(**values)


FUSED = {
    "rbf": lambda: with_values(gp.RBFKernel(ard_num_dims=2), lengthscale=torch.tensor([3.0, 0.4])),
    "matern 1/2": lambda: with_values(gp.MaternKernel(0.5), lengthscale=3.0),
    "matern 3/2": lambda: with_values(gp.MaternKernel(1.5), lengthscale=3.0),
    "scaled matern": lambda: gp.ScaleKernel(
        with_values(gp.MaternKernel(2.5, active_dims=[1]), lengthscale=2.0)
    ),
    "product": lambda: gp.RBFKernel(active_dims=[0]) * gp.LinearKernel(active_dims=[1]),
}


@pytest.mark.parametrize("make", [*FUSED.values(), gp.RQKernel, lambda: gp.RBFKernel() + gp.MaternKernel()])
def test_a_gpytorch_kernel_keeps_its_values_in_raw_units(make):
    rows, module = mixed(50, 2), make().double()
    raw = rows[:, 5:7] * torch.tensor([2.0, 0.5]) + torch.tensor([1990.0, -3.0])
    kernel = from_gpytorch(module, COLUMNS, "covariates", rows.device)
    assert isinstance(kernel, External) == (make not in FUSED.values())
    expected = module(raw).to_dense().detach()
    assert torch.allclose(kernel.block(rows, rows), expected, atol=1e-7)
    assert torch.allclose(kernel.diagonal(rows), expected.diagonal(), atol=1e-7)


@pytest.mark.parametrize("module", [gp.RBFKernel(ard_num_dims=5), gp.RBFKernel(active_dims=[4]), "rbf"])
def test_a_kernel_that_does_not_fit_its_role_is_refused(module):
    with pytest.raises(torchnc.DataError, match="covariates"):
        from_gpytorch(module, COLUMNS, "covariates", torch.device("cpu"))


@pytest.mark.parametrize("name", [*FUSED, "levels", "indicator"])
def test_random_features_converge_to_the_kernel_and_split(name):
    rows = mixed(60, 12)
    if name in FUSED:
        kernel = Product.of(from_gpytorch(FUSED[name](), COLUMNS, "covariates", rows.device))
    elif name == "levels":
        kernel = Gaussian.of([5, 7], [1.0, 1.0], [0, 12], rows.device)
    else:
        kernel = Product.of(Indicator(7, 12), Dot.of([5, 6], rows.device))
    exact, errors = kernel.block(rows, rows), []
    for count in (64, 1024, 16384):
        features = fourier_features(kernel, rows, count, 0, torch.float64)
        errors.append(float((features(rows) @ features(rows).T - exact).norm() / exact.norm()))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.05
    assert torch.allclose(sum(u(rows) * v(rows) for u, v in features.split(frozenset([7]))), features(rows))


@pytest.mark.parametrize("seed", range(6))
def test_lengthscale_is_the_median_over_differing_pairs_of_repeated_rows(seed, device):
    random = np.random.default_rng(seed)
    values = random.exponential(3, 41).round(seed % 3)
    counts = random.integers(1, 4, 41)
    gaps = np.abs(np.subtract.outer(*[np.repeat(values, counts)] * 2))
    found = median_distances(encoded(values[:, None], counts, device), [Column("a", 5, 0.0, 10.0)])
    assert found["a"] == pytest.approx(10 * np.quantile(gaps[gaps > 0], 0.5, method="inverted_cdf"))


def test_a_column_that_is_constant_in_the_sample_gets_its_range():
    assert median_distances(encoded(np.zeros((30, 1))), [Column("a", 5, low=0, high=4)]) == {"a": 4}


@pytest.mark.parametrize("seed", range(3))
def test_landmarks_stop_at_the_tolerance_despite_copied_rows(seed, device):
    rows = mixed(300, 2, device, seed).repeat(2, 1)
    kernel = Gaussian.of([5, 6], [0.5, 0.5], [0, 0], rows.device)
    landmarks, whitening = nystrom_features(kernel, rows, 600, 1e-8, seed)
    features = kernel.block(rows, landmarks) @ whitening
    assert len(landmarks) < 150
    assert -1e-10 < 1 - float(features.square().sum(1).mean()) < 1e-8
    assert float((features @ features.T - kernel.block(rows, rows)).abs().max()) < 1e-5


def test_a_row_that_the_landmarks_explain_in_full_is_not_made_one():
    """The kernel has rank 4, and three of its directions are hardly above the tolerance."""
    rows = encoded(np.random.default_rng(0).standard_normal((200, 4)) * [1, 1e-4, 1e-4, 1e-4])
    kernel = Dot.of([5, 6, 7, 8], rows.device)
    for seed in range(200):
        landmarks, whitening = nystrom_features(kernel, rows, 40, 1e-8, seed)
        features = kernel.block(rows, landmarks) @ whitening
        assert len(landmarks) <= 4
        assert float((features @ features.T - kernel.block(rows, rows)).abs().max()) < 1e-5


def test_principal_features_report_what_a_cap_cuts(device):
    rows = mixed(300, 2, device)
    features, cut = principal_features(
        Gaussian.of([5, 6], [1, 1], [0, 0], rows.device), rows, 10, 1e-6, Machine.of(device)
    )
    assert features.width == 10
    assert cut == pytest.approx(1 - float(features(rows).square().sum(1).mean()))
    assert cut > 0.01
