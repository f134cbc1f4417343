import datetime
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from tests.tables.helpers import assert_plain, assert_same, births, changed, column, decoded, load, refused
from torchnc.core.columns import CLUSTER, COPIES, FIRST, POSITION, RESERVED, SAMPLE, SECOND, WEIGHT
from torchnc.tables import Roles, encode_value, load_table


def test_numbers_are_standardised_and_levels_coded():
    frame = births()
    with torch.device("meta"):
        table = load(frame, modifiers="region")
    assert table.values.shape == (120, table.layout.width) == (120, RESERVED + 7)
    assert table.values.dtype == torch.float64
    assert table.values.T.is_contiguous()
    assert table.values[7, :RESERVED].tolist() == [1, 1, 7, 7, 0]
    for name in frame.columns[:-1]:
        expected = (frame[name] - frame[name].mean()) / frame[name].std(ddof=0)
        np.testing.assert_allclose(table.values[:, column(table, name).index], expected, atol=1e-13)
    assert table.layout.modifiers[0].levels == ("None", "Süd-Ost", "north", "south")
    assert decoded(table, "region") == frame["region"].tolist()
    male = column(table, "male")
    assert (male.values, male.counts) == ((0, 1), tuple(np.bincount(frame["male"])))
    assert male.zero_share == pytest.approx(1 - frame["male"].mean())
    assert column(table, "weight").values == ()


def test_a_table_is_plain_data():
    frame = changed(changed(births(), "age", [0], np.nan), "weight", [1], np.nan)
    recipe = {"filters": {"order": {"above": np.int64(0)}}, "labels": {"male": {0: "girl", 1: "boy"}}}
    assert_plain(load(frame, missing_covariates="keep", categorical="order", **recipe))


