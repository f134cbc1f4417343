import numpy as np
import pytest
import torch
from linear_operator.utils import linear_cg

import torchnc
from torchnc.solvers import iteration
from torchnc.solvers.iteration import conjugate_gradients


def system(device="cpu"):
    random = np.random.default_rng(0)
    factor = random.standard_normal((80, 80)) * 0.9 ** np.arange(80)
    matrix, rhs = (
        torch.as_tensor(a, device=device) for a in (factor @ factor.T, random.standard_normal((80, 3)))
    )
    return matrix, rhs * rhs.new_tensor([1e6, 1.0, 1e-6]), torch.ones_like(rhs[:, :1])


def test_each_column_meets_the_tolerance_whatever_its_size(device):
    matrix, rhs, weights = system(device)
    rhs = torch.cat([rhs, 0 * rhs[:, :1]], 1)
    found = conjugate_gradients(matrix.matmul, torch.clone, rhs, weights, 1e-9, 500)
    assert bool(((rhs - found.values - matrix @ found.values).norm(dim=0) <= 1e-9 * rhs.norm(dim=0)).all())
    assert 5 < found.iterations < 120


def test_it_agrees_with_linear_cg():
    matrix, rhs, weights = system()
    options = {"tolerance": 1e-8, "eps": 1e-100, "stop_updating_after": 1e-9, "max_tridiag_iter": 0}
    expected = linear_cg(lambda v: v + matrix @ v, rhs, max_iter=500, **options)
    found = conjugate_gradients(matrix.matmul, torch.clone, rhs, weights, 1e-9, 500).values
    assert ((found - expected).norm(dim=0) < 1e-6 * expected.norm(dim=0)).all()


def test_a_rough_product_is_corrected_by_the_true_residual(device):
    matrix, rhs, weights = system(device)
    found = conjugate_gradients(
        matrix.matmul, torch.clone, rhs, weights, 1e-10, 500, rough=(1.01 * matrix).matmul
    )
    assert bool(((rhs - found.values - matrix @ found.values).norm(dim=0) <= 1e-10 * rhs.norm(dim=0)).all())


@pytest.mark.parametrize(
    ("tolerance", "most", "cause"), [(1e-9, 3, "ran out"), (1e-30, 10**5, "stopped improving")]
)
def test_an_unfinished_answer_is_an_error(tolerance, most, cause):
    matrix, rhs, weights = system()
    with pytest.raises(torchnc.ConvergenceError, match=f"{cause}.*Raise"):
        conjugate_gradients(matrix.matmul, torch.clone, rhs, weights, tolerance, most)


def test_the_progress_bar_learns_how_many_passes_are_needed(monkeypatch):
    totals = []
    monkeypatch.setattr(iteration, "expect", lambda _, total: totals.append(total))
    matrix, rhs, weights = system()
    found = conjugate_gradients(matrix.matmul, torch.clone, rhs, weights, 1e-9, 500)
    assert totals[-1] == found.iterations
    assert found.iterations / 2 < totals[len(totals) // 2] < 2 * found.iterations
