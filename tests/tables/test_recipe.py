import dataclasses
import tomllib

import numpy as np
import pytest

from tests.tables.helpers import assert_same, births, changed, column, decoded, load, refused, settings
from torchnc.tables import Recipe, load_table, prepare

FRAME = births(400)


def test_keys_are_the_fields():
    assert tuple(item.name for item in dataclasses.fields(Recipe)) == Recipe.KEYS
    assert Recipe.of(dict.fromkeys(Recipe.KEYS)) == Recipe()


def test_filters_are_counted_in_order():
    frame = changed(FRAME, "age", [0, 1], np.nan)
    filters = {"age": {"at_least": 20, "below": 35}, "region": {"none_of": "None"}, "order": [1, 2, 3]}
    table = load(frame, filters=filters)
    young = frame.query("20 <= age < 35")
    placed = young.query("region != 'None'")
    assert_same(table, load(placed.query("order <= 3")))
    assert [(step.label, step.left) for step in table.flow[1:3]] == [
        ("Keep age: at least 20 and below 35", len(young)),
        ("Keep region: not None", len(placed)),
    ]


def test_recodes_and_labels_from_toml():
    table = load(
        FRAME,
        **tomllib.loads("""
            recodes.order = {1 = 2, 2 = 1, 5 = 4}
            recodes.region = {None = "north"}
            labels.male = {1 = "boy", 0 = "girl"}
            filters = {male = ["boy", 0]}
        """),
    )
    np.testing.assert_allclose(decoded(table, "order"), FRAME["order"].map({1: 2, 2: 1, 3: 3, 4: 4, 5: 4}))
    assert decoded(table, "region") == FRAME["region"].replace("None", "north").tolist()
    assert column(table, "male").levels == ("boy", "girl")
    assert decoded(table, "male") == FRAME["male"].map({0: "girl", 1: "boy"}).tolist()


def test_text_can_be_recoded_to_numbers():
    frame = FRAME.assign(male=FRAME["male"].map({0: "F", 1: "M"}))
    assert_same(load(frame, recodes={"male": {"F": 0, "M": 1}}), load(FRAME))


def test_a_derived_flag_is_missing_where_its_input_is():
    table = load(
        changed(FRAME, "weight", [0, 1], 9999),
        outcome="low",
        missing_codes={"weight": 9999},
        derived={"low": {"when": {"weight": {"below": 2500}}}},
    )
    assert table.missing["low"] == 2
    np.testing.assert_allclose(decoded(table, "low"), FRAME["weight"][2:] < 2500, atol=1e-15)


def test_a_group_takes_the_first_level_that_is_certain():
    frame = births(120).assign(race=[1, 1, np.nan, np.nan, 3, 2] * 20, origin=[0, 2, 2, 0, 0, 0] * 20)
    levels = {"white": {"race": 1, "origin": 0}, "Hispanic": {"origin": {"above": 0}}, "black": {"race": 2}}
    derived = {"group": {"levels": levels, "otherwise": "other"}}
    table = load(frame, covariates="group", derived=derived, missing_covariates="keep")
    assert decoded(table, "group")[:6] == ["white", "Hispanic", "Hispanic", "missing", "other", "black"]
    assert column(table, "group").levels == ("white", "Hispanic", "black", "other", "missing")


def test_a_value_outside_the_allowed_codes_stops_the_run():
    frame = changed(changed(FRAME, "male", [0, 1], 7), "male", [2], 9)
    with refused(r"'male' has 2 rows outside its allowed codes \(0 or 1\): 7\."):
        load(frame, allowed={"male": [0, 1]}, missing_codes={"male": 9})


def test_a_typo_does_not_slip_through_a_filter():
    with refused("'state'.*number.*'4Z' in row 3"):
        load(changed(FRAME.assign(state=42), "state", [3], "4Z"), filters={"state": 42})


def test_a_derived_column_needs_a_new_name():
    with refused("already has a column 'male'"):
        load(FRAME, derived={"male": {"when": {"order": 1}}})


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"filter": {}}, "Did you mean 'filters'"),
        ({"filters": "age > 3"}, "Give a table"),
        ({"filters": {"age": {"at_lest": 1}}}, "Did you mean 'at_least'"),
        ({"filters": {"age": {"below": "old"}}}, "filters.age.below is 'old'"),
        ({"filters": {"age": []}}, "filters.age is empty"),
        ({"filters": {"age": len}}, "filters.age holds"),
        ({"missing_covariates": "kep"}, "Did you mean 'keep'"),
        ({"derived": {"a": {}}}, "neither a flag nor a group"),
        ({"derived": {"a": {"when": {"a": 1}}}}, "uses 'a' before it is made"),
        ({"reading": {"delimeter": ";"}}, "Did you mean 'delimiter'"),
        ({"reading": {"delimiter": "tab"}}, "Give one character"),
        ({"reading": {"encoding": "zip"}}, "Unknown reading.encoding"),
        ({"reading": {"header_line": 0}}, "counted from 1"),
    ],
)
def test_a_bad_recipe_is_refused(recipe, message):
    with refused(message):
        Recipe.of(recipe)


def test_prepared_data_serves_subgroups_with_their_flow():
    roles, recipe = settings(filters={"order": {"below": 5}})
    prepared = prepare(FRAME, roles.columns, recipe)
    assert prepared.levels("order") == (1, 2, 3, 4)
    table = load_table(prepared.where("region", "north"), roles)
    direct = load(FRAME, filters={"order": {"below": 5}, "region": "north"})
    assert_same(table, direct)
    assert (table.flow, table.recipe) == (direct.flow, recipe)
    assert load_table(prepared, roles, recipe).n_rows == (FRAME["order"] < 5).sum()
    with refused("Did you mean 'north'"):
        prepared.where("region", "nort")
    with refused("another recipe"):
        load(prepared, filters={"order": 1})
    with refused("'height' is not in the prepared columns"):
        load(prepared, outcome="height")