@pytest.mark.parametrize("dtype", [float, "float32", "uint8", "Int64", "Float64", "int32[pyarrow]", object])
def test_the_type_of_whole_numbers_changes_nothing(dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    frame = births()
    assert_same(load(frame.astype(dict.fromkeys(["cigarettes", "order", "male"], dtype))), load(frame))


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_true_or_false_treatment_is_a_flag(dtype):
    frame = births()
    smoked = frame["cigarettes"] > 10
    assert_same(
        load(frame.assign(cigarettes=smoked.astype(dtype))), load(frame.assign(cigarettes=1.0 * smoked))
    )


def test_decimals_are_numbers():
    frame = births()
    assert_same(load(frame.assign(age=[Decimal(str(age)) for age in frame["age"]])), load(frame))


@pytest.mark.parametrize(("offset", "step"), [(1990, 1), (2**30, 128)])
def test_an_offset_in_single_precision_is_removed(offset, step):
    frame = births().assign(age=np.arange(120) % 60)
    shifted = frame.assign(age=(offset + step * frame["age"]).astype("float32"))
    torch.testing.assert_close(load(shifted).values, load(frame).values, rtol=0, atol=1e-12)


def test_the_outcomes_units_change_only_its_centre_and_scale():
    frame = births()
    grams, other = load(frame), load(frame.assign(weight=frame["weight"] / 1000 + 10_000))
    torch.testing.assert_close(other.values, grams.values, rtol=0, atol=1e-10)
    assert other.layout.outcome.scale == pytest.approx(grams.layout.outcome.scale / 1000)


def test_rare_flags_and_copied_rows_keep_a_positive_scale():
    frame = pd.concat([births(100).assign(male=np.arange(100) == 0)] * 2)
    assert column(load(frame), "male").scale == pytest.approx((0.01 * 0.99) ** 0.5)


def test_dates_become_seconds_however_they_are_stored():
    days = pd.Series(pd.date_range("1990-01-01", periods=120))
    table = load(births().assign(age=days))
    assert column(table, "age").low == 631_152_000
    assert encode_value(column(table, "age"), datetime.date(1990, 1, 3)) == table.values[2, -2]
    zoned = days.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    for stored in (days.dt.date, zoned, days.astype(str), days.dt.to_period("D")):
        assert_same(load(births().assign(age=stored)), table)


def test_levels_are_plain_ordered_and_all_used():
    frame = births()
    order = ["south", "unused", "north", "None", "Süd-Ost"]
    table = load(
        frame.assign(region=pd.Categorical(frame["region"], order, ordered=True), order=frame["order"] * 5.0),
        categorical="order",
    )
    assert column(table, "region").levels == ("south", "north", "None", "Süd-Ost")
    assert repr(column(table, "order").levels) == "(5, 10, 15, 20, 25)"
    assert_same(load(frame.assign(region=pd.Categorical(frame["region"], order))), load(frame))


def test_digits_stored_as_text_are_levels_with_a_note():
    frame = births()
    table = load(frame.astype({"education": str}))
    assert torch.equal(table.values, load(frame, categorical="education").values)
    assert column(table, "education").levels[:2] == ("6", "7")
    assert "'education' is stored as text" in table.notes[0]


def test_the_frame_is_untouched_whatever_its_index_and_names():
    frame = changed(births(), "age", [3], 99)
    odd = frame.set_axis(range(7), axis=1).set_axis(["a", "b"] * 60)
    before = odd.copy(deep=True)
    roles = {"outcome": 0, "treatment": 1, "nc_treatment": 2, "nc_outcome": [3, 4], "covariates": [5, 6]}
    table = load(odd, **roles, missing_codes={5: 99})
    found, expected = (
        one.values[:, [*range(RESERVED), *(column.index for column in one.layout.columns)]]
        for one in (table, load(frame.drop(index=3)))
    )
    assert torch.equal(found, expected)
    pd.testing.assert_frame_equal(odd, before)


def test_frequency_weights_equal_repeated_rows():
    frame = births().assign(count=np.arange(120) % 4, survey=np.linspace(0.3, 3, 120))
    for sampling in (None, "survey"):
        table = load(frame, frequency_weights="count", sampling_weights=sampling)
        assert (
            table.layout
            == load(frame.loc[frame.index.repeat(frame["count"])], sampling_weights=sampling).layout
        )
    assert table.flow_frame().iloc[-1].tolist() == ["Drop rows of weight 0", 30, 90]
    kept = frame[frame["count"] > 0]
    weights = kept["count"] * kept["survey"]
    assert table.values[:, COPIES].tolist() == kept["count"].tolist()
    np.testing.assert_allclose(table.values[:, WEIGHT], weights * 180 / weights.sum())
    mean = np.average(kept["weight"], weights=weights)
    sd = np.average((kept["weight"] - mean) ** 2, weights=weights) ** 0.5
    assert (table.layout.outcome.centre, table.layout.outcome.scale) == pytest.approx((mean, sd), rel=1e-13)


def test_frequency_weights_count_towards_the_fewest_rows():
    assert load(births(10).assign(count=2), frequency_weights="count").n_rows == 10


def test_clusters_are_numbered_in_order():
    sites = 39 - np.arange(120) % 40
    for stored in (sites * 10, [f"site {site:02}" for site in sites], sites + 2**60):
        table = load(births().assign(site=stored), cluster="site")
        assert (table.layout.clusters, table.values[:, CLUSTER].tolist()) == (40, sites.tolist())


def test_constant_covariates_and_spare_proxies_are_left_out():
    table = load(births().assign(age=0.1, region="north", male=1), modifiers="age")
    assert [column.name for column in table.layout.columns] == ["weight", "cigarettes", "education", "order"]
    assert (table.layout.width, table.layout.modifiers) == (RESERVED + 4, ())
    assert "'age' is constant" in table.notes[1]


def test_two_samples_share_encodings():
    first = births(60).drop(columns="weight").assign(survey=np.linspace(1, 2, 60))
    second = births(40, seed=1).drop(columns=["order", "male"]).assign(region="west", survey=50.0)
    table = load(first, outcome_data=second, sampling_weights="survey")
    values = table.values
    assert values[:, SAMPLE].tolist() == [FIRST] * 60 + [SECOND] * 40
    assert values[:, POSITION].tolist() == list(range(100))
    assert [values[:60, WEIGHT].mean(), values[60:, WEIGHT].mean()] == pytest.approx([1, 1])
    assert not values[:60, table.layout.outcome.index].any()
    assert not values[60:, column(table, "order").index].any()
    assert table.layout.outcome.centre == pytest.approx(second["weight"].mean())
    assert decoded(table, "region") == [*first["region"], *second["region"]]
    np.testing.assert_allclose(decoded(table, "age"), [*first["age"], *second["age"]])
    with refused("'age' is not in outcome_data"):
        load(first, outcome_data=second.drop(columns="age"))


def test_encode_value_gives_the_stored_bits():
    frame = births().astype({"age": "float32"})
    table = load(frame, categorical="order")
    for found in table.layout.columns:
        encoded = [encode_value(found, value) for value in frame[found.name].to_numpy()]
        assert encoded == table.values[:, found.index].tolist()
    assert [encode_value(column(table, "order"), x) for x in ("3", 3.0, torch.tensor(3, device="cpu"))] == [
        2
    ] * 3
    with refused("no level 'nort'. Did you mean 'north'"):
        encode_value(column(table, "region"), "nort")
    for value in (np.nan, np.inf, "ten", None):
        with refused("'cigarettes' holds numbers"):
            encode_value(table.layout.treatment, value)


def test_memory_beside_the_matrix_is_a_few_columns():
    n, random = 200_000, np.random.default_rng(0)
    frame = pd.DataFrame({f"x{i}": random.integers(0, 30 * (1 + i % 2), n) for i in range(20)})
    roles = Roles.of(outcome="x0", treatment="x1", covariates=frame.columns[2:])
    tracemalloc.start()
    table = load_table(frame, roles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (table.layout.width + 4) * n * 8
