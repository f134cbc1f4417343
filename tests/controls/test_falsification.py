import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import torchnc
from tests.pretend_cuda import pretend_cuda
from tests.samples import assert_same_curve
from torchnc import simulate
from torchnc.output.report import write_report
from torchnc.results.falsification import JointTest

ROLES = {"outcome": "y", "treatment": "d", "covariates": "x", "method": "conventional", "model": "linear"}
FIGURES = ["estimate", "std_error", "lower", "upper", "p_value"]


def people(n=600, seed=0):
    random = np.random.default_rng(seed)
    u, x = random.standard_normal((2, n))
    d = 1 * (random.normal(u + x) > 0)
    columns = {
        "y": random.normal(d + u + x),
        "d": d,
        "x": x,
        "w": random.normal(u + x),
        "z": 1 * (random.normal(u) > 0),
    }
    columns |= {"flag": 1.0 * (random.normal(x) > 0.5), "colour": random.choice(["blue", "green", "red"], n)}
    return pd.DataFrame(columns | {"weight": random.integers(1, 4, n), "family": np.arange(n) // 3})


def with_gaps(data, *names):
    random = np.random.default_rng(1)
    return data.assign(**{name: data[name].mask(random.random(len(data)) < 0.6) for name in names})


def least_squares(data, outcome, cause, *others):
    """The coefficient of `cause`, and each row's influence on it."""
    rows = data.dropna(subset=[outcome, cause])
    design = np.c_[rows[[cause, *others]], np.ones(len(rows))]
    hat = np.linalg.pinv(design)
    coefficients = hat @ rows[outcome]
    influence = (rows[outcome] - design @ coefficients) * hat[0]
    return coefficients[0], influence.reindex(data.index, fill_value=0)


def test_with_lines_each_estimate_is_a_regression_on_the_rows_that_have_its_control():
    data = with_gaps(people(), "flag", "colour", "z")
    study = torchnc.fit(data, **ROLES, nc_outcome=["w", "flag", "colour"], nc_treatment="z")
    table = study.falsification(1, reference=0)
    flags = {name: (1.0 * (data.colour == name)).mask(data.colour.isna()) for name in ("green", "red")}
    data = data.assign(**flags)
    fits = [least_squares(data, name, "d", "x") for name in ("w", "flag", "green", "red")]
    estimates, influences = map(np.array, zip(*fits, least_squares(data, "y", "z", "d", "x"), strict=True))
    covariance = influences @ influences.T
    assert table["control"].tolist() == ["w", "flag", "colour = green", "colour = red", "z"]
    assert table["role"].tolist() == [*["nc_outcome"] * 4, "nc_treatment"]
    assert table["rows"].tolist() == data[["w", "flag", "green", "red", "z"]].count().tolist()
    np.testing.assert_allclose(table["estimate"], estimates, rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(covariance)), rtol=1e-6)
    assert table.joint.p_value == pytest.approx(JointTest.of(table["p_value"], covariance).p_value, rel=1e-5)
    assert table["verdict"][0] == "bias"


def test_the_conventional_method_neither_adjusts_for_the_controls_nor_loses_rows_to_them():
    data = with_gaps(people(), "w", "z")
    roles = ROLES | {"model": "flexible"}
    study = torchnc.fit(data, **roles, nc_outcome="w", nc_treatment="z")
    assert study.n_rows == len(data)
    assert_same_curve(
        study.dose_response(), torchnc.fit(data, **roles | {"method": "adjusted"}).dose_response(), 1e-8
    )
    assert list(study.bridge.inputs) == ["d", "x"]
    assert list(study.compare()) == ["crude", "conventional"]


@pytest.mark.parametrize(
    "design", [{"cluster": "family"}, {"within": "family"}, {"sampling_weights": "weight"}]
)
@pytest.mark.parametrize("scale", ["difference", "odds_ratio"])
def test_a_control_gets_the_analysis_that_it_would_as_the_outcome(design, scale):
    data = people()
    study = torchnc.fit(data, **ROLES, **design, nc_outcome=["flag", "z"])
    own = torchnc.fit(data, **ROLES | {"outcome": "z"}, **design).dose_response([0, 1]).versus(0, scale)
    found = study.falsification(1, reference=0, scale=scale)
    np.testing.assert_allclose(
        found.loc[1, FIGURES[:4]].tolist(), own.to_frame().loc[1, FIGURES[:4]].tolist(), 1e-6
    )


def test_frequency_weights_are_repeated_rows():
    data = with_gaps(people(), "w")
    roles = ROLES | {"nc_outcome": ["w", "flag"], "nc_treatment": "z"}
    weighted = torchnc.fit(data, **roles, frequency_weights="weight").falsification(1)
    repeated = torchnc.fit(data.loc[data.index.repeat(data.weight)], **roles).falsification(1)
    np.testing.assert_allclose(weighted[[*FIGURES, "rows"]], repeated[[*FIGURES, "rows"]], rtol=1e-6)


@pytest.mark.parametrize("options", [{"method": "negative_control"}, {"method": "adjusted"}])
def test_a_method_that_uses_the_controls_shows_their_conventional_estimates(options):
    roles = ROLES | {"nc_outcome": "w", "nc_treatment": "z"}
    table = torchnc.fit(people(), **roles | options).falsification(1)
    np.testing.assert_allclose(
        table[FIGURES], torchnc.fit(people(), **roles).falsification(1)[FIGURES], rtol=1e-6
    )
    assert "covariates alone" in table.notes[0]


def test_with_two_tables_each_control_is_checked_in_its_own():
    first, second = people(1500), people(1200, seed=1)
    roles = ROLES | {"nc_outcome": "w", "nc_treatment": "z", "method": "negative_control"}
    table = torchnc.fit(
        first.drop(columns="y"), outcome_data=second.drop(columns="w"), **roles
    ).falsification(1)
    expected = least_squares(first, "w", "d", "x")[0], least_squares(second, "y", "z", "d", "x")[0]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)


