import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.samples import assert_same_curve, catheter
from torchnc import simulate

SAMPLE = simulate.follow_up(600, competing=True)
DATA, ROLES, DOSES = SAMPLE.data, SAMPLE.roles, [-1, 0, 1]
PLAIN = {key: value for key, value in ROLES.items() if key not in ("event", "censored")}


@pytest.fixture(scope="module")
def study():
    return torchnc.fit(DATA, **ROLES, model="linear")


@pytest.mark.parametrize("model", ["flexible", "linear", "paper"])
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_without_censoring_it_is_the_fit_to_the_plain_outcome(model):
    data = DATA[:300].assign(ended=1)
    study = torchnc.fit(data, **ROLES, model=model)
    for asked, outcome in (
        ({"at_time": 0.8}, data.y <= 0.8),
        ({"restricted_mean": 0.8}, data.y.clip(upper=0.8)),
    ):
        plain = torchnc.fit(data.assign(y=1.0 * outcome), **PLAIN, model=model).dose_response(DOSES)
        assert_same_curve(study.dose_response(DOSES, **asked), plain, 1e-6)


def test_censoring_at_the_end_of_the_study_loses_nothing():
    data = DATA.assign(y=DATA.y.clip(upper=1), ended=1 * (DATA.y <= 1))
    plain = torchnc.fit(data.assign(y=data.ended), **PLAIN, model="linear").dose_response(DOSES)
    assert_same_curve(torchnc.fit(data, **ROLES, model="linear").dose_response(DOSES, at_time=1), plain, 1e-9)


def test_with_tied_times_each_arm_gets_its_aalen_johansen_estimate():
    """Each arm is the same table but for the treatment, so the model of censoring is exact in both."""
    arm = DATA.assign(y=np.ceil(3 * DATA.y).clip(upper=6))
    data = pd.concat([arm.assign(d=0), arm.assign(d=1)])
    free, expected = 1.0, []
    for time in range(1, 6):
        followed = arm[arm.y >= time]
        expected.append(free * ((followed.y == time) & (followed.ended == 2)).mean())
        free *= 1 - ((followed.y == time) & (followed.ended > 0)).mean()
    study = torchnc.fit(
        data, outcome="y", event="ended", censored=0, treatment="d", method="adjusted", model="linear"
    )
    np.testing.assert_allclose(
        study.survival([1], range(1, 6), cause=2).estimate, np.cumsum(expected), atol=1e-6
    )


def test_censoring_that_depends_on_the_dose_leaves_no_bias():
    sample = simulate.follow_up(15_000, 1, competing=True)
    study = torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(16))
    assert 0.37 < (sample.data.ended == 0).mean() < 0.43
    for asked in ({"at_time": 1.5, "cause": 1}, {"restricted_mean": 1.5}):
        curve = study.dose_response(DOSES, **asked)
        assert (np.abs(curve.estimate - sample.truth(DOSES, **asked)) < 3 * curve.std_error).all()
        assert curve.std_error.max() < 0.025


def test_causes_add_up_and_a_curve_over_time_holds_each_times_risk(study):
    risks = [study.dose_response(DOSES, at_time=1, cause=cause) for cause in (None, 1, 2)]
    np.testing.assert_allclose(risks[0].estimate, risks[1].estimate + risks[2].estimate)
    curves = study.survival(DOSES, [0.5, 1])
    at_one = curves.take(np.flatnonzero(curves.points.time == 1))
    np.testing.assert_allclose(at_one.estimate, 1 - risks[0].estimate, atol=0.003)
    np.testing.assert_allclose(at_one.covariance, risks[0].covariance, rtol=0.1, atol=1e-5)
    assert curves[0].doses.tolist() == [0, 0]
    assert curves.versus(0, "ratio").estimate[2:4].tolist() == [1, 1]


@pytest.mark.parametrize(("cause", "trend"), [(None, -1), (2, 1)])
def test_curves_and_their_limits_are_monotone_and_late_times_are_unsupported(study, cause, trend):
    frame = study.survival([-2.5, 0, 2.5], np.linspace(0, 3, 61), cause=cause).to_frame()
    values = frame[["band_lower", "lower", "estimate", "upper", "band_upper"]].to_numpy().reshape(3, 61, 5)
    assert (trend * np.diff(values, axis=1) >= -1e-12).all() and (np.diff(values, axis=2) >= -1e-12).all()
    assert values.min() >= 0 and values.max() <= 1
    assert not frame.supported[frame.time > DATA.y.quantile(0.9)].any()
    assert frame.supported[(frame.dose == 0) & np.isclose(frame.time, 1)].all()


