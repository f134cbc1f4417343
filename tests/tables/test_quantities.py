"""Dates, durations, units and thousands marks."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch

from tests.tables.base import BASE, ROW, N, csv, cycle, effect, fit, read, stata
from tests.tables.helpers import assert_same, changed, column, refused
from torchnc.tables.reading import delimited

DAYS = pd.Series(pd.date_range("2015-01-31", periods=N))


def with_format(path, spec):
    """pandas writes a long as %12.0g, and no format of our choice."""
    path.write_bytes(path.read_bytes().replace(b"%12.0g", spec.encode().ljust(6, b"\0")))
    return path


def test_a_year_stays_a_number(tmp_path):
    frame = BASE.assign(year=np.array(cycle(1988, 1989, 1990, 1991, 9999), "int32"))
    path = with_format(stata(tmp_path, frame), "%ty")
    periods = frame.assign(year=pd.PeriodIndex(frame.year.astype(str), freq="Y"))
    for data in (path, periods):
        for least in (1990, datetime.date(1990, 1, 1)):
            table = read(
                data, covariates="year", missing_codes={"year": 9999}, filters={"year": {"at_least": least}}
            )
            assert (table.n_rows, column(table, "year").values) == (240, (1990, 1991))


@pytest.mark.parametrize("period", ["td", "tc", "tw", "tm", "tq", "th"])
def test_statas_dates_are_those_that_pandas_reads(period, tmp_path):
    frame = BASE.assign(t=DAYS.mask(ROW == 5) - pd.to_timedelta(50 * ROW, "D"))
    path = stata(tmp_path, frame, convert_dates={"t": period})
    assert_same(read(path, covariates="t"), read(pd.read_stata(path), covariates="t"))


@pytest.mark.parametrize("condition", [{"at_least": 1990}, {"below": "2016"}, 2015, {"none_of": [2015]}])
def test_a_plain_number_against_a_date_is_refused(condition, tmp_path):
    frame = BASE.assign(t=DAYS)
    for data in (frame, csv(tmp_path, frame), stata(tmp_path, frame, convert_dates={"t": "td"})):
        with refused("'t' holds dates, and is compared with the number"):
            read(data, filters={"t": condition})
        assert read(data, filters={"t": {"at_least": "1 Jan 2016"}}).n_rows == N - 335


def test_a_date_against_plain_numbers_is_refused():
    with refused("'year' holds plain numbers, and is compared with '1990-01-01'"):
        read(BASE.assign(year=1985 + ROW % 10), filters={"year": {"below": datetime.date(1990, 1, 1)}})


@pytest.mark.parametrize(
    "form",
    [
        "%d%b%Y",
        "%B %d, %Y",
        "%Y/%m/%d",
        "%d %b %Y",
        "%d-%b-%Y",
        "%Y.%m.%d",
        "%A, %B %d, %Y",
        "%a %b %d %H:%M:%S %Y",
        "%Y年%m月%d日",
        "%d%b%Y:%H:%M:%S",
        "%b %d %Y %I:%M %p",
        "%Y-%m-%dT%H:%M:%SZ",
    ],
)
def test_a_date_that_leaves_no_doubt_is_a_date(form, tmp_path):
    moments = DAYS + pd.to_timedelta(ROW % 24 * (":" in form), "h")
    frame = BASE.assign(t=moments.dt.strftime(form))
    for data in (frame, csv(tmp_path, frame), frame.assign(t=frame.t.str.upper())):
        assert_same(read(data, covariates="t"), read(BASE.assign(t=moments), covariates="t"))


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%d%b%y", "%d-%b-%y", "%b %d, %y", "%d. März %Y"])
def test_a_date_that_needs_a_guess_is_refused(form):
    with refused("never guessed"):
        read(BASE.assign(t=DAYS.dt.strftime(form)), covariates="t")


@pytest.mark.parametrize(("form", "unit"), [("{} mg", "mg"), ("{}mg/dL", "mg/dl"), ("{} packs", "pack")])
def test_one_unit_throughout_is_a_number(form, unit, tmp_path):
    frame = BASE.assign(d=BASE.d.map(form.format))
    for data in (frame, csv(tmp_path, frame)):
        study = fit(data)
        assert effect(study) == effect(study, form.format(8), form.format(12)) == effect(fit(BASE))
        assert f"holds amounts in {unit!r}" in study.table.notes[0]
        assert read(data, filters={"d": {"above": 10}}).n_rows == (BASE.d > 10).sum()
    with refused("is not a finite one"):
        study.dose_response(["8 kg"])


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ("0.012 g", "'mg' in row 0 and amounts in 'g' in row 7"),
        ("12", "plain numbers in row 7"),
        ("<5 mg", "'<5 mg' in row 7"),
    ],
)
def test_another_unit_is_refused(odd, message):
    with refused(message):
        read(changed(BASE.assign(d=BASE.d.map("{} mg".format)), "d", [7], odd))


def test_tables_must_share_their_unit(tmp_path):
    grams, kilos = (BASE.assign(x=BASE.x.map(f"{{}} {unit}".format)) for unit in ("g", "kg"))
    with refused("'kg'.*fitted.*'g'"):
        fit(grams).dose_response([8], population=kilos)
    with refused("'x' has amounts in 'g' and amounts in 'kg'"):
        read(
            [csv(tmp_path, grams), csv(tmp_path, kilos, "b.csv")], covariates=[], filters={"x": {"above": 0}}
        )
    with refused("'x' has dates in .* and plain numbers"):
        read([stata(tmp_path, BASE.assign(x=DAYS)), csv(tmp_path, BASE)])


@pytest.mark.parametrize(
    "names",
    [
        ("1A", "2A", "3A"),
        ("20s", "30s"),
        (*(f"{k} years" for k in range(18, 60)), "90+ years"),
        tuple(f"{k} North" for k in range(30)),
        ("1 North", "2 North"),
        ("08:00", "20:00"),
        ("500 mg", "1 g"),
        tuple(f"{k} County{k}" for k in range(30)),
    ],
)
def test_names_that_begin_with_a_number_are_levels(names):
    assert set(column(read(BASE.assign(x=cycle(*names))), "x").levels) == set(names)


@pytest.mark.parametrize("stored", ["timedelta", "objects", "text"])
def test_a_duration_takes_durations_as_doses(stored, tmp_path):
    frame = BASE.assign(d=pd.to_timedelta(BASE.d, "D"))
    data = {"timedelta": frame, "objects": frame.astype({"d": object}), "text": csv(tmp_path, frame)}[stored]
    study, expected = fit(data), pytest.approx(effect(fit(BASE)), rel=1e-9)
    for day in (pd.Timedelta(days=1), datetime.timedelta(days=1), np.timedelta64(24, "h"), 86_400):
        assert effect(study, 8 * day, 12 * day) == expected
    assert np.diff(study.dose_response(pd.to_timedelta([8, 12], "D")).estimate)[0] == expected
    assert effect(study, "8 days", "12 days") == expected
    assert "d (seconds)" in study.summary()
    for bound in (pd.Timedelta(days=10), "10 days"):
        assert read(data, filters={"d": {"above": bound}}).n_rows == (BASE.d > 10).sum()
    with refused("holds durations, and filters.d has a plain number"):
        read(data, filters={"d": {"above": 10}})
    values = study.bridge(**study.bridge.encode(frame))
    np.testing.assert_allclose(values, fit(BASE).bridge(**fit(BASE).bridge.encode(BASE)), rtol=1e-9)


GRAMS = BASE.assign(y=np.rint(3400 + 300 * (BASE.y - 110) / 2).clip(400).astype(int))


def grouped(mark):
    return GRAMS.assign(y=GRAMS.y.map("{:,}".format).str.replace(",", mark))


@pytest.mark.parametrize("delimiter", ["\t", "|", ","])
@pytest.mark.parametrize("others", ["whole", "decimal points"])
def test_points_that_may_group_thousands_are_never_read_as_decimals(delimiter, others, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1500)
    whole = {name: np.rint(10 * BASE[name]).astype(int) for name in "dzwx" if others == "whole"}
    # The only weights under a kilogram come last.
    order = GRAMS.y.sort_values(ascending=False).index
    path = csv(tmp_path, grouped(".").assign(**whole).loc[order], sep=delimiter)
    with refused("'y' .* could separate decimals or thousands"):
        read(path)
    if whole:
        assert_same(read(path, reading={"thousands": "."}), read(GRAMS.assign(**whole).loc[order]))
    else:
        # The other columns have both 0.5312 and 1.234, and the second must not become 1234.
        with refused("could separate decimals or thousands"):
            read(path, reading={"thousands": "."})


@pytest.mark.parametrize(
    ("mark", "options"), [(",", {}), (",", {"sep": "\t"}), (".", {"sep": "\t", "decimal": ","})]
)
def test_a_thousands_mark_beside_the_other_decimal_mark_is_read(mark, options, tmp_path):
    table = read(csv(tmp_path, grouped(mark), **options))
    assert_same(table, read(GRAMS))
    assert "'y' of 'rows.csv' was read with a thousands mark" in table.notes[-1]


def test_three_decimals_are_decimals(tmp_path):
    ph = (7.4 + BASE.x / 10).round(3)
    for written in (
        ph.map("{:.3f}".format),
        ph.map("{:g}".format),
        ph.map("{:.3f}".format).mask(ROW == 3, "888").mask(ROW == 4, "7"),
    ):
        table = read(csv(tmp_path, BASE.assign(x=written), sep="\t"), missing_codes={"x": 888})
        assert column(table, "x").high == ph.max()


def test_years_and_dates_meet_in_either_unit(tmp_path):
    years = pd.PeriodIndex((2000 + np.rint(BASE.d + BASE.x)).astype(int).astype(str), freq="Y")
    as_years, as_dates = BASE.assign(t=years), BASE.assign(t=years.to_timestamp())
    study = fit(as_years, treatment="t")
    assert effect(study, "2008-01-01", "2012-01-01") == effect(study, 2008, 2012)
    assert read(as_years, filters={"t": "2010-01-01"}).n_rows == (years.year == 2010).sum()
    paths = [stata(tmp_path, as_dates[:300], convert_dates={"t": "ty"}), csv(tmp_path, as_dates[300:])]
    assert_same(read(paths, covariates="t"), read(as_dates, covariates="t"))
    # The last is a study of the first release, which held years as seconds and named no unit.
    unnamed = as_dates.assign(t=(as_dates.t - pd.Timestamp(0)).dt.total_seconds())
    for fitted, other in ((as_years, as_dates), (as_dates, as_years), (unnamed, as_years)):
        study = fit(fitted.assign(t=fitted.t[::-1].array), covariates="t")
        assert study.dose_response([8], population=other).estimate == pytest.approx(
            study.dose_response([8]).estimate
        )
        assert torch.equal(study.bridge.encode(other)["x"], study.bridge.encode(fitted)["x"])


def test_a_duration_is_never_taken_for_a_plain_number():
    study, days = fit(BASE), np.array([8, 12], "m8[D]")
    with refused("'d' holds numbers"):
        study.dose_response(days)
    with refused("bridge.encode"):
        study.bridge(d=days, x=[0, 0], w=[0, 0])
    with refused("'g'.*fitted.*'mg'"):
        fit(BASE.assign(d=BASE.d.map("{} mg".format))).bridge.encode(BASE.assign(d="10 g"))


def test_every_part_of_a_recipe_minds_units(tmp_path):
    frame = BASE.assign(stay=pd.to_timedelta(ROW % 30, "D"), t=DAYS)
    for data in (frame, csv(tmp_path, frame)):
        assert read(data, covariates="stay", missing_codes={"stay": pd.Timedelta(days=29)}).n_rows == 580
        assert (
            read(
                data, filters={"stay": ["3 days", "1 week"]}, allowed={"stay": {"at_most": "60 days"}}
            ).n_rows
            == 40
        )
        with refused("'t' holds dates, and is compared with the number"):
            read(data, allowed={"t": {"at_least": 1990}})
    with refused("plain numbers in row 3"):
        read(changed(frame.assign(t=DAYS.astype(str)), "t", [3], "0"), covariates="t")
    with refused("could separate decimals or thousands"):
        read(csv(tmp_path, grouped(".").assign(y=lambda rows: rows.y + " g"), sep=";", decimal=","))


def test_seconds_from_1970_still_compare_with_dates():
    seconds = (DAYS - pd.Timestamp(0)).dt.total_seconds()
    for column_, bound in ((DAYS, seconds[335]), (seconds, "2016-01-01")):
        assert read(BASE.assign(t=column_), filters={"t": {"at_least": bound}}).n_rows == N - 335