def test_an_instrument_is_checked_by_its_own_estimate_for_a_control_outcome():
    data = simulate.instrumented(800).data
    random = np.random.default_rng(0)
    data = data.assign(w=random.normal(data.z), other=random.normal(size=800))
    roles = {"treatment": "d", "instruments": "z", "model": "linear"}
    study = torchnc.fit_iv(data, outcome="y", nc_outcome=["w", "other"], **roles)
    assert_same_curve(study.dose_response(), torchnc.fit_iv(data, outcome="y", **roles).dose_response(), 1e-9)
    own = torchnc.fit_iv(data, outcome="w", **roles).dose_response([0, 0.5]).versus(0)
    table = study.falsification(0.5, reference=0)
    assert table.loc[0, ["estimate", "std_error"]].tolist() == pytest.approx(
        [own.estimate[1], own.std_error[1]]
    )
    assert table["verdict"].tolist() == ["bias", "no clear bias"]


def test_a_rare_control_is_uninformative_unless_its_rarity_is_the_finding():
    data = people(2000)
    data = data.assign(
        rare=1 * (data.index < 12), never=0, lopsided=1 * (data.index % (10 + 390 * (1 - data.d)) == 3)
    )
    table = torchnc.fit(data, **ROLES, nc_outcome=["rare", "never", "lopsided"]).falsification(1)
    assert 0 < data.lopsided[data.d == 0].sum() < 10
    assert table["verdict"].tolist() == ["uninformative", "uninformative", "bias"]
    assert table["p_value"].isna().tolist() == [True, True, False]
    assert table.joint.controls == 1
    assert np.isnan(torchnc.fit(data, **ROLES, nc_outcome="never").falsification(1).joint.p_value)


def test_a_ratio_needs_a_control_that_is_above_zero():
    study = torchnc.fit(people(), **ROLES, nc_outcome=["w", "flag"])
    for scale in ("ratio", "odds_ratio"):
        assert study.falsification(1, scale=scale)["p_value"].isna().tolist() == [True, False]


def test_a_shape_that_only_a_control_shows_clearly_is_adjusted_for():
    random = np.random.default_rng(0)
    day = random.uniform(0, 1460, 4000)
    season = np.cos(day * 2 * np.pi / 365)
    d = 1 * (random.normal(0.1 * season) > 0)
    data = pd.DataFrame({"y": random.normal(d), "d": d, "x": day, "w": random.normal(season, 0.2)})
    roles = ROLES | {"nc_outcome": "w"}
    assert torchnc.fit(data, **roles).falsification(1).joint.p_value < 0.01
    table = torchnc.fit(data, **roles | {"model": "flexible"}).falsification(1)
    assert abs(table["estimate"][0]) < 2 * table["std_error"][0] < 0.02


