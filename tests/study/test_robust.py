"""Sets that hold with weak proxies, and the warning that calls for them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import torchnc
from tests.released.test_studies import VERSION_1
from tests.samples import catheter
from torchnc import simulate
from torchnc.output.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.WeakProxyWarning")


def fitted(sample, **options):
    return torchnc.fit(sample.data, **sample.roles, **{"model": "linear"} | options)


def anderson_rubin(value, y, d, proxies, instruments, controls, weights):
    """The robust statistic for a slope of `value`, by plain regressions and a search over the proxies' slopes."""
    design = np.c_[instruments, controls]
    pulls = np.linalg.solve((design.T * weights) @ design, design.T * weights)

    def statistic(slopes):
        outcome = y - value * d - proxies @ slopes
        null = np.c_[controls, d] if proxies.shape[1] else controls
        residuals = outcome - null @ np.linalg.solve((null.T * weights) @ null, (null.T * weights) @ outcome)
        scores = pulls[: instruments.shape[1]] * residuals
        sums = pulls[: instruments.shape[1]] @ outcome
        return sums @ np.linalg.solve(scores @ scores.T, sums)

    if not proxies.shape[1]:
        return statistic(np.zeros(0))
    starts = np.random.default_rng(0).normal(0, 3, (4, proxies.shape[1]))
    return min(optimize.minimize(statistic, start).fun for start in starts)


def two_confounders(n, weakness, seed=0):
    random = np.random.default_rng(seed)
    u, x = random.standard_normal((2, n)), random.standard_normal(n)
    z, w, d = random.normal(u * [[1], [weakness]], 1), random.normal(u, 0.7), random.normal(u.sum(0) + x, 1)
    y = random.normal(d + u[0] + 2 * u[1], 0.5 + np.abs(z[0]))
    data = pd.DataFrame(
        {"y": y, "d": d, "x": x, "z1": z[0], "z2": z[1], "w1": w[0], "w2": w[1], "s": 1 + x**2}
    )
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": ["z1", "z2"], "nc_outcome": ["w1", "w2"]}
    return data, roles | {"covariates": "x"}


def test_the_limits_are_where_the_statistic_meets_its_quantile_with_weights_and_unequal_noise():
    data, roles = two_confounders(1500, 0.25)
    found = torchnc.fit(data, **roles, sampling_weights="s", model="linear").robust_contrast(
        1, 0, confidence=0.9
    )
    columns = [data[names].to_numpy() for names in ("y", "d", ["w1", "w2"], ["d", "z1", "z2"])]
    for limit in (found.lower, found.upper):
        statistic = anderson_rubin(limit, *columns, np.c_[np.ones(1500), data.x], data.s.to_numpy())
        assert statistic == pytest.approx(stats.chi2.ppf(0.9, 1), rel=1e-3)
    assert not found.approximate


@pytest.mark.parametrize(("strength", "seed", "pieces"), [(30, 0, 1), (2, 12, 2)])
def test_an_instruments_set_is_anderson_and_rubins(strength, seed, pieces):
    sample = simulate.weak(800, seed, strength, instrument=True)
    found, data = fitted(sample).robust_contrast(3, 1), sample.data
    limits = [limit for piece in found.intervals for limit in piece if np.isfinite(limit)]
    assert (len(found.intervals), len(limits)) == (pieces, 2)
    for limit in limits:
        columns = data.y, data.d, np.zeros((800, 0)), data[["z"]].to_numpy(), np.c_[np.ones(800), data.x]
        assert anderson_rubin(limit / 2, *map(np.asarray, columns), np.ones(800)) == pytest.approx(
            3.8415, rel=1e-3
        )


@pytest.mark.parametrize("model", ["linear", "flexible"])
@pytest.mark.parametrize("options", [{}, {"split": 0.5}, {"instrument": True}], ids=str)
def test_with_strong_proxies_the_set_is_near_the_usual_interval(model, options):
    sample = simulate.weak(1500, strength=600, instrument="instrument" in options)
    study = fitted(sample, model=model, split=options.get("split"), solver=torchnc.Nystrom(16))
    found, usual = study.robust_contrast(1, 0), study.dose_response([0, 1]).versus(0).to_frame().iloc[1]
    assert found.estimate == pytest.approx(usual.estimate)
    assert [found.lower, found.upper] == pytest.approx([usual.lower, usual.upper], abs=1.2 * usual.std_error)
    assert found.approximate == (model == "flexible")


def test_noise_proxies_allow_any_value_and_the_summary_and_the_report_say_so(tmp_path):
    study = fitted(simulate.weak(600, strength=0))
    found = study.robust_contrast(1, reference=0)
    assert (found.lower, found.upper, 1 in found) == (-np.inf, np.inf, True)
    assert "set that allows for weak proxies" in " ".join(study.summary().split())
    page = write_report(study, tmp_path, doses=[0, 1], compare=False).read_text()
    assert page.count(found.worded("{:.1f}".format)) == 2
    assert page.count("The proxies are weak") == 1
    assert pd.read_csv(tmp_path / "robust.csv").upper.max() == np.inf


