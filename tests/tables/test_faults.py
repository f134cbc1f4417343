"""Tables that can be misread. Each gives the clean table's answer, or an error that names the cause and the setting."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import torchnc
from tests.tables.base import csv, read, stata
from tests.tables.helpers import assert_same, refused
from torchnc.core.columns import POSITION
from torchnc.tables import prepare

N = 2000
ROLES = {"treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "covariates": ["x"], "model": "linear"}
TIMED = {"outcome": "t", "event": "e"}
RATE = {"outcome": "e", "person_time": "t"}


def people():
    """d is a flag, y has an effect of 1, and t and e follow a hazard that d doubles."""
    random = np.random.default_rng(0)
    u, x, a, b, c, e = random.standard_normal((6, N))
    d = (0.6 * u + c > 0) * 1
    time = random.exponential(10 / 2**d / np.exp(0.3 * u))
    end = random.exponential(12, N)
    rows = pd.DataFrame({"d": d, "x": x, "z": u + 0.5 * a, "w": u + 0.5 * b, "y": d + 2 * u + x + e})
    return rows.assign(t=np.minimum(time, end), e=(time <= end) * 1), random.random(N)


BASE, COIN = people()
STATUS = np.where(BASE.e, "Dead", np.where(COIN < 0.5, "Alive", "Lost"))
RISKS = pytest.approx([0.381, 0.629], abs=5e-4)


def fit(data, **keywords):
    return torchnc.fit(data, **{"outcome": "y"} | ROLES | keywords, device="cpu")


def risks(data, at=5, **keywords):
    return fit(data, **TIMED | keywords).dose_response(at_time=at).estimate


def test_people_lost_to_follow_up_are_censored_and_the_saved_study_says_so(tmp_path):
    fit(BASE.assign(e=STATUS), **TIMED, censored=["Alive", "Lost"]).save(tmp_path / "study")
    study = torchnc.load(tmp_path / "study", device="cpu")
    assert study.dose_response(at_time=5).estimate == RISKS
    assert study.table.roles.censored == ("Alive", "Lost")
    assert "e = Alive or Lost" in study.summary()


@pytest.mark.parametrize(
    ("name", "values", "censored"),
    [
        ("e", STATUS, ["lost", "ALIVE"]),
        ("e", BASE.e + 1, 1),
        ("e", np.where(BASE.e, 1, np.where(COIN < 0.5, 0, 2)), {0, 2}),
        ("e", np.where(BASE.e, "Yes", "No"), ["No", "Unknown"]),
        ("e", BASE.e.where(BASE.e == 1), ""),
        ("CNSR", 1 - BASE.e, 1),
        ("os_censored", BASE.e == 0, True),
        ("alive", 1 - BASE.e, 1),
        ("censor", BASE.e, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:Missing values removed")
def test_an_event_that_is_not_plainly_0_and_1_needs_censored(name, values, censored, tmp_path):
    rows = BASE.assign(**{name: values})
    for data in (rows, csv(tmp_path, rows)):
        with refused(f"'{name}'.*censored="):
            read(data, outcome="t", event=name)
        found = read(data, outcome="t", event=name, censored=censored)
        assert found.layout.event.censored == 0
        np.testing.assert_array_equal(found.values[:, found.layout.event.index], BASE.e)


@pytest.mark.parametrize(
    "values", [BASE.e == 1, BASE.e * 1.0, BASE.e.astype(str), np.where(BASE.e, "TRUE", "FALSE")]
)
def test_a_plain_event_needs_nothing(values):
    assert_same(read(BASE.assign(e=values), **TIMED), read(BASE, **TIMED))


def test_a_labelled_event_is_read_by_its_codes_unless_the_labels_deny_them(tmp_path):
    labels = {"e": {0: "Alive", 1: "Dead"}}
    pyreadstat.write_sav(BASE, str(tmp_path / "a.sav"), variable_value_labels=labels)
    assert risks(stata(tmp_path, BASE, value_labels=labels)) == RISKS
    assert_same(read(tmp_path / "a.sav", **TIMED), read(BASE, **TIMED))
    path = stata(tmp_path, BASE.assign(e=1 - BASE.e), value_labels={"e": {0: "Dead", 1: "Alive"}})
    with refused("'e'.*'Alive'.*censored=1"):
        read(path, **TIMED)
    for censored in (1, "Alive"):
        assert read(path, **TIMED, censored=censored).layout.event.levels == ("Alive", "Dead")


@pytest.mark.parametrize(
    ("values", "censored", "message"),
    [
        (STATUS, ["Alive", "Lsot"], "'Lsot', which no row of 'e' has"),
        (BASE.e + 1, 0, "censored lists 0"),
        (STATUS, ["Alive", "Lost", "Dead"], "every row is censored"),
        (BASE.e.mask(COIN < 0.02, 9), 0, "'e' has 9 in .*missing_codes"),
        (np.where(COIN < 0.1, "dead", STATUS), ["Alive", "Lost"], "'Dead' and 'dead'"),
    ],
)
def test_censored_values_that_would_miscount_are_refused(values, censored, message):
    with refused(message):
        read(BASE.assign(e=values), **TIMED, censored=censored)


def test_a_subgroup_may_lack_a_censored_value_but_does_not_change_the_coding():
    rows = BASE.assign(
        e=np.where(BASE.e & (COIN < 0.2), "Relapse", STATUS), r=BASE.e + 1, lost=STATUS == "Lost"
    )
    table = prepare(rows, list(rows))
    found = read(table.where("lost", False), **TIMED, censored=["Alive", "Lost"])
    assert found.layout.event.levels == ("Alive", "Dead", "Relapse")
    with refused("'r' has the values 1, 2"):
        read(table.where("lost", True), outcome="t", event="r")


VISITS = np.ceil(BASE.t / 2)


@pytest.mark.parametrize("stored", ["stata", "widened", "multiplied"])
def test_a_time_is_compared_at_its_stored_precision(stored, tmp_path):
    singles = BASE.assign(t=(VISITS / 10).astype("float32"))
    data = {"widened": singles.astype(float), "multiplied": BASE.assign(t=VISITS * 0.1)}.get(stored)
    fit(stata(tmp_path, singles) if data is None else data, **TIMED).save(tmp_path / "study")
    study = torchnc.load(tmp_path / "study", device="cpu")
    assert study.dose_response(at_time=0.3).estimate == pytest.approx([0.423, 0.647], abs=5e-4)
    seventh = float(np.float32(0.7)) if stored != "multiplied" else 0.7
    assert study.dose_response(at_time=seventh).estimate == pytest.approx(risks(BASE.assign(t=VISITS), 7))


def test_doses_and_subgroups_are_compared_at_their_stored_precision():
    doubles = BASE.assign(d=np.ceil(7 * COIN) / 10, v=np.where(BASE.d, 0.1, 0.7))
    singles = doubles.astype({"d": "float32", "v": "float32"})

    def answers(rows):
        study = fit(rows, modifiers="v")
        return [
            study.dose_response(treated_at={"above": 0.3}, given={"v": 0.7}, population=singles).to_frame(),
            study.policies({"cut": lambda d: np.where(d > 0.3, 0.1, d)}, by="v").to_frame(),
        ]

    for found, expected in zip(answers(singles), answers(doubles), strict=True):
        pd.testing.assert_frame_equal(found, expected)
    for rows in (singles, singles.astype(float), doubles.assign(d=np.ceil(7 * COIN) * 0.1)):
        kept = read(rows, filters={"d": {"at_most": 0.3, "none_of": 0.1}})
        assert kept.layout.treatment.values == (0.2, 0.3)
    assert read(singles, categorical="d").layout.treatment.levels[:3] == (0.1, 0.2, 0.3)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"t": BASE.t.where(BASE.e == 1)}, TIMED, "'t' is missing in 100% of the rows where 'e' is 0"),
        ({"t": BASE.t.where(BASE.e == 0)}, TIMED, "'t' is missing in 100% of the rows where 'e' is 1"),
        ({"t": BASE.t.where((BASE.e == 1) | (COIN < 0.7))}, TIMED, "'t' is missing in .* 'e' is 0"),
        (
            {"t": BASE.t.where(STATUS != "Lost"), "e": STATUS},
            TIMED | {"censored": ["Alive", "Lost"]},
            "'t' is missing in .* 'e' is 'Lost'",
        ),
        ({"t": BASE.t * BASE.e}, TIMED, "'t' is 0 in every censored row"),
        ({"t": BASE.t.where(BASE.e == 1, 9999)}, TIMED, "'t' has 9999"),
        ({"x": BASE.x.where(BASE.e == 1)}, TIMED | {"missing_covariates": "keep"}, "'x' is missing in 100%"),
        (
            {"w": BASE.w.where((BASE.e == 0) | (COIN < 0.2))},
            {"outcome": "e"},
            "'w' is missing in .* 'e' is 1",
        ),
        ({"t": BASE.t.where(BASE.e == 1)}, RATE, "'t' is missing in 100% of the rows where 'e' is 0"),
        ({"e": BASE.e.where(BASE.e == 1)}, RATE, "'e' has blanks and no 0"),
    ],
)
def test_blanks_that_follow_the_outcome_are_refused(change, keywords, message):
    with refused(message):
        read(BASE.assign(**change), **keywords)


def test_blanks_at_random_are_dropped_and_a_filter_drops_any():
    rows = BASE.assign(t=BASE.t.mask(COIN < 0.08))
    assert read(rows, **TIMED).n_rows == (COIN >= 0.08).sum()
    rows = BASE.assign(t=BASE.t.where((BASE.e == 1) | (COIN < 0.7)))
    assert read(rows, **TIMED, filters={"t": {"at_least": 0}}).n_rows == rows.t.count()


def episodes():
    rows = BASE.assign(id=BASE.index, start=0.0)
    later = rows[rows.t > 2]
    return pd.concat(
        [rows[rows.t <= 2], later.assign(t=2.0, e=0), later.assign(start=2.0)], ignore_index=True
    )


def test_several_rows_of_follow_up_for_one_person_are_refused(tmp_path):
    rows = episodes()
    for data in (rows, csv(tmp_path, rows.rename(columns={"start": "tstart"}))):
        with refused("'t?start' to 't'"):
            read(data, **TIMED)
    lengths = rows.assign(t=rows.t - rows.start)
    for data in (rows, lengths):
        with refused("'id' look like parts of one person's follow-up"):
            read(data.drop(columns="start"), **TIMED, cluster="id")
    assert read(lengths, **RATE, cluster="id").n_rows == len(rows)


def test_families_and_dates_of_entry_are_not_taken_for_parts_of_follow_up():
    rows = BASE.assign(family=BASE.index // 2, entry=10 * COIN, start=0)
    assert read(rows, **TIMED, cluster="family").n_rows == N
    assert read(rows.assign(e=rows.e * (COIN < 0.05)), **TIMED, cluster="family").n_rows == N


def test_rows_without_person_time_are_dropped_and_counted_unless_they_have_an_event():
    empty = (COIN < 0.01) & (BASE.e == 0)
    table = read(BASE.assign(t=BASE.t.mask(empty, 0)), **RATE)
    assert_same(table, read(BASE[~empty], **RATE))
    assert (table.flow[-1].label, table.flow[-1].removed) == ("Drop rows with no person-time", empty.sum())
    with refused("'t' has 0 in row .* 'e' has an event"):
        read(BASE.assign(t=BASE.t.mask(COIN < 0.01, 0)), **RATE)


SOME = (COIN < 0.02) & (BASE.d == 1)


def test_a_far_code_is_missing_or_real_as_the_user_says():
    rows = BASE.assign(y=BASE.y.mask(SOME, 9999))
    with refused("'y' has 9999 in 22 rows.*missing_codes.*allowed"):
        read(rows)
    assert fit(rows, missing_codes={"y": 9999}).dose_response().versus(0).estimate[1] == pytest.approx(
        1, abs=0.15
    )
    assert read(rows, allowed={"y": {"at_most": 9999}}).layout.outcome.high == 9999


@pytest.mark.parametrize(
    ("name", "values", "keywords"),
    [
        ("w", BASE.w.mask(SOME, -999), {}),
        ("z", BASE.z.mask(SOME, 999.9).astype("float32"), {}),
        ("z", BASE.z.mask(SOME, 998), {}),
        ("x", BASE.x.mask(SOME, 8888).mask(COIN > 0.99, 9999), {}),
        ("x", (10 * BASE.x + 30).round().mask(SOME, 88).mask(COIN > 0.99, 99), {}),
        ("x", (20 + 30 * COIN).round() * ~SOME - SOME, {}),
        ("x", np.where(SOME, 9, np.ceil(5 * COIN)), {}),
        ("y", BASE.y.mask(SOME, 65535), {}),
        ("y", BASE.y.mask(BASE.index == 3, 9999), {}),
        ("t", BASE.t.mask(SOME, 999), RATE),
        ("s", np.where(SOME, 9999, 1 + COIN), {"sampling_weights": "s"}),
    ],
)
def test_other_undeclared_codes_are_refused(name, values, keywords):
    with refused(f"'{name}' has .*missing_codes.*allowed"):
        read(BASE.assign(**{name: values}), **keywords)


def test_long_tails_top_codes_and_few_doses_are_real():
    costs = np.exp(7 + 2 * BASE.x).round()
    counts = np.exp(BASE.x).round().mask(BASE.index == 3, 99)
    for change in (
        {"y": costs.clip(upper=99_999) * (COIN < 0.4)},
        {"y": counts},
        {"d": 10.0 ** (4 * COIN).round()},
    ):
        with warnings.catch_warnings(action="ignore", category=torchnc.DataWarning):
            assert read(BASE.assign(**change), covariates=[]).n_rows == N


def test_too_few_groups_that_differ_are_refused():
    rows = BASE.assign(family=BASE.index // 2, d=(BASE.index < 18) & (BASE.index % 2 == 0))
    with refused("fewer than 10 groups of 'family'"):
        read(rows, within="family")


def test_the_warning_on_missing_values_recommends_imputation():
    with pytest.warns(torchnc.DataWarning, match="'x' .*imputed.*'keep'.* is biased if"):
        read(BASE.assign(x=BASE.x.mask(COIN < 0.3)))


@pytest.mark.parametrize("seed", range(2))
def test_the_encoding_does_not_depend_on_the_order_of_rows_or_columns(seed):
    random = np.random.default_rng(seed)
    rows = BASE.assign(e=STATUS, site=random.choice([*"abc", "10", "9"], N), s=1 + COIN, id=BASE.index % 90)
    rows = rows.assign(x=rows.x.mask(COIN < 0.05)).astype({"t": "float32"})
    keywords = TIMED | {"covariates": ["x", "site"], "sampling_weights": "s", "cluster": "id"}
    keywords |= {"missing_covariates": "keep"}
    order = random.permutation(N)
    shuffled = rows.iloc[order, random.permutation(rows.shape[1])]
    shuffled = shuffled.assign(site=pd.Categorical(shuffled.site, shuffled.site.unique()))
    table = read(rows, **keywords, censored=["Alive", "Lost"])
    other = read(shuffled, **keywords, censored=["Lost", "Alive"])
    assert table.layout == other.layout
    kept = np.arange(table.layout.width) != POSITION
    np.testing.assert_array_equal(table.values[order][:, kept], other.values[:, kept])


def test_a_control_of_many_whole_numbers_as_text_may_be_amounts_or_codes():
    rows = BASE.assign(w=(5 * BASE.w + 100).round().astype(int).astype(str))
    with pytest.raises(torchnc.DataError, match=r"categorical=\[.w.\]"):
        read(rows)
    assert read(rows, categorical="w").layout.nc_outcome[0].categorical
