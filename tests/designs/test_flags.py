"""Ratios where the negative-control outcome is a rare event."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import torchnc
from tests.designs.test_ratios import columns, jacobian, logs
from tests.pretend_cuda import pretend_cuda
from torchnc.ratios.misfit import ratio_misfit

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "covariates": "x"}


def people(n, seed=0):
    """The rate ratio is 2. `log_rate` and `log_odds` are those of the outcome and of W."""
    random = np.random.default_rng(seed)
    x, z = random.standard_normal((2, n))
    d = 1.0 * (random.random(n) < expit(0.6 * z + 0.8 * x - 1))
    u = random.normal(0.7 * z + 0.5 * d, 0.6)
    data = pd.DataFrame({"x": x, "z": z, "d": d, "log_odds": u + 0.5 * x - 3})
    data["log_rate"] = 0.6 * u + 0.3 * x + np.log(2) * d - 1
    return data.assign(
        w=1.0 * (random.random(n) < expit(data.log_odds)), y=random.poisson(np.exp(data.log_rate))
    )


def matched(seed, count=500):
    """One case and three controls, who are all but equal in x."""
    data = people(150 * count, seed).sort_values("x").assign(set=np.arange(150 * count) // 150)
    cases = (data.log_rate + np.random.default_rng(seed).gumbel(size=len(data))).groupby(data.set).idxmax()
    controls = data.drop(cases).groupby("set").head(3)
    return pd.concat([data.loc[cases].assign(y=1), controls.assign(y=0)])


def two_regressions(data, fitted_rows, mean):
    """A logistic regression of W, then one of the outcome on its log odds, with both in the sandwich."""
    z = columns(data, "d", "z", "x", "one")
    w, y = columns(data, "w", "y").T

    def each(point):
        x = np.c_[data.d, z @ point[:4], columns(data, "x", "one")]
        first = z * (fitted_rows * (w - expit(z @ point[:4])))[:, None]
        return np.c_[first, x * (y - mean(x @ point[4:]))[:, None]]

    point = np.r_[0.5, 0.7, 0.5, -3, 0.7, 0.6, 0, 0.5]
    for _ in range(10):
        slopes = jacobian(lambda point: each(point).sum(0), point)
        point -= np.linalg.solve(slopes, each(point).sum(0))
    return point[4], np.linalg.norm(each(point) @ np.linalg.inv(slopes)[4])


COHORT = people(12_000)


def test_a_cohort_is_near_the_plain_regressions():
    estimate, error = logs(torchnc.fit(COHORT, **ROLES).ratios())
    expected = two_regressions(COHORT, 1.0, np.exp)
    assert abs(estimate - expected[0]) < 0.3 * error
    assert error == pytest.approx(expected[1], rel=0.1)


def test_a_case_control_study_is_near_the_plain_regressions():
    everyone = people(100_000)
    cases = everyone.sample(1500, weights=np.exp(everyone.log_rate), replace=True, random_state=0)
    data = pd.concat([cases.assign(y=1), everyone[:5000].assign(y=0)])
    estimate, error = logs(torchnc.fit(data, **ROLES, case_control=True).ratios())
    expected = two_regressions(data, 1 - data.y.to_numpy(), expit)
    assert abs(estimate - expected[0]) < 0.3 * error
    assert error == pytest.approx(expected[1], rel=0.1)


def test_it_does_not_matter_how_the_flag_is_coded():
    data = COHORT[:3000]
    expected = logs(torchnc.fit(data, **ROLES).ratios())
    for w in (1 - data.w, np.where(data.w, "injury", "none")):
        assert logs(torchnc.fit(data.assign(w=w), **ROLES).ratios()) == pytest.approx(expected, abs=0.01)


def test_a_count_of_rare_events_is_taken_as_a_flag():
    data = COHORT.assign(w=np.random.default_rng(1).poisson(np.exp(COHORT.log_odds)))
    estimate, error = logs(torchnc.fit(data, **ROLES).ratios())
    assert abs(estimate - np.log(2)) < 2 * error < 0.15


@pytest.mark.parametrize("model", ["linear", "flexible"])
def test_a_covariate_on_which_sets_were_matched_changes_little(model):
    data = matched(0)
    options = ROLES | {"case_control": True, "within": "set", "model": model}
    close = data.assign(x=data.set + 1e-3 * np.random.default_rng(0).standard_normal(len(data)))
    estimate, error = logs(torchnc.fit(close, **options).ratios())
    expected = logs(torchnc.fit(data, **options | {"covariates": []}).ratios())
    assert (estimate, error) == pytest.approx(expected, abs=0.2 * error)


def test_matched_sets_with_a_common_flag_are_right_and_not_rejected():
    sample = torchnc.simulate.case_control(15_000, matched=2)
    data = sample.data.assign(w=sample.data.w > sample.data.w.quantile(0.85))
    study = torchnc.fit(data, **sample.roles)
    estimate, error = logs(study.ratios())
    assert abs(estimate - np.log(2)) < 2 * error < 0.2
    assert ratio_misfit(study.workspace).p_value > 0.01


@pytest.mark.parametrize("within", [None, "family"])
def test_it_keeps_the_rules_of_a_gpu(within):
    data = COHORT[:2000].assign(family=np.arange(2000) // 4)
    with pretend_cuda():
        found = logs(torchnc.fit(data, **ROLES, within=within, device="cuda").ratios())
    assert found == pytest.approx(logs(torchnc.fit(data, **ROLES, within=within).ratios()), rel=1e-5)
