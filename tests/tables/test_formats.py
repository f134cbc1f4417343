import sys

import numpy as np
import pandas as pd
import pytest

from tests.tables.helpers import assert_same, births, changed, column, decoded, load, refused
from torchnc.tables import file_columns, load_population, prepare
from torchnc.tables.reading import formats

FRAME = changed(births(), "age", [0, 50], np.nan).replace("Süd-Ost", "east")
FRAME = FRAME.rename(columns={"order": "parity"})
NAMES = {"nc_outcome": ["parity", "male"]}
LABELS = {"parity": {1: "first", 2: "second", 3: "third", 4: "later", 5: "later"}}


def write(frame, path, labels=None):
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, version=118, value_labels=labels)
    elif path.suffix == ".parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(path)
    elif path.suffix == ".sav":
        pytest.importorskip("pyreadstat").write_sav(frame, str(path), variable_value_labels=labels)
    elif path.suffix == ".xpt":
        pytest.importorskip("pyreadstat").write_xport(frame, str(path))
    else:
        frame.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "csv.zip", "csv.xz", "dta", "parquet", "sav", "xpt"])
def test_every_format_gives_the_same_bits(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "CHUNK_CELLS", 8 * 39)
    frame = FRAME.assign(born=pd.date_range("1990-01-01", periods=120), unused="x")
    path = write(frame, tmp_path / f"births.{suffix}")
    keywords = {
        "covariates": ["age", "region", "born"],
        "categorical": "parity",
        "filters": {"parity": [1, 2, 4]},
    }
    table, expected = (load(data, **NAMES, **keywords) for data in (path, frame))
    assert_same(table, expected)
    assert (table.flow, table.missing) == (expected.flow, expected.missing)
    sample = file_columns(path, rows=3)
    assert (list(sample), sample["parity"].tolist()) == (list(frame), frame["parity"][:3].tolist())


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_name_only_declared_levels(suffix, tmp_path):
    path = write(FRAME, tmp_path / f"births.{suffix}", LABELS)
    numbers = load(path, **NAMES)
    assert_same(numbers, load(FRAME, **NAMES))
    assert "'parity' has value labels" in numbers.notes[0]
    table = load(path, **NAMES, categorical="parity")
    assert column(table, "parity").levels == ("first", "second", "third", "later (4)", "later (5)")
    assert decoded(load_population(pd.DataFrame({"parity": [2]}), table, ["parity"]), "parity") == ["second"]
    assert load(path, **NAMES, filters={"parity": ["first", 2]}).flow[1].left == (FRAME["parity"] < 3).sum()
    assert file_columns(path).attrs["value_labels"]["parity"][1] == "first"
    other = write(FRAME, tmp_path / f"other.{suffix}", {"parity": {1: "second"}})
    with refused("code 1 .*'first'.*'second'"):
        load([path, other], **NAMES)


def test_statas_lettered_missing_values_are_missing(tmp_path):
    marker, dot_a = 123456789, 2147483622
    frame = FRAME.assign(education=np.where(np.arange(120) == 7, marker, FRAME["education"]).astype("int32"))
    path = write(frame, tmp_path / "births.dta")
    path.write_bytes(
        path.read_bytes().replace(marker.to_bytes(4, sys.byteorder), dot_a.to_bytes(4, sys.byteorder))
    )
    assert load(path, **NAMES).missing["education"] == 1


def test_a_zero_that_pandas_misread_from_a_transport_file_is_zero(tmp_path):
    frame = (
        FRAME.dropna().drop(columns="region").rename(columns={"cigarettes": "dose", "education": "school"})
    )
    frame = frame.assign(weight=frame["weight"] < 3000).astype(float)
    transport(frame, path := tmp_path / "births.xpt")
    misread = frame.replace(0, 2.0**-260)
    (tmp_path / "rounded.csv").write_text(misread.to_csv().replace(str(2.0**-260), "5.4E-79"))
    files = [write(misread, tmp_path / f"saved.{suffix}") for suffix in ("csv", "dta", "parquet")]
    roles = NAMES | {
        "treatment": "dose",
        "nc_treatment": "school",
        "covariates": "age",
        "categorical": "male",
    }
    frames = [pd.read_sas(path), misread, misread.astype(object), misread.astype({"male": "category"})]
    for data in (path, tmp_path / "rounded.csv", *files, *frames):
        table = load(data, **roles)
        assert table.layout.outcome.values == (0, 1)
        assert table.layout.treatment.low == 0
        assert [float(level) for level in column(table, "male").levels] == [0, 1]


def transport(frame, path):
    pytest.importorskip("pyreadstat").write_xport(frame, str(path), file_format_version=5)
    return path.read_bytes()


@pytest.mark.parametrize("length", [4, 5, 7])
def test_a_number_that_sas_shortened_equals_its_decimal(length, tmp_path):
    numbers = [24.9, 99.9, -0.1, 0.0, 15.999, 16.1, 8191.0, 0.5, np.nan, 3.0] * 8
    content = transport(pd.DataFrame({"bmi": numbers}), tmp_path / "a.xpt")
    head, cells = bytearray(content[:-640]), np.frombuffer(content[-640:], "u1").reshape(80, 8)
    head[8 * 80 + 5] = length  # The variable's length, in the record that describes it.
    (tmp_path / "a.xpt").write_bytes(head + cells[:, :length].tobytes())
    np.testing.assert_array_equal(prepare(tmp_path / "a.xpt", ["bmi"]).cells("bmi").data, numbers)


def test_a_second_data_set_is_not_taken_for_more_rows(tmp_path):
    content = transport(FRAME[["weight", "age"]], tmp_path / "a.xpt")
    (tmp_path / "a.xpt").write_bytes(content + content[3 * 80 :])
    with refused("several data sets"):
        prepare(tmp_path / "a.xpt", ["weight"])


def test_parquet_keeps_an_ordered_category(tmp_path):
    order = ("south", "north", "east", "None")
    frame = FRAME.assign(region=pd.Categorical(FRAME["region"], order, ordered=True))
    assert column(load(write(frame, tmp_path / "births.parquet"), **NAMES), "region").levels == order


@pytest.mark.parametrize("suffix", ["dta", "parquet", "sav", "xpt"])
def test_a_file_cut_short_is_refused(suffix, tmp_path):
    path = write(FRAME, tmp_path / f"births.{suffix}")
    path.write_bytes(path.read_bytes()[:-1001])
    with refused("Cannot read"):
        load(path, **NAMES)


@pytest.mark.parametrize(("suffix", "module"), [("sas7bdat", "pyreadstat"), ("parquet", "pyarrow.parquet")])
def test_an_absent_reader_names_the_extra(suffix, module, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"births.{suffix}").touch()
    with refused("the extra `formats`"):
        load(tmp_path / f"births.{suffix}")
