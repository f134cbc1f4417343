"""Design effects and the expected bias of shrinkage, against dense formulas."""

import numpy as np
import pytest
import torch

from tests.samples import encoded
from torchnc.core.columns import CLUSTER, RESERVED, Way
from torchnc.core.machine import Machine
from torchnc.core.processes import ALONE
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Linear, Ones
from torchnc.solvers import Functional, Nystrom, Term

MACHINE = Machine.of("cpu", None, "float64", False, ALONE)
X = np.random.default_rng(0).standard_normal((3000, 4))


def prepared(columns, clusters=None, limits=None):
    """A regression of the last column on a term in the first and a term in the next two."""
    values = encoded(columns)
    if clusters is not None:
        values[:, CLUSTER] = torch.as_tensor(clusters)
    a, b, y = (Linear.of([RESERVED + i for i in own], values.device) for own in ([0], [1, 2], [3]))
    terms = [Term("one", (Ones(),), 0.0), Term("a", (a,), limits=limits), Term("b", (b,))]
    return Nystrom(1).prepare(terms, Rows.of(values, MACHINE), y, 0)


def test_noise_that_grows_with_a_feature_inflates_only_its_term():
    effects = prepared(np.c_[X[:, :3], X[:, 0] * X[:, 3]]).design_effects(1, clumps=())
    assert effects == pytest.approx({"one": 1, "a": 3, "b": 1}, rel=0.15)


def test_rows_repeated_in_clusters_are_tuned_as_if_taken_once():
    columns = np.c_[X[:, :3], X @ [0.2, 0.2, -0.1, 1]][:300]
    tunings = []
    for copies in (1, 5):
        system = prepared(columns.repeat(copies, axis=0), np.arange(300).repeat(copies))
        effects = system.design_effects(1, clumps=[Way(CLUSTER, 300)])
        tunings.append(system.tune("marginal_likelihood", effects=effects))
    assert effects == pytest.approx(dict.fromkeys(effects, 5), rel=0.2)
    assert tunings[1].penalties == pytest.approx(tunings[0].penalties, rel=0.2)


def test_a_tuned_penalty_stays_within_its_limits():
    assert 3000 * prepared(X).tune("marginal_likelihood").penalties["a"] > 30
    assert 3000 * prepared(X, limits=(0.0, 30.0)).tune("marginal_likelihood").penalties["a"] == pytest.approx(
        30
    )


def test_shrinkage_has_the_moments_of_the_bias():
    columns = np.c_[X[:, :3], X @ [0.2, 0.2, -0.1, 1]][:80]
    system, hidden = prepared(columns), np.array([[3.0, 1.0], [1.0, 2.0]])
    tuning = system.tune("marginal_likelihood", effects={"one": 1, "a": 2, "b": 1})
    features, names = np.c_[np.ones(80), columns[:, :3]], ["one", "a", "b", "b"]
    penalties, noise = (np.array([by[name] for name in names]) for by in (tuning.penalties, tuning.noise))
    pull = np.diag(80 * penalties)
    weights = np.linalg.solve(features.T @ features + pull, features[:2].T)
    pull[2:, 2:] += hidden
    bias = (weights.T @ pull)[:, 1:] * np.sqrt(noise[1:] / (80 * penalties[1:]))
    at = Functional.at(system.rows.values[:2], system.rows)
    found = system.shrinkage(at, tuning, {"b": torch.as_tensor(hidden)})
    np.testing.assert_allclose(found.prior, bias @ bias.T)
    inverse = np.linalg.inv(features.T @ features + np.diag(80 * penalties))
    scaled = weights.T @ pull * np.sqrt(noise)
    np.testing.assert_allclose(found.posterior, scaled @ inverse @ scaled.T)
    np.testing.assert_allclose(found.mean[:, 0], -weights.T @ pull @ inverse @ features.T @ columns[:, 3])
    assert noise[1] == pytest.approx(2 * noise[2])
