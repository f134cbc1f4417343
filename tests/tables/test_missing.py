import numpy as np
import pytest

from tests.tables.helpers import assert_same, births, changed, column, decoded, load
from torchnc.core.errors import DataWarning


def test_missing_rows_are_dropped_and_counted_by_column():
    frame = changed(births(), "weight", [0, 1], np.nan)
    frame = changed(changed(frame, "region", [1, 2], " "), "cigarettes", [3], ".a")
    table = load(changed(frame, "age", [4], "unknown"), missing_codes={"age": "unknown"})
    assert_same(table, load(births().iloc[5:]))
    counts = {name: count for name, count in table.missing.items() if count}
    assert counts == {"weight": 2, "cigarettes": 1, "age": 1, "region": 2}
    assert table.flow_frame().to_numpy().tolist() == [
        ["Rows read", 0, 120],
        ["Drop rows with missing values", 5, 115],
    ]


def test_a_code_matches_in_single_precision():
    frame = changed(births(), "age", [0], 99.9).astype({"age": "float32"})
    assert load(frame, missing_codes={"age": 99.9}).n_rows == 119


def test_na_in_a_frames_text_is_a_level():
    assert "NA" in column(load(changed(births(), "region", [0], "NA")), "region").levels


def test_kept_and_dropped_rows_are_compared():
    frame = changed(births(), "weight", slice(10), np.nan)
    lines = load(frame).comparison_frame()
    age = lines[lines["column"] == "age"].iloc[0]
    kept, dropped = frame["age"][10:], frame["age"][:10]
    assert age.iloc[2:8].tolist() == pytest.approx(
        [110, kept.mean(), kept.std(ddof=0), 10, dropped.mean(), dropped.std(ddof=0)]
    )
    pooled = np.sqrt((kept.var(ddof=0) + dropped.var(ddof=0)) / 2)
    assert age["standardised_difference"] == pytest.approx((dropped.mean() - kept.mean()) / pooled)
    assert lines[lines["level"] == "north"]["dropped_mean"].item() == (frame["region"][:10] == "north").mean()
    assert lines["dropped_rows"][0] == 0
    assert load(births()).comparison_frame().empty


def test_losing_over_a_tenth_brings_a_warning():
    assert load(changed(births(), "age", slice(12), np.nan)).warnings == ()
    with pytest.warns(DataWarning, match=r"13 of 120 rows \(11%\): 'age' \(13\).*missing_covariates='keep'"):
        load(changed(births(), "age", slice(13), np.nan))


def test_missing_covariates_can_be_kept():
    frame = changed(changed(births(), "age", slice(30), np.nan), "region", slice(20, 40), None)
    table = load(changed(frame, "order", [119], np.nan), missing_covariates="keep")
    assert table.n_rows == 119
    mean = frame["age"][:119].mean()
    np.testing.assert_allclose(decoded(table, "age"), frame["age"][:119].fillna(mean))
    np.testing.assert_allclose(decoded(table, "age (missing)"), np.arange(119) < 30, atol=1e-15)
    assert decoded(table, "region") == frame["region"][:119].fillna("missing").tolist()
    assert column(table, "region").levels[-1] == "missing"


def test_a_covariate_with_no_values_is_left_out_when_keeping():
    table = load(births().assign(age=np.nan, region=None), missing_covariates="keep")
    assert (table.n_rows, table.layout.covariates) == (120, ())