def people(size, seed):
    random = np.random.default_rng(seed)
    u, x = random.standard_normal((2, size))
    rows = pd.DataFrame({"d": random.integers(0, 2, size), "x": x})
    return random, u, rows.assign(z=random.normal(u, 0.5), w=random.normal(u, 0.5))


def risks(rows, event, end, time, **options):
    rows = rows.assign(y=np.minimum(event, end), ended=1 * (event <= end))
    study = torchnc.fit(rows, **PLAIN | options, event="ended", model="linear")
    return study.dose_response(at_time=time)


def test_arms_may_be_followed_for_different_lengths():
    random, u, rows = people(200_000, 9)
    event = random.exponential(2**rows.d / (0.2 * np.exp(0.3 * u)))
    end = np.where(rows.d, random.uniform(1, 3, len(u)), random.uniform(0, 8, len(u)))
    np.testing.assert_allclose(risks(rows, event, end, 2).estimate, [0.337, 0.187], atol=0.003)


@pytest.mark.parametrize(("time", "expected"), [(4, 0.337), (8, 0.552)])
def test_a_study_may_end_on_one_date(time, expected):
    """Everyone can be followed for 5 years, and only the earlier entrants for 8."""
    random, u, rows = people(30_000, 10)
    rows["year"] = random.uniform(2005, 2015, len(u))
    event = random.exponential(10 / np.exp(0.3 * u))
    found = risks(rows, event, 2020 - rows.year, time, covariates=["x", "year"])
    np.testing.assert_allclose(found.estimate, expected, atol=0.012)


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_a_covariate_of_many_levels_leaves_room_for_one_that_steers_censoring():
    random, _, rows = people(20_000, 8)
    rows["site"] = random.choice([f"s{place}" for place in range(40)], len(rows))
    event, end = random.exponential(np.exp([1.5 - rows.x, 1.5 - (2 * rows.d - 1) * rows.x]))
    found = risks(rows, event, end, 2, covariates=["site", "x"])
    np.testing.assert_allclose(found.estimate, (event <= 2).mean(), atol=0.015)


def test_a_time_beyond_follow_up_gets_no_number():
    random, u, rows = people(1000, 1)
    event = random.exponential(10, len(u))
    with pytest.raises(torchnc.DataError, match="at most 5"):
        risks(rows, event, 5, 50)
    with pytest.warns(torchnc.AccuracyWarning, match="nobody was followed"):
        found = risks(rows, event, np.where(rows.d, 2, 5), 4)
    assert np.isnan(found.estimate).tolist() == [False, True]


def test_clusters_of_copies_give_the_errors_of_single_rows():
    twice = torchnc.fit(pd.concat([DATA, DATA]).reset_index(), **ROLES, cluster="index", model="linear")
    once = torchnc.fit(DATA, **ROLES, model="linear")
    found, expected = (one.survival(DOSES, [0.5, 1]) for one in (twice, once))
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.02)


@pytest.mark.parametrize("solver", [torchnc.CG(200), torchnc.Nystrom(300)], ids=str)
def test_solvers_agree_with_weights_few_clusters_and_subgroups_and_after_loading(solver, tmp_path):
    data = DATA[:300].assign(c=np.arange(300) % 12, s=1 + np.arange(300) % 2, g=np.arange(300) % 5 < 2)
    options = ROLES | {"cluster": "c", "sampling_weights": "s", "modifiers": "g"}
    exact, other = (torchnc.fit(data, **options, solver=chosen) for chosen in ("cholesky", solver))
    other.save(tmp_path / "study")
    expected = exact.survival([0, 1], [0.5, 1], by="g")
    assert_same_curve(torchnc.load(tmp_path / "study").survival([0, 1], [0.5, 1], by="g"), expected, 2e-3)
    assert expected.subgroups == [False, True]
    assert 0 < expected.heterogeneity().p_value <= 1


