"""What every solver must do, against ridge regression written out in NumPy."""

import numpy as np
import pytest
import torch

from tests.samples import encoded
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Expansion, Interaction, Levels, Linear, Ones
from torchnc.kernels.kernel import Gaussian
from torchnc.solvers import CG, Cholesky, Functional, Nystrom, RandomFeatures, Term

N, LEVELS = 150, 20
PENALTIES = {"intercept": 0.0, "kernel": 0.01, "linear": 0.05, "levels": 0.2}
SOLVERS = [
    (Cholesky(), 1e-8),
    (Nystrom(N), 1e-5),
    (CG(rank=12, tolerance=1e-10), 1e-6),
    (RandomFeatures(800), 0.15),
]


def draw(seed):
    random = np.random.default_rng(seed)
    d, x = random.standard_normal((2, N))
    code, other = random.integers(LEVELS, size=N), random.integers(3, size=N)
    targets = [np.sin(2 * d) * x + 0.05 * code, d - x**2] + 0.3 * random.standard_normal((2, N))
    return np.column_stack([d, x, code, other, *targets]), random.integers(1, 4, N).astype(float)


def prior(a, b, penalties, n):
    """The covariance of the penalised terms."""
    gaussian = np.exp(-0.5 * ((a[:, None, :2] - b[:, :2]) ** 2).sum(-1))
    linear = a[:, :2] @ b[:, :2].T + np.outer(a[:, 0] * a[:, 1], b[:, 0] * b[:, 1])
    levels = (a[:, None, 2:4] == b[:, 2:4]).sum(-1)
    return (gaussian / penalties["kernel"] + linear / penalties["linear"] + levels / penalties["levels"]) / n


def smoother(data, weights, new, penalties=PENALTIES):
    """The matrix that maps targets to predictions at `new`, with an unpenalised intercept."""
    inverse = np.linalg.inv(prior(data, data, penalties, weights.sum()) + np.diag(1 / weights))
    mean = inverse.sum(0) / inverse.sum()
    return mean + prior(new, data, penalties, weights.sum()) @ inverse @ (np.eye(N) - mean)


@pytest.fixture(params=SOLVERS, ids=lambda pair: pair[0].name)
def problem(request, device):
    (solver, tolerance), (data, weights) = request.param, draw(0)
    rows = Rows.of(encoded(data, weights), Machine.of(device))
    place = rows.machine.device
    d, x = Linear.of([5], place), Linear.of([6], place)
    terms = [
        Term("intercept", (Ones(),), 0.0),
        Term("kernel", Gaussian.of([5, 6], [1, 1], [0, 0], place)),
        Term("linear", (Linear.of([5, 6], place), Interaction(d, x))),
        Term("levels", (Levels(7, LEVELS), Levels(8, 3))),
    ]
    return solver.prepare(terms, rows, Linear.of([9, 10], place), 0), rows, data, weights, tolerance


def close(tensor, expected, tolerance):
    assert np.sqrt(np.mean((tensor.cpu().numpy() - expected) ** 2)) <= tolerance * np.sqrt(
        np.mean(expected**2)
    )


def test_predictions_on_fitted_and_new_rows(problem):
    system, rows, data, weights, tolerance = problem
    fit, new = system.solve(PENALTIES), draw(1)[0]
    close(fit.fitted(rows.values), smoother(data, weights, data) @ data[:, 4:], tolerance)
    close(
        fit.function(encoded(new, None, rows.machine.device)),
        smoother(data, weights, new) @ data[:, 4:],
        tolerance,
    )


def test_the_representer_gives_the_weight_of_each_target(problem):
    system, rows, data, weights, tolerance = problem
    doses = [-1.0, 0.5]
    grid = encoded(np.outer(doses, np.eye(6)[0]), None, rows.machine.device)
    which = rows.machine.tensor([0, 0], torch.long)
    effect = Functional(rows, lambda block: Ones()(block) / rows.weight, which, frozenset([5]), grid)
    dosed = [np.column_stack([np.full(N, dose), data[:, 1:]]) for dose in doses]
    expected = np.stack([weights @ smoother(data, weights, at) / weights.sum() / weights for at in dosed], 1)
    representer = system.representer(effect, PENALTIES, anywhere=True)
    close(representer.fitted(rows.values), expected, tolerance)
    close(representer.function(rows.values), expected, tolerance)
    first = Expansion.of(*((basis, both[:, :1]) for basis, both in system.solve(PENALTIES).function.pairs))
    close(effect(first), (weights * data[:, 4]) @ expected, tolerance)


def test_tuning_ends_at_a_peak_of_the_marginal_likelihood(problem):
    system, _, data, weights, tolerance = problem
    tuning, n = system.tune("marginal_likelihood", columns=1), weights.sum()

    def loss(penalties):
        covariance = prior(data, data, penalties, n) + np.diag(1 / weights)
        inverse = np.linalg.inv(covariance)
        misfit = (
            data[:, 4] @ (inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()) @ data[:, 4]
        )
        return 0.5 * ((n - 1) * np.log(misfit) + np.linalg.slogdet(covariance)[1] + np.log(inverse.sum()))

    assert tuning.penalties["intercept"] == 0
    assert tuning.freedom["intercept"] == pytest.approx(1)
    if tolerance > 1e-3 or system.solve(PENALTIES).accuracy.rank < 50:
        # These tune on their own few features, so they can only improve on a poor start.
        assert loss(tuning.penalties) < loss(dict.fromkeys(PENALTIES, 10.0))
        return
    assert sum(tuning.freedom.values()) == pytest.approx(
        np.trace(smoother(data, weights, data, tuning.penalties)), rel=1e-4
    )
    for name in ("kernel", "linear", "levels"):
        for factor in (0.5, 2):
            assert (
                loss(tuning.penalties | {name: factor * tuning.penalties[name]})
                > loss(tuning.penalties) - 0.1
            )
