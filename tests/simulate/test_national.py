import numpy as np
import pandas as pd
import pytest

from torchnc.core.errors import DataError
from torchnc.simulate.national import national_file
from torchnc.tables import Recipe, Roles, load_table, prepare

RISKS = ["chyper", "phyper", "diabetes", "herpes", "eclamp"]
ROLES = Roles.of(
    outcome="dbirwt",
    treatment="cigar",
    nc_treatment=["dmeduc", "dfeduc"],
    nc_outcome=["dlivord", "csex", "rh"],
    covariates=[
        *["dmage", "dfage", "dmar", "frace", "mplbirr", "alcohol", "nprevist", "monpre", "wtgain"],
        *[*RISKS, "cntyrfpb", "biryr"],
    ],
    categorical=["frace", "mplbirr", "cntyrfpb"],
)
MISSING = {
    **{name: [99] for name in ["cigar", "dmeduc", "dfeduc", "dlivord", "dfage", "frace"]},
    **{name: [99] for name in ["nprevist", "monpre", "wtgain"]},
    **{name: [8, 9] for name in [*RISKS, "rh"]},
    **{name: [9] for name in ["tobacco", "ormoth", "alcohol"]},
    "dbirwt": [9999],
    "mplbirr": [3],
}
RECIPE = {
    "missing_codes": MISSING,
    "allowed": {
        **{name: [1, 2] for name in [*RISKS, "rh", "tobacco", "csex", "dmar", "alcohol"]},
        **{name: {"at_least": 0, "at_most": 17} for name in ["dmeduc", "dfeduc"]},
        "cigar": {"at_least": 0, "at_most": 98},
        "ormoth": [0, 1, 2, 3, 4, 5],
    },
    "derived": {
        "group": {
            "levels": {
                "white": {"mrace": 1, "ormoth": 0},
                "black": {"mrace": 2, "ormoth": 0},
                "Hispanic": {"ormoth": {"at_least": 1, "at_most": 5}},
            }
        }
    },
    "filters": {"stresfipb": 42, "dplural": 1, "tobacco": 1},
}


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("national")
    return [national_file(folder / f"{year}.csv.zip", 12_000, year, 0) for year in (1989, 1990, 1991)]


@pytest.fixture(scope="module")
def births(paths):
    return pd.concat(map(pd.read_csv, paths), ignore_index=True)


def test_the_files_hold_a_whole_nation(births):
    assert births["biryr"].value_counts().to_dict() == {1989: 12_000, 1990: 12_000, 1991: 12_000}
    assert births["stresfipb"].nunique() == 51
    assert (births["cntyrfpb"].nunique(), births["cntyrfpb"].max(), births["dlivord"].min()) == (14, 999, 0)
    assert set(births["dplural"]) == {1, 2, 3}
    assert set(births.loc[births["tobacco"] == 2, "cigar"]) == {0, 99}
    assert all(set(codes) <= set(births[name]) for name, codes in MISSING.items())


def test_the_proxies_follow_the_confounder(births):
    known = births.query("cigar < 99 and dfeduc < 99 and dlivord < 99 and dbirwt < 9999")
    correlation = known.corr()["dfeduc"]
    assert correlation["cigar"] < -0.2
    assert correlation["dlivord"] < -0.3
    assert correlation["dbirwt"] > 0.1


def test_the_seed_and_year_settle_the_file(tmp_path):
    def text(year, seed):
        return national_file(tmp_path / "a.csv", 50, year, seed).read_text().replace(f",{year},", ",")

    assert text(1989, 0) == text(1989, 0)
    assert len({text(1989, 0), text(1989, 1), text(1990, 0)}) == 3


@pytest.mark.filterwarnings("ignore:Missing values removed")
def test_a_recipe_expresses_the_pennsylvania_study(paths, births):
    smokers = prepare(paths, [*ROLES.columns, "group"], Recipe.of(RECIPE))
    assert smokers.levels("group") == ("white", "black", "Hispanic")
    groups = ("mrace == 1 and ormoth == 0", "mrace == 2 and ormoth == 0", "1 <= ormoth <= 5")
    for level, query in zip(smokers.levels("group"), groups, strict=True):
        rows = births.query(f"stresfipb == 42 and dplural == 1 and tobacco == 1 and {query}")
        rows = rows[list(ROLES.columns)].replace(MISSING, np.nan).dropna()
        table = load_table(smokers.where("group", level), ROLES)
        assert table.n_rows == len(rows) > 100
        assert table.layout.outcome.centre == pytest.approx(rows["dbirwt"].mean(), rel=1e-12)
        assert table.flow[0].left == 36_000


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"\.csv or \.csv\.zip"):
        national_file(tmp_path / "births.dta", 10, 1989, 0)