def test_other_questions_take_a_time(study):
    own = study.dose_response([0, 1], at_time=1, cause=1)
    asked = {"at_time": 1, "cause": 1}
    assert_same_curve(study.compare(doses=[0, 1], **asked)["linear"], own, 1e-9)
    assert study.policies({"one": 1}, **asked).estimate[1] == pytest.approx(own.estimate[1])
    assert study.robust_contrast(1, 0, **asked).estimate == pytest.approx(np.diff(own.estimate)[0])
    bridge = study.at(**asked).bridge
    assert float(bridge(**bridge.encode(DATA.assign(d=1))).mean()) == pytest.approx(own.estimate[1])


def test_two_tables_and_named_causes():
    named = DATA.assign(ended=DATA.ended.map({0: "Censored", 1: "relapse", 2: "death"}))
    study = torchnc.fit(
        named.drop(columns=["y", "ended"]),
        outcome_data=named.drop(columns="w"),
        **ROLES | {"censored": "Censored"},
        model="linear",
    )
    curve = study.dose_response(DOSES, at_time=1, cause="relapse")
    assert (np.abs(curve.estimate - SAMPLE.truth(DOSES, cause=1)) < 3 * curve.std_error).all()
    assert "leaves out W" in " ".join(study.summary().split())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": DATA.y.mask(DATA.index == 7, -1), "ended": DATA.ended > 0}, "'y' has -1 in .*7.*at least 0"),
        ({"ended": DATA.ended.map({0: "0", 1: "censored", 2: "died"})}, "'ended' has the values .*censored="),
        ({"ended": 0}, "'ended' says that every row is censored"),
        ({"ended": DATA.ended - 1}, "'ended' has the values -1, 0, 1"),
        ({"ended": np.where(DATA.ended, "dead", "alive")}, "'ended' has the values 'alive', 'dead'"),
        ({"ended": 1 + (DATA.ended > 0)}, "'ended' has the values 1, 2"),
    ],
)
def test_bad_follow_up_is_refused(change, message):
    with pytest.raises(torchnc.DataError, match=message):
        torchnc.fit(DATA.assign(**change), **PLAIN, event="ended")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({}, "Give at_time="),
        ({"at_time": -1}, "at_time is -1"),
        ({"at_time": 1, "cause": 3}, "'ended' has no cause 3"),
        ({"at_time": 1, "cause": 0}, "'ended' has no cause 0"),
        ({"at_time": 1, "restricted_mean": 1}, "not both"),
        ({"restricted_mean": 1, "cause": 1}, "free of any event"),
    ],
)
def test_bad_questions_are_refused(study, asked, message):
    with pytest.raises(torchnc.DataError, match=message):
        study.dose_response(DOSES, **asked)


def test_a_time_needs_an_event():
    with pytest.raises(torchnc.DataError, match="event="):
        torchnc.fit(DATA, **PLAIN, model="linear").dose_response(DOSES, at_time=1)


@pytest.mark.filterwarnings("ignore::torchnc.TorchncWarning")
def test_the_catheter_studys_restricted_mean_is_its_published_figure():
    data, roles = catheter()
    study = torchnc.fit(data, **roles, event="dth30", censored="No", model="linear")
    assert study.dose_response(restricted_mean=30).versus("No RHC").estimate[1] == pytest.approx(
        -1.7984, abs=1e-4
    )


def test_a_ratio_is_undefined_before_the_first_event_and_a_cause_is_kept(study):
    curves = study.at(1, cause=2).survival([0, 1], [0, 1])
    assert curves.measure == "cumulative incidence of cause 2"
    with pytest.warns(torchnc.AccuracyWarning, match="no limits"):
        frame = curves.versus(0, "ratio").to_frame()
    assert frame.estimate.isna().tolist() == frame.upper.isna().tolist() == [True, False] * 2
    assert study.at(1, cause=2).dose_response([0], at_time=2).measure == "risk of cause 2 by time 2"


def test_an_amount_of_a_risk_is_not_called_a_time_or_scaled_as_one():
    data, time = simulate.follow_up(4000).data, ROLES["outcome"]
    found = [
        torchnc.fit(data.assign(**{time: data[time] * unit}), **ROLES, model="linear").at(unit)
        for unit in (1, 10**7)
    ]
    points = [study.tipping_points(1, reference=-1) for study in found]
    np.testing.assert_allclose(points[0]["size"], points[1]["size"], rtol=1e-3)
    assert "the risk of" in points[0].sentence[0] and "in the risk of" in found[0].check().sentence.iloc[-1]
