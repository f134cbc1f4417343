"""The configs and the demo that come with the package."""

import runpy

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.run.shell import ROOT, run
from tests.simulate.test_national import MISSING, ROLES
from tests.tables.helpers import column
from torchnc.cli import main
from torchnc.run.config import Config
from torchnc.simulate.national import national_file
from torchnc.tables import load_table, prepare

pytestmark = pytest.mark.usefixtures("no_figures")
DATA = ROOT.parent / "shared" / "data"
real = pytest.mark.skipif(not DATA.is_dir(), reason="the real data sets are not distributed with torchnc")


def copied(name, folder, first=""):
    (folder / name).write_text(
        first + (ROOT / "configs" / name).read_text(encoding="utf-8"), encoding="utf-8"
    )
    return folder / name


def test_the_pennsylvania_study_on_simulated_files(tmp_path, capsys):
    files = [
        national_file(tmp_path / f"linkco{year}us_den.csv.zip", 12_000, year) for year in (1989, 1990, 1991)
    ]
    table = run(copied("pennsylvania.toml", tmp_path, "model = 'linear'\n"))
    births = pd.concat(map(pd.read_csv, files), ignore_index=True)
    white = births.query("stresfipb == 42 and dplural == 1 and tobacco == 1 and mrace == 1 and ormoth == 0")
    roles = {
        name: getattr(ROLES, name)
        for name in ("outcome", "treatment", "nc_treatment", "nc_outcome", "categorical")
    }
    for stem, left_out in (("contrasts", ()), ("alternative-1", ("wtgain", "phyper", "eclamp"))):
        covariates = [name for name in ROLES.covariates if name not in left_out]
        study = torchnc.fit(white, **roles, covariates=covariates, missing_codes=MISSING, model="linear")
        found = table(stem).query("subgroup == 'white' and dose == 20")["estimate"].iloc[-1]
        assert found == pytest.approx(study.dose_response([1, 20]).versus(1).estimate[1], rel=1e-5)
        assert left_out or f"73,834, beside {study.n_rows:,} used" in capsys.readouterr().out
    assert list(table("curve")["subgroup"].unique()) == ["white", "black", "Hispanic"]


def test_the_pennsylvania_study_stops_at_an_unknown_code(tmp_path, capsys):
    path = national_file(tmp_path / "births.csv", 200)
    births = pd.read_csv(path)
    births.loc[:2, "csex"] = 3
    births.to_csv(path, index=False)
    config = ROOT / "configs/pennsylvania.toml"
    assert main(["run", str(config), "--data", str(path), "--out", str(tmp_path / "out")]) == 1
    assert "'csex' has 3 rows outside its allowed codes" in capsys.readouterr().err
    assert set(births) - set(Config.read(config, [str(path)]).recipe.allowed) == {
        "idnumber",
        "birmon",
        "gestat",
        "fmaps",
    }


def test_the_pennsylvania_recipe_takes_either_name_for_the_month_that_care_began(tmp_path):
    path = national_file(tmp_path / "births.csv", 3000)
    pd.read_csv(path).rename(columns={"monpre": "MPCB"}).to_csv(tmp_path / "other.csv", index=False)
    recipe = Config.read(ROOT / "configs/pennsylvania.toml", [str(path)]).recipe
    first, second = (
        prepare(file, ["monpre"], recipe).cells("monpre") for file in (path, tmp_path / "other.csv")
    )
    np.testing.assert_array_equal(first.data, second.data)
    assert np.nanmax(second.data) == 9


