import gzip
import zipfile

import pytest
import torch

from tests.tables.helpers import assert_same, births, changed, column, decoded, load, refused
from torchnc import DataWarning
from torchnc.tables import file_columns
from torchnc.tables.reading import delimited, dialect, streams

FRAME = births()
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = TEXT.splitlines(keepends=True)
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
GROUPED = FRAME["weight"].map("{:,}".format)
VARIANTS = {
    "plain": TEXT,
    "semicolons and decimal commas": EUROPEAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "grouped thousands": FRAME.assign(weight=GROUPED).to_csv(index=False),
    "thousands in points": FRAME.assign(weight=GROUPED.str.replace(",", "~"))
    .to_csv(index=False, sep=";")
    .translate(str.maketrans("~.", ".,")),
    "thousands in spaces": FRAME.assign(weight=GROUPED.str.replace(",", "\xa0")).to_csv(index=False),
    "one decomposed accent": TEXT.replace("ü", "u\u0308", 1),
    "tabs": TEXT.replace(",", "\t"),
    "spaces after commas": TEXT.replace(",", ", "),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "header case and spaces": HEADER.upper().replace(",", " , ") + "".join(LINES),
    "titles": "Births, 1989\nweight;;;;;;\n\n" + EUROPEAN,
    "empty rows": HEADER + "\n" + "".join(LINES[:5]) + ",,,,,,\n  \n" + "".join(LINES[5:]) + "\n\n",
    "trailing delimiters": HEADER + "".join(LINES).replace("\n", ",\n"),
    "line breaks in cells": FRAME.assign(remark='a,\n"b"\n\nc').to_csv(index=False),
    "unnamed index": FRAME.to_csv(),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="births.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1000)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_text_file_reads_as_the_clean_table(variant, write, small_blocks):
    table = load(write(VARIANTS[variant]))
    assert_same(table, load(FRAME))
    assert table.flow[0].left == 120
    names = [name.lower() for name in file_columns(write(VARIANTS[variant])).columns]
    assert names[:7] == list(FRAME.columns)


@pytest.mark.parametrize("name", ["births.csv.gz", "BIRTHS.CSV.GZ", "births.gz"])
def test_a_packed_file_is_read_whole_or_not_at_all(name, write, small_blocks):
    packed = gzip.compress(TEXT.encode())
    assert_same(load(write(packed, name)), load(FRAME))
    with refused("Cannot read .* whole"):
        load(write(packed[:-40], name))


@pytest.mark.parametrize("first", ["PAR1", "ARROW1", "BZh91AY", "$FL2@", "%PDF-", "SPSSPORT", "<stata_dta>"])
@pytest.mark.parametrize("name", ["births.tsv", "births"])
def test_a_columns_name_cannot_change_a_files_format(first, name, write):
    text = FRAME.rename_axis(first).to_csv(sep="\t")
    assert_same(load(write(text, name)), load(FRAME))


def test_a_last_row_of_totals_is_never_fitted(write, small_blocks):
    totals = ",".join(f"{FRAME[name].sum():.0f}" for name in FRAME.columns[:-1])
    path = write(f"{TEXT}{totals},Total\n")
    for data in (path, [path, write(TEXT, "later.csv")], [write(TEXT, "earlier.csv"), path]):
        with refused(r"row 121 \(line 122\) of '.*births.csv'.* totals"):
            load(data)
    assert load(path, filters={"region": {"none_of": "Total"}}).n_rows == 120
    incomplete = write(f"{TEXT}{totals},\n")
    assert load(incomplete).n_rows == 120
    with refused("totals"):
        load(incomplete, missing_covariates="keep")


def test_several_files_are_filtered_in_chunks(write, tmp_path, small_blocks):
    with zipfile.ZipFile(tmp_path / "b.csv.zip", "w") as archive:
        archive.writestr("b.csv", FRAME[50:].iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False))
        archive.writestr("__MACOSX/._b.csv", "")
    paths = [write(HEADER + "".join(LINES[:50])), write(HEADER, "none.csv"), str(tmp_path / "b.csv.zip")]
    table, expected = (load(data, filters={"order": [1, 2, 3]}) for data in (paths, FRAME))
    assert_same(table, expected)
    assert table.flow == expected.flow


def test_markers_are_missing_and_words_are_levels(write):
    frame = changed(changed(changed(FRAME, "region", [0], "NA"), "age", [1], ".z"), "order", [2], "N/A")
    assert_same(load(write(frame.to_csv(index=False))), load(FRAME[3:]))


