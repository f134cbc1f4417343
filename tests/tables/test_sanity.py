"""A column in two roles, and rows that outweigh the rest, are told. Clean data is left in peace."""

import inspect

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.samples import real
from tests.tables.base import BASE, ROLES, ROW, N, csv, cycle, fit, read, told
from tests.tables.helpers import changed
from torchnc.output.report import write_report
from torchnc.tables import Roles, file_columns, load_table

GROUP = np.array(cycle(*"abcab"))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (BASE.assign(w=BASE.z), "outcome 'w' is the negative-control treatment or instrument 'z' again"),
        (BASE.assign(x=BASE.y / 1000), "covariate 'x' is the outcome 'y'"),
        (BASE.assign(x=(BASE.y / 1000).round(3)), "covariate 'x' is the outcome 'y'"),
        (changed(BASE.assign(w=BASE.z), "w", [5], 3), "'w' is the .* 'z'"),
        (BASE.assign(z=2 * BASE.d), "instrument 'z' is the treatment 'd'"),
        (BASE.assign(w=-np.log(BASE.y).round(3)), "'w' is the outcome 'y'"),
        (BASE.assign(x=BASE.d**3), "'x' is the treatment 'd'"),
        (BASE.assign(z=GROUP, w=pd.Series(GROUP).map({"a": 2, "b": 0, "c": 1})), "'w' is the .* 'z'"),
        (BASE.assign(y=ROW % 100 == 0, w=ROW % 100 > 0), "'w' is the outcome 'y'"),
    ],
)
def test_a_column_in_two_roles_is_told(frame, message):
    with told(message):
        read(frame)


def test_close_relatives_are_not_copies():
    noise = np.random.default_rng(1).standard_normal(N)
    assert read(BASE.assign(w=BASE.z + 0.1 * noise, twin=BASE.x), covariates=["x", "twin"]).warnings == ()
    assert read(BASE.assign(z=ROW % 2, w=ROW // 2 % 2)).warnings == ()


@pytest.mark.parametrize(
    ("name", "rows", "value", "options"),
    [
        ("d", [17], 5000, {}),
        ("y", [17], 5000, {}),
        ("w", [17], -400, {}),
        ("flag", [17], 5000, {"outcome": "flag"}),
        ("steps", [17], 5000, {"treatment": "steps"}),
        ("x", [17, 30, 31], 777, {}),
        ("s", [17], 99_999, {"sampling_weights": "s"}),
        ("n", [17], 65_537, {"frequency_weights": "n"}),
        ("n", [17, 300], 5000, {"frequency_weights": "n"}),
    ],
)
def test_a_row_that_outweighs_the_rest_is_told(name, rows, value, options, tmp_path):
    frame = changed(
        changed(
            BASE.assign(s=0.5 + ROW % 7, n=1 + ROW % 3, flag=BASE.y > 110, steps=4 * (BASE.d // 4)),
            "z",
            [2],
            np.nan,
        ),
        name,
        rows,
        value,
    )
    with told(f"'{name}' has a .*sway the whole fit.* {value}, in row 17\\."):
        read(frame, **options)
    with told(r"in row 18 \(line 19\)"):
        read(csv(tmp_path, frame), **options)


def test_a_report_leaves_out_that_rows_value_and_place(tmp_path):
    with told("54321"):
        study = fit(changed(BASE, "x", [17], 54321))
    page = write_report(study, tmp_path, doses=[8], compare=False, small_cells=0).read_text()
    assert "sway the whole fit" in page
    assert not any(b"54321" in path.read_bytes() for path in tmp_path.glob("*.[hjc]*"))


@pytest.mark.parametrize("sigma", [1, 2, 3])
@pytest.mark.parametrize("n", [40, 600, 6000])
def test_skewed_costs_and_weights_are_quiet(sigma, n):
    for seed in range(8):
        random = np.random.default_rng(seed)
        frame = pd.DataFrame(np.exp(sigma * random.standard_normal((n, 6))), columns=[*"ydzwxs"])
        frame["d"] *= random.random(n) < 0.6
        frame["x"] = np.ceil(frame["x"])
        assert read(frame, sampling_weights="s").warnings == ()


DESIGNS = [f for name in torchnc.simulate.__all__ if inspect.isfunction(f := getattr(torchnc.simulate, name))]


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design.__name__)
def test_no_simulated_design_is_warned_about(design):
    for seed in range(3):
        sample = design(1200, seed)
        roles = dict(sample.roles)
        roles.setdefault("nc_treatment", roles.pop("instruments", None))
        assert load_table(sample.data, Roles.of(**roles)).warnings == ()


@pytest.mark.parametrize(
    ("name", "roles", "unused"),
    [
        ("pa_births_5k.dta", ("dbirwt", "T", "dmeduc", "dlivord"), ()),
        ("pa_births_94k.csv.gz", ("birthwgt", "tobacco", "meduc", "first"), ()),
        ("births_1997_50k.csv.gz", ("weight", "cigsper", "ed", "married"), ()),
        ("rhc.csv.gz", ("t3d30", "swang1", "pafi1", "ph1"), ("ptid",)),
    ],
)
def test_no_column_of_the_real_files_is_warned_about(name, roles, unused):
    others = [x for x in file_columns(real(name)) if x not in (*roles, *unused)]
    assert (
        read(
            real(name), **dict(zip(ROLES, (*roles, others), strict=True)), missing_covariates="keep"
        ).warnings
        == ()
    )
