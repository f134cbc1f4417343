"""Late entry, and rows of start and stop times."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import torchnc
from torchnc import simulate

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
SAMPLE = simulate.late_entry(1500)
CRUDE = {"method": "conventional", "covariates": [], "nc_treatment": [], "nc_outcome": []}


def fitted(data=SAMPLE.data, **changes):
    return torchnc.fit(data, **SAMPLE.roles | {"model": "linear"} | changes)


def risks(data=SAMPLE.data, **changes):
    return fitted(data, **changes).dose_response([0, 1], at_time=4).to_frame()


def aalen_johansen(data, time, cause):
    """The risk of `cause`, and the mean time free of any event."""
    free = 1.0
    risk = lost = 0.0
    for moment in np.unique(data.y[(data.ended > 0) & (data.y <= time)]):
        ends = data.ended[data.y == moment]
        share = free / ((data.joined < moment) & (moment <= data.y)).sum()
        risk += share * (ends == cause).sum()
        lost += share * (ends > 0).sum() * (time - moment)
        free -= share * (ends > 0).sum()
    return risk, time - lost


def episodes(data, cuts=(1, 2.5, 4)):
    edges = (0, *cuts, np.inf)
    parts = [
        data.assign(
            id=data.index,
            joined=data.joined.clip(low),
            y=data.y.clip(upper=high),
            ended=data.ended * (data.y <= high),
        )
        for low, high in pairwise(edges)
    ]
    return pd.concat(parts).query("joined < y").sample(frac=1, random_state=0)


@pytest.mark.parametrize("whole_years", [False, True])
def test_without_covariates_it_is_near_aalen_and_johansens_estimate(whole_years):
    """They differ by chance, since late entrants have more weight in each risk set here."""
    data = SAMPLE.data.assign(ended=SAMPLE.data.ended * (1 + SAMPLE.data.index % 2))
    data = data.assign(y=np.ceil(data.y), joined=np.floor(data.joined)) if whole_years else data
    study = fitted(data, **CRUDE, censored=0)
    risk, free = np.array([aalen_johansen(arm, 4, 2) for _, arm in data.groupby("d")]).T
    for asked, expected in (({"at_time": 4, "cause": 2}, risk), ({"restricted_mean": 4}, free)):
        curve = study.dose_response(**asked)
        assert (np.abs(curve.estimate - expected) < 0.4 * curve.std_error).all()


def test_the_risk_is_that_of_all_who_began():
    sample = simulate.late_entry(12_000, informative=True)
    curve = torchnc.fit(sample.data, **sample.roles).survival([0, 1], [2, 5]).to_frame()
    truth = np.ravel([1 - sample.truth(at_time=time) for time in (2, 5)], "F")
    assert (np.abs(curve.estimate - truth) < 2.5 * curve.std_error).all() & (curve.std_error < 0.02).all()


@pytest.mark.parametrize("cluster", [None, "id"])
def test_a_persons_rows_give_the_answer_of_one_row(cluster):
    rows = episodes(SAMPLE.data)
    pd.testing.assert_frame_equal(risks(rows, cluster=cluster), risks())
    assert fitted(rows, cluster=cluster).flow.removed.iloc[-1] == len(rows) - 1500


def test_rows_that_all_join_up_from_0_are_an_ordinary_cohort():
    data = SAMPLE.data.assign(joined=0.0)
    pd.testing.assert_frame_equal(risks(episodes(data)), risks(data, entry=None))


def test_different_people_who_match_are_not_joined():
    data = SAMPLE.data.assign(y=np.ceil(SAMPLE.data.y), joined=np.floor(SAMPLE.data.joined))
    assert fitted(data, **CRUDE).n_rows == 1500


@pytest.mark.parametrize("decimals", [0, 1, 2, 3])
def test_people_who_match_by_chance_are_not_taken_to_have_changed(decimals):
    data = SAMPLE.data.assign(y=np.ceil(SAMPLE.data.y), joined=np.floor(SAMPLE.data.joined))
    assert fitted(data.round({"z": decimals, "w": decimals})).n_rows == 1500


def test_one_row_that_begins_at_a_like_rows_event_is_another_person():
    other = SAMPLE.data.query("ended == 1")[:1].eval("joined = y").eval("y = y + 1")
    assert fitted(pd.concat([SAMPLE.data, other])).n_rows == 1501


def test_age_as_the_time_scale_says_where_it_starts():
    study = fitted(SAMPLE.data.assign(y=SAMPLE.data.y + 40, joined=SAMPLE.data.joined + 40))
    curve = study.dose_response([0, 1], at_time=44)
    assert "free of events at about 40" in curve.measure
    survival = study.survival([0])
    assert survival.points.time.min() > 40 and "about 40" in survival.measure
    assert curve.estimate == pytest.approx(risks().estimate, abs=1e-4)
    with pytest.raises(torchnc.DataError, match="nobody had entered"):
        study.at(30)


def test_an_arm_that_nobody_saw_early_is_unsupported():
    data = SAMPLE.data.assign(joined=SAMPLE.data.joined.clip(2 * SAMPLE.data.d)).query("joined < y")
    assert risks(data).supported.tolist() == [True, False]


@pytest.mark.parametrize(
    ("data", "changes", "words"),
    [
        (SAMPLE.data.assign(joined=SAMPLE.data.joined + 1), {}, "must end after it begins"),
        (SAMPLE.data.assign(joined=SAMPLE.data.joined - 1), {}, "at least 0"),
        (episodes(SAMPLE.data).eval("d = d * (joined < 2)"), {"cluster": "id"}, "'d' changes over time"),
        (episodes(SAMPLE.data).eval("d = d * (joined < 2)"), {}, "'d' changes over time"),
        (episodes(SAMPLE.data).eval("age = age + joined"), {}, "'age' changes over time"),
        (episodes(SAMPLE.data).eval("ended = 1 * (y < 3)"), {}, "after an event"),
        (None, {"event": None}, "name event"),
        (None, {"split": True}, "split cannot be used with entry"),
    ],
)
def test_bad_follow_up_is_refused(data, changes, words):
    with pytest.raises(torchnc.DataError, match=words):
        fitted(data, **changes)
