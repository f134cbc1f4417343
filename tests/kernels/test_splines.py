"""Splines on a column's quantiles, and chosen products of features."""

import numpy as np
import pytest
import torch

from tests.samples import encoded
from torchnc.core.columns import RESERVED
from torchnc.core.machine import Machine
from torchnc.core.processes import ALONE
from torchnc.kernels.basis import Interaction, Linear, Products
from torchnc.kernels.splines import Quantiles

MACHINE = Machine.of("cpu", None, "float64", False, ALONE)
NORMAL = np.random.default_rng(0).standard_normal((3000, 1))


def scores(values, weights=None):
    quantiles = Quantiles.of(encoded(values, weights), RESERVED)
    return quantiles.spline(quantiles.normal_scores()[:, None], MACHINE)


@pytest.mark.parametrize("values", [np.exp(NORMAL), np.maximum(NORMAL, 0), NORMAL.round()])
def test_normal_scores_rise_smoothly_within_and_beyond_the_sample(values):
    rows = encoded(np.linspace(values.min() - 50, values.max() + 50, 20_001)[:, None]).requires_grad_()
    found = scores(values)(rows)[:, 0]
    slopes = torch.autograd.grad(found.sum(), rows)[0][:, RESERVED]
    assert (found.diff() > 0).all()
    assert (slopes > 0).all()
    assert float(slopes[0]) == pytest.approx(float(slopes[100]))
    assert float(slopes[-1]) == pytest.approx(float(slopes[-100]))


def test_normal_scores_undo_a_rising_transformation():
    skewed = np.exp(NORMAL)
    found = scores(skewed)(encoded(skewed))
    assert (found - scores(NORMAL)(encoded(NORMAL))).abs().max() < 0.05
    assert np.corrcoef(found.T, NORMAL.T)[0, 1] > 0.999


def test_weights_are_repeated_rows():
    copies, rows = np.arange(500) % 3 + 1, encoded(NORMAL)
    weighted, repeated = scores(NORMAL[:500], copies), scores(NORMAL[:500].repeat(copies, axis=0))
    torch.testing.assert_close(weighted(rows), repeated(rows), rtol=0, atol=1e-10)


def test_a_skewed_column_is_smoothed_on_its_logarithm_and_a_normal_one_on_itself():
    skewed, normal = (Quantiles.of(encoded(values), RESERVED) for values in (np.exp(NORMAL), NORMAL))
    assert skewed.shares @ (skewed.unskewed() * skewed.standard(np.log(skewed.knots))) > 0.998
    np.testing.assert_array_equal(normal.unskewed(), normal.standard(normal.knots))


def test_principal_features_rebuild_the_kernel_without_its_line():
    quantiles = Quantiles.of(encoded(NORMAL.round()), RESERVED)
    line, shares = quantiles.standard(quantiles.knots), quantiles.shares
    kernel = np.exp(-np.abs(line[:, None] - line))
    rest = np.eye(len(line)) - shares - np.outer(line, shares * line)
    table, expected = quantiles.principal(kernel, 20, line), rest @ kernel @ rest.T
    np.testing.assert_allclose(table @ table.T, expected / (shares @ expected.diagonal()), atol=1e-9)


def test_products_are_chosen_columns_of_an_interaction_and_factorise():
    rows, places = encoded(NORMAL.reshape(-1, 3)), range(RESERVED, RESERVED + 3)
    left, right = Linear.of(places[:2], rows.device), Linear.of(places[1:], rows.device)
    scales = torch.tensor([2.0, 3.0], dtype=torch.float64)
    products = Products(left, right, torch.tensor([0, 1]), torch.tensor([1, 0]), scales)
    torch.testing.assert_close(products(rows), Interaction(left, right)(rows)[:, 1:3] * scales)
    ((inside, outside),) = products.split(frozenset([RESERVED + 1]))
    moved = rows.clone()
    moved[:, RESERVED + 1] = 0.7
    torch.testing.assert_close(inside(moved[:1]) * outside(rows), products(moved))