def test_windows_1252_is_assumed_with_a_warning(write):
    with pytest.warns(DataWarning, match="'births.csv' is not UTF-8.*Windows-1252.*reading.encoding"):
        assert_same(load(write(TEXT.encode("cp1252"))), load(FRAME))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(encoding, write, small_blocks, monkeypatch, recwarn):
    monkeypatch.setattr(dialect, "_SAMPLE_CHARACTERS", 100)
    monkeypatch.setattr(streams, "_BLOCK_BYTES", 100)
    frame = FRAME.assign(region=["north"] * 60 + ["south"] * 50 + ["Zürich"] * 10)
    assert_same(load(write(frame.to_csv(index=False).encode(encoding))), load(frame))
    assert len(recwarn) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_a_byte_order_mark_gives_the_encoding(encoding, write):
    assert_same(load(write(f"\ufeff{TEXT}".encode(encoding))), load(FRAME))


@pytest.mark.parametrize("sample", [100, 10**6])
def test_a_line_in_another_encoding_is_refused(sample, write, small_blocks, monkeypatch):
    monkeypatch.setattr(dialect, "_SAMPLE_CHARACTERS", sample)
    before, _, after = (TEXT + "".join(LINES) * 3).rpartition("ü")
    with refused("encoding.*UTF-8"):
        load(write(before.encode() + "ü".encode("cp1252") + after.encode()))


def test_codes_keep_one_level_when_text_comes_late(write, small_blocks):
    path = write(FRAME.assign(region=["007", "010"] * 59 + ["007", "X1"]).to_csv(index=False))
    assert column(load(path, categorical="region"), "region").counts == (60, 59, 1)


def test_options_settle_an_ambiguous_file(write):
    grams = FRAME.assign(weight=FRAME["weight"].round(), age=FRAME["age"].round().astype(int))
    path = write(
        grams.assign(weight=[f"{x / 1000:.3f}" for x in grams["weight"]]).to_csv(index=False, sep=";")
    )
    with refused("'weight' .* could separate decimals or thousands. Set reading.decimal"):
        load(path)
    assert_same(load(path, reading={"thousands": "."}), load(grams))
    assert decoded(load(path, reading={"decimal": "."}), "weight") == pytest.approx(grams["weight"] / 1000)
    path = write(("title\n" + TEXT.replace(",", " ")).encode("cp850"))
    assert_same(load(path, reading={"delimiter": " ", "encoding": "cp850", "header_line": 2}), load(FRAME))


def test_text_among_decimal_commas_can_be_declared_missing(write):
    path = write(EUROPEAN + "3000,5;1;12;1;1;?;north\n")
    assert torch.equal(load(path, missing_codes={"age": "?"}).values, load(FRAME).values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "\n3000,1O,12,1,1,25,north\n", r"'1O' in row 121 \(line 123\) of '.*births.csv'"),
        (TEXT + "3000,inf,12,1,1,25,north\n", "'cigarettes' has an infinite value"),
        (TEXT + "3,000,1,12,1,1,25,north\n", "Line 122 .* has 8 cell.s. where the header has 7"),
        (TEXT + "3000,1", "Line 122 .* has 2 cell"),
        (TEXT + '"3,000",1,12,1,1,25,north\n', "'3,000' .* reading.thousands"),
        (EUROPEAN + "3.000;1;12;1;1;25;north\n", "'3.000', whose mark"),
        (TEXT + '3000,1,12,1,1,25,"north\n', "Cannot read"),
        (TEXT.replace("order", "age", 1), "'order' is not in"),
        (TEXT.replace(",", "~"), "Set reading.delimiter"),
        ("1,2,3\n4,5,6\n", "holds numbers where the columns' names should be"),
        (HEADER, "Too few rows"),
        ("\n", "is empty"),
        (b"\x00\x01\x02" * 9, "not plain text"),
        (gzip.compress(TEXT.encode()), "its format's suffix"),
    ],
    ids=range(14),
)
def test_a_bad_text_file_is_refused(content, message, write, small_blocks):
    with refused(message):
        load(write(content))


def test_one_column_cannot_be_spelt_two_ways(write):
    for keywords in (
        {"covariates": ["age", "Order"]},
        {"missing_codes": {"AGE": 99}},
        {"categorical": "Order"},
    ):
        with refused("are the same column"):
            load(write(TEXT), **keywords)


def test_a_path_must_be_one_local_file(write, tmp_path):
    path = write(TEXT)
    for data, message in [
        (tmp_path / "birth.csv", "does not exist. Did you mean 'births.csv'"),
        (tmp_path, "is a folder"),
        (path.as_uri(), "is a URL"),
        ([path, path], "listed twice"),
        ([], "an empty list"),
    ]:
        with refused(message):
            load(data)
