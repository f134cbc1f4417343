"""Sensitivity to each exclusion, and the debiased estimate's dependence on its folds."""

import numpy as np
import pytest

import torchnc
from tests.samples import assert_same_curve
from torchnc import simulate
from torchnc.study.tipping import _smallest

SAMPLE, FLAG = simulate.weak(1200, strength=400), simulate.binary(1200)


def test_the_right_effect_on_w_undoes_one_that_was_added():
    data = SAMPLE.data
    clean, leaky = (
        torchnc.fit(table, **SAMPLE.roles, model="linear")
        for table in (data, data.assign(w=data.w + 0.4 * data.d))
    )
    curves = leaky.direct_effect("w", [0.4], [0, 2])
    assert list(curves) == ["none", "w +0.4 per unit of d"]
    assert_same_curve(curves["w +0.4 per unit of d"], clean.dose_response([0, 2]), 1e-9)


@pytest.mark.parametrize("levels", [False, True])
def test_the_right_effect_of_z_on_w_undoes_one_that_was_added(levels):
    data = SAMPLE.data
    flag = data.z > 0
    data = data.assign(z=np.where(flag, "high", "low") if levels else 3.0 * flag)
    clean, leaky = (
        torchnc.fit(table, **SAMPLE.roles, model="linear")
        for table in (data, data.assign(w=data.w + 0.6 * flag))
    )
    _, undone = leaky.direct_effect("z", [{"high": 0.6} if levels else 0.2], [0, 2], on="w").values()
    assert_same_curve(undone, clean.dose_response([0, 2]), 1e-9)


@pytest.mark.parametrize("flag", [False, True])
def test_the_default_model_undoes_an_effect_of_z_on_w(flag):
    random = np.random.default_rng(0)
    u = random.uniform(0, 1, 6000)
    z = random.random(6000) < u
    d = random.random(6000) < u
    mean = 0.7 * u + 0.25 * z
    w = random.random(6000) < mean if flag else random.normal(mean, 0.3)
    rows = {"y": random.normal(d + 3 * u, 0.5), "d": d * 1, "z": z * 1, "w": w * 1}
    study = torchnc.fit(rows, outcome="y", treatment="d", nc_treatment="z", nc_outcome="w")
    wrong, right = study.direct_effect("z", [0.25], on="w").versus(0).values()
    assert abs(right.estimate[1] - 1) < 2 * right.std_error[1] < wrong.estimate[1] - 1


def test_an_effect_that_explains_all_of_the_tie_leaves_weak_proxies():
    data = SAMPLE.data
    study = torchnc.fit(data, **SAMPLE.roles, model="linear")
    slope = np.linalg.lstsq(data[["z", "d", "x"]].assign(one=1), data.w)[0][0]
    with pytest.warns(torchnc.WeakProxyWarning):
        study.direct_effect("z", [slope], [0, 1], on="w")
    with pytest.raises(torchnc.DataError, match="'w' on 'z'"):
        study.direct_effect("w", [slope], on="z")


@pytest.mark.parametrize("size", [0.8, {"treated": 0.8}], ids=str)
def test_a_level_may_shift_w_under_the_default_model(size):
    data = FLAG.data.assign(w=FLAG.data.w + 0.8 * (FLAG.data.d == "treated"))
    study = torchnc.fit(data, **FLAG.roles, solver=torchnc.Nystrom(16))
    wrong, right = study.direct_effect("w", [size]).versus("control").values()
    assert abs(right.estimate[1] - 1.4) < 2 * right.std_error[1] < 1.4 - wrong.estimate[1]


@pytest.mark.parametrize(
    ("sample", "model"), [(SAMPLE, "linear"), (FLAG, "flexible")], ids=["linear", "flexible"]
)
def test_at_a_tipping_point_the_interval_touches_no_effect(sample, model):
    study = torchnc.fit(sample.data, **sample.roles, model=model, solver=torchnc.Nystrom(16))
    points = study.tipping_points(*sample.doses[::-1])
    assert points.control.tolist() == ["z", "w"]
    for control, size in zip(points.control, points["size"], strict=True):
        curves = study.direct_effect(control, [0.9 * size, size], sample.doses).versus(sample.doses[0])
        _, before, at = (curve.to_frame().iloc[1] for curve in curves.values())
        assert abs(at.lower) < 0.01 * at.std_error < before.lower


def test_a_tipping_point_far_from_a_parabola_is_found():
    found = _smallest(lambda size: (3 - np.tanh(size), 0.5 + 0.1 * size**4), (3, 0.5), 0.05)
    assert found == pytest.approx(1.9803, abs=0.003)
    assert _smallest(lambda size: (3, 1), (3, 1), 0.05) == np.inf


def test_an_interval_that_includes_no_effect_tips_at_zero():
    study = torchnc.fit(SAMPLE.data.assign(y=SAMPLE.data.y - SAMPLE.data.d), **SAMPLE.roles, model="linear")
    assert study.tipping_points(1, 0)["size"].tolist() == [0, 0]


def test_a_proxy_with_levels_cannot_be_shifted():
    data = SAMPLE.data.assign(w=np.where(SAMPLE.data.w > 0, "high", "low"))
    study = torchnc.fit(data, **SAMPLE.roles, model="linear")
    assert study.tipping_points(1, 0).control.tolist() == ["z"]
    with pytest.raises(torchnc.DataError, match="0/1 flags"):
        study.direct_effect("w", [1])


def test_the_median_over_splits_depends_less_on_the_seed():
    sample = simulate.binary(500)
    studies = [torchnc.fit(sample.data, **sample.roles, model="linear", seed=seed) for seed in range(8)]
    once, often = ([s.debiased(2, repeats=count).versus("control") for s in studies] for count in (1, 15))
    assert np.std([c.estimate[1] for c in often]) < 0.6 * np.std([c.estimate[1] for c in once])
    assert often[0].std_error[1] == pytest.approx(np.median([c.std_error[1] for c in once]), rel=0.3)
    assert "median of 15 splits" in often[0].notes[0]


def test_a_debiased_level_with_few_events_is_unsupported():
    treated = FLAG.data.d == "treated"
    events = FLAG.data.groupby("d").cumcount() < np.where(treated, 12, 100)
    study = torchnc.fit(FLAG.data.assign(y=events), **FLAG.roles, model="linear")
    assert study.dose_response().supported.all()
    assert study.debiased(2).supported.tolist() == [True, False]
