"""The experiment runner and the benchmarks' baseline. Nothing here is timed."""

import importlib
import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchnc

ROOT = Path(__file__).parents[1]
CONFIG = """
title = "A trial"
show = ["mse"]
plot = ["n"]
estimators = { linear = { model = "linear" } }

[[runs]]
design = "cosine"
seeds = 2
sweep = { n = [300, 400], estimator = ["linear"] }
"""


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


def test_an_interrupted_experiment_resumes(tmp_path, script, monkeypatch):
    (tmp_path / "trial.toml").write_text(CONFIG)
    monkeypatch.setattr(sys, "argv", ["experiment.py", str(tmp_path / "trial.toml"), "--out", str(tmp_path)])
    script("experiment").main()
    log, whole = tmp_path / "trial/seeds.jsonl", pd.read_csv(tmp_path / "trial/table.csv")
    lines = log.read_text().splitlines()
    log.write_text("\n".join(lines[:3])[:-40])
    script("experiment").main()
    assert log.read_text().splitlines()[:2] == lines[:2]
    assert len(log.read_text().splitlines()) == 4
    assert pd.read_csv(tmp_path / "trial/table.csv").mse.tolist() == pytest.approx(whole.mse.tolist())


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs/experiments").glob("*.toml")), ids=lambda path: path.stem
)
def test_each_experiment_has_a_smaller_quick_size_and_runs(path, script):
    runner, config = script("experiment"), tomllib.loads(path.read_text())
    full, quick = (list(runner.cells(config, small)) for small in (False, True))
    assert (
        sum(cell["n"] * len(seeds) for _, cell, seeds in quick)
        < sum(cell["n"] * len(seeds) for _, cell, seeds in full) / 4
    )
    for cell in {cell["effect"]: cell for _, cell, _ in quick}.values():
        record = runner.measure((json.dumps(cell | {"n": 1000 if cell["design"] == "rare" else 300}), 0))
        for found in record["found"].values():
            assert np.isfinite([found["estimate"], found["std_error"], found["truth"]]).all()


def test_the_scikit_learn_baseline_fits_the_same_model(script):
    sample = torchnc.simulate.registry(700, seed=2)
    study = torchnc.fit(sample.data, **sample.roles, solver="cholesky")
    curve = script("baselines").scikit_learn_curve(sample, 700, 0, study.penalties, study.lengthscales)
    np.testing.assert_allclose(curve, study.dose_response(sample.doses).estimate, atol=0.02)
