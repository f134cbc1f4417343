"""Each effect against a known truth, and the contrasts and analyses built on them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc import simulate

DATA = table(1500)


@cache
def fitted(design=None, n=2000, **options):
    options = {"solver": torchnc.Nystrom(128)} | options
    if design is None:
        return torchnc.fit(DATA, **ROLES, **options)
    sample = getattr(simulate, design)(n)
    return sample, torchnc.fit(sample.data, **sample.roles, **options)


def assert_near_truth(curve, truth, widest):
    assert (np.abs(curve.estimate - truth) <= 3.5 * curve.std_error).all()
    assert curve.std_error.max() < widest


@pytest.mark.parametrize("effect", [{}, {"treated_at": -1.0}, {"treated_at": 1.0}], ids=str)
@pytest.mark.parametrize("split", [None, 0.5])
def test_cosine(effect, split):
    sample, study = fitted("cosine", split=split, seed=2)
    assert_near_truth(study.dose_response(sample.doses, **effect), sample.truth(**effect), 1.0)


def test_another_population():
    (sample, study), others = fitted("cosine"), simulate.cosine(3000, seed=1).data
    curve = study.dose_response(sample.doses, population=others.loc[others.d > 0.5, ["w1", "w2"]])
    assert_near_truth(curve, sample.truth(treated_above=0.5), 0.65)
    assert "w2 differs most" in curve.notes[0]
    with pytest.warns(torchnc.AccuracyWarning, match="outside the sample's range"):
        study.dose_response([0], population=others.assign(w2=others.w2 + 4))


def test_the_effect_as_a_curve_over_a_modifier():
    sample, study = fitted("cate")
    curve = study.modifier_curve("v", dose=1, reference=0)
    assert (curve.axis, len(curve)) == ("v", 50)
    assert_near_truth(curve, sample.truth(given={"v": curve.points.v}), 0.08)


def test_instruments():
    sample = simulate.instrumented(3000)
    study = torchnc.fit_iv(sample.data, **sample.roles)
    assert_near_truth(study.dose_response(sample.doses), sample.truth(), 0.15)
    slopes = {name: c.estimate[1] for name, c in study.compare(-1, [-1, 1]).items()}
    assert abs(slopes["instrumental"] - np.diff(sample.truth([-1, 1]))) < abs(
        slopes["crude"] - np.diff(sample.truth([-1, 1]))
    )
    with pytest.raises(torchnc.DataError, match="treated_at"):
        study.dose_response(treated_at=1)


def test_a_text_treatment_by_subgroup():
    sample, study = fitted("binary", 4000)
    curve = study.dose_response(by="group")
    assert curve.to_frame().columns[:3].tolist() == ["group", "dose", "estimate"]
    assert_near_truth(curve, sample.truth(given={"group": ["a", "b"]}), 0.15)
    assert_same_curve(curve["b"], study.dose_response(given={"group": "b"}), 1e-9)
    gap = curve.versus("control").differences("a")
    assert_near_truth(gap, [0, 1], 0.25)
    assert curve.heterogeneity().p_value < 1e-6
    assert study.dose_response(treated_at="treated").versus("control").estimate[1] > 1.4


def test_subgroups_that_do_not_differ_are_not_called_different():
    sample = simulate.additive(1000)
    data = sample.data.assign(half=np.arange(1000) % 2)
    curve = torchnc.fit(data, **sample.roles, modifiers="half", solver=torchnc.Nystrom(64)).dose_response(
        DOSES, by="half"
    )
    assert curve.subgroups == [0, 1]
    assert curve.heterogeneity().p_value > 0.05


def test_several_modifiers_at_once():
    curve = fitted().dose_response([-1, 1], given={"v": [-1, 1]}, by="group").versus(-1)
    assert curve.subgroups == [(-1, "a"), (-1, "b"), (1, "a"), (1, "b")]
    truth = (2 * np.sin(1) + (curve.points.group == "b") + 0.6 * curve.points.v) * (curve.points.dose == 1)
    assert_near_truth(curve, truth, 0.2)


def test_debiased_removes_the_confounding_that_adjustment_leaves():
    _, study = fitted("binary", 4000)
    assert_near_truth(study.debiased().versus("control"), [0, 1.4], 0.12)
    contrasts = {name: curve.estimate[1] for name, curve in study.compare("control").items()}
    assert list(contrasts) == ["crude", "adjusted", "linear", "negative_control"]
    assert contrasts["crude"] > contrasts["adjusted"] > contrasts["negative_control"] + 0.2


def test_debiased_keeps_clusters_in_one_fold():
    sample = simulate.binary(500)
    data = sample.data.assign(person=np.arange(500))
    once, thrice = (
        torchnc.fit(pd.concat([data] * k), **sample.roles, model="linear", cluster="person").debiased()
        for k in (1, 3)
    )
    assert_same_curve(once, thrice, 1e-9)


def test_intervals_are_the_estimate_and_a_multiple_of_the_error():
    curve = fitted().dose_response()
    frame = curve.to_frame()
    assert frame.columns.tolist() == [
        "dose",
        "estimate",
        "std_error",
        "lower",
        "upper",
        "band_lower",
        "band_upper",
        "supported",
    ]
    np.testing.assert_allclose(
        [frame.upper - frame.estimate, frame.estimate - frame.lower],
        [1.959964 * frame.std_error] * 2,
        rtol=1e-6,
    )
    draws = np.random.default_rng(1).multivariate_normal(
        curve.estimate, curve.covariance, 20_000, check_valid="ignore"
    )
    inside = ((draws >= frame.band_lower.values) & (draws <= frame.band_upper.values)).all(1)
    assert inside.mean() == pytest.approx(0.95, abs=0.01)


def test_contrasts_follow_the_delta_method():
    curve = fitted().dose_response(DOSES)
    (a, _, b), joint = curve.estimate, curve.covariance[np.ix_([0, 2], [0, 2])]
    for scale, value, slope in (("difference", b - a, [-1, 1]), ("ratio", b / a, [-b / a**2, 1 / a])):
        contrast = curve.versus(-1, scale)
        assert [contrast.estimate[2], contrast.std_error[2]] == pytest.approx(
            [value, np.sqrt(slope @ joint @ slope)]
        )
        assert contrast.std_error[0] == 0


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_pooling_follows_rubins_rules():
    curves = [
        torchnc.fit(table(200, seed), **ROLES, model="linear").dose_response([0, 1]) for seed in range(4)
    ]
    estimates, variances = np.array(
        [(c.versus(0).estimate[1], c.versus(0).std_error[1] ** 2) for c in curves]
    ).T
    between = 1.25 * estimates.var(ddof=1)
    total = variances.mean() + between
    row = torchnc.pool(curves).versus(0).to_frame().iloc[1]
    share, complete = between / total, 200 - 8
    freedom = 1 / (share**2 / 3 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    assert row.upper == pytest.approx(estimates.mean() + stats.t.ppf(0.975, freedom) * total**0.5)
    with pytest.raises(torchnc.DataError, match="different questions"):
        torchnc.pool([curves[0], curves[1].versus(0)])


def test_risks_and_the_jump_at_zero():
    sample, study = fitted("drinking", 5000)
    curve = study.dose_response(sample.doses)
    assert curve.to_frame().valid_risk.all()
    assert_near_truth(curve.versus(0, "ratio"), sample.truth() / sample.truth()[0], 0.4)
    assert study.doses[:2] == [0, 1]
    with pytest.warns(torchnc.AccuracyWarning, match=r"outside \[0, 1\]"):
        assert (
            not fitted("drinking", 5000, model="linear")[1].dose_response([5, 500]).to_frame().valid_risk[1]
        )


def test_doses_without_rows_or_overlap_are_computed_and_marked():
    frame = fitted().dose_response([0, DATA.d.max(), 50]).to_frame()
    assert frame.supported.tolist() == [True, False, False]
    assert np.isfinite(frame.estimate).all()
    assert fitted("demand", 5000)[1].dose_response([12, 28]).supported.tolist() == [False, True]


@pytest.mark.parametrize("coins", [0, 1])
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_demand_is_close_at_its_supported_doses_with_or_without_a_covariate(coins):
    sample = simulate.demand(5000, noise_covariates=coins)
    curve = torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(128)).dose_response(sample.doses)
    assert curve.supported.sum() >= 4
    assert np.mean((curve.estimate - sample.truth())[curve.supported] ** 2) < 1.5


def test_sensitivity_overlays():
    _, study = fitted("cosine")
    with pytest.warns(torchnc.WeakProxyWarning, match="without z[12]: The estimate leans"):
        curves = study.sensitivity(DOSES, penalties=[1, 1e4], lengthscales=[2])
    assert list(curves)[:4] == ["as fitted", "penalties × 1", "penalties × 10000", "lengthscales × 2"]
    assert list(curves)[4:] == [f"without {name}" for name in ("z1", "z2", "w1", "w2")]
    assert_same_curve(curves["penalties × 1"], curves["as fitted"], 1e-9)
    assert np.ptp(curves["penalties × 10000"].estimate) < 0.5 * np.ptp(curves["as fitted"].estimate)
    assert len(curves.to_frame()) == 8 * len(DOSES)


def test_the_right_direct_effect_undoes_one_that_was_added():
    leaky = torchnc.fit(DATA.assign(y=DATA.y + 0.7 * (DATA.z - DATA.z.mean())), **ROLES, model="linear")
    curves = leaky.direct_effect("z", [0.7], DOSES)
    clean = fitted(model="linear").dose_response(DOSES)
    np.testing.assert_allclose(curves["+0.7 per unit of z"].estimate, clean.estimate)
    assert_same_curve(curves["+0.7 per unit of z"].versus(0), clean.versus(0), 1e-9)


def test_curved_relevance_counts_as_strength():
    random = np.random.default_rng(0)
    u = random.standard_normal(1500)
    data = DATA.assign(z=random.normal(u, 0.3), w=random.normal(u**2, 0.5))
    data = pd.concat([data, data.assign(z=-data.z)])
    options = {"model": torchnc.FlexibleModel(search=False), "solver": torchnc.Nystrom(32)}
    assert torchnc.fit(data, **ROLES, **options).diagnostics.strong_directions == 1
    with pytest.warns(torchnc.WeakProxyWarning, match="z can hardly predict w"):
        torchnc.fit(data, **ROLES, model="linear")


def test_diagnostics_explain_each_topic():
    found = fitted().diagnostics
    assert found.to_frame().topic.tolist() == [
        "Proxy strength",
        "Confounding",
        "Support",
        "Flexibility",
        "Solver",
        "Misfit",
    ]
    assert found.confounding["p_value"] < 1e-6 < found.confounding["adjusted_gap"]
    assert set(found.degrees_of_freedom.stage) == {"stage1", "stage2"}


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ({"given": {"x": 1}}, "'x' is not a modifier"),
        ({"given": {"group": "c"}}, "'c'"),
        ({"by": "v"}, "few values"),
        ({"by": "group", "given": {"group": "a"}}, "both given and by"),
        ({"population": DATA.drop(columns="w")}, "'w'"),
        ({"population": DATA.assign(group="new")}, "'group'.*'new'"),
        ({"doses": []}, "0 values"),
        ({"doses": [np.nan]}, "nan"),
        ({"doses": ["low"]}, "low"),
        ({"doses": np.linspace(0, 1, 3000), "by": "group"}, "limit is 4,000"),
    ],
)
def test_bad_questions_name_their_cause(question, cause):
    with pytest.raises(torchnc.DataError, match=cause):
        fitted().dose_response(**question)


def test_bad_contrasts_name_their_cause():
    curve = fitted().dose_response(DOSES)
    with pytest.raises(torchnc.DataError, match="no dose 7"):
        curve.versus(7)
    with pytest.raises(torchnc.DataError, match="no subgroups"):
        curve.differences()
    with pytest.raises(torchnc.DataError, match="at most 20 values"):
        fitted().debiased()
