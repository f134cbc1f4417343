"""Intervals and the proxies' strength with few or unequal clusters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchnc
from tests.released.test_studies import VERSION_1
from torchnc import simulate


def contrast(sample, **options):
    return torchnc.fit(sample.data, **sample.roles, **options).dose_response([0, 1]).versus(0)


def second_stage(data, weights):
    """The regressors with W predicted, and the residuals of two-stage least squares."""
    x, z = (data[["d", last]].assign(one=1).to_numpy() for last in "wz")
    predicted = z @ np.linalg.solve((z.T * weights) @ z, (z.T * weights) @ x)
    slopes = np.linalg.solve((predicted.T * weights) @ x, (predicted.T * weights) @ data.y)
    return predicted, data.y.to_numpy() - x @ slopes


@pytest.mark.parametrize("n", [400, 48], ids=["by sums", "by rows"])
def test_the_error_is_the_jackknifes_and_the_multiple_is_students(n):
    """A cluster of two rows is narrower than the three features, and is solved by its rows."""
    data = simulate.additive(n, seed=2).data.assign(
        cluster=np.arange(n) % 24 if n < 100 else np.sqrt(np.arange(n)).astype(int) // 2 + 1
    )
    data["s"] = weights = 1 + np.arange(n) % 3 / 2
    data["z"] = data.w + 0.3 * data.z
    predicted, residuals = second_stage(data, weights)
    sums = (predicted.T * weights) @ predicted
    moves, variances, a = [], [], weights * (predicted @ np.linalg.inv(sums)[0])
    for own in data.groupby("cluster").indices.values():
        part = predicted[own].T * weights[own]
        moves.append(np.linalg.solve(sums - part @ predicted[own], part @ residuals[own])[0])
        variances.append(np.sum(a[own] ** 2))
    roles = simulate.additive(10).roles | {"cluster": "cluster", "sampling_weights": "s", "model": "linear"}
    found = torchnc.fit(data, **roles).dose_response([-40, 40]).versus(-40)
    row = found.to_frame().iloc[1]
    assert row.std_error / 80 == pytest.approx(np.linalg.norm(moves), rel=2e-3)
    freedom = np.sum(variances) ** 2 / np.sum(np.square(variances))
    assert found.degrees_of_freedom[1] == pytest.approx(freedom, rel=0.01)
    assert (row.upper - row.estimate) / row.std_error == pytest.approx(stats.t.ppf(0.975, freedom), rel=0.01)


def test_small_clusters_keep_the_plain_sandwich():
    sample = simulate.additive(4000, cluster_size=4)
    predicted, residuals = second_stage(sample.data, np.ones(4000))
    scores = pd.Series(predicted @ np.linalg.inv(predicted.T @ predicted)[0] * residuals)
    expected = np.linalg.norm(scores.groupby(sample.data.cluster).sum())
    assert contrast(sample, model="linear").std_error[1] == pytest.approx(expected)


def test_twelve_unequal_clusters_cover():
    """With the plain sandwich and a normal multiple, 32 of these 40 cover."""
    rows = [
        contrast(simulate.clustered(600, seed, assigned=True), model="linear").to_frame().iloc[1]
        for seed in range(40)
    ]
    assert sum(row.lower < 1 < row.upper for row in rows) >= 37
    assert np.mean([row.upper - row.lower for row in rows]) < 7 * np.std([row.estimate for row in rows])


def test_one_dominant_cluster_warns_with_the_effective_number():
    sample = simulate.clustered(1500, clusters=40, largest=0.8)
    with pytest.warns(torchnc.AccuracyWarning, match="40 clusters .* about 1.6 effective"):
        found = contrast(sample, model="linear")
    assert "1.6 effective clusters" in found.notes[0]
    assert found.degrees_of_freedom[1] < 4


@pytest.mark.parametrize(("clusters", "largest"), [(50, 0.02), (12, None)])
def test_noise_that_varies_only_between_clusters_is_weak(clusters, largest):
    def strong(seed, **changes):
        sample = simulate.clustered(1000, seed, clusters, largest, noise_proxies=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchnc.TorchncWarning)
            study = torchnc.fit(
                sample.data,
                **sample.roles | changes,
                solver=torchnc.Nystrom(4),
                penalties={"stage1": 1, "stage2": 1},
            )
        return study.workspace.plan.strength.strong

    assert sum(strong(seed) for seed in range(10)) == 0
    assert sum(strong(seed, cluster=None) for seed in range(3)) >= 2


def test_the_clusters_own_levels_are_no_strong_proxy():
    sample = simulate.clustered(1000, clusters=30, largest=1 / 30)
    with pytest.warns(torchnc.WeakProxyWarning, match="The proxies are weak"):
        torchnc.fit(
            sample.data.assign(z=sample.data.cluster), **sample.roles, categorical="z", model="linear"
        )


def test_a_cluster_may_also_be_a_covariate():
    sample = simulate.clustered(1200, largest=1 / 12)
    data = sample.data.assign(hospital=sample.data.cluster)
    study = torchnc.fit(data, **sample.roles, covariates="hospital", categorical="hospital", model="linear")
    found = study.dose_response([0, 1]).versus(0)
    assert abs(found.estimate[1] - 1) < 3 * found.std_error[1] < 0.4


def test_the_freedom_follows_a_curve_into_its_parts_and_its_pool():
    sample = simulate.clustered(600)
    data = sample.data.assign(group=np.arange(600) % 2)
    curve = torchnc.fit(data, **sample.roles, modifiers="group", model="linear").dose_response(
        [0, 1], by="group"
    )
    assert (curve[1].degrees_of_freedom == curve.degrees_of_freedom[2:]).all()
    own = curve.degrees_of_freedom
    np.testing.assert_allclose(
        torchnc.pool([curve, curve]).degrees_of_freedom, own * (own + 1) / (own + 3), rtol=1e-3
    )
    gap = curve.versus(0).differences().take([1])
    student = 2 * stats.t.sf(abs(gap.estimate / gap.std_error), gap.degrees_of_freedom)
    assert curve.heterogeneity().p_value == pytest.approx(student[0], abs=0.02)


def test_a_study_of_version_1_gets_todays_correction_and_says_so():
    study = torchnc.load(VERSION_1 / "clusters.torchnc")
    assert "wider than when" in " ".join(study.summary().split())
    assert (study.dose_response([0]).degrees_of_freedom < 40).all()
