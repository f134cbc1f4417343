"""The designs with nonlinear confounding: each has the bridge and the truth that it claims."""

import numpy as np
import pytest
from scipy.stats import chi2, rankdata

from torchnc import simulate
from torchnc.simulate import generator


def misfit(residuals, data, roles) -> float:
    """The p-value of the test that the residuals are unrelated to low powers of stage 1's columns."""
    names = roles.get("instruments") or ["d", *roles["nc_treatment"]]
    ranks = rankdata(data[names], axis=0) / len(data) - 0.5
    powers = np.c_[np.ones(len(data)), ranks, ranks**2, ranks[:, :1] * ranks]
    scores = powers * np.asarray(residuals)[:, None]
    total, spread = scores.sum(0), scores.T @ scores
    return chi2.sf(total @ np.linalg.pinv(spread) @ total, np.linalg.matrix_rank(spread))


BRIDGES = {
    "bowl": lambda t: 0.5 * t.d + t.w**2 - 1.36 + 0.5 * t.w + t.x1 - 0.5 * t.x2,
    "skewed": lambda t: 0.3 * t.d**2 + 2.5 * np.log(t.w) + t.x1,
    "costs": lambda t: np.exp(0.2 * t.d + 0.6 * t.w - 0.18 * 0.36 + 0.3 * t.x1),
    "threshold": lambda t: 2 * np.maximum(t.d - 0.5, 0) + t.w + t.x1,
    "visits": lambda t: 100 + t.d + 4 * t.w + t.x,
    "bend": lambda t: np.log(np.abs(16 * t.d - 8) + 1) * np.sign(t.d - 0.5),
}


@pytest.mark.parametrize("name", BRIDGES)
def test_a_named_design_has_a_bridge_whose_mean_is_the_truth(name):
    sample, bridge = getattr(simulate, name)(200_000), BRIDGES[name]
    data = sample.data[:: 4 if name == "visits" else 1]
    assert misfit(data.y - bridge(data), data, sample.roles) > 0.001
    means = [bridge(data.assign(d=dose)).mean() for dose in sample.doses]
    np.testing.assert_allclose(means, sample.truth(), atol=0.02, rtol=1e-3)


@pytest.mark.parametrize("design", range(6))
def test_a_random_design_has_a_bridge_whose_mean_is_the_truth(design):
    sample = simulate.random_design(50_000, 3, design)
    columns, bridge = generator._equations(design)._draw(50_000, np.random.default_rng([design, 3, 2]))
    np.testing.assert_array_equal(columns["y"], sample.data.y)
    assert misfit(columns["y"] - bridge(columns["d"]), sample.data, sample.roles) > 0.001
    means = [bridge(np.array([dose])).mean() for dose in sample.doses]
    np.testing.assert_allclose(means, sample.truth(), atol=0.02 * sample.data.y.std())


def test_the_design_picks_the_equations_and_the_seed_the_rows():
    first, again, other = (simulate.random_design(*args) for args in [(50, 0, 1), (80, 1, 1), (50, 0, 2)])
    assert (first.roles, first.doses) == (again.roles, again.doses)
    np.testing.assert_array_equal(first.truth(), again.truth())
    assert first.truth([1.0]) != other.truth([1.0])


def test_noise_covariates_leave_the_rest_of_a_design_alone():
    plain, noisy = simulate.demand(500), simulate.demand(500, noise_covariates=2)
    assert noisy.roles["covariates"] == ["noise1", "noise2"]
    assert noisy.data[plain.data.columns].equals(plain.data)
    assert noisy.data[["noise1", "noise2"]].nunique().tolist() == [2, 500]
