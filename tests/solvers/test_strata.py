"""A kernel with indicator factors, solved one stratum at a time, against the whole matrix."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.samples import encoded
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Linear, Ones, Sections
from torchnc.kernels.kernel import Gaussian, Indicator, Product
from torchnc.kernels.strata import Stratified, strata_of
from torchnc.solvers import CG, Cholesky, Functional, Term, stratified

N = 500


@pytest.fixture
def problem(device):
    random = np.random.default_rng(0)
    d, x = random.standard_normal((2, N))
    county = np.minimum(random.geometric(0.3, N), 12) - 1
    flag = random.integers(2, size=N)
    targets = [np.sin(2 * d) + county * x / 5, d * flag] + 0.3 * random.standard_normal((2, N))
    table = encoded(np.column_stack([d, x, county, flag, *targets]), random.integers(1, 4, N).astype(float))
    rows = Rows.of(table, Machine.of(device))
    place = rows.machine.device
    kernel = Product.of(Gaussian.of([5, 6], [1, 1], [0, 0], place), Indicator(8, 2), Indicator(7, 12))
    return [Term("kernel", kernel)], rows, Linear.of([9, 10], place), 0


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("rule", ["leave_one_out", "marginal_likelihood"])
def test_blocks_give_the_fit_and_the_representer_of_the_whole_matrix(problem, rule):
    rows = problem[1]
    split = Cholesky().prepare(*problem)
    whole = split.general()
    assert len(split.blocks.sizes) > 2
    tuning, expected = split.tune(rule), whole.tune(rule)
    assert tuning.penalties == pytest.approx(expected.penalties)
    assert (tuning.loss, tuning.freedom) == (pytest.approx(expected.loss), pytest.approx(expected.freedom))
    grid = encoded(np.outer([-1.0, 0.5], np.eye(6)[0]), None, rows.machine.device)
    which = rows.machine.tensor([0, 0], torch.long)
    effect = Functional(rows, lambda block: Ones()(block) / rows.weight, which, frozenset([5]), grid)
    moved = rows.values.clone()
    moved[:, 5] += 0.3
    for ask in (lambda s: s.solve(tuning.penalties), lambda s: s.representer(effect, tuning.penalties, True)):
        close(ask(split).fitted(rows.values), ask(whole).fitted(rows.values))
        close(ask(split).function(moved), ask(whole).function(moved))


def test_cg_tunes_as_the_exact_solver_does_whatever_its_rank(problem):
    exact = Cholesky().prepare(*problem).general().tune("leave_one_out")
    assert CG(rank=8).prepare(*problem).tune("leave_one_out").penalties == pytest.approx(exact.penalties)


def test_cg_iterates_to_the_same_fit_where_the_strata_are_too_wide(problem, monkeypatch):
    monkeypatch.setattr(stratified, "_WIDEST_FACTORISED", 10)
    fit, exact = (solver.prepare(*problem).solve({"kernel": 1e-3}) for solver in (CG(32, 1e-10), Cholesky()))
    assert fit.accuracy.iterations > 0
    close(fit.function(problem[1].values), exact.function(problem[1].values))


def test_tuning_on_some_blocks_is_close_to_tuning_on_all(problem, monkeypatch):
    expected = Cholesky().prepare(*problem).tune("leave_one_out")
    monkeypatch.setattr(stratified, "LEFT_OUT_ROWS", N // 2)
    monkeypatch.setattr(stratified, "_TUNING_COST", 0)
    system = Cholesky().prepare(*problem)
    tuning = system.tune("leave_one_out")
    assert len(system.blocks.tuned) < len(system.blocks.sizes)
    fixed = [replace(problem[0][0], penalty=tuning.penalties["kernel"])]
    assert Cholesky().prepare(fixed, *problem[1:]).general().tune("leave_one_out").loss < 1.05 * expected.loss
    assert tuning.freedom == pytest.approx(expected.freedom, rel=0.3)


@pytest.mark.parametrize("tile", [1, 50, 64, 2 * N])
def test_skipping_other_strata_changes_no_product(problem, tile):
    (term,), rows, targets, _ = problem
    centres, some = rows.values, rows.values[::7]
    fast, plain = (kind(term.parts, centres, tile) for kind in (Stratified, Sections))
    close(fast.matmul(some, targets(centres)), plain.matmul(some, targets(centres)))
    close(fast.rmatmul(some, targets(some)), plain.rmatmul(some, targets(some)))
    assert fast.matmul(some[:0], targets(centres)).shape == (0, 2)


def test_more_levels_than_a_code_can_hold_only_merge_strata():
    kernel = Product.of(*(Indicator(column, 1000) for column in range(10)))
    rows = torch.tensor([[999.0] * 10, [999.0] * 9 + [0.0], [0.0] + [999.0] * 9])
    first, same, other = strata_of(kernel, rows).tolist()
    assert first == same > other >= 0
