"""The paper's model about the outcome's mean, and the warning that points to it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.output.people import people
from tests.run.shell import config
from tests.samples import DOSES, EXPECTED, REFERENCE, assert_same_curve
from torchnc import simulate
from torchnc.run.config import Config

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning", "ignore::torchnc.WeakProxyWarning")
SAMPLE = simulate.additive(120)
DATA, ROLES = SAMPLE.data, SAMPLE.roles
FIXED = {"model": "paper", "centre": True, "penalties": {"stage1": 0.01, "stage2": 0.01}}


def test_the_centred_fit_is_the_papers_formulas_about_the_mean():
    data, scales = pd.read_csv(REFERENCE / "sample.csv")[:100], EXPECTED["lengthscales"]
    data = data.assign(y=data.y + 50)

    def kernel(rows, *names):
        gaps = (np.subtract.outer(np.asarray(rows[c]), data[c].values) / scales[c] for c in names)
        return np.exp(-0.5 * sum(gap**2 for gap in gaps))

    a, x, w = kernel(data, "d", "x1", "x2", "z"), kernel(data, "x1", "x2"), kernel(data, "w1", "w2")
    b = np.linalg.solve(a + np.eye(100), a)
    alpha = np.linalg.solve(kernel(data, "d") * x * (b.T @ w @ b) + np.eye(100), data.y - data.y.mean())
    expected = data.y.mean() + kernel({"d": DOSES}, "d") @ (alpha * (x * (b.T @ w)).mean(1))
    study = torchnc.fit(data, **EXPECTED["roles"], **FIXED, lengthscales=scales)
    np.testing.assert_allclose(study.dose_response(DOSES).estimate, expected, rtol=0, atol=1e-7)


def test_every_refit_of_a_saved_study_moves_with_the_outcome(tmp_path):
    def curves(shift):
        torchnc.fit(DATA.assign(y=DATA.y + shift), **ROLES, model="paper", centre=True).save(tmp_path / "s")
        study = torchnc.load(tmp_path / "s")
        assert "paper (centred), negative_control" in study.summary()
        return {**study.compare(doses=DOSES), **study.sensitivity(DOSES, penalties=[10], lengthscales=[2])}

    near, far = curves(0), curves(1000)
    assert {"crude", "adjusted", "penalties × 10", "lengthscales × 2"} < set(near)
    for name, curve in near.items():
        np.testing.assert_allclose(far[name].estimate - 1000, curve.estimate, atol=1e-6, err_msg=name)


def test_each_time_of_a_survival_curve_is_centred_on_its_own_risk():
    sample, times = simulate.follow_up(200), [0.2, 0.5, 1]
    study = torchnc.fit(sample.data.assign(ended=1), **sample.roles, **FIXED)
    risks = [study.dose_response([0], at_time=time).estimate[0] for time in times]
    np.testing.assert_allclose(1 - study.survival([0], times).estimate, risks, atol=1e-9)


def test_a_rate_is_centred_on_the_crude_rate():
    sample = simulate.rates(150)
    crude = sample.data.y.sum() / sample.data.years.sum()
    far = torchnc.fit(sample.data, **sample.roles, **FIXED).dose_response([100], intervals=False)
    assert far.estimate == pytest.approx(crude)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_literal_model_warns_only_of_an_outcome_far_from_zero(side):
    def fitted(distance):
        outcome = DATA.y - DATA.y.mean() + side * distance * DATA.y.std()
        return torchnc.fit(DATA.assign(y=outcome), **ROLES, model="paper")

    with warnings.catch_warnings():
        warnings.simplefilter("error", torchnc.AccuracyWarning)
        assert "centre=True" not in fitted(0.9).summary()
    with pytest.warns(torchnc.AccuracyWarning, match=r"1.2 standard deviations from zero.*centre=True"):
        study = fitted(1.2)
    for text in (study.summary(), *map(str, (study.diagnostics.warnings, study.dose_response(DOSES).notes))):
        assert "centre=True" in text


def test_other_models_are_centred_already():
    plain, centred = (torchnc.fit(DATA, **ROLES, model="linear", centre=given) for given in (None, True))
    assert_same_curve(plain.dose_response(DOSES), centred.dose_response(DOSES), 0)
    with pytest.raises(torchnc.DataError, match=r"always fitted about the outcome's mean.*Leave out centre"):
        torchnc.fit(DATA, **ROLES, centre=False)
    with pytest.raises(torchnc.DataError, match="true or false"):
        torchnc.fit(DATA, **ROLES, model="paper", centre="yes")


def test_a_config_takes_centre_and_an_alternative_may_change_the_model(tmp_path):
    def read(lines):
        return Config.read(config(tmp_path, people(0), lines, model=None))

    for flag, carried in (("true", True), ("false", None)):
        found = read(f"model = 'paper'\ncentre = {flag}\n[[alternatives]]\nmodel = 'flexible'")
        assert found.keywords["centre"] is bool(carried)
        assert found.alternatives[0].keywords.get("centre") is carried
    for lines, message in (("centre = 'no'", "true or false"), ("centre = false", "Leave out centre")):
        with pytest.raises(torchnc.DataError, match=message):
            read(lines)
