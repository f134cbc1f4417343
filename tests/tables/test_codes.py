"""Codes keep their spelling, and conditions match what they were meant to, or say that they did not."""

import numpy as np
import pytest

from tests.tables.base import BASE, ROW, N, csv, cycle, fit, read, stata, told
from tests.tables.helpers import assert_same, changed, column, decoded, refused
from torchnc.tables import prepare
from torchnc.tables.reading import delimited

CODES = ("0042", "042", "250.0", "250.00")


@pytest.fixture(params=[2**23, 1500], ids=["one block", "many blocks"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", request.param)


@pytest.mark.parametrize(
    "codes", [CODES, ("42", "042", "+42"), ("100", "1E2", "10E1"), ("250", "250.0", "250.1", "V22")]
)
def test_each_spelling_is_a_level(codes, tmp_path, blocks):
    values = np.repeat(codes, N // len(codes)) if "V22" not in codes else cycle(*codes)
    path = csv(tmp_path, BASE.assign(code=values))
    for data in (path, prepare(path, [*BASE, "code"])):
        table = read(data, covariates="code", categorical="code")
        assert list(map(str, decoded(table, "code"))) == list(values)
        assert "are different levels" in table.notes[0]


def test_the_same_digits_are_numbers_in_a_numeric_role(tmp_path, blocks):
    assert column(read(csv(tmp_path, BASE.assign(code=cycle(*CODES))), covariates="code"), "code").values == (
        42,
        250,
    )


@pytest.mark.parametrize(
    "ids",
    [
        [f"{a}.{b}" for a in range(1, 6) for b in range(1, 13)],
        [f"{k:0{w}}" for k in range(1, 21) for w in (3, 4, 5)],
    ],
)
def test_each_spelling_is_a_cluster(ids, tmp_path, blocks):
    assert read(csv(tmp_path, BASE.assign(id=cycle(*ids))), cluster="id").layout.clusters == 60


def test_long_identifiers_stay_apart_beside_a_missing_one(tmp_path):
    ids = ["", *(str(10**17 + row % 60) for row in ROW[1:])]
    assert read(csv(tmp_path, BASE.assign(id=ids)), cluster="id").layout.clusters == 60


def test_quoted_digits_match_their_own_spelling_and_a_number_any(tmp_path, blocks):
    frame = BASE.assign(code=np.repeat(["42", "0042", "042", "250.0", "250.00", "7"], 100))
    for data in (frame, csv(tmp_path, frame)):
        for wanted, count in (
            ("042", 100),
            ("42", 100),
            (42, 300),
            ("250.0", 100),
            ({"none_of": "042"}, 500),
        ):
            assert read(data, filters={"code": wanted}).n_rows == count
        flag = read(data, covariates="hiv", derived={"hiv": {"when": {"code": "042"}}})
        assert column(flag, "hiv").counts == (500, 100)
        levels = {"covariates": "code", "categorical": "code"}
        named = read(data, **levels, labels={"code": {"042": "HIV"}})
        assert decoded(named, "code").count("HIV") == 100
        with told("Missing values removed 100"):
            read(data, **levels, missing_codes={"code": "042"})


def test_whole_numbers_written_as_floats_are_the_same_codes(tmp_path, blocks):
    frame = BASE.assign(code=ROW % 3)
    paths = [
        csv(tmp_path, frame[:200]),
        csv(tmp_path, frame[200:400].astype(float), "b.csv"),
        stata(tmp_path, frame[400:]),
    ]
    options = {
        "covariates": "code",
        "categorical": "code",
        "filters": {"code": ["1", "2"]},
        "labels": {"code": {"1": "a"}},
    }
    assert_same(read(paths, **options), read(frame, **options))


def test_a_population_cannot_borrow_another_code(tmp_path):
    study = fit(csv(tmp_path, BASE.assign(code=cycle("042", "V22"))), covariates="code", categorical="code")
    with refused("has the level '0042'"):
        study.dose_response([8], population=BASE.assign(code="0042"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filters": {"s": "Yes"}}, "filters.s has 'Yes', which does not match the 'yes' in 150 rows"),
        (
            {"covariates": "f", "derived": {"f": {"when": {"s": "Yes"}}}},
            "derived.f.when.s has 'Yes'.* 'yes' in 150",
        ),
        ({"filters": {"g": {"none_of": ["B"]}}}, "'B', which does not match the 'b' in 200 rows"),
        (
            {"filters": {"g": {"none_of": "unknwon"}}},
            "which no row of column 'g' holds. Did you mean 'unknown'",
        ),
        ({"filters": {"g": ["a", "unknwon"]}}, "'unknwon', which no row"),
        ({"covariates": "g", "missing_codes": {"g": "Unknown"}}, "missing_codes.g has 'Unknown'"),
        ({"covariates": "g", "recodes": {"g": {"A": "b"}}}, "recodes.g has 'A'"),
        ({"treatment": "t"}, "'t' has the levels 'N' and 'n'"),
    ],
)
def test_a_condition_that_misses_is_refused(options, message, tmp_path, blocks):
    frame = BASE.assign(s=cycle("Yes", "yes", "No", "No"), g=cycle("a", "b", "unknown"), t=cycle(*"YyNnN"))
    for data in (frame, csv(tmp_path, frame)):
        with refused(message):
            read(data, **options)


def test_a_condition_that_nothing_meets_is_told_and_allowed_keeps_spellings_apart(tmp_path, blocks):
    frame = BASE.assign(s=cycle("Yes", "yes", "No", "No"))
    for data in (frame, csv(tmp_path, frame)):
        with told("No row meets derived.f.when.x"):
            read(data, covariates=["x", "f"], derived={"f": {"when": {"x": {"above": 50}}}})
        assert read(data, filters={"s": "Yes"}, allowed={"s": ["Yes", "yes", "No"]}).n_rows == 150


def test_a_condition_that_lists_every_spelling_or_a_rare_code_is_quiet():
    frame = BASE.assign(s=cycle("Yes", "yes", "No"), code=cycle("I21.0", "I22.0", "J10"))
    study = fit(
        frame, filters={"s": ["Yes", "yes"], "code": ["I21.0", "I21.1", "I22.0"], "x": {"none_of": 99}}
    )
    assert study.table.matched == {"filters.s": 400, "filters.code": 400, "filters.x": 600}
    assert "filters.s 400" in study.summary()


def test_a_filter_that_keeps_nothing_says_why():
    with refused("'yes', which does not match the 'Yes'"):
        read(BASE.assign(s=cycle("Yes", "No")), filters={"s": "yes"})


SINGLE = BASE.assign(bmi=np.array(cycle(20, 24.9, 29.9, 31.5), np.float32))


@pytest.mark.parametrize("options", [{}, {"recodes": {"bmi": {20: 19}}}, {"missing_codes": {"bmi": 20}}])
@pytest.mark.parametrize("source", ["stata", "stacked", "nullable", "half"])
def test_values_are_compared_at_the_precision_they_were_stored_in(source, options, tmp_path):
    data = {
        "stata": lambda: stata(tmp_path, SINGLE),
        "stacked": lambda: [stata(tmp_path, SINGLE[:300]), csv(tmp_path, SINGLE[300:])],
        "nullable": lambda: SINGLE.astype({"bmi": "Float32"}),
        "half": lambda: SINGLE.astype({"bmi": "float16"}),
    }[source]()
    assert read(data, filters={"bmi": {"at_least": 24.9}}, **options).n_rows == 450
    flag = read(data, covariates="f", derived={"f": {"when": {"bmi": {"at_least": 24.9, "at_most": 29.9}}}})
    assert column(flag, "f").counts == (300, 300)
    with told("Missing values removed 150"):
        assert len(column(read(data, covariates="bmi", missing_codes={"bmi": 29.9}), "bmi").values) == 3


@pytest.mark.parametrize(
    "words", [("No", "Yes"), ("FALSE", "TRUE"), ("no", "YES", "No", "yes"), ("N", "Y"), ("fAlse", "true")]
)
def test_an_outcome_of_yes_and_no_is_a_flag(words, tmp_path):
    high = (BASE.y > 110).to_numpy()
    frame = BASE.assign(y=np.array(words)[high + 2 * (ROW % (len(words) // 2))])
    for data in (frame, frame.astype({"y": "category"}), csv(tmp_path, frame)):
        table = read(data)
        assert_same(table, read(BASE.assign(y=1 * high)))
        assert f"read as 1 for '{words[1].lower()}'" in table.notes[0].lower()
    with refused("'y' should hold numbers, but has 'maybe'"):
        read(changed(frame, "y", [3], "maybe"))


def test_a_derived_column_is_not_troubled_by_rows_that_the_filters_drop(tmp_path):
    path = csv(tmp_path, changed(BASE.assign(state=ROW % 2, age=ROW % 50), "age", [1], "X"))
    options = {"covariates": "old", "derived": {"old": {"when": {"age": {"above": 24}}}}}
    assert column(read(path, **options, filters={"state": 0}), "old").counts == (156, 144)
    with refused("'age' is compared with a number, but holds 'X'"):
        read(path, **options)


@pytest.mark.parametrize(
    ("first", "second"), [(("1.0", "1.5", "2.0"), ("1.0", "2.0")), (("001", "002", "003"), ("1", "2"))]
)
@pytest.mark.filterwarnings("ignore:The files .* look like copies")
def test_spellings_that_differ_only_between_files_are_one_code(first, second, tmp_path):
    one, two = (BASE.assign(code=cycle(*codes)) for codes in (first, second))
    ids = [one.assign(id=[f"{row % 40:03}" for row in ROW]), two.assign(id=ROW % 40)]
    paths = [csv(tmp_path, frame, f"{n}.csv") for n, frame in enumerate(ids)]
    options = {"covariates": "code", "categorical": "code", "cluster": "id"}
    for table in (
        read(paths, **options),
        read([paths[0], stata(tmp_path, ids[1].astype({"code": float}))], **options),
    ):
        assert (len(column(table, "code").levels), table.layout.clusters) == (3, 40)
    assert len(prepare(paths, ["code"]).levels("code")) == 3


@pytest.mark.parametrize("late", [("V30",), ("250", "250.00")])
def test_a_late_spelling_changes_no_earlier_one(late, tmp_path, blocks):
    codes = cycle("250.0", "401.0")[: -20 * len(late)] + [*late] * 20
    table = read(csv(tmp_path, BASE.assign(code=codes)), covariates="code", categorical="code")
    assert list(map(str, decoded(table, "code"))) == codes


@pytest.mark.parametrize(("written", "code"), [("09", "9"), ("9", "09"), ("9.00", "9")])
def test_a_quoted_missing_code_finds_the_only_spelling(written, code, tmp_path):
    path = csv(tmp_path, BASE.assign(c=np.where(ROW < 30, written, ROW % 2)))
    assert read(path, covariates="c", categorical="c", missing_codes={"c": code}).n_rows == 570


@pytest.mark.parametrize(("written", "wanted"), [("1", "01"), ("01", "1"), ("1.00", "1"), ("2.5", "2.50")])
def test_a_quoted_condition_finds_the_only_spelling(written, wanted, tmp_path, blocks):
    frame = BASE.assign(c=cycle(written, "7", "10"))
    for data in (frame, csv(tmp_path, frame)):
        assert read(data, filters={"c": [wanted, "10"]}).n_rows == 400
        flag = read(data, covariates="f", derived={"f": {"when": {"c": wanted}}})
        assert column(flag, "f").counts == (400, 200)


def test_a_quoted_filter_never_takes_another_code_and_a_label_finds_its_own(tmp_path):
    with refused("has the text '042'.* another spelling"):
        read(BASE.assign(c=cycle("0042", "7", "10")), filters={"c": ["042", "10"]})
    path = csv(tmp_path, BASE.assign(c=cycle(1, 2, 10)))
    assert (
        read(path, labels={"c": {"01": "a", "02": "b", "10": "c"}}, filters={"c": ["a", "c"]}).n_rows == 400
    )


def test_a_number_does_not_match_a_name_that_begins_with_it():
    frame = BASE.assign(c=np.where(ROW < 30, "9", cycle("1 child", "9 South")))
    assert read(frame, covariates="c", missing_codes={"c": 9}).n_rows == 570


@pytest.mark.parametrize(
    "options", [{"filters": {"c": ["WHITE", "Black"]}}, {"missing_codes": {"c": "Black"}, "covariates": "c"}]
)
def test_a_miss_of_a_value_label_is_refused(options, tmp_path):
    path = stata(tmp_path, BASE.assign(c=ROW % 3), value_labels={"c": {0: "WHITE", 1: "BLACK", 2: "OTHER"}})
    with refused("'Black'.*'BLACK' in 200 rows"):
        read(path, **options)


def test_a_population_that_is_coded_otherwise_is_told():
    study = fit(BASE.assign(c=cycle("Yes", "No")), covariates="f", derived={"f": {"when": {"c": "Yes"}}})
    assert study.dose_response([8], population=BASE.assign(c="No")).supported.all()
    with told("'Yes', which no row of column 'c' holds"):
        study.dose_response([8], population=BASE.assign(c=cycle("Y", "N")))


def test_a_single_precision_level_is_found_by_its_decimal():
    assert prepare(SINGLE, ["bmi"]).where("bmi", 24.9).n_rows == 150
