import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import gpytorch.kernels as gp
import numpy as np
import pandas as pd
import pytest
import torch

import torchnc
from tests.samples import DOSES, ROLES, table
from torchnc.core.sentences import renamed
from torchnc.storage import archive as saved
from torchnc.storage import replacing

DATA = table(120)
FIXTURES = Path(__file__).parent / "fixtures"
STUDIES = {
    "dense": {},
    "nystrom": {"solver": torchnc.Nystrom(24), "cluster": "c", "split": 0.5, "precision": "float32"},
    "random_features": {"solver": torchnc.RandomFeatures(16), "kernels": {"covariates": gp.MaternKernel()}},
    "cg": {"solver": torchnc.CG(24), "model": "paper", "penalties": {"stage1": 0.01, "stage2": 0.01}},
    "linear": {
        "model": "linear",
        "covariates": ["x", "c", "tall"],
        "categorical": ["c"],
        "filters": {"x": {"above": -1.5}},
        "derived": {"tall": {"when": {"x": {"above": 1}}}},
    },
}


def fit(name):
    return torchnc.fit(DATA.assign(c=np.arange(120) % 30), **ROLES | STUDIES[name], device="cpu")


def answers(study):
    curves = [
        study.dose_response(DOSES, by="group"),
        study.dose_response(DOSES, treated_at=0.5, given={"v": 0}),
        study.dose_response(DOSES, population=DATA[DATA.x > 0].assign(c=0)),
        study.direct_effect("z", [0.1], DOSES),
    ]
    return [curve.to_frame() for curve in curves]


@pytest.mark.parametrize("name", STUDIES)
def test_a_loaded_study_answers_exactly_as_the_saved_one(name, tmp_path):
    study = fit(name)
    study.save(tmp_path / "study")
    loaded = torchnc.load(tmp_path / "study", device="cpu")
    for before, after in zip(answers(study), answers(loaded), strict=True):
        pd.testing.assert_frame_equal(before, after, check_exact=True)
    assert (loaded.summary(), loaded.penalties) == (study.summary(), study.penalties)
    assert str(loaded.diagnostics) == str(study.diagnostics)
    batch = study.bridge.encode(DATA.assign(c=0, tall=0))
    assert torch.equal(loaded.bridge(**batch), study.bridge(**batch))


@pytest.mark.parametrize("name", STUDIES)
def test_files_of_format_version_1_still_open(name):
    """The fixtures were saved from `STUDIES`. Never write them again: a new version gets new files."""
    found = pd.concat(answers(torchnc.load(FIXTURES / f"v1_{name}.torchnc")))[["estimate", "std_error"]]
    expected = json.loads((FIXTURES / "v1_answers.json").read_text())[name]
    expected = pd.DataFrame(expected, found.index, found.columns)
    if "cluster" in STUDIES[name]:
        # Version 1 had no correction for few clusters.
        assert (found.pop("std_error") / expected.pop("std_error")).between(1, 1.25).all()
    np.testing.assert_allclose(found, expected, atol=1e-3 if name == "nystrom" else 1e-5)


@pytest.fixture
def file(tmp_path):
    fit("linear").save(tmp_path / "study")
    return tmp_path / "study"


def test_the_file_is_private_and_holds_no_pickle(file):
    assert os.name != "posix" or stat.S_IMODE(file.stat().st_mode) == 0o600
    with np.load(file, allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive.files if name != "study.json")


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_an_error(file, kept):
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    with pytest.raises(torchnc.DataError, match="cut short"):
        torchnc.load(file)


def test_a_damaged_or_missing_file_is_an_error(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 200] = bytes(200)
    file.write_bytes(content)
    with pytest.raises(torchnc.DataError, match="damaged"):
        torchnc.load(file)
    with pytest.raises(torchnc.DataError, match="Cannot read"):
        torchnc.load(file.with_name("absent"))


def test_a_newer_format_asks_for_an_upgrade(file, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saved, "VERSION", saved.VERSION + 1)
        fit("linear").save(file)
    with pytest.raises(torchnc.DataError, match="Upgrade torchnc"):
        torchnc.load(file)


def test_a_failed_save_leaves_the_earlier_file(file, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    before = file.read_bytes()
    with pytest.raises(torchnc.DataError, match="RQKernel cannot be saved"):
        torchnc.fit(DATA, **ROLES, kernels={"covariates": gp.RQKernel()}).save(file)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(torchnc.DataError, match="No space left"):
        fit("dense").save(file)
    assert (file.read_bytes(), list(file.parent.iterdir())) == (before, [file])


@pytest.mark.skipif(os.name != "posix", reason="it kills with a signal")
def test_a_killed_save_leaves_the_earlier_file_and_a_private_partial_one(file):
    program = (
        "import os, pathlib, runpy, sys\n"
        "with runpy.run_path(sys.argv[1])['replacing'](pathlib.Path(sys.argv[2])) as file:\n"
        "    file.write(b'rows'); os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", program, replacing.__file__, file], check=False)
    assert (len(list(file.parent.iterdir())), torchnc.load(file).n_rows > 0) == (2, True)
    with replacing.replacing(file.with_name("other")) as live:
        torchnc.load(file).save(file)
        live.write(b"whole")
    (left,) = file.parent.glob("torchnc-*.partial")
    assert left.stat().st_mode & 0o777 == 0o600
    assert {path.name for path in file.parent.iterdir()} == {"study", "other", left.name}
    assert file.with_name("other").read_bytes() == b"whole"


def test_the_words_for_a_pattern_are_saved_with_its_columns_names(tmp_path):
    sample = torchnc.simulate.seasons(1200)
    study = torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(16))
    study.save(tmp_path / "study")
    (found,) = torchnc.load(tmp_path / "study").workspace.plan.found
    assert (found.words,) == study.patterns
    assert renamed(found.words, {"day": "Admission"}).startswith("a pattern in Admission")
