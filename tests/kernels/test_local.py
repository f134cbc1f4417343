"""Indexed features give the sums of their dense forms."""

from functools import reduce

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

from tests.samples import encoded
from torchnc.core.columns import RESERVED, WEIGHT
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Applied, Expansion, Levels, Linear, Ones, Stack, indexed
from torchnc.kernels.fused import side_by_side
from torchnc.kernels.local import Box, Bumps, Grid
from torchnc.kernels.pieces import Pieces
from torchnc.search.regression import Regression
from torchnc.solvers import Term
from torchnc.solvers.design import Design
from torchnc.solvers.gram import gram_matrix

RANDOM = np.random.default_rng(0)
COLUMNS = np.c_[RANDOM.standard_normal((500, 2)), RANDOM.integers(40, size=500)]
ROWS = encoded(COLUMNS, RANDOM.uniform(0.5, 2, 500))
A, B, SITE = range(RESERVED, RESERVED + 3)
CPU = torch.device("cpu")


def bumps(column, width):
    knots = np.sort(np.random.default_rng(width).uniform(-2, 2, width - 1))
    return Bumps(column, torch.as_tensor(np.r_[knots[0], knots, knots[-1]]))


CURVE = bumps(A, 60)
SURFACE = Grid([bumps(A, 14), bumps(B, 12)])
SLOPES = Grid([Levels(SITE, 40), Stack([Ones(), Linear.of([B], CPU)])])
BOX = Box((A, SITE), *map(torch.tensor, ([A, SITE], [0.0, 2.5], [9.0, 3.5], [1, 0])))


@pytest.mark.parametrize("width", [3, 4, 20])
def test_bumps_are_b_splines_that_stay_level_beyond_their_knots(width):
    basis = bumps(A, width)
    knots = basis.knots.numpy()
    inside = COLUMNS[:, 0].clip(knots[0], knots[-1])
    expected = BSpline.design_matrix(inside, np.r_[knots[0], knots, knots[-1]], 2).toarray()
    np.testing.assert_allclose(basis(ROWS), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_pieces_are_those_of_a_binary_search_however_the_knots_crowd(seed):
    random = np.random.default_rng(seed)
    sets = [
        np.sort(np.exp(3 * seed * random.standard_normal(size)) + random.random(size))
        for size in (0, 1, 7, 900)
    ]
    knots = np.concatenate(sets)
    values = np.r_[knots, np.nextafter(knots, 0), random.permutation(knots) * 1.1, -np.inf, np.inf, 1e300]
    found = Pieces.of(sets, CPU)(torch.as_tensor(values).expand(4, -1))
    np.testing.assert_array_equal(found, [np.searchsorted(own, values, "right") for own in sets])


def test_fused_patterns_and_scores_of_them_equal_the_plain_ones():
    narrow = [bumps(A, 3), bumps(B, 20), Grid([bumps(A, 3), bumps(B, 4)]), Grid([bumps(B, 20)]), BOX]
    inner = [*narrow, CURVE, Linear.of([A], CPU), Ones()]
    scores = Expansion.of(*((b, torch.as_tensor(RANDOM.standard_normal((b.width, 2)))) for b in inner))
    bases = [
        *narrow,
        SLOPES,
        Applied(scores, bumps(1, 5)),
        Applied(Expansion.of(scores.pairs[2]), bumps(0, 4)),
    ]
    nested = Applied(Expansion.of((bases[-2], torch.arange(5.0).double()[:, None] / 3)), bumps(0, 6))
    for some in ([nested, *bases], [nested]):
        np.testing.assert_allclose(side_by_side(some, CPU)(ROWS), Stack(some)(ROWS), atol=1e-12)


def test_a_grid_holds_every_product_and_a_box_every_condition():
    left, right = (factor(ROWS) for factor in SURFACE.factors)
    np.testing.assert_allclose(SURFACE(ROWS), (left[:, :, None] * right[:, None]).flatten(1), atol=1e-15)
    np.testing.assert_array_equal(BOX(ROWS)[:, 0], (COLUMNS[:, 0] > 0) & (COLUMNS[:, 2] != 3))


@pytest.mark.parametrize("basis", [CURVE, SURFACE, SLOPES])
def test_products_by_index_are_the_dense_ones(basis):
    coefficients, values = (torch.as_tensor(RANDOM.standard_normal((k, 2))) for k in (basis.width, 500))
    np.testing.assert_allclose(basis.matmul(ROWS, coefficients), basis(ROWS) @ coefficients, atol=1e-12)
    np.testing.assert_allclose(basis.rmatmul(ROWS, values), basis(ROWS).T @ values, atol=1e-12)


@pytest.mark.parametrize("basis", [SURFACE, SLOPES, BOX])
def test_a_pattern_factorises_over_any_of_its_columns(basis):
    column = min(basis.reads)
    ((inside, outside),) = basis.split(frozenset([column]))
    assert inside.reads == {column}
    assert outside.reads == basis.reads - {column}
    np.testing.assert_allclose(inside(ROWS) * outside(ROWS), basis(ROWS), atol=1e-15)


@pytest.mark.parametrize("sparse_from", [1, 10**6], ids=["sparse", "indexed"])
def test_the_sums_of_indexed_features_are_the_dense_ones(sparse_from, monkeypatch):
    monkeypatch.setattr("torchnc.solvers.gram._SPARSE_COLUMNS", sparse_from)
    bases = (CURVE, Ones(), SURFACE, BOX, Levels(SITE, 40), SLOPES)
    assert sum(map(indexed, bases)) == 4
    design, targets = Design.of([Term("all", bases)]), Linear.of([A, B], CPU)
    dense = torch.hstack([*(f.basis(ROWS) for f in design.features), targets(ROWS)])
    found, _ = gram_matrix(design, Rows.of(ROWS, Machine.of("cpu")), targets)
    np.testing.assert_allclose(found, (dense.T * ROWS[:, WEIGHT]) @ dense, atol=1e-10)


def test_a_regression_that_grows_has_the_sums_of_one_made_at_once():
    rows, targets = Rows.of(ROWS, Machine.of("cpu")), Linear.of([A, B], CPU)
    bases = [Levels(SITE, 40), BOX, CURVE, Grid([bumps(A, 3), bumps(B, 4)]), bumps(B, 9)]
    grown = reduce(Regression.plus, bases, Regression.of(rows, targets, []))
    np.testing.assert_allclose(grown.gram, Regression.of(rows, targets, bases).gram, atol=1e-10)
