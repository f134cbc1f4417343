"""One random table in every format is one encoded table, and no text makes the reader crash or hang."""

import itertools
import random
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import torchnc
from tests.tables.base import BASE, csv, cycle, read, stata
from tests.tables.helpers import decoded
from torchnc.tables.reading import delimited, formats


def random_table(seed):
    """Columns of random kinds, sizes and signs, some with missing values, and the keywords that read them."""
    rng, n = np.random.default_rng(seed), 90

    def number():
        values = rng.normal(rng.choice([0, 5]), 1, n) * 10.0 ** rng.integers(-2, 5)
        return values.round(rng.choice([2, 3, 9])) + 0.0

    kinds = {
        "count": rng.poisson(rng.choice([3, 4000]), n).astype(float),
        "word": rng.choice(["a b", 'say "x"', "semi;colon", "com,ma", "é|è", "None"], n),
        "code": rng.choice(["042", "0042", "V22", "250.0", "250.00"], n),
        "day": pd.Timestamp("1999-12-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        "flag": rng.integers(0, 2, n),
    }
    frame = pd.DataFrame({name: number() for name in "ydzwx"} | kinds)
    for name in rng.choice(["y", "x", "count", "word", "day"], 2, replace=False):
        frame[name] = frame[name].mask(np.arange(n) == rng.integers(n))
    keywords = {"covariates": ["x", *kinds], "categorical": "code", "filters": {"code": {"none_of": "042"}}}
    return frame[rng.permutation(frame.columns)], keywords


def every_file(frame, folder):
    for sep, decimal, quoting in itertools.product(",;\t| ", ".,", (0, 1)):
        ending, encoding = random.choice(["\n", "\r\n"]), random.choice(["utf-8", "utf-8-sig", "utf-16"])
        options = {"sep": sep, "decimal": decimal, "quoting": quoting, "lineterminator": ending}
        options |= {"na_rep": random.choice(["NA", "."]), "encoding": encoding}
        yield csv(folder, frame, random.choice(["a.csv", "a.txt.gz", "a.csv.zip"]), **options)
    typed = frame.fillna({"word": ""})
    yield stata(folder, typed, convert_dates={"day": "td"})
    yield stata(folder, typed, "a.dta.gz")
    for name, write in {
        "a.parquet": frame.to_parquet,
        "a.feather": lambda path: frame.to_feather(path, chunksize=25),
        "a.xlsx": lambda path: frame.to_excel(path, index=False, engine="xlsxwriter"),
        "a.sav": lambda path: pyreadstat.write_sav(typed, path),
        "a.zsav": lambda path: pyreadstat.write_sav(typed, path, compress=True),
        "a.xpt": lambda path: pyreadstat.write_xport(typed, path),
    }.items():
        write(str(folder / name))
        yield folder / name


@pytest.mark.parametrize("seed", range(3))
def test_every_format_and_dialect_gives_one_table(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 4000)
    monkeypatch.setattr(formats, "CHUNK_CELLS", 400)
    random.seed(seed)
    frame, keywords = random_table(seed)
    expected = read(frame, **keywords)
    for path in every_file(frame, tmp_path):
        table = read(path, **keywords)
        assert (table.flow, table.missing) == (expected.flow, expected.missing), path
        for found in expected.layout.columns:
            wanted = decoded(expected, found.name)
            # Excel keeps 15 digits.
            assert list(decoded(table, found.name)) == (
                wanted if found.categorical else pytest.approx(wanted, rel=1e-12, abs=1e-12 * found.scale)
            ), path


PIECES = [
    *b'",;\t| \n\r.-+e0\\\0\xff\x81',
    b'""',
    b'"\n',
    b"\xef\xbb\xbf",
    b"NA",
    b"1e999",
    b"9" * 5000,
    b" mg",
    b"1:30",
    b"31Feb2020",
    "٣²".encode(),
]


def mutated(text, rng):
    content = bytearray(text)
    for _ in range(rng.choice([1, 2, 5, 40])):
        piece, place = rng.choice(PIECES), rng.randrange(rng.choice([30, len(content) + 1]))
        piece = bytes([piece]) if isinstance(piece, int) else piece
        content[place : place + rng.choice([0, 0, 1, 9])] = piece * rng.choice([0, 1, 1, 1, 3])
    return bytes(content[: rng.choice([None, None, None, rng.randrange(len(content) + 1)])])


def test_damaged_text_ends_in_a_table_or_a_data_error(tmp_path, monkeypatch, seeds=range(250)):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 900)
    frame, path, outcomes = BASE[:40].assign(g=cycle("a", "b c", "042")[:40]), tmp_path / "a.csv", []
    texts = [
        frame.to_csv(index=False, **options).encode()
        for options in ({}, {"sep": ";", "decimal": ","}, {"sep": " ", "quoting": 2})
    ]
    for seed in seeds:
        rng = random.Random(seed)
        path.write_bytes(mutated(rng.choice(texts), rng))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", torchnc.DataWarning)
                table = read(path, covariates=["x", "g"], filters=rng.choice([None, {"d": {"above": 0}}]))
            outcomes.append(bool(table.values.isfinite().all()) and table.n_rows >= 20)
        except torchnc.DataError as error:
            # A fault of ours would show as another kind of error inside "Cannot read".
            assert isinstance(error.__cause__, ValueError | None) and "\n" not in str(error), seed
            outcomes.append(None)
    assert set(outcomes) == {True, None}
