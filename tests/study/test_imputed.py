import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table

DATA = table(300)
TABLES = [DATA.assign(x=DATA.x.mask(DATA.index % 3 == 0, table(300, seed).x)) for seed in (1, 2, 3)]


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


def test_stacked_copies_are_questioned_and_other_years_are_not(tmp_path):
    with pytest.warns(torchnc.DataWarning, match="'0.csv' and '1.csv' look like copies.*imputed=True"):
        torchnc.fit(files(TABLES, tmp_path), **ROLES, model="linear")
    with pytest.warns(torchnc.DataWarning, match=r"'\.imp' suggests"):
        torchnc.fit(pd.concat(TABLES).assign(**{".imp": 1}), **ROLES, model="linear")
    years = [table(300, seed).round(0).sort_values(["group", "y", "d"]) for seed in range(3)]
    assert torchnc.fit(files(years, tmp_path), **ROLES, model="linear").table.warnings == ()


@pytest.mark.parametrize(
    ("data", "imputed", "message"),
    [
        (TABLES, False, "add imputed=True"),
        (DATA, True, "at least two"),
        ([DATA, DATA[:200]], True, "different numbers of rows"),
        ([DATA, DATA.drop(columns="x")], True, "Imputed table 2: Column 'x'"),
    ],
)
def test_tables_that_are_not_imputations_are_refused(data, imputed, message):
    with pytest.raises(torchnc.DataError, match=message):
        torchnc.fit(data, **ROLES, model="linear", imputed=imputed)