def test_the_joint_test_holds_its_level_however_the_controls_are_correlated():
    random = np.random.default_rng(0)
    for correlation in (0, 0.3, 0.9):
        covariance = correlation + (1 - correlation) * np.eye(20)
        draws = 2 * ndtr(-np.abs(random.multivariate_normal(np.zeros(20), covariance, 4000)))
        assert np.mean([JointTest.of(row, covariance).p_value < 0.05 for row in draws]) == pytest.approx(
            0.05, abs=0.01
        )


def test_a_control_treatment_is_checked_against_a_time_to_an_event():
    data = simulate.follow_up(1500).data
    data = data.assign(z=1 * (data.z > 0))
    roles = {"outcome": "y", "event": "ended", "method": "conventional", "model": "linear", "treatment": "d"}
    study = torchnc.fit(data, **roles, nc_treatment="z")
    with pytest.raises(torchnc.DataError, match="at_time"):
        study.falsification(1, reference=0)
    own = (
        torchnc.fit(data, **roles | {"treatment": "z"}, covariates="d")
        .at(1)
        .dose_response()
        .versus(0, "ratio")
    )
    table = study.falsification(1, reference=0, scale="ratio", at_time=1)
    assert table["estimate"][0] == pytest.approx(own.estimate[1], abs=own.std_error[1] / 2)
    assert torchnc.fit(data, **roles, nc_outcome="w").falsification(1, reference=0)["verdict"][0] == "bias"


def test_imputed_tables_are_pooled():
    tables = [
        people().assign(x=lambda own, seed=seed: own.x + 0.3 * people(seed=seed).x) for seed in (1, 2, 3)
    ]
    found = torchnc.fit(tables, imputed=True, **ROLES, nc_outcome="w").falsification(1)
    own = torchnc.fit(tables, imputed=True, **ROLES | {"outcome": "w"}).dose_response().versus(0)
    assert found.loc[0, ["estimate", "std_error"]].tolist() == pytest.approx(
        [own.estimate[1], own.std_error[1]]
    )


def test_a_saved_study_and_a_device_give_the_same_table(tmp_path):
    data = with_gaps(people(), "flag", "z")
    roles = ROLES | {"nc_outcome": ["w", "flag", "colour"], "nc_treatment": "z", "model": "flexible"}
    study = torchnc.fit(data, **roles, device="cpu")
    study.save(tmp_path / "study.torchnc")
    expected = study.falsification(1)[FIGURES]
    np.testing.assert_allclose(
        torchnc.load(tmp_path / "study.torchnc").falsification(1)[FIGURES], expected, 1e-6
    )
    with pretend_cuda():
        np.testing.assert_allclose(torchnc.fit(data, **roles).falsification(1)[FIGURES], expected, 1e-5)


def test_a_control_treatment_that_is_a_number_is_compared_near_its_quartiles():
    data = people().assign(z=lambda own: 50 + 10 * own.w)
    table = torchnc.fit(data, **ROLES, nc_treatment="z").falsification(1)
    high, low = map(float, table["contrast"][0].split()[1::2])
    assert [low, high] == pytest.approx(data.z.quantile([0.25, 0.75]).tolist(), abs=3)
    assert table["estimate"][0] == pytest.approx((high - low) * least_squares(data, "y", "z", "d", "x")[0])


def test_a_study_without_controls_says_so():
    with pytest.raises(torchnc.DataError, match="nc_outcome"):
        torchnc.fit(people(), **ROLES).falsification(1)


def test_the_forest_has_each_label_whole_and_unlike_units_in_standard_deviations():
    name = "$a very long name$ of a control outcome, which needs a second line and then a third one too"
    data = people().rename(columns={"w": name})
    table = torchnc.fit(
        data.assign(**{name: 1000 * data[name]}), **ROLES, nc_outcome=[name, "flag"]
    ).falsification(1)
    ax = table.plot()
    assert ax.get_yticklabels()[1].get_text().split() == name.split()
    assert "standard deviations" in ax.get_xlabel()
    assert np.abs(ax.get_xlim()).max() < 2
    plt.close(ax.figure)


def test_a_report_does_not_call_the_controls_covariates(tmp_path):
    study = torchnc.fit(with_gaps(people(), "w"), **ROLES, nc_outcome="w", nc_treatment="z")
    write_report(study, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "adjusting for x." in page
    assert page.count("not adjusted for") == 3
