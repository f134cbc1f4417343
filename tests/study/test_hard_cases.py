"""Tables on which a plausible shortcut gives a wrong answer without complaint."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table

DATA = table(600)
PROXIES = {key: ROLES[key] for key in ("outcome", "treatment", "nc_treatment", "nc_outcome")}


def counted_cells():
    """40,000 people with a risk difference of 0.2, as 16 rows with counts."""
    random = np.random.default_rng(0)
    u = random.random(40_000) < 0.5
    z, w, d = (random.random(40_000) < 0.2 + 0.6 * u for _ in range(3))
    people = pd.DataFrame({"y": random.random(40_000) < 0.2 + 0.2 * d + 0.3 * u, "d": d, "z": z, "w": w})
    return people.value_counts().reset_index()


@pytest.mark.parametrize("seed", range(3))
def test_folds_and_splits_divide_the_copies_of_a_row(seed):
    options = {**PROXIES, "frequency_weights": "count", "seed": seed}
    halves = torchnc.fit(counted_cells(), **options, split=True)
    assert halves.workspace.samples.first.weight == pytest.approx(20_000, abs=400)
    whole = torchnc.fit(counted_cells(), **options)
    effect = whole.dose_response().versus(0).estimate[1]
    assert effect == pytest.approx(0.2, abs=0.04)
    for curve in (whole.debiased(), halves.dose_response()):
        assert curve.versus(0).estimate[1] == pytest.approx(effect, abs=0.04)
        assert 0.005 < curve.versus(0).std_error[1] < 0.02


def test_a_level_outside_the_landmark_sample_gets_landmarks():
    data = table(9000)
    study = torchnc.fit(data, **PROXIES, model="linear")
    z = study.table.layout.nc_treatment[0]
    sampled = study.workspace.samples.whole.sample(4096, 0)[:, z.index].cpu()
    outside = np.flatnonzero(~np.isin((data.z - z.centre) / z.scale, sampled))[:25]
    data = data.assign(
        y=data.y + 100, d=np.where(data.index.isin(outside), "rare", np.where(data.d > 0, "b", "a"))
    )
    study = torchnc.fit(data, **PROXIES, model="paper")
    (features,), dose = study.workspace.bridge.design.features, study.table.layout.treatment
    assert (features.basis.centres[:, dose.index] == dose.levels.index("rare")).any()
    # The paper's model is erratic on 25 rows, but without landmarks it would give exactly zero.
    assert study.dose_response().estimate[2] > 20


def test_instruments_that_cannot_identify_the_curve_warn():
    flag, roles = DATA.z > 0, {"outcome": "y", "treatment": "d", "instruments": "z"}
    levels = DATA.assign(z=flag, d=pd.cut(DATA.d + 2 * flag, [-9, 0, 2, 19], labels=["lo", "mid", "hi"]))
    with pytest.warns(torchnc.WeakProxyWarning, match="only 1 of the 2 contrasts"):
        study = torchnc.fit_iv(levels, **roles)
    with (
        pytest.warns(torchnc.DataWarning, match="'linear' is left out"),
        pytest.warns(torchnc.WeakProxyWarning),
    ):
        assert list(study.compare("lo")) == ["crude", "adjusted", "instrumental"]
    with pytest.warns(torchnc.WeakProxyWarning, match="a slope in d but not a curve"):
        torchnc.fit_iv(DATA.assign(z=flag), **roles)


def test_a_dose_held_by_one_cluster_is_unsupported():
    data = DATA.assign(c=np.arange(600) // 20, d=np.arange(600) < 20)
    with pytest.warns(torchnc.AccuracyWarning, match="about 1.1 effective clusters"):
        study = torchnc.fit(data, **PROXIES, model="linear", cluster="c")
    assert study.dose_response().supported.tolist() == [True, False]


def test_a_direct_effect_leaves_the_treated_at_their_observed_mean():
    data = DATA.assign(d=DATA.d > 0)
    study = torchnc.fit(data, **PROXIES, model="linear")
    for curve in study.direct_effect("z", [1, -1], [1], treated_at=1).values():
        assert curve.estimate[0] == pytest.approx(data.y[data.d].mean())
    shifted, same = (
        study.direct_effect("z", [1], **who)["+1 per unit of z"] for who in ({"population": data}, {})
    )
    np.testing.assert_allclose(shifted.estimate, same.estimate)


def test_the_crude_curve_adjusts_for_no_modifier_that_was_not_asked_about():
    study = torchnc.fit(DATA, **ROLES, model="linear")
    for who in ({}, {"intervals": True}, {"by": None}):
        assert study.compare(0, [1], **who)["crude"].estimate[1] == pytest.approx(
            np.polyfit(DATA.d, DATA.y, 1)[0]
        )


def test_two_tables_from_different_populations_warn():
    first = table(3000, seed=1)
    with pytest.warns(torchnc.DataWarning, match="distribution of 'z'"):
        torchnc.fit(first[first.z.abs() < 0.8], **PROXIES, outcome_data=table(3000), model="linear")


def test_any_collection_is_a_list_of_values():
    study = torchnc.fit(DATA.assign(v=DATA.group == "b", x=DATA.x), **ROLES, model="linear")
    assert study.dose_response([0], given={"group": {"b", "a"}}).subgroups == ["a", "b"]
    assert study.dose_response(torch.tensor([0.1, 0.7])).versus(0.1).doses.tolist() == [0.1, 0.7]
    with pytest.raises(torchnc.DataError, match="None"):
        study.dose_response(given={"group": None})
    with pytest.raises(torchnc.DataError, match=r"No row.*group = 'a'.*v = 1"):
        study.dose_response(by=["group", "v"])


def test_one_extreme_value_is_survived_or_refused():
    def with_outlier(value, **options):
        data = DATA.assign(x=DATA.x.mask(DATA.index == 5, value))
        with pytest.warns(torchnc.DataWarning, match="in row 5"):
            return torchnc.fit(data, **ROLES, solver=torchnc.Nystrom(64), **options)

    double, single = (with_outlier(1e5, precision=p).dose_response(DOSES) for p in ("float64", "float32"))
    assert_same_curve(double, single, 0.01)
    with pytest.raises(torchnc.DataError, match="'x' spans"):
        with_outlier(1e11, model="paper")


def test_many_levels_meet_the_budget_before_any_allocation():
    with pytest.raises(torchnc.MemoryBudgetError, match="levels of 'x'"):
        torchnc.fit(
            table(9000).assign(x=np.arange(9000) % 1500), **ROLES, categorical="x", memory_budget="50MB"
        )


def test_a_bridge_fitted_in_inference_mode_still_has_gradients():
    with torch.inference_mode():
        bridge = torchnc.fit(DATA, **PROXIES, split=True).bridge
    dose = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    bridge(d=dose, w=torch.zeros(3)).sum().backward()
    assert 0.5 < dose.grad[0] < 2


def test_a_state_dict_carries_the_lengthscale_of_many_levels():
    data = DATA[:200].assign(x=np.arange(200) % 12)
    one, other = (
        torchnc.fit(data, **ROLES, categorical="x", lengthscales={"x": value}).bridge for value in (1, 3)
    )
    other.load_state_dict(one.state_dict())
    assert torch.equal(other(**one.encode(data)), one(**one.encode(data)))
