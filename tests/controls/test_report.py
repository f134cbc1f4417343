"""Falsification and calibration in a report."""

import json

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.run.shell import run
from torchnc.output.report import write_report

SAMPLE = torchnc.simulate.controls(3000, count=7, risk=0.1)


def fitted(data=SAMPLE.data, **changes):
    return torchnc.fit(data, **SAMPLE.roles | changes, model="linear")


def test_a_config_gives_the_figures_that_python_does(tmp_path, capsys):
    SAMPLE.data.to_csv(tmp_path / "rows.csv", index=False)
    roles = "".join(f"{key} = {json.dumps(value)}\n" for key, value in SAMPLE.roles.items())
    settings = "data = 'rows.csv'\nmodel = 'linear'\nscale = 'ratio'\ncalibration = true\ncompare = false\n"
    (tmp_path / "a.toml").write_text(roles + settings)
    table = run(tmp_path / "a.toml")
    study = fitted()
    assert table("falsification").upper.tolist() == pytest.approx(
        study.falsification(1, 0, scale="ratio").upper.tolist()
    )
    found = study.calibrated(1, 0, scale="ratio")
    assert table("calibration").loc[0, ["estimate", "lower"]].tolist() == pytest.approx(
        [found.estimate, found.lower]
    )
    results = json.loads((tmp_path / "out/results.json").read_bytes())
    assert "show bias" in results["warnings"][0]["text"]
    assert "joint test gave p < 0.001" in results["methods"]
    assert f"{found.estimate:.2f}" in capsys.readouterr().out


def test_a_control_with_a_small_count_is_in_no_figure(tmp_path):
    def report(count):
        data = SAMPLE.data
        place = data.groupby("d").cumcount()
        levels = np.where(place < 5, "a secret", np.where(place % 2, "odd", "even"))
        data = data.assign(w1=1 * (place < np.where(data.d, count, 60)), z=levels)
        options = {"calibration": True, "compare": False}
        folder = write_report(
            fitted(data, nc_treatment="z"), tmp_path / str(count), **options, small_cells=11
        ).parent
        assert "a secret" not in (folder / "results.json").read_text(encoding="utf-8")
        return [pd.read_csv(folder / f"{stem}.csv") for stem in ("falsification", "calibration")]

    for few, fewer in zip(report(8), tables := report(3), strict=True):
        pd.testing.assert_frame_equal(few, fewer)
    assert tables[0].set_index("control").estimate.isna()[lambda hidden: hidden].index.tolist() == ["w1", "z"]


def test_too_few_controls_cost_only_the_calibration(tmp_path):
    with pytest.warns(torchnc.DataWarning, match="at least 5"):
        write_report(fitted(nc_outcome=["w1", "w2"]), tmp_path, calibration=True, compare=False)
    assert [path.name for path in tmp_path.glob("*ation.csv")] == ["falsification.csv"]


def test_controls_that_the_estimate_has_used_cannot_calibrate_it(tmp_path):
    with pytest.raises(torchnc.DataError, match="conventional"):
        write_report(fitted(method="adjusted"), tmp_path, calibration=True)
