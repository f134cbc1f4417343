"""Series, two-way clusters and two-way fixed effects."""

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.pretend_cuda import pretend_cuda
from torchnc import simulate

PANEL = simulate.panel(1000, doctors=30, years=12)
SERIES = simulate.series(600, count=2)


def effect(sample, data=None, **changes):
    study = torchnc.fit(sample.data if data is None else data, **sample.roles | {"model": "linear"} | changes)
    _, row = study.dose_response([0, 1]).versus(0)
    return row.estimate, row.std_error


def newey_west(data, lags, series):
    x, z = (data.assign(one=1.0)[["d", name, "temperature", "one"]].to_numpy() for name in "wz")
    weights = np.linalg.solve(z.T @ x, z.T)
    influences = weights[0] * (data.y.to_numpy() - x @ (weights @ data.y))
    days = data.day.to_numpy()
    kernel = (1 - np.abs(days - days[:, None]) / (lags + 1)).clip(0) * (series == series[:, None])
    return weights[0] @ data.y, (influences @ kernel @ influences) ** 0.5


@pytest.mark.parametrize(
    ("within", "cluster", "expected"),
    [
        (None, ["doctor", "year"], (0.44097343699808905, 0.16655111347337023)),
        (["person", "year"], ["doctor", "year"], (0.36578671507490007, 0.15839527923408275)),
        (["person", "year"], ["person", "year"], (0.36578671507490007, 0.13721553529847355)),
        ("person", "doctor", (0.38917315670559877, 0.14573756508589436)),
        (["year", "person"], None, (0.36578671507490007, 0.13167113535005176)),
    ],
)
def test_two_way_errors_are_pyfixests(within, cluster, expected):
    """From pyfixest 0.60.0: feols("y ~ d + age | person + year | w ~ z", vcov={"CRV1": "doctor+year"}), and so on."""
    assert effect(PANEL, within=within, cluster=cluster) == pytest.approx(expected, rel=1e-6)


def test_a_series_for_each_cluster_with_gaps():
    expected = newey_west(SERIES.data, 32, SERIES.data.city.to_numpy())
    assert effect(SERIES, SERIES.data.sample(frac=1, random_state=0)) == pytest.approx(expected, rel=1e-6)


def test_rows_of_one_time_are_summed():
    expected = newey_west(SERIES.data, 5, np.zeros(600))
    assert effect(SERIES, cluster=None, lags=5) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("within", [["city"], ["city", "month"]])
def test_a_few_long_groups_may_share_their_shocks(within):
    """Six cities with the same rows say no more than one."""
    sample = simulate.series(300)
    one = sample.data.assign(month=sample.data.day // 30)
    six = pd.concat([one.assign(city=city, y=one.y + city) for city in range(6)])
    alone = effect(sample, one, covariates=["temperature", *within[1:]], categorical=within[1:])
    assert effect(sample, six, within=within) == pytest.approx(alone, rel=0.01)
    assert effect(sample, six, within=within, cluster="city")[1] < 0.6 * alone[1]


def test_many_short_groups_are_each_a_series():
    sample = simulate.series(1000, count=50)
    assert effect(sample, within="city", cluster=None) == pytest.approx(effect(sample, within="city"), 1e-12)


def test_a_long_series_is_summed_in_runs(monkeypatch):
    expected = effect(SERIES)
    monkeypatch.setattr("torchnc.core.sandwich._CLUSTER_ENTRIES", 200)
    assert effect(SERIES) == pytest.approx(expected)


@pytest.mark.parametrize("spelling", [lambda dates: dates, lambda dates: dates.dt.strftime("%Y-%m-%d")])
def test_weekly_dates_are_steps(spelling):
    dates = pd.Timestamp("2010-01-04") + pd.to_timedelta(7 * SERIES.data.day, "D")
    assert effect(SERIES, SERIES.data.assign(day=spelling(dates))) == pytest.approx(effect(SERIES))


@pytest.mark.parametrize(("step", "digits"), [("D", "%Y%m%d"), ("MS", "%Y%m"), ("W", "%G%V")])
def test_a_calendar_in_digits_has_no_gaps(step, digits):
    """In these years none has 53 weeks."""
    sample = simulate.series(200)
    calendar = pd.date_range("2010-06-01", periods=sample.data.day.max() + 1, freq=step)
    data = sample.data.assign(day=calendar.strftime(digits).astype(int)[sample.data.day])
    assert effect(sample, data) == pytest.approx(effect(sample))


def test_times_that_come_in_bursts_keep_their_serial_correlation():
    """Three copies of each day's row, stamped a minute apart, say no more than one."""
    sample = simulate.series(800)
    bursts = pd.concat([sample.data.assign(day=sample.data.day + minute / 1440) for minute in range(3)])
    assert effect(sample, bursts) == pytest.approx(effect(sample, lags=21), rel=0.02)


def test_a_count_of_days_is_no_calendar():
    for first in (199_901, 19_990_101):
        assert effect(SERIES, SERIES.data.assign(day=SERIES.data.day + first)) == pytest.approx(
            effect(SERIES)
        )


@pytest.mark.parametrize(
    ("spelling", "words"),
    [("%d/%m/%Y", "order of day and month"), ("%d.%m.%Y", "order of day and month"), ("%Y-%m", "first day")],
)
def test_times_that_cannot_be_read_name_the_cause(spelling, words):
    dates = pd.Timestamp("2010-01-04") + pd.to_timedelta(SERIES.data.day, "D")
    with pytest.raises(torchnc.DataError, match=words):
        effect(SERIES, SERIES.data.assign(day=dates.dt.strftime(spelling)))


def test_the_search_finds_the_season_in_a_series():
    estimate, error = effect(simulate.series(register=True), model="flexible")
    assert abs(estimate - 0.5) < 2 * error < 0.3


@pytest.mark.parametrize("seed", [1, 3])
def test_a_season_that_several_series_share_is_not_fitted_day_by_day(seed):
    sample = simulate.series(5000, seed, register=True, count=10)
    study = torchnc.fit(sample.data, **sample.roles)
    assert 4 < study.workspace.bridge.second.tuning.freedom["patterns"] < 100


def test_levels_within_crossed_groups_carry_the_outcomes_own_noise():
    data = PANEL.data
    study = torchnc.fit(data, **PANEL.roles, model="linear")
    plain = torchnc.fit(data, **PANEL.roles | {"within": None}, model="linear")
    errors = (x.policies({"same": {"multiply": 1}}).std_error[0] for x in (study, plain))
    assert next(errors) == pytest.approx(next(errors), rel=0.15)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lags": 400}, "too few times"),
        ({"time": None, "lags": 3}, "lags is for a series"),
        ({"split": True}, "split cannot be used with time"),
        ({"cluster": ["city", "temperature"]}, "time cannot be used with a second cluster"),
        ({"cluster": ["a", "b", "c"]}, "one, or two"),
        ({"cluster": None, "time": "constant"}, "no series"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, words):
    with pytest.raises(torchnc.DataError, match=words):
        effect(SERIES, SERIES.data.assign(constant=1), **changes)


@pytest.mark.parametrize("sample", [PANEL, SERIES])
def test_it_keeps_the_rules_of_a_gpu(sample):
    with pretend_cuda():
        found = effect(sample, device="cuda")
    assert found == pytest.approx(effect(sample))
