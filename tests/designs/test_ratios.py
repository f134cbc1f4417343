"""Ratios given the confounders, against plain regressions on stage 1's prediction."""

from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.pretend_cuda import pretend_cuda
from torchnc import simulate

CASES = simulate.case_control(1200)
MATCHED = simulate.case_control(900, matched=2)
TIMES = simulate.hazards(3000)
COUNTS = simulate.event_counts(1000)


def fitted(sample, data=None, **changes):
    return torchnc.fit(sample.data if data is None else data, **sample.roles | {"model": "linear"} | changes)


def logs(curve):
    return np.log(curve.estimate[1]), curve.std_error[1] / curve.estimate[1]


def columns(data, *names):
    return data.assign(one=1.0)[list(names)].to_numpy(float)


def jacobian(function, point):
    return np.column_stack(
        [(function(point + h) - function(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    )


def stacked(data, scores, weights=1.0, first=None, second=("one",), units=None):
    """The dose's coefficient and its error, from both stages' equations. `scores` gives each row's in stage 2."""
    z = columns(data, "d", "z", "age", "one")
    own, w = (z, data.w.to_numpy()) if first is None else first
    count = own.shape[1]

    def each(point):
        x = np.c_[data.d, z[:, :3] @ point[:3], columns(data, "age", *second)]
        return np.c_[own * (weights * (w - own @ point[:count]))[:, None], scores(x, x @ point[count:])]

    start = np.linalg.lstsq(own * np.c_[np.sqrt(weights)], w * np.sqrt(weights), rcond=None)[0]
    point = np.r_[start, np.zeros(3 + len(second))]
    for _ in range(12):
        slopes = jacobian(lambda point: each(point).sum(0), point)
        point -= np.linalg.solve(slopes, each(point).sum(0))
    influences = pd.Series(each(point) @ np.linalg.inv(slopes)[count])
    return point[count], np.linalg.norm(influences if units is None else influences.groupby(units).sum())


def logistic(data):
    return lambda x, eta: x * (data.y.to_numpy() - 1 / (1 + np.exp(-eta)))[:, None]


def partial_likelihood(events, at_risk):
    """`at_risk` marks the rows that each event is set against, (events, rows)."""

    def scores(x, eta):
        shares = at_risk * np.exp(eta)
        shares /= shares.sum(1, keepdims=True)
        usual = shares @ x
        own = np.zeros_like(x)
        own[events] = x[events] - usual
        return own - x * shares.sum(0)[:, None] + shares.T @ usual

    return scores


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_odds_ratios_in_a_cohort():
    sample = simulate.rare_cases(3000)
    assert logs(fitted(sample).ratios()) == pytest.approx(
        stacked(sample.data, logistic(sample.data)), rel=1e-6
    )


def test_stage_1_of_a_case_control_study_is_among_the_controls():
    expected = stacked(CASES.data, logistic(CASES.data), 1 - CASES.data.y.to_numpy())
    assert logs(fitted(CASES).ratios()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_rate_ratios():
    y, years = columns(COUNTS.data, "y", "years").T
    expected = stacked(COUNTS.data, lambda x, eta: x * (y - years * np.exp(eta))[:, None], years)
    assert logs(fitted(COUNTS).ratios()) == pytest.approx(expected, rel=1e-6)


def test_matched_sets():
    data = MATCHED.data
    sets = data.set.to_numpy()
    cases = np.flatnonzero(data.y)
    within = data - data.groupby("set").transform("mean")
    first = columns(within, "d", "z", "age", "y"), within.w.to_numpy()
    estimate, error = stacked(
        data, partial_likelihood(cases, sets[cases, None] == sets), 1.0, first, (), sets
    )
    small_sample = (899 / 897 * 300 / 299) ** 0.5
    assert logs(fitted(MATCHED).ratios()) == pytest.approx((estimate, error * small_sample), rel=1e-6)


def test_matched_sets_with_several_cases():
    data = MATCHED.data[:360].assign(set=np.arange(360) // 12 * 2 + (np.arange(360) % 12 > 2))
    choices = [
        (rows.index, np.array(list(combinations(range(len(rows)), int(rows.y.sum())))))
        for _, rows in data.groupby("set")
    ]

    def scores(x, eta):
        chances = np.zeros(len(x))
        for rows, chosen in choices:
            odds = np.exp(eta[rows][chosen].sum(1))
            chances[rows] = np.bincount(chosen.ravel(), odds.repeat(chosen.shape[1])) / odds.sum()
        return x * (data.y.to_numpy() - chances)[:, None]

    within = data - data.groupby("set").transform("mean")
    first = columns(within, "d", "z", "age", "y"), within.w.to_numpy()
    estimate, error = stacked(data, scores, 1.0, first, (), data.set.to_numpy())
    small_sample = (359 / 357 * 60 / 59) ** 0.5
    assert logs(fitted(MATCHED, data).ratios()) == pytest.approx((estimate, error * small_sample), rel=1e-6)


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
@pytest.mark.parametrize("late", [False, True])
def test_hazard_ratios_with_tied_times(late):
    data = TIMES.data.assign(y=TIMES.data.y.round(1) + 0.1, joined=late * (TIMES.data.index % 4))
    data = data[data.joined < data.y].reset_index(drop=True)
    events = np.flatnonzero(data.ended)
    times = data.y.to_numpy()[events, None]
    at_risk = (data.joined.to_numpy() < times) & (times <= data.y.to_numpy())
    expected = stacked(data, partial_likelihood(events, at_risk), second=())
    assert logs(fitted(TIMES, data, entry="joined").ratios()) == pytest.approx(expected, rel=1e-6)


def test_the_default_model_finds_the_shapes_of_a_register_and_of_the_dose():
    sample = simulate.event_counts(8000, register=True)
    random = np.random.default_rng(1)
    dose = random.uniform(0, 4, 8000)
    data = sample.data.assign(y=random.binomial(8 * sample.data.y, np.exp(-((dose - 2) ** 2) / 4)), dose=dose)
    covariates = [*sample.roles["covariates"], "d"]
    study = fitted(sample, data, model="flexible", treatment="dose", covariates=covariates)
    curve = study.ratios([0.5, 3.5], reference=2).to_frame()
    assert curve.dose.tolist() == [0.5, 2, 3.5]
    assert (curve.lower[::2] < np.exp(-2.25 / 4)).all() & (curve.upper[::2] > np.exp(-2.25 / 4)).all()
    assert curve.upper[::2].max() < 0.9


def test_each_subgroup_has_its_own_ratio():
    data = CASES.data.assign(old=1 * (CASES.data.age > 55))
    options = {"method": "conventional", "covariates": [], "modifiers": "old"}
    curve = fitted(CASES, data, **options).ratios(by="old")
    odds = data.groupby(["old", "d"]).y.agg(lambda y: y.mean() / (1 - y.mean())).unstack()
    assert curve.estimate[1::2] == pytest.approx(odds[1] / odds[0])
    assert curve.differences().estimate[1] == pytest.approx(curve.estimate[3] / curve.estimate[1])


def test_another_reference_gives_the_inverse():
    study = fitted(CASES)
    swapped = study.ratios([0, 1], reference=1).to_frame()
    assert swapped.lower[0] == pytest.approx(1 / study.ratios().to_frame().upper[1])
    pd.testing.assert_frame_equal(study.ratios().versus(1, "ratio").to_frame(), swapped, atol=1e-7)


def test_a_level_without_cases_has_no_limits():
    data = CASES.data.assign(d=CASES.data.d.mask((CASES.data.y == 0) & (CASES.data.index % 20 == 1), 2))
    row = fitted(CASES, data, categorical="d").ratios().to_frame().iloc[2]
    assert np.isnan(row.upper) & (not row.supported)


def test_frequency_weights_are_repeated_rows():
    data = CASES.data.assign(copies=1 + CASES.data.index % 3)
    repeated = fitted(CASES, data.loc[data.index.repeat(data.copies)]).ratios()
    assert logs(fitted(CASES, data, frequency_weights="copies").ratios()) == pytest.approx(logs(repeated))


@pytest.mark.parametrize("sample", [CASES, TIMES, COUNTS], ids=["odds", "hazard", "rate"])
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_a_start_from_some_of_the_rows_reaches_the_same_peak(sample, monkeypatch):
    """Most wards have no event among those rows."""
    data = sample.data.assign(ward=sample.data.index % 23)
    study = partial(fitted, sample, data, covariates=["age", "ward"], categorical="ward")
    expected = logs(study().ratios())
    monkeypatch.setattr("torchnc.likelihoods.regression._PILOTED_ROWS", 100)
    assert logs(study().ratios()) == pytest.approx(expected, abs=1e-6)


def test_the_test_of_fit_finds_a_control_that_affects_the_outcome():
    sample = simulate.case_control(4000)
    data = sample.data.assign(bad=np.random.default_rng(0).normal(0.5 * sample.data.y))
    with pytest.warns(torchnc.MisfitWarning, match="ratios"):
        study = fitted(sample, data, nc_treatment=["z", "bad"])
    assert study.check().p_value[0] < 1e-6 < fitted(sample).check().p_value[0]
    assert "default model" in study.summary()


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
@pytest.mark.parametrize(
    ("sample", "changes"),
    [(CASES, {"case_control": False}), (simulate.late_entry(500), {})],
    ids=["odds", "hazard"],
)
def test_a_common_event_points_to_the_ratio_of_risks(sample, changes):
    with pytest.raises(torchnc.DataError, match=r"rare event.*ratio of risks"):
        fitted(sample, **changes).ratios()
    assert fitted(sample, **changes, method="conventional").ratios().estimate[1] > 2


@pytest.mark.parametrize(
    "ask",
    [
        lambda study: study.dose_response(),
        lambda study: study.policies({"none": {"multiply": 0}}),
        lambda study: study.debiased(),
        lambda study: study.sensitivity(),
        lambda study: study.tipping_points(1),
        lambda study: study.bridge,
    ],
)
def test_a_case_control_study_refuses_what_needs_a_risk(ask):
    with pytest.raises(torchnc.DataError, match="sampled by their outcome"):
        ask(fitted(CASES))


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_sampling_weights_give_risks_back():
    data = CASES.data.assign(weight=np.where(CASES.data.y, 1, 20))
    study = fitted(CASES, data, sampling_weights="weight")
    assert study.policies({"same": {"multiply": 1}}).estimate[0] == pytest.approx(1 / 61)


@pytest.mark.parametrize(
    ("data", "changes", "words"),
    [
        (MATCHED.data, {"case_control": False}, "matched sets.*case_control=True"),
        (MATCHED.data[7:], {"case_control": False}, "matched sets.*case_control=True"),
        (MATCHED.data.assign(y=MATCHED.data.y + 1), {}, "1 for a case"),
        (MATCHED.data.assign(set=MATCHED.data.set // 6), {}, "more than 5 cases"),
        (None, {"split": True}, "split cannot be used"),
        (None, {"within": None, "event": "ended"}, "event cannot be used"),
        (None, {"within": ["set", "age"]}, "second within"),
    ],
)
def test_what_is_no_such_study_is_refused(data, changes, words):
    with pytest.raises(torchnc.DataError, match=words):
        torchnc.fit(data, **MATCHED.roles | changes)


def test_cases_and_controls_may_be_named_if_the_design_is():
    data = CASES.data.assign(y=np.where(CASES.data.y, "Case", "control"))
    assert fitted(CASES, data).ratios().estimate == pytest.approx(fitted(CASES).ratios().estimate)
    with pytest.raises(torchnc.DataError, match="add case_control=True"):
        fitted(CASES, data, case_control=False)


def test_falsification_in_a_case_control_study():
    """The second control outcome goes with being a case, and so with the treatment, but shows no confounding."""
    data = CASES.data.assign(other=np.random.default_rng(0).normal(2 * CASES.data.y))
    table = fitted(CASES, data, nc_outcome=["w", "other"], method="conventional").falsification(1, 0)
    assert table.verdict.tolist() == ["bias", "no clear bias", "bias"]
    assert "log odds ratio" in table.contrast[2]


def test_imputed_tables_are_pooled_on_the_log_scale():
    tables = [CASES.data.assign(z=CASES.data.z.mask(CASES.data.index < 50, fill)) for fill in (-0.3, 0.3)]
    each = [logs(fitted(CASES, table).ratios())[0] for table in tables]
    assert logs(fitted(CASES, tables, imputed=True).ratios())[0] == pytest.approx(np.mean(each))


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_the_exact_solvers_agree_with_the_default(solver):
    sample = simulate.event_counts(500)
    low_rank, exact = (fitted(sample, model="flexible", solver=x).ratios() for x in ("auto", solver))
    assert logs(exact) == pytest.approx(logs(low_rank), rel=0.02)


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
@pytest.mark.parametrize("sample", [MATCHED, COUNTS, simulate.late_entry(500)])
def test_it_keeps_the_rules_of_a_gpu(sample):
    method = "adjusted" if "entry" in sample.roles else "negative_control"
    with pretend_cuda():
        found = fitted(sample, method=method, device="cuda").ratios()
    assert logs(found) == pytest.approx(logs(fitted(sample, method=method).ratios()))


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
@pytest.mark.parametrize("seed", [0, 8, 39])
def test_counts_within_groups_are_a_conditional_poisson_regression(seed):
    """Some groups have no events. Encoding rounds these tables' zeros to 0, to just above it, and to just below."""
    data = simulate.event_counts(600, seed).data.assign(family=np.arange(600) // 3)
    roles = {"outcome": "y", "treatment": "d", "within": "family", "method": "adjusted", "model": "linear"}
    estimate, _ = logs(torchnc.fit(data, **roles).ratios())
    rates = np.exp(estimate * data.d)
    expected = (
        rates / rates.groupby(data.family).transform("sum") * data.y.groupby(data.family).transform("sum")
    )
    assert data.d @ expected == pytest.approx(data.d @ data.y, rel=1e-6)
