import numpy as np
import pandas as pd
import pytest
from scipy.stats import t

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table
from tests.tables.base import stata
from torchnc.cli import main

DATA = table(300)
TABLES = [DATA.assign(x=DATA.x.mask(DATA.index % 3 == 0, table(300, seed).x)) for seed in (1, 2, 3)]
ORIGINAL = DATA.assign(x=DATA.x.mask(DATA.index % 3 == 0))
OPTIONS = ROLES | {"model": "linear", "filters": {"x": {"above": -1.5}}}


def stacked(tables, name, first=0):
    return pd.concat(rows.assign(**{name: number}) for number, rows in enumerate(tables, first))


def flong(tables):
    """As Stata holds them: the original rows first, and only those say whether they are complete."""
    rows = stacked([ORIGINAL.assign(_mi_miss=1 * ORIGINAL.x.isna()), *tables], "_mi_m")
    return rows.assign(_mi_id=rows.index + 1)


def files(tables, folder):
    paths = [folder / f"{place}.csv" for place in range(len(tables))]
    for rows, path in zip(tables, paths, strict=True):
        rows.to_csv(path, index=False)
    return paths


def test_every_curve_follows_rubins_rules_and_is_saved_whole(tmp_path):
    torchnc.fit(TABLES, **ROLES, model="linear", imputed=True).save(tmp_path / "study")
    study = torchnc.load(tmp_path / "study")
    each = [torchnc.fit(rows, **ROLES, model="linear") for rows in TABLES]
    for ask in (
        lambda s: s.dose_response(DOSES, by="group"),
        lambda s: s.compare(0, DOSES)["adjusted"],
        lambda s: s.policies({"halve": {"multiply": 0.5}}),
    ):
        curves, pooled = [ask(one) for one in each], ask(study)
        estimates = np.array([curve.estimate for curve in curves])
        variance = np.mean([curve.std_error**2 for curve in curves], axis=0) + 4 / 3 * estimates.var(
            0, ddof=1
        )
        np.testing.assert_allclose(
            [pooled.estimate, pooled.std_error**2], [estimates.mean(0), variance], atol=1e-12
        )
    assert "pooled over 3 imputed tables" in study.summary()
    assert study.check()["test"].tolist() == ["misfit", "strength", "confounding"]


def test_survival_is_pooled():
    sample = torchnc.simulate.follow_up(400)
    tables = [sample.data.assign(x=np.roll(sample.data.x, shift)) for shift in (0, 1)]
    study = torchnc.fit(tables, **sample.roles, model="linear", imputed=True)
    assert_same_curve(study.survival([0, 1]), torchnc.pool(s.survival([0, 1]) for s in study.studies), 1e-12)
    assert study.at(1).dose_response([0]).imputations == study.dose_response([0], at_time=1).imputations == 2


@pytest.fixture(scope="module")
def listed():
    return torchnc.fit(TABLES, **OPTIONS, imputed=True)


@pytest.mark.parametrize(
    ("layout", "imputed"),
    [
        ("mice", True),
        ("mice with originals", ".imp"),
        ("flong", True),
        ("SAS", True),
        ("SPSS, with originals", True),
        ("counted from 0", "draw"),
        ("own originals", "draw"),
    ],
)
def test_stacked_imputations_equal_the_list_of_tables(layout, imputed, listed, tmp_path):
    data = {
        "mice": lambda: stacked(TABLES, ".imp", 1).sort_index(kind="stable"),
        "mice with originals": lambda: files([stacked([ORIGINAL, *TABLES], ".imp")], tmp_path)[0],
        "flong": lambda: stata(tmp_path, flong(TABLES)),
        "SAS": lambda: files([stacked(TABLES, "_Imputation_", 1)], tmp_path),
        "SPSS, with originals": lambda: stata(
            tmp_path,
            stacked([ORIGINAL, *TABLES], "Imputation_"),
            value_labels={"Imputation_": {0: "Original"}},
        ),
        "counted from 0": lambda: stacked(TABLES, "draw"),
        "own originals": lambda: stacked([ORIGINAL, *TABLES], "draw"),
    }[layout]()
    study = torchnc.fit(data, **OPTIONS, imputed=imputed)
    assert_same_curve(study.dose_response(DOSES), listed.dose_response(DOSES), 1e-9)
    assert (len(study.studies), study.table.flow) == (3, listed.table.flow)
    assert ("300 rows of the original" in study.table.notes[0]) == (
        "originals" in layout or layout == "flong"
    )


