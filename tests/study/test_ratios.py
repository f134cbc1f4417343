import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit

import torchnc
from torchnc import simulate
from torchnc.inference.intervals import LINKS

LIMITS = ["band_lower", "lower", "upper", "band_upper"]
Z = 1.959963984540054


@pytest.fixture(scope="module")
def study():
    sample = simulate.rare(12_000)
    data = sample.data.assign(group=np.where(np.arange(12_000) % 2, "a", "b"))
    return torchnc.fit(data, **sample.roles, modifiers="group", model="linear")


def test_risks_ratios_and_odds_ratios_have_the_textbook_intervals(study):
    curve = study.dose_response([0, 1])
    risks, slopes = curve.estimate, 1 / (curve.estimate * (1 - curve.estimate))
    np.testing.assert_allclose(curve.to_frame().upper, expit(logit(risks) + Z * slopes * curve.std_error))
    for scale, values, gradient in (
        ("ratio", np.log(risks), 1 / risks),
        ("odds_ratio", logit(risks), slopes),
    ):
        error = np.sqrt((gradient * [-1, 1]) @ curve.covariance @ (gradient * [-1, 1]))
        row = curve.versus(0, scale).to_frame().iloc[1]
        expected = np.exp(values[1] - values[0] + np.array([-Z, 0, Z]) * error)
        np.testing.assert_allclose([row.lower, row.estimate, row.upper], expected)
    ratio, prevented = (curve.versus(0, scale).to_frame() for scale in ("ratio", "attributable"))
    np.testing.assert_allclose(prevented[LIMITS], 1 - ratio[LIMITS[::-1]], atol=1e-12)


@pytest.mark.parametrize(("link", "top"), [("logit", 1), ("log", np.inf)])
def test_no_limit_is_impossible_and_a_band_holds_its_interval(link, top):
    random = np.random.default_rng(0)
    estimates, errors = random.uniform(-0.2, 1.2, 5000).round(2), random.exponential(0.1, 5000).round(3)
    near, far = (LINKS[link].limits(estimates, errors, np.full(5000, z)) for z in (2.0, 3.0))
    ordered = np.stack(
        [0 * errors, far[0], near[0], estimates.clip(0, top), near[1], far[1], 0 * errors + top]
    )
    assert (np.diff(ordered, axis=0) >= -1e-12).all()
    assert (near[1] > near[0])[errors > 0].all()


def test_a_divisor_that_is_not_clearly_positive_gives_no_limits_and_says_so(study):
    curve = study.dose_response([0, 1])
    with pytest.warns(torchnc.AccuracyWarning, match="not clearly above 0"):
        ratio = replace(curve, estimate=np.array([curve.std_error[0], 0.04])).versus(0, "ratio")
    assert ratio.to_frame()[LIMITS].isna().all(axis=1).tolist() == [False, True]
    assert "not clearly above 0" in repr(ratio.take([1]))


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_subgroups_on_a_ratio_scale_are_compared_by_a_ratio_of_ratios(study, scale):
    effects = study.dose_response([0, 1], by="group").versus(0, scale)
    between = effects.differences("a")
    row = between.to_frame().iloc[1]
    assert row.estimate == pytest.approx(effects["b"].estimate[1] / effects["a"].estimate[1])
    assert row.lower * row.upper == pytest.approx(row.estimate**2)
    assert f"ratio of each subgroup's {scale.replace('_', ' ')} against dose 0" in repr(between)
    assert effects.heterogeneity().statistic == pytest.approx(
        abs(np.log(row.estimate)) * row.estimate / row.std_error
    )


def test_ratios_are_pooled_on_the_log_scale(study):
    one = study.dose_response([0, 1]).versus(0, "ratio")
    other = replace(one, estimate=one.estimate * [1, 4])
    assert torchnc.pool([one, other]).estimate[1] == pytest.approx(2 * one.estimate[1])


def test_an_odds_ratio_needs_risks():
    sample = simulate.additive(300)
    with warnings.catch_warnings(action="ignore"), pytest.raises(torchnc.DataError, match="needs risks"):
        torchnc.fit(sample.data, **sample.roles, model="linear").dose_response([0, 1]).versus(1, "odds_ratio")
