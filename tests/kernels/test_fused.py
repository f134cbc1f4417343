import numpy as np
import pytest
import torch

import torchnc
from tests.samples import ROLES, encoded, table
from torchnc import simulate
from torchnc.core.columns import Column
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.kernels import single
from torchnc.kernels.basis import Expansion, Interaction, Linear, Ones, Stack
from torchnc.kernels.fused import fused, moments, side_by_side
from torchnc.kernels.lengthscales import median_distances


@pytest.mark.parametrize("seed", range(3))
def test_fused_features_equal_the_plain_ones_on_new_rows(seed, device):
    sample = simulate.random_design(1100, seed) if seed else simulate.registry(1100, nonsmokers=True)
    workspace = torchnc.fit(sample.data, **sample.roles, device=device).workspace
    rows, function = workspace.rows.sample(200, 0), workspace.bridge.second.function
    rows[:50, workspace.plan.layout.treatment.index] *= 9
    halves = [h for basis, _ in function.pairs for pair in basis.split(frozenset([6])) for h in pair]
    for bases in ([basis for basis, _ in function.pairs], halves):
        plain = Stack(bases)(rows)
        assert torch.allclose(side_by_side(bases, rows.device)(rows), plain, rtol=1e-12, atol=1e-12)
        assert torch.allclose(moments(bases, rows.device)(rows, rows[:, 5:8]), plain.T @ rows[:, 5:8])
    assert torch.allclose(fused(function, rows.device)(rows), function(rows), rtol=0, atol=1e-8)


def test_a_product_is_computed_once_however_it_is_written():
    device = torch.device("cpu")
    a, b = Linear.of([5], device), Linear.of([6, 5], device)
    whole = side_by_side([Ones(3), Interaction(a, b), Interaction(b, a), b, a], device)
    assert (whole.width, whole.monomials.width) == (10, 5)


def test_float32_is_refused_where_large_coefficients_cancel():
    x = np.random.default_rng(0).standard_normal(20_000)
    rows = Rows.of(encoded(np.c_[x, x + 1e-6 * x**2]), Machine.of("cpu"))
    plain, cancelling = (
        Expansion.of((Linear.of([5, 6], rows.machine.device), rows.machine.tensor([[1.0], [sign]])))
        for sign in (1.0, -1.0)
    )
    assert single.in_single_precision(cancelling, rows) is cancelling
    assert 0 < (single.in_single_precision(plain, rows)(rows.values) - plain(rows.values)).abs().max() < 1e-5


def test_float32_passes_change_no_estimate_and_no_standard_error_by_much(monkeypatch):
    data, curves = table(1500), []
    for fewest in (10**9, 0):
        monkeypatch.setattr(single, "_FEWEST_ROWS", fewest)
        curves.append(torchnc.fit(data, **ROLES, device="cpu").dose_response([-1, -0.95, 2]).versus(-1))
    np.testing.assert_array_equal(curves[0].estimate, curves[1].estimate)
    np.testing.assert_allclose(curves[0].std_error, curves[1].std_error, rtol=1e-4)
    assert (curves[0].std_error != curves[1].std_error).any()


@pytest.mark.parametrize("seed", range(6))
def test_the_median_distance_is_that_of_the_listed_pairs(seed):
    random = np.random.default_rng(seed)
    values, weights = random.standard_t(2, 300).round(seed), random.integers(1, 9, 300) ** (seed % 2)
    gaps, mass = np.abs(values[:, None] - values).ravel(), np.outer(weights, weights).ravel()
    order = np.argsort(gaps)[np.count_nonzero(gaps == 0) :]
    expected = gaps[order][np.searchsorted(mass[order].cumsum(), mass[order].sum() / 2)]
    found = median_distances(encoded(values[:, None], weights), [Column("x", 5)])
    assert found["x"] == pytest.approx(expected, rel=1e-12)
