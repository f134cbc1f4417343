"""Logistic regression within groups, against the exact conditional likelihood."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.special import expit, logsumexp

from tests.designs.test_ratios import jacobian
from torchnc.core.columns import RESERVED, Groups
from torchnc.core.machine import Machine
from torchnc.core.rows import Rows
from torchnc.likelihoods.grouped import GroupedLogistic

SLOPES = np.array([1.5, -0.7])


def table(sizes, copies=1.0):
    """The bookkeeping columns, with the group as the cluster, and then the outcome and two features."""
    random = np.random.default_rng(0)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    x = random.standard_normal((len(groups), 2))
    y = random.random(len(groups)) < expit(x @ SLOPES + random.normal(0, 2, len(sizes))[groups])
    weights = np.resize(copies, len(groups))
    return np.c_[weights, weights, np.arange(len(groups)), groups, 0 * groups, y, x]


def features(block):
    return block[:, RESERVED + 1 :]


def likelihood(values, slopes):
    rows = Rows.of(torch.tensor(values), Machine.of("cpu"))
    return GroupedLogistic(
        rows,
        lambda block: block[:, RESERVED, None],
        lambda block: features(block) @ torch.tensor(slopes)[:, None],
        Groups(3, int(values[:, 3].max()) + 1),
    )


def derivatives(values, slopes):
    block = torch.tensor(values)
    scores, pulls = likelihood(values, slopes).applied(features, 2)(block)
    return (block[:, 0] @ scores).numpy(), (features(block).T * block[:, 0] @ pulls).numpy()


def exact(values, slopes):
    total = 0
    for group in np.unique(values[:, 3]):
        own = values[values[:, 3] == group]
        eta = features(own) @ slopes
        y = own[:, RESERVED]
        total += eta @ y - logsumexp([sum(some) for some in combinations(eta, int(y.sum()))])
    return np.array([total])


def test_for_pairs_it_is_the_conditional_likelihood():
    values = table([2] * 50)
    assert likelihood(values, SLOPES).value == pytest.approx(exact(values, SLOPES)[0])


def test_its_peak_is_near_the_conditional_one_in_groups_of_any_size():
    values = table([1, 2, 3, 4, 6, 9] * 40)
    slopes = np.zeros(2)
    for _ in range(8):
        gradient, information = derivatives(values, slopes)
        slopes += np.linalg.solve(information, gradient)
    gap = np.linalg.solve(information, jacobian(lambda point: exact(values, point), slopes)[0])
    assert np.abs(gap / slopes).max() < 0.1
    assert np.ptp(gap / slopes) < 0.02  # Stage 2 absorbs a common factor.


@pytest.mark.parametrize("steepness", [0.0, 1.0, 3.0])
def test_its_scores_and_information_are_its_derivatives(steepness):
    values = table([1, 2, 3, 7, 200] * 4, copies=[1.0, 3.0, 2.0])
    slopes = steepness * SLOPES[::-1]
    gradient, information = derivatives(values, slopes)
    found = jacobian(lambda point: np.array([likelihood(values, point).value]), slopes)[0]
    assert gradient == pytest.approx(found, rel=1e-5)
    assert information == pytest.approx(-jacobian(lambda x: derivatives(values, x)[0], slopes), rel=1e-3)
    own = likelihood(values, slopes)
    block = torch.tensor(values)
    squares = features(block).T * block[:, 0] @ (features(block) * own.curvatures(block))
    assert (squares - own.overlap(features, 2)).numpy() == pytest.approx(information)


def test_a_frequency_weight_counts_as_that_many_rows():
    values = table([1, 2, 5] * 10, copies=[1.0, 3.0, 2.0])
    repeated = values.repeat(values[:, 0].astype(int), axis=0)
    repeated[:, :2] = 1
    assert likelihood(values, SLOPES).value == pytest.approx(likelihood(repeated, SLOPES).value)
