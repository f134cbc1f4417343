from pathlib import Path

import pytest

from tests.tables.helpers import column, load
from torchnc.core.errors import DataWarning

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(
    not DATA.is_dir(), reason="the real data sets are not distributed with torchnc"
)


def test_the_stata_sample_of_pennsylvania_births():
    table = load(
        DATA / "pa_births_5k.dta",
        outcome="dbirwt",
        treatment="T",
        nc_treatment=["dmeduc", "dfeduc"],
        nc_outcome="dlivord",
        covariates=["dmage", "dmar", "const"],
        missing_codes={"dmeduc": 0, "dfeduc": 0, "dlivord": 0},
    )
    assert (table.n_rows, table.missing["dfeduc"]) == (4699, 288)
    assert ["read as a dose" in table.notes[0], "'const' is constant" in table.notes[1]] == [True, True]


def test_the_large_birth_files():
    roles = {"outcome": "birthwgt", "treatment": "tobacco", "nc_treatment": "meduc", "nc_outcome": "first"}
    table = load(DATA / "pa_births_94k.csv.gz", **roles, covariates="mage")
    assert table.layout.treatment.counts == (94_173 - 18_152, 18_152)
    roles = {"treatment": "cigsper", "nc_treatment": "ed", "nc_outcome": "married", "categorical": "ed"}
    table = load(
        DATA / "births_1997_50k.csv.gz", **roles, covariates=["momage", "mwtgain"], filters={"smoke": 1}
    )
    assert (table.n_rows, column(table, "ed").levels) == (6533, (0, 1, 2, 3))


def test_right_heart_catheterisation():
    roles = {"outcome": "t3d30", "treatment": "swang1", "nc_treatment": "pafi1", "nc_outcome": "ph1"}
    roles["covariates"] = ["cat2", "income", "ninsclas", "sadmdte"]
    with pytest.warns(DataWarning, match=r"\(79%\): 'cat2' \(4,535\)"):
        load(DATA / "rhc.csv.gz", **roles)
    table = load(DATA / "rhc.csv.gz", **roles, missing_covariates="keep")
    assert table.layout.treatment.counts == (3551, 2184)
    assert (len(column(table, "cat2").levels), len(column(table, "income").levels)) == (7, 4)