@pytest.mark.parametrize("spelling", ["{}", "{:03}"])
def test_the_pennsylvania_recipe_takes_a_county_in_three_digits_or_five(spelling, tmp_path):
    births = pd.read_csv(national_file(tmp_path / "births.csv", 6000))
    three = births.assign(cntyrfpb=births.cntyrfpb.map(spelling.format))
    five = births.assign(cntyrfpb=(1000 * births.stresfipb + births.cntyrfpb).map("{:05}".format))
    recipe = Config.read(ROOT / "configs/pennsylvania.toml", [str(tmp_path / "births.csv")]).recipe

    def counties(first, second):
        first[:3000].to_csv(tmp_path / "first.csv", index=False)
        second[3000:].to_csv(tmp_path / "second.csv", index=False)
        table = load_table([tmp_path / "first.csv", tmp_path / "second.csv"], ROLES, recipe)
        found = column(table, "cntyrfpb")
        return dict(zip(map(int, found.levels), found.counts, strict=True))

    expected = counties(three, three)
    assert 999 in expected
    assert counties(five, five) == counties(three, five) == expected


def test_the_registry_config(tmp_path):
    torchnc.simulate.registry(2000).data.to_csv(tmp_path / "registry.csv", index=False)
    table = run(copied("registry.toml", tmp_path, "model = 'linear'\n"))
    assert set(table("effect-2")["married"]) == {0, 1}
    assert table("alternative-1")["estimate"][0] == 1


def test_the_demo_leaves_a_table_and_a_plot(tmp_path):
    runpy.run_path(str(ROOT / "scripts/demo.py"))["demo"](3000, tmp_path, "linear")
    table = pd.read_csv(tmp_path / "simulated_registry.csv")
    assert table["truth"].tolist() == pytest.approx(torchnc.simulate.registry(10).truth())
    assert table["adjusted"].iloc[-1] < table["negative_control"].iloc[-1]
    assert (tmp_path / "simulated_registry.png").read_bytes().startswith(b"\x89PNG")


@real
def test_the_large_real_file(tmp_path, capsys):
    (tmp_path / "a.toml").write_text(
        "outcome = 'birthwgt'\ntreatment = 'tobacco'\nnc_treatment = 'meduc'\nnc_outcome = 'first'\n"
        "covariates = ['mage', 'mblack', 'alcohol', 'diabete', 'anemia']\nmodel = 'linear'"
    )
    table = run(tmp_path / "a.toml", "--data", DATA / "pa_births_94k.csv.gz")
    assert table("comparison").query("dose == 1")["estimate"].round(2).tolist() == [
        -244.54,
        -227.72,
        -228.07,
        -209.23,
    ]
    assert "94,173 used" in capsys.readouterr().out


@real
def test_the_real_stata_file(tmp_path):
    (tmp_path / "a.toml").write_text(
        "outcome = 'dbirwt'\ntreatment = 'smoked'\nderived.smoked.when = {T = {above = 0}}\n"
        "nc_treatment = ['dmeduc', 'dfeduc']\nnc_outcome = 'dlivord'\nmodel = 'linear'\n"
        "covariates = ['dmage', 'dmar', 'mblack', 'mhispan', 'foreignb', 'alcohol']\n"
        "missing_codes = {dmeduc = 0, dfeduc = 0, dlivord = 0}"
    )
    table = run(tmp_path / "a.toml", "--data", DATA / "pa_births_5k.dta")
    assert table("contrasts").loc[1, ["estimate", "std_error"]].tolist() == pytest.approx(
        [-219.67, 23.72], abs=0.01
    )
    assert table("flow")["left"].tolist() == [5000, 4699]


@real
def test_the_readmes_result(tmp_path):
    table = run(copied("smoking.toml", tmp_path), "--data", DATA / "pa_births_94k.csv.gz")
    ratios = table("comparison").query("dose == 'Smoker'").set_index("method")
    own, text = ratios.loc["negative_control"], (ROOT / "README.md").read_text(encoding="utf-8")
    assert f"{own.estimate:.2f} (95% CI {own.lower:.2f} to {own.upper:.2f})" in text
    assert all(f"{ratios.estimate[method]:.2f} times" in text for method in ("crude", "conventional"))
    assert f"p = {table('checks').p_value[0]:.4f}" in text
