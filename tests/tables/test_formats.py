import sys

import numpy as np
import pandas as pd
import pytest

from tests.tables.helpers import assert_same, births, changed, column, decoded, load, refused
from torchnc.tables import file_columns, load_population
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
    with refused("code 1 is 'first' in one file and 'second' in another"):
        load([path, other], **NAMES)


def test_statas_lettered_missing_values_are_missing(tmp_path):
    marker, dot_a = 123456789, 2147483622
    frame = FRAME.assign(education=np.where(np.arange(120) == 7, marker, FRAME["education"]).astype("int32"))
    path = write(frame, tmp_path / "births.dta")
    path.write_bytes(
        path.read_bytes().replace(marker.to_bytes(4, sys.byteorder), dot_a.to_bytes(4, sys.byteorder))
    )
    assert load(path, **NAMES).missing["education"] == 1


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
