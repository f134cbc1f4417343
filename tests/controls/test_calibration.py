import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.samples import real
from torchnc import simulate
from torchnc.results.calibration import Calibration


@pytest.mark.parametrize(
    ("file", "null", "p_value", "ratios"),
    [
        ("ohdsi_sccs.csv", (0.7921, 0.2834), 0.839, (0.942, 0.531, 1.673)),
        ("ohdsi_cohort_method.csv", (-0.0459, 0.5432), 0.0132, (4.221, 1.352, 13.18)),
    ],
)
def test_the_plug_in_interval_is_that_of_ohdsi(file, null, p_value, ratios):
    rows = pd.read_csv(real(file))
    drug = rows[rows.groundTruth == 1].iloc[0]
    controls = rows[rows.groundTruth == 0]
    found = torchnc.calibrate(
        drug.logRr, drug.seLogRr, controls=controls.logRr, control_errors=controls.seLogRr, plug_in=True
    )
    assert (found.null_mean, found.null_sd) == pytest.approx(null, abs=1e-4)
    assert found.p_value == pytest.approx(p_value, rel=5e-3)
    assert np.exp([found.estimate, found.lower, found.upper]) == pytest.approx(ratios, rel=1e-3)


def test_with_equal_errors_the_interval_is_students_for_one_more_draw():
    controls = np.array([0.1, 0.5, -0.2, 0.3, 0.8, 0.25])
    found = torchnc.calibrate(2.0, 0.1, controls=controls, control_errors=[0.1] * 6)
    margin = 2.570582 * controls.std(ddof=1) * np.sqrt(1 + 1 / 6)
    assert (found.lower, found.upper) == pytest.approx(2 - controls.mean() + np.array([-margin, margin]))


@pytest.mark.parametrize(("spread", "correlation"), [(0.3, 0.0), (0.1, 0.7)])
def test_five_controls_give_an_interval_that_covers(spread, correlation):
    random = np.random.default_rng(0)
    covered = 0
    for _ in range(300):
        errors = random.uniform(0.05, 0.2, 6)
        covariance = np.outer(errors, errors) * (correlation + (1 - correlation) * np.eye(6))
        values = pd.Series(random.multivariate_normal(random.normal(0.3, spread, 6), covariance))
        found = Calibration.of(values, covariance, np.inf, "difference", False, 0.95, ())
        covered += found.lower < 0 < found.upper
    assert covered >= 0.92 * 300


def test_a_missing_control_is_counted_and_too_few_are_refused():
    values = [0.1, 0.5, -0.2, 0.3, 0.8, np.nan]
    found = torchnc.calibrate(1, 0.1, controls=values, control_errors=[0.1] * 6)
    assert len(found.controls) == 5
    assert "1 control" in found.notes[0]
    with pytest.raises(torchnc.DataError, match=r"at least 5 .* has 4"):
        torchnc.calibrate(1, 0.1, controls=values, control_errors=[None, *[0.1] * 5])
    with pytest.raises(torchnc.DataError, match="control_errors"):
        torchnc.calibrate(1, 0.1, controls=values, control_errors=[0.1] * 5)
    with pytest.raises(torchnc.DataError, match="control_errors"):
        torchnc.calibrate(1, 0.1, controls=values, control_errors=[0.0] * 6)


def test_a_study_is_calibrated_by_its_informative_controls():
    sample = simulate.controls(6000, count=12, bias=2, risk=0.05)
    data = sample.data.assign(w12=1 * (np.arange(6000) < 8))
    study = torchnc.fit(data, **sample.roles, model="linear")
    found = study.calibrated(1, reference=0, scale="ratio")
    own = study.dose_response([0, 1]).versus(0, "ratio").estimate[1]
    assert found.uncalibrated == pytest.approx(own)
    assert found.estimate == pytest.approx(own / np.exp(found.null_mean))
    assert found.lower < np.exp(0.5) < found.upper
    assert len(found.controls) == 11
    assert "'w12'" in found.notes[0]
    table = study.falsification(1, reference=0, scale="ratio")[:11]
    numbers = torchnc.calibrate(
        np.log(own),
        found.own[1],
        controls=np.log(table.estimate),
        control_errors=table.std_error / table.estimate,
        plug_in=True,
    )
    assert np.log(study.calibrated(1, 0, scale="ratio", plug_in=True).upper) == pytest.approx(numbers.upper)


def test_controls_on_another_scale_are_refused():
    sample = simulate.controls(1000, count=6)
    study = torchnc.fit(sample.data.assign(w3=100 * sample.data.w3), **sample.roles, model="linear")
    with pytest.raises(torchnc.DataError, match="'w3' and the outcome are on different scales"):
        study.calibrated(1, reference=0)
    assert len(study.calibrated(1, reference=0, controls=["w1", "w2", "w4", "w5", "w6"]).controls) == 5
    with pytest.raises(torchnc.DataError, match="'w9'"):
        study.calibrated(1, reference=0, controls=["w9"])


def test_an_estimate_that_the_controls_have_corrected_is_not_corrected_again():
    sample = simulate.additive(400)
    with pytest.raises(torchnc.DataError, match="method='conventional'"):
        torchnc.fit(sample.data, **sample.roles, model="linear").calibrated(1, reference=0)
