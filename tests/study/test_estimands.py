"""An estimand that assigns doses row by row, against the factorised fast path and against plain sums."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc.estimands import Estimand, SetDoses
from torchnc.inference.intervals import IntervalRule

DATA = table(150)
IV = {"nc_treatment": None, "nc_outcome": None, "instruments": "z"}


@dataclass(frozen=True)
class Rule(Estimand):
    change: object
    labels: tuple = ("changed",)

    def names(self):
        return self.labels

    def assign(self, taken, treatment):
        return self.change(taken, treatment)


@pytest.mark.parametrize(
    ("options", "who"),
    [
        ({}, {"by": "group", "given": {"v": 0.2}}),
        ({"solver": torchnc.RandomFeatures(32), "cluster": "c"}, {"treated_at": 0.5}),
        ({"solver": "cholesky", "split": 0.5, "model": "paper"}, {"population": DATA[DATA.x > 0]}),
        (IV | {"solver": torchnc.Nystrom(32)}, {}),
    ],
)
def test_the_general_path_agrees_with_the_factorised_one(options, who, device):
    data = DATA.assign(c=np.arange(150) // 3, z=DATA.z + DATA.d * ("instruments" in options))
    study = torchnc.fit(data, **ROLES | options, device=device)
    slow = study.estimate(Rule(SetDoses(DOSES).assign, tuple(DOSES)), **who)
    assert_same_curve(slow, study.dose_response(DOSES, **who), 1e-7)


def test_a_rule_averages_the_bridge_at_each_rows_new_dose():
    study = torchnc.fit(DATA, **ROLES, device="cpu")
    halved = study.bridge(**study.bridge.encode(DATA.assign(d=DATA.d / 2))).mean()
    curve = study.estimate(Rule(lambda taken, _: taken / 2))
    assert (curve.estimate[0], curve.supported[0]) == (pytest.approx(float(halved), abs=1e-9), True)


def test_a_rule_that_leaves_the_data_is_marked_or_refused():
    study = torchnc.fit(DATA, **ROLES, model="linear")
    shifts = Rule(lambda taken, _: torch.cat([taken + 0.01, taken + 3], dim=1), ("near", "far"))
    assert study.estimate(shifts).supported.tolist() == [True, False]
    flag = torchnc.fit(DATA.assign(d=DATA.d > 0), **ROLES, model="linear")
    assert not flag.estimate(Rule(lambda taken, _: taken / 2)).supported[0]
    with pytest.raises(torchnc.DataError, match="Rule assigns a dose that is NaN"):
        study.estimate(Rule(lambda taken, _: taken.log()))
    with pytest.raises(torchnc.DataError, match="'d' is not in the population"):
        study.estimate(shifts, population=DATA.drop(columns="d"))


def test_a_curves_rule_makes_its_intervals_and_its_band():
    class Logarithmic(IntervalRule):
        def limits(self, estimate, error, multiple):
            return tuple(np.exp(super().limits(np.log(estimate), error / estimate, multiple)))

    curve = torchnc.fit(DATA, **ROLES, model="linear").dose_response(DOSES)
    frame = replace(curve, rule=Logarithmic()).to_frame()
    np.testing.assert_allclose(
        frame.upper / frame.estimate, np.exp(1.959964 * curve.std_error / curve.estimate)
    )
    np.testing.assert_allclose(frame.band_lower * frame.band_upper, frame.estimate**2)
