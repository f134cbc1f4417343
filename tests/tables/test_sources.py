"""Workbooks, tables in memory, packed files, code pages, and files that are not read."""

import bz2
import gzip
import lzma
import pickle
import sys
import tempfile
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import torch

from tests.tables.base import BASE, ROW, N, csv, cycle, fit, read, stata, told
from tests.tables.helpers import assert_same, changed, column, refused
from torchnc.tables import Recipe, prepare
from torchnc.tables.reading.workbook import Workbook

FRAME = BASE.assign(town=cycle("Lodz", "Plock", "Torun"))
TOWN = {"covariates": ["x", "town"]}


def workbook(path, **sheets):
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        for title, frame in sheets.items():
            frame.to_excel(writer, sheet_name=title, index=False, startrow=3, startcol=1)
            writer.sheets[title].write(1, 1, "Table 1. Births by town")
    return path


def test_a_workbook_is_read_below_its_title_from_the_sheet_with_the_columns(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Notes=pd.DataFrame({"About": ["text"]}), Data=FRAME)
    table = read(path, **TOWN)
    assert_same(table, read(FRAME, **TOWN))
    assert table.notes == ("The sheet 'Data' of 'a.xlsx' was read.",)
    with refused(r"'1O' in row 4 \(line 8\)"):
        read(workbook(tmp_path / "b.xlsx", Data=changed(FRAME, "d", [3], "1O")))


def test_reading_sheet_chooses_between_like_sheets(tmp_path):
    path = workbook(tmp_path / "a.xlsx", first=FRAME[:200], second=FRAME[200:])
    with refused("'first' and 'second' .* reading.sheet"):
        read(path)
    assert [read(path, reading={"sheet": sheet}).n_rows for sheet in ("second", 1)] == [400, 200]
    with refused("Did you mean 'second'"):
        read(path, reading={"sheet": "secnd"})


def test_a_workbooks_cells_keep_their_types(tmp_path):
    frame = BASE.assign(code=cycle("042", "0042"), t=pd.date_range("2015-01-31", periods=N), f=ROW % 3 == 0)
    roles = {"covariates": ["x", "code", "t", "f"]}
    path = workbook(tmp_path / "a.xlsx", Data=changed(changed(frame, "x", [0], "NA"), "z", [1], np.nan))
    assert_same(read(path, **roles), read(frame[2:], **roles))


WHOLE = BASE.assign(
    y=(30 * BASE.y).round().astype(int), w=(10 * BASE.w + 100).round().astype(int), f=ROW % 3 == 0
)


@pytest.mark.parametrize(
    "texts",
    [
        WHOLE.astype(str),
        {"w": [f" {w} " if row % 2 else w for row, w in enumerate(WHOLE.w)]},
        {"y": WHOLE.y.map("{:,}".format), "x": WHOLE.x.astype(str)},
        {"x": [str(x).replace(".", ",") if row % 2 else x for row, x in enumerate(WHOLE.x)]},
        {"w": [f"0{w}" if row == 7 else w for row, w in enumerate(WHOLE.w)]},
    ],
    ids=["all", "some", "thousands", "decimal commas", "one padded"],
)
def test_a_workbooks_numbers_stored_as_text_are_numbers(texts, tmp_path, monkeypatch):
    monkeypatch.setattr(Workbook, "_ROWS", 250)
    path = workbook(tmp_path / "a.xlsx", Data=WHOLE.assign(**texts))
    assert_same(read(path, covariates=["x", "f"]), read(WHOLE, covariates=["x", "f"]))


def test_a_workbooks_ambiguous_text_asks_for_its_marks(tmp_path):
    frame = WHOLE.assign(y=WHOLE.y - 2300)
    path = workbook(tmp_path / "a.xlsx", Data=frame.assign(y=[f"{y:,}".replace(",", ".") for y in frame.y]))
    with refused("'y' .* reading.thousands"):
        read(path)
    assert_same(read(path, reading={"thousands": "."}), read(frame))


def test_a_workbooks_padded_codes_are_levels_even_if_the_first_comes_late(tmp_path, monkeypatch):
    monkeypatch.setattr(Workbook, "_ROWS", 250)
    frame = BASE.assign(code=["10", "11"] * 250 + ["10", "09"] * 50)
    found = column(read(workbook(tmp_path / "a.xlsx", Data=frame), covariates="code"), "code")
    assert (found.categorical, found.counts) == (True, (50, 300, 250))