def test_a_config_pools_stacked_imputations_in_each_subgroup(tmp_path):
    (path,) = files([stacked([ORIGINAL, *TABLES], ".imp")], tmp_path)
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "covariates": "x"}
    keys = roles | {"data": path.name, "model": "linear", "imputed": ".imp", "subgroups": "group"}
    text = "".join(f"{key} = {value!r}\n" for key, value in keys.items())
    (tmp_path / "a.toml").write_text(f"{text}doses = [0, 1]\ncompare = false\nchecks = false\nsave = true")
    assert main(["run", str(tmp_path / "a.toml"), "--out", str(tmp_path / "out")]) == 0
    expected = torchnc.fit(TABLES, **roles, model="linear", imputed=True, filters={"group": "b"})
    study = torchnc.load(tmp_path / "out" / "study-2.torchnc")
    assert_same_curve(study.dose_response(DOSES), expected.dose_response(DOSES), 1e-9)
    assert "'.imp' divides the rows into 3" in study.table.notes[0]


def test_the_degrees_of_freedom_are_barnard_and_rubins():
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "covariates": "x"}
    study = torchnc.fit([rows[:30] for rows in TABLES], **roles, model="linear", imputed=True)
    curve = study.dose_response([0, 1]).versus(0)
    estimates = [one.dose_response([0, 1]).versus(0).estimate[1] for one in study.studies]
    share, complete = 4 / 3 * np.var(estimates, ddof=1) / curve.std_error[1] ** 2, 30 - 4
    old, observed = 2 / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    freedom = old * observed / (old + observed)
    assert curve.degrees_of_freedom[1] == pytest.approx(freedom)
    assert curve.to_frame().upper[1] == pytest.approx(
        curve.estimate[1] + t.ppf(0.975, freedom) * curve.std_error[1]
    )


def test_copied_files_are_refused_and_other_years_are_not(tmp_path):
    with pytest.raises(torchnc.DataError, match=r"'0.csv' and '1.csv' look like copies.*imputed=True"):
        torchnc.fit(files(TABLES, tmp_path), **ROLES, model="linear")
    one = torchnc.fit(stacked(TABLES, ".imp", 1), **ROLES, model="linear", filters={".imp": 2})
    assert one.n_rows == 300
    years = [table(300, seed).round(0).sort_values(["group", "y", "d"]) for seed in range(3)]
    assert torchnc.fit(files(years, tmp_path), **ROLES, model="linear").table.warnings == ()


@pytest.mark.parametrize(
    ("data", "imputed", "message"),
    [
        (TABLES, False, "add imputed=True"),
        (DATA, True, "at least two"),
        (stacked(TABLES, ".imp", 1), False, "imputed='.imp'"),
        (flong(TABLES), False, "imputed='_mi_m'"),
        (stacked(TABLES, "imputation"), False, "imputed='imputation'"),
        (flong([rows[ORIGINAL.x.isna()] for rows in TABLES]), True, "mi convert flong"),
        (stacked([ORIGINAL, DATA], ".imp"), True, "fewer than two"),
        (stacked(TABLES, ".imp", 1)[:-1], True, "different numbers of rows"),
        (stacked(TABLES, "draw"), "drew", "Did you mean 'draw'"),
        (DATA, 1, "true, false or a column's name"),
        ([DATA.assign(x=DATA.x.mask(DATA.index < 9)), DATA, DATA], True, "table 1 lacks values of 'x'"),
        ([DATA, DATA[:200]], True, "different numbers of rows"),
        ([DATA, DATA.drop(columns="x")], True, "Imputed table 2: Column 'x'"),
    ],
)
def test_tables_that_are_not_imputations_are_refused(data, imputed, message):
    with pytest.raises(torchnc.DataError, match=message):
        torchnc.fit(data, **ROLES, model="linear", imputed=imputed)