def test_frequency_weights_give_the_set_of_repeated_rows():
    sample = simulate.weak(400, strength=15)
    counted = sample.data.assign(n=1 + np.arange(400) % 3)
    once, repeated = (
        torchnc.fit(data, **sample.roles, model="linear", **options).robust_contrast(1, 0)
        for data, options in (
            (counted, {"frequency_weights": "n"}),
            (counted.loc[counted.index.repeat(counted.n)], {}),
        )
    )
    np.testing.assert_allclose(once.intervals, repeated.intervals, rtol=1e-4)


def test_copies_within_clusters_do_not_narrow_the_set():
    sample = simulate.weak(500, strength=40)
    copies = pd.concat([sample.data.assign(person=np.arange(500))] * 4)
    clustered = torchnc.fit(copies, **sample.roles, cluster="person", model="linear").robust_contrast(1, 0)
    np.testing.assert_allclose(clustered.intervals, fitted(sample).robust_contrast(1, 0).intervals, atol=0.03)


def test_a_subgroups_set_is_about_its_own_effect():
    study = fitted(simulate.binary(3000))
    sets = [study.robust_contrast("treated", given={"group": group}) for group in "ab"]
    assert [[effect in found for effect in (1, 2)] for found in sets] == [[True, False], [False, True]]


@pytest.mark.parametrize("levels", [3, 100])
def test_rare_levels_of_z_do_not_empty_the_set(levels):
    sample = simulate.weak(1000, strength=400)
    bands = pd.qcut(sample.data.z, levels, labels=False).mask(sample.data.index == 0, -1)
    study = torchnc.fit(sample.data.assign(z=bands), **sample.roles, categorical="z", model="linear")
    found = study.robust_contrast(1, 0)
    assert (1 in found, "32 commonest levels" in str(found)) == (True, levels > 32)


@pytest.mark.parametrize("strength", [0, 400])
def test_an_outcome_without_noise_has_a_set_around_its_effect(strength):
    sample = simulate.weak(500, strength=strength)
    study = torchnc.fit(sample.data.assign(y=sample.data.d + sample.data.x), **sample.roles, model="linear")
    found = study.robust_contrast(1, 0)
    assert 1 in found
    assert (found.upper < 1 + 1e-6) == (strength > 0)


def test_a_released_study_does_not_claim_a_test_that_it_never_had():
    assert "weaker directions" not in str(torchnc.load(VERSION_1 / "clusters.torchnc").diagnostics)


def test_disagreeing_instruments_give_an_empty_set():
    sample = simulate.weak(2000, strength=500, instrument=True)
    other = np.random.default_rng(1).standard_normal(2000)
    data = sample.data.assign(other=other, d=sample.data.d + other, y=sample.data.y + 3 * other)
    found = torchnc.fit(
        data, **sample.roles | {"instruments": ["z", "other"]}, model="linear"
    ).robust_contrast(1, 0)
    assert (found.intervals, np.isnan(found.lower)) == ((), True)
    assert "reject the model at every value" in str(found)


@pytest.mark.parametrize("model", ["linear", "flexible"])
def test_a_weak_direction_warns_only_if_the_treatment_is_related_to_it(model):
    data, roles = two_confounders(2000, 0.0)
    options = roles | {"model": model, "solver": torchnc.Nystrom(16)}
    with pytest.warns(torchnc.WeakProxyWarning, match="leans on a weak direction"):
        torchnc.fit(data, **options)
    study = torchnc.fit(data.assign(w2=np.random.default_rng(1).standard_normal(2000)), **options)
    assert not study.check().set_index("test").warning["strength"]
    assert "1 of W's 2 directions" in study.robust_contrast(1, 0).notes[0]
    assert np.isfinite(study.robust_contrast(1, 0).upper)
    assert np.isinf(study.robust_contrast(1, 0, directions=2).upper)


def test_the_catheter_data_match_ivmodels_and_warn():
    data, roles = catheter()
    with pytest.warns(torchnc.WeakProxyWarning, match=r"F = 1,123.6, 2.7"):
        study = torchnc.fit(data, **roles, model="linear")
    found = study.robust_contrast("RHC", equal_variances=True)
    assert [found.lower, found.upper] == pytest.approx([-4.268, -1.096], abs=5e-4)
    assert "44% of the largest adjusted contrast" in study.check().set_index("test").sentence["confounding"]


@pytest.mark.parametrize(
    ("options", "question", "message"),
    [
        ({"method": "adjusted"}, {}, "relies on no proxy"),
        ({}, {"reference": "treated"}, "two different"),
        ({}, {"by": "group"}, "one target population"),
        ({}, {"directions": 2}, "from 1 to 1"),
        ({}, {"confidence": 95}, "confidence"),
        ({"split": 0.5}, {"equal_variances": True}, "independent rows"),
    ],
)
def test_a_question_without_meaning_is_refused(options, question, message):
    with pytest.raises(torchnc.DataError, match=message):
        fitted(simulate.binary(400), **options).robust_contrast("treated", **question)