def test_an_opendocument_sheet_is_read(tmp_path):
    def cell(value):
        kind, key = ("string", "string-value") if isinstance(value, str) else ("float", "value")
        return f'<table:table-cell office:value-type="{kind}" office:{key}="{value}"/>'

    frame = FRAME[["y", "d", "z", "w", "x"]]
    records = [frame.columns, *frame.to_numpy().tolist()]
    rows = "".join(f"<table:table-row>{''.join(map(cell, record))}</table:table-row>" for record in records)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<table:table table:name="births">{rows}</table:table>')
    assert_same(read(tmp_path / "a.ods", covariates=["x"]), read(frame, covariates=["x"]))


def test_a_cell_merged_down_a_column_holds_for_each_of_its_rows(tmp_path):
    frame = FRAME.assign(sex=ROW // 7 % 2).sort_values(["town", "sex"], kind="stable")
    merged = frame.set_index(["town", "sex", "y"])
    merged.to_excel(tmp_path / "a.xlsx", engine="xlsxwriter", startrow=2, startcol=1)
    roles = {"covariates": ["x", "town", "sex"]}
    assert_same(read(tmp_path / "a.xlsx", **roles), read(frame, **roles))


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).cast({"town": pl.Categorical}),
        pa.Table.from_pandas,
        lambda frame: pa.Table.from_pandas(frame).to_reader(max_chunksize=100),
        lambda frame: frame.to_dict("list"),
        lambda frame: (
            {name: cells.to_numpy() for name, cells in frame.items()} | {"x": torch.tensor(frame.x)}
        ),
        lambda frame: dict(frame) | {"x": frame.x.to_numpy(">f8")},
        lambda frame: frame.to_records(index=False),
    ],
)
def test_any_table_in_memory_is_read(convert):
    study, expected = fit(convert(FRAME), **TOWN), fit(FRAME, **TOWN)
    assert_same(study.table, expected.table)
    assert study.dose_response([8], population=convert(FRAME)).estimate == pytest.approx(
        expected.dose_response([8]).estimate
    )
    assert torch.equal(study.bridge.encode(convert(FRAME))["x"], expected.bridge.encode(FRAME)["x"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pl.from_pandas(BASE).lazy(), "collected, if it is lazy"),
        (BASE.to_dict("list") | {"x": [1, 2]}, "'x' has 2 values and .* has 600"),
        (BASE.to_dict("list") | {"x": np.zeros((N, 2))}, "'x' is not one value for each row"),
        (dict(BASE) | {"y": BASE.y.sort_values()}, "differ in their index"),
        (pa.chunked_array([[1]]), "is not a table"),
    ],
)
def test_what_is_not_a_table_is_refused(data, message):
    with refused(message):
        read(data)


def test_a_bridge_takes_arrays_and_lists():
    bridge = fit(BASE).bridge
    expected = bridge(**bridge.encode(BASE))
    for convert in (np.asarray, list, lambda series: series, lambda series: series.to_numpy()[:, None]):
        assert torch.equal(bridge(**{key: convert(BASE[key]) for key in "dxw"}), expected)
    for bad in (8.0, ["a"]):
        with refused("The bridge's d"):
            bridge(d=bad, x=[0], w=[0])


@pytest.mark.parametrize("packing", ["zip", "gz", "bz2", "xz"])
@pytest.mark.parametrize("suffix", ["dta", "xpt", "sav"])
def test_a_packed_file_is_read_and_leaves_no_copy(suffix, packing, tmp_path, monkeypatch):
    plain, packed = tmp_path / f"rows.{suffix}", tmp_path / f"rows.{suffix}.{packing}"
    {"xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}.get(
        suffix, lambda *_: stata(tmp_path, FRAME)
    )(FRAME, str(plain))
    if packing == "zip":
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(plain, f"data/{plain.name}")
            archive.writestr("codebook.csv", "About the data")
    else:
        packed.write_bytes({"gz": gzip, "bz2": bz2, "xz": lzma}[packing].compress(plain.read_bytes()))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert_same(read(packed, **TOWN), read(plain, **TOWN))
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [("cp1250", ("Łódź", "Płock")), ("cp1251", ("Омск", "Уфа")), ("gbk", ("北京", "上海"))],
)
def test_a_code_page_is_never_assumed_in_silence(encoding, towns, tmp_path):
    frame = BASE.assign(town=["none"] * (N - 100) + [*towns] * 50)
    old = stata(
        tmp_path, frame.replace({x: x.encode(encoding).decode("latin-1") for x in towns}), version=114
    )
    for path in (
        csv(tmp_path, frame, encoding=encoding),
        csv(tmp_path, frame, "a.csv.gz", encoding=encoding),
        old,
    ):
        with told("read as Windows-1252.*reading.encoding"):
            read(path, **TOWN)
        assert_same(read(path, **TOWN, reading={"encoding": encoding}), read(frame, **TOWN))


