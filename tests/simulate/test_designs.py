"""Each design's truth against its published values, and its rows against its description."""

import warnings

import numpy as np
import pytest

import torchnc
from torchnc import simulate

NAMES = [name for name in simulate.__all__ if name.islower()]


def test_registry():
    sample = simulate.registry(40_000, nonsmokers=True)
    truth = [3482.0, 3332.6, 3306.9, 3247.5, 3187.8, 3154.9, 3135.0, 3111.3, 3094.6]
    np.testing.assert_allclose(sample.truth(), truth, atol=0.3)
    assert (sample.data.cigarettes > 0).mean() == pytest.approx(0.19, abs=0.02)
    assert len(sample.roles["covariates"]) == 16
    assert simulate.registry(40_000).data.cigarettes.value_counts().index[:2].tolist() == [10, 20]


@pytest.mark.parametrize(
    ("effect", "amplitude", "phase"),
    [
        ({}, 2.464294, 0.775789),
        ({"treated_at": -1}, 2.844572, 0.402430),
        ({"treated_at": 1}, 2.467760, 0.900714),
    ],
)
def test_cosine(effect, amplitude, phase):
    sample = simulate.cosine(30)
    np.testing.assert_allclose(
        sample.truth(**effect), amplitude * np.cos(1.5 * np.array(sample.doses) + phase), atol=1e-5
    )


def test_demand():
    sample = simulate.demand(50_000)
    truth = [56.4163, 61.3185, 63.5944, 63.7876, 62.4641, 59.8831, 56.1316, 51.8162, 47.2933, 42.7171]
    np.testing.assert_allclose(sample.truth(), truth, atol=1e-4)
    assert (sample.data.d < 15).mean() == pytest.approx(0.04, abs=0.01)


def test_neighbouring_covariates_of_the_paper_correlate_at_a_half():
    data = simulate.paper(50_000).data
    np.testing.assert_allclose(
        data[["x1", "x2", "x3"]].cov(), [[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]], atol=0.03
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_design_is_seeded_and_its_proxies_are_strong(name):
    first, same, other = (getattr(simulate, name)(3000, seed) for seed in (0, 0, 1))
    assert first.data.equals(same.data)
    assert not first.data.equals(other.data)
    if "nc_treatment" not in first.roles and "instruments" not in first.roles:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchnc.TorchncWarning)
        study = torchnc.fit(first.data, **first.roles, model="linear")
    assert (study.workspace.plan.strength.strong > 0) == (name != "weak")


@pytest.mark.parametrize(
    ("design", "most"), [(simulate.clinic, 0.04), (simulate.drinking, 4e-4), (simulate.cate, 1e-4)]
)
def test_a_large_sample_recovers_the_truth(design, most):
    sample = design(20_000)
    curve = torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(64)).dose_response(sample.doses)
    assert np.mean((curve.estimate - sample.truth()) ** 2) < most
