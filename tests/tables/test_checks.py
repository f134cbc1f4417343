import numpy as np
import pandas as pd
import pytest

from tests.tables.helpers import births, changed, column, load, refused

FRAME = births()
ROW = np.arange(120)


@pytest.mark.parametrize(
    ("frame", "keywords", "message"),
    [
        (FRAME, {"treatment": "cigarete"}, "'cigarete' is not in the table. Did you mean 'cigarettes'"),
        (FRAME, {"categorical": "regoin"}, "Did you mean 'region'"),
        (FRAME, {"missing_codes": {"aeg": 99}}, "Did you mean 'age'"),
        (pd.concat([FRAME, FRAME["age"]], axis=1), {}, "2 columns of the table are named 'age'"),
        (FRAME.assign(cigarettes=5), {}, "treatment is constant: 'cigarettes' is 5"),
        (FRAME.assign(weight=0.1), {}, "outcome is constant: 'weight'"),
        (FRAME.assign(order=1, male="boy"), {}, "nc_outcome is constant: 'order' is 1 and 'male' is 'boy'"),
        (changed(FRAME, "age", [7], -np.inf), {}, "'age' has an infinite value, -inf, in row 7"),
        (changed(FRAME, "age", [7], "inf"), {}, "'age' has an infinite value"),
        (changed(FRAME, "age", [7], 1e300), {}, "'age' has too large a value"),
        (changed(FRAME, "cigarettes", [7], "1O"), {}, "'cigarettes' .* has '1O' in row 7"),
        (
            changed(FRAME.astype({"male": str, "order": str}), "male", [7], "l"),
            {"filters": {"order": {"above": 0}}},
            "'l' in row 7",
        ),
        (FRAME.assign(age=[f"{x}%" for x in FRAME["age"]]), {}, "'age' should hold numbers"),
        (FRAME.assign(age=["01/02/1990", "02/03/1990"] * 60), {}, "order of day and month"),
        (
            FRAME.assign(weight=["low", "high"] * 60),
            {},
            "'weight' should hold numbers, but has 'low' in row 0",
        ),
        (FRAME.assign(age=[[1]] * 120), {}, "'age' holds lists"),
        (FRAME.assign(age=1j * ROW), {}, "'age' holds lists, complex"),
        (FRAME.head(19), {}, "Too few rows: the table has 19"),
        (FRAME.head(0), {}, "Too few rows: the table has 0"),
        (FRAME.assign(age=np.nan), {}, r"Too few rows.*'age' \(120\)"),
        (FRAME, {"filters": {"region": "nort"}}, "'nort', which no row .* Did you mean 'north'"),
        (FRAME, {"filters": {"region": "west"}}, "'Keep region: west' removed 120"),
        (FRAME.assign(w=ROW - 1), {"sampling_weights": "w"}, "'w' has the weight -1 in row 0"),
        (FRAME.assign(w=ROW / 2), {"frequency_weights": "w"}, "weight 0.5 in row 1.*whole numbers"),
        (FRAME.assign(w=1e15), {"frequency_weights": "w"}, "add up to more than"),
        (FRAME.assign(site=ROW % 9), {"cluster": "site"}, "'site' has only 9 clusters"),
        (FRAME.assign(site=ROW + 1e17), {"cluster": "site"}, "clusters may have merged"),
        (FRAME.to_numpy(), {}, "of type ndarray. Give a pandas DataFrame"),
    ],
)
def test_bad_input_is_refused_in_one_line(frame, keywords, message):
    with refused(message):
        load(frame, **keywords)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("row", ROW[::-1] + 1.0),
        ("record", 5_000_000 + 2 * ROW),
        ("mother_id", np.random.default_rng(0).integers(10**8, 10**9, 120)),
        ("name", [f"A{row}" for row in ROW]),
    ],
)
def test_an_identifier_is_not_a_covariate(name, values):
    with refused(f"'{name}' looks like an identifier"):
        load(FRAME.assign(**{name: values}), covariates=name)


@pytest.mark.parametrize(
    "values",
    [1900 + ROW, 10**9 + ROW, np.linspace(0, 1, 120), np.random.default_rng(0).permutation(60_000)[:120]],
)
def test_years_timestamps_and_measurements_are_not_identifiers(values):
    assert column(load(FRAME.assign(x=values), covariates="x"), "x").high == values.max()


def test_3100_counties_and_500_covariates_work():
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(6200, 500))).add_prefix("x")
    extra["county"] = np.arange(6200) % 3100
    table = load(births(6200).join(extra), covariates=extra.columns, categorical="county")
    assert (len(table.layout.covariates), len(column(table, "county").levels)) == (501, 3100)


def test_too_many_levels_are_refused():
    frame = births(12_000).assign(a=np.arange(12_000) % 5001, b=np.arange(12_000) % 4001)
    with refused("'a' has more than 5,000 levels"):
        load(frame, covariates="a", categorical="a")
    with refused("more than 8,000 levels in all"):
        load(frame.assign(a=frame["b"]), covariates=["a", "b"], categorical=["a", "b"])


@pytest.mark.parametrize(("name", "code"), [("cigarettes", 99), ("weight", 9999), ("age", -99), ("male", 9)])
def test_an_undeclared_missing_code_is_refused(name, code):
    frame = changed(FRAME, name, [1, 2, 3], code)
    with refused(f"'{name}' has {code} in 3 rows"):
        load(frame)
    assert load(frame, missing_codes={name: [code]}).missing[name] == 3


def test_a_99_among_its_neighbours_is_a_value():
    assert load(FRAME.assign(age=ROW % 100, order=ROW % 10)).warnings == ()


def test_a_handful_of_doses_may_be_bins():
    frame = FRAME.assign(cigarettes=ROW % 3)
    (note,) = load(frame).notes
    assert "read as a dose, and has 3 values: 0 (40 rows), 1 (40 rows), 2 (40 rows)" in note
    assert "categorical=['cigarettes']" in note
    assert load(frame, categorical="cigarettes").notes == ()


def test_bins_written_as_text_are_levels():
    table = load(FRAME.assign(cigarettes=["0"] * 116 + ["1-5", "1-5", "6+", "6+"]))
    assert table.layout.treatment.levels == ("0", "1-5", "6+")


@pytest.mark.parametrize("twin", ["North", "north."])
def test_levels_that_nearly_match_are_refused_unless_allowed(twin):
    frame = changed(FRAME, "region", [0], twin)
    with refused(f"'region' .*'{twin}'.*recodes.*allowed"):
        load(frame)
    assert twin in column(load(frame, allowed={"region": list(set(frame.region))}), "region").levels