@pytest.mark.parametrize(
    ("write", "suffix"), [(pyreadstat.write_xport, "xpt"), (pyreadstat.write_sav, "sav")]
)
def test_sas_and_spss_files_survive_a_windows_byte(write, suffix, tmp_path):
    path = tmp_path / f"rows.{suffix}"
    write(FRAME, str(path), column_labels={"y": "Mother@s weight"})
    path.write_bytes(path.read_bytes().replace(b"Mother@s", b"Mother\x92s"))
    assert_same(read(path, **TOWN), read(FRAME, **TOWN))
    path.write_bytes(path.read_bytes().replace(b"Lodz", "Łódź".encode("cp1250")))
    with told("reading.encoding"):
        read(path, **TOWN)
    assert "Łódź" in column(read(path, **TOWN, reading={"encoding": "windows-1250"}), "town").levels


@pytest.mark.parametrize(
    "options", [{"sep": " "}, {"sep": "\t"}, {"sep": " ", "quoting": 3}, {"sep": ";", "decimal": ","}]
)
def test_rs_row_names_are_skipped(options, tmp_path):
    frame = FRAME.set_axis((ROW + 1).astype(str))
    path = csv(tmp_path, frame, "rows.txt", **{"index": True, "index_label": False, "quoting": 2} | options)
    assert_same(read(path, **TOWN), read(FRAME, **TOWN))


def test_fixed_width_records_are_read_from_their_positions(tmp_path):
    (path := tmp_path / "rows.dat").write_text(
        "".join(f"{r.y:9.4f}{r.d:8.4f}{r.z:7.4f}{r.w:7.4f}{r.x:7.4f}{r.town}\n" for r in FRAME.itertuples())
    )
    with refused("reading.columns"):
        read(path)
    spans = {"y": [1, 9], "d": [10, 17], "z": [18, 24], "w": [25, 31], "x": [32, 38], "town": [39, 43]}
    assert_same(read(path, **TOWN, reading={"columns": spans}), read(FRAME, **TOWN))


def test_a_column_may_have_another_name(tmp_path):
    renamed = BASE.rename(columns={"x": "age"})
    for data in (
        renamed,
        [csv(tmp_path, BASE[:300]), csv(tmp_path, renamed[300:], "b.csv")],
        BASE.assign(age=0),
    ):
        assert_same(read(data, reading={"aliases": {"x": "age"}}), read(BASE))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.rds", gzip.compress(b"X\n\0\0\0\3\0\4"), "an R data file. In R, export"),
        ("a.RData", lzma.compress(b"RDX3\nX\n\0\0"), "an R data file"),
        ("a.tar.gz", gzip.compress(b"anything"), "tar archive. Unpack it"),
        ("a.por", b"anything", "SPSS portable"),
        ("a.pkl", pickle.dumps([1]), "a Python pickle"),
        ("a.csv", pickle.dumps([1]), "its format's suffix"),
        ("a.sqlite", b"SQLite format 3\0", "SQLite database. Export"),
        ("a.xpt", b"**COMPRESSED** **COMPRESSED**", "PROC CIMPORT"),
        ("a.bin", bytes(range(256)), "its format's suffix"),
    ],
    ids=range(9),
)
def test_a_format_that_is_not_read_is_named(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with refused(message):
        read(tmp_path / name)


def test_an_absent_library_names_the_extra(tmp_path, monkeypatch):
    path, table = workbook(tmp_path / "a.xlsx", Data=FRAME[:30]), pl.from_pandas(BASE)
    for module, data in (("python_calamine", path), ("pyarrow", table)):
        with monkeypatch.context() as patch, refused(f"{module.replace('_', '-')}.*the extra `formats`"):
            patch.setitem(sys.modules, module, None)
            read(data)


def test_a_header_that_lacks_its_last_name_shifts_no_column(tmp_path):
    path = csv(tmp_path, FRAME, index=True, index_label="row")
    path.write_text(path.read_text().replace(",town", "", 1))
    with refused("has 7 cell.s. where the header has 6"):
        read(path)


def test_long_codes_stay_apart_beside_a_null():
    codes = pl.Series("c", [None, *(2**60 + row % 40 for row in range(1, N))])
    assert (
        len(
            column(
                read(pl.from_pandas(BASE).with_columns(codes), covariates="c", categorical="c"), "c"
            ).levels
        )
        == 40
    )


def test_a_fixed_width_file_cut_inside_a_number_is_refused(tmp_path):
    (path := tmp_path / "rows.dat").write_text("13050\n23100\n330")
    with refused("Line 3 .* cut short"):
        prepare(path, ["y"], Recipe.of({"reading": {"columns": {"id": 1, "y": [2, 5]}}}))
