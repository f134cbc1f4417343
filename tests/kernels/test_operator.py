import unittest
import warnings

import numpy as np
import pytest
import torch
from linear_operator.test import linear_operator_test_case as contract

from tests.samples import encoded
from torchnc.kernels.kernel import Gaussian, Indicator, Product
from torchnc.kernels.operator import KernelOperator


class TestLibraryContract(contract.LinearOperatorTestCase, unittest.TestCase):
    seed = 0

    def run(self, result=None):
        # The library's own tests call torch functions that are deprecated, and its solvers warn by design.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="linear_operator")
            return super().run(result)

    def create_linear_op(self):
        rows = torch.randn(6, 3).requires_grad_()
        kernel = Gaussian.of([0, 1, 2], [1.5] * 3, [0] * 3, rows.device).float()
        return KernelOperator(rows, kernel, tile=4)

    def evaluate_linear_op(self, linear_op):
        points = 1.5 * linear_op.rows
        return (-0.5 * (points[:, None] - points).square().sum(-1)).exp()


@pytest.mark.parametrize("tile", [7, 64, 1000])
@pytest.mark.parametrize("levels", [1, 5, 300])
def test_a_product_matches_the_dense_matrix_and_skips_zero_tiles(tile, levels, device, monkeypatch):
    random = np.random.default_rng(0)
    rows = encoded(
        np.column_stack([random.standard_normal(150), random.integers(levels, size=150)]), None, device
    )
    kernel = Product.of(Gaussian.of([5], [1.0], [0], rows.device), Indicator(6, levels))
    rhs, dense, shapes = rows[:, 2:6], kernel.block(rows, rows), []
    against = kernel.against

    def counted(b, dtype):
        return lambda a: shapes.append((block := against(b, dtype)(a)).shape) or block

    monkeypatch.setattr(kernel, "against", counted)
    assert torch.allclose(KernelOperator(rows, kernel, tile) @ rhs, dense @ rhs)
    count = -(-150 // tile)
    assert max(map(max, shapes)) <= tile
    assert len(shapes) <= (count * (count + 1) // 2 if levels < 300 else 2 * count)
