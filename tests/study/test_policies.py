import numpy as np
import pytest
import torch

import torchnc
from tests.samples import ROLES, assert_same_curve, table

DATA = table(400)
DATA = DATA.assign(d=np.rint(4 * DATA.d + 6).clip(0), c=np.arange(400) % 40, s=1 + np.arange(400) % 3)


@pytest.fixture(scope="module")
def study():
    return torchnc.fit(DATA, **ROLES)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": torchnc.CG(40), "cluster": "c"},
        {"solver": torchnc.RandomFeatures(40), "sampling_weights": "s"},
    ],
    ids=["dense", "cg", "random features"],
)
def test_setting_a_dose_is_the_dose_response_curve(options):
    study = torchnc.fit(DATA, **ROLES, **options)
    policies, doses = (
        study.policies({"five": 5, "many": {"set": 17}}, by="group"),
        study.dose_response([5, 17], by="group"),
    )
    assert_same_curve(policies.take([1, 2, 4, 5]), doses, 1e-5)
    assert policies.supported[[1, 2, 4, 5]].tolist() == doses.supported.tolist() == [True, False] * 2


def test_a_policy_is_the_bridges_mean_at_the_new_doses(study):
    curve = study.policies({"halve": lambda d: d / 2})
    means = [
        float(study.bridge(**study.bridge.encode(rows)).mean()) for rows in (DATA, DATA.assign(d=DATA.d / 2))
    ]
    assert curve.doses.tolist() == ["observed", "halve"]
    np.testing.assert_allclose(curve.estimate, means)
    assert curve.versus("observed", "attributable").estimate[1] == pytest.approx(1 - means[1] / means[0])


def test_a_rule_may_be_written_in_many_ways_and_sees_exact_doses(study):
    rules = [{"cap": 7}, lambda d: np.minimum(d, 7), lambda d: min(d, 7), lambda d: d.clamp(max=7)]
    rules += [
        lambda d: torch.where(d > 7, 7, d),
        lambda d: d if d in range(8) else 7,
        {"add": 1, "cap": 8, "floor": 0},
    ]
    curve = study.policies({str(place): rule for place, rule in enumerate(rules)}, intervals=False)
    assert np.ptp(curve.estimate[1:-1]) == 0
    assert curve.estimate[-1] == pytest.approx(
        study.policies({"a": lambda d: np.minimum(d, 7) + 1}).estimate[1]
    )


def test_a_rule_that_leaves_the_data_is_marked_however_few_it_changes(study):
    rules = {"halve": {"multiply": 0.5}, "less": {"add": -5}, "few": lambda d: np.where(d >= 16, 60, d)}
    assert study.policies(rules, intervals=False).supported.tolist() == [True, True, False, False]


def test_levels_can_be_swapped():
    study = torchnc.fit(DATA.assign(d=np.where(DATA.d > 6, "high", "low")), **ROLES, model="linear")
    curve = study.policies({"none": "low", "lower": lambda d: np.where(d == "high", "low", d)})
    np.testing.assert_allclose(curve.estimate[1:], study.dose_response(["low"]).estimate[0])
    with pytest.raises(torchnc.DataError, match=r"'halve'.*only be set"):
        study.policies({"halve": {"multiply": 0.5}})


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda d: np.log(d - 1), "'bad' gives nan for the dose 0"),
        (float("nan"), "'bad'"),
        (lambda d: d[:3], "'bad' fails"),
        (lambda d: np.random.default_rng(0).permutation(d), "'bad' gives different doses"),
        ({"times": 2}, "'times'"),
    ],
)
def test_a_bad_rule_is_named(study, rule, message):
    with pytest.raises(torchnc.DataError, match=message):
        study.policies({"good": 0, "bad": rule})


@pytest.mark.parametrize(
    ("taken", "rows", "words"),
    [
        ({"above": 0}, "d > 0", "above 0"),
        ((4, 9), "4 <= d <= 9", "at least 4 and at most 9"),
        ((None, 3), "d <= 3", "at most 3"),
    ],
)
def test_the_treated_may_be_a_range_of_doses(study, taken, rows, words):
    curve = study.dose_response([0, 5], treated_at=taken)
    np.testing.assert_allclose(
        curve.estimate, study.dose_response([0, 5], population=DATA.query(rows)).estimate
    )
    assert curve.label == f"those with d {words}"


def test_an_empty_range_is_refused(study):
    with pytest.raises(torchnc.DataError, match="No row has a dose in the range"):
        study.dose_response(treated_at={"above": 99})


def test_a_rules_support_is_that_of_its_target_population(study):
    rule = {"less": {"add": -5}}
    found = [
        study.policies(rule, treated_at=taken, intervals=False).supported[1] for taken in ((0, 4), (7, 12))
    ]
    assert found == [False, True]
