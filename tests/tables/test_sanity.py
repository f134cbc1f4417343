"""A column in two roles is refused, and rows that outweigh the rest are told. Clean data is left in peace."""

import inspect
import re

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
    ("frame", "names"),
    [
        (BASE.assign(w=BASE.z), "wz"),
        (BASE.assign(x=BASE.y / 1000), "xy"),
        (BASE.assign(x=(BASE.y / 1000).round(3)), "xy"),
        (changed(BASE.assign(w=BASE.z), "w", [5], 3), "wz"),
        (BASE.assign(z=2 * BASE.d), "dz"),
        (BASE.assign(w=-np.log(BASE.y).round(3)), "wy"),
        (BASE.assign(x=BASE.d**3), "dx"),
        (BASE.assign(z=GROUP, w=pd.Series(GROUP).map({"a": 2, "b": 0, "c": 1})), "wz"),
        (BASE.assign(y=ROW % 100 == 0, w=ROW % 100 > 0), "wy"),
        (BASE.assign(z=BASE.w + BASE.x), "wxz"),
        (BASE.assign(z=(BASE.w + BASE.x).round(2)), "wxz"),
        (BASE.assign(w=(BASE.z - BASE.d).astype("float32")), "dwz"),
        (BASE.assign(d=BASE.z + 3 * BASE.x), "dxz"),
        (BASE.assign(y=BASE.w - BASE.x), "wxy"),
        (BASE.assign(x=GROUP, z=BASE.w + (GROUP == "a")), "wxz"),
        (BASE.assign(x=GROUP, z=np.where(GROUP == "a", "north", "south")), "xz"),
    ],
)
def test_a_column_that_other_roles_determine_is_refused_with_their_names(frame, names):
    with pytest.raises(torchnc.DataError, match="is determined by") as caught:
        read(frame.assign(other=np.sin(ROW)), covariates=["other", "x"])
    assert sorted(re.findall(r"'(\w+)'", str(caught.value))) == list(names)


def test_a_copy_is_found_among_several_controls_within_groups_and_after_filling():
    frame = BASE.assign(z2=np.sin(ROW), family=ROW // 3)
    for data, options in (
        (frame.assign(w=frame.z - frame.z2), {"nc_treatment": ["z", "z2"]}),
        (frame.assign(w=frame.z + np.cos(frame.family)), {"within": "family"}),
        (frame.assign(x=frame.w.mask(ROW % 3 == 0)), {"missing_covariates": "keep"}),
    ):
        with pytest.raises(torchnc.DataError, match="'w' is determined by"):
            read(data, **options)


def test_a_large_table_with_many_levels_and_rare_flags_is_judged_from_a_sample():
    random, n = np.random.default_rng(0), 60_000
    frame = pd.DataFrame(random.normal(size=(n, 3)), columns=[*"dzw"])
    frame = frame.assign(x=random.integers(0, 3000, n), y=np.arange(n) == 7, v=np.arange(n) % 9973 == 7)
    options = {"covariates": ["x", "v"], "categorical": "x"}
    assert read(frame, **options).n_rows == n
    with pytest.raises(torchnc.DataError, match=r"'w' is determined by .*'z' and .*'x'"):
        read(frame.assign(w=frame.z + np.sin(frame.x)), **options)


def test_close_relatives_are_not_copies():
    noise = np.random.default_rng(1).standard_normal(N)
    assert read(BASE.assign(w=BASE.z + 0.1 * noise, twin=BASE.x), covariates=["x", "twin"]).warnings == ()
    assert read(BASE.assign(z=ROW % 2, w=ROW // 2 % 2)).warnings == ()
    assert read(BASE.assign(z2=2 * BASE.z, y=BASE.y + 30 * BASE.d), nc_treatment=["z", "z2"]).warnings == ()
    unknown = [np.where(ROW < 50, "unknown", levels) for levels in (GROUP, cycle(*"pq"))]
    assert read(BASE.assign(z=unknown[0], x=unknown[1])).warnings == ()
    dose = BASE.d * (ROW % 5 == 0)
    assert read(BASE.assign(d=dose, x=dose > 0, w=BASE.w.abs() * (dose > 0))).warnings == ()


@pytest.mark.parametrize("areas", [12, 20, 30])
@pytest.mark.parametrize("names", ["zw", "dx"])
def test_two_related_measures_of_a_few_areas_are_not_copies(areas, names):
    random, n = np.random.default_rng(areas), 3000
    frame = pd.DataFrame(random.normal(size=(n, 5)), columns=[*"ydzwx"])
    area = random.integers(0, areas, n)
    first, second = names
    frame[first] = random.normal(size=areas)[area]
    frame[second] = frame[first] + random.normal(0, 0.3, areas)[area]
    assert read(frame).n_rows == n
    frame[second] = np.exp(frame[first])
    with pytest.raises(torchnc.DataError, match="is determined by"):
        read(changed(frame, second, [5, 50], 1.5))


@pytest.mark.parametrize(
    ("name", "rows", "value", "options"),
    [
        ("d", [17], 5000, {}),
        ("y", [17], 5000, {}),
        ("w", [17], -400, {}),
        ("flag", [17], 5000, {"outcome": "flag"}),
        ("steps", [17], 5000, {"treatment": "steps"}),
        ("x", [17, 30, 31], 750, {}),
        ("s", [17], 90_000, {"sampling_weights": "s"}),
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


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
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
        roles = {key: value for key, value in sample.roles.items() if key != "method"}
        roles.setdefault("nc_treatment", roles.pop("instruments", roles.pop("candidates", None)))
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
