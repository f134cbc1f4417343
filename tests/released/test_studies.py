"""A study saved by a release opens, and gives the answers that the release gave."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchnc
from tests.released import studies2
from tests.released.studies import DATA, STUDIES, answers
from tests.samples import DOSES, ROLES
from torchnc.models.registry import MODELS

VERSION_1 = Path(__file__).parent / "version1"
REFITS = ("compare", "lengthscales", "without", "debiased")
"""What today's default model answers in the place of the release's."""


def assert_same(found, expected, tolerance, path=""):
    """Whatever the release gave is still given. Later releases may give more."""
    if isinstance(expected, dict):
        for key in expected:
            assert_same(found[key], expected[key], tolerance, f"{path}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), path
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, tolerance, path)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=tolerance, abs=tolerance), path
    else:
        assert found == expected, path


@pytest.mark.parametrize("name", STUDIES)
def test_version_1_gives_every_answer_that_it_gave(name):
    study = torchnc.load(VERSION_1 / f"{name}.torchnc", device="cpu")
    found, expected = answers(name, study), json.loads((VERSION_1 / f"{name}.json").read_text())
    found["findings"] = [topic for topic in found["findings"] if topic in expected["findings"]]
    if "debiased" in expected["curves"]:
        # The release called a level with a dozen events supported.
        assert not any(found["curves"]["debiased"].pop("supported"))
        del expected["curves"]["debiased"]["supported"]
    for curve in expected["curves"].values() if name == "risk" else ():
        # The release's symmetric limits could leave [0, 1]. The estimates and their errors stay.
        for limit in ("lower", "upper", "band_lower", "band_upper"):
            curve.pop(limit, None)
    if STUDIES[name][1].get("model", "flexible") == "flexible":
        for key in [key for key in expected["curves"] if key.startswith(REFITS)]:
            refit = found["curves"].pop(key)
            assert np.isfinite(refit["estimate"]).all()
            assert refit["dose"] == expected["curves"].pop(key)["dose"]
    if name == "paper_cg":
        # The release tuned these refits at a low rank. They now give what its dense solver gave.
        dense = json.loads((VERSION_1 / "paper_cholesky.json").read_text())["curves"]
        expected["curves"] |= {
            key: dense[key] for key in dense if key.startswith(("compare adj", *REFITS[1:]))
        }
    if "cluster" in STUDIES[name][1]:
        # The release had no correction for few clusters.
        for key, curve in expected["curves"].items():
            assert (np.divide(found["curves"][key]["std_error"], curve["std_error"]) > 1).all()
            expected["curves"][key] = {"estimate": curve["estimate"]}
    # Some answers refit, and another machine's rounding reaches them through the tuning.
    assert_same(found, expected, 1e-5)


@pytest.mark.parametrize("name", ["flexible_cg", "paper_cholesky", "split", "risk"])
def test_version_1_saves_again_with_the_same_answers(name, tmp_path):
    study = torchnc.load(VERSION_1 / f"{name}.torchnc", device="cpu")
    study.save(tmp_path / "again")
    again = torchnc.load(tmp_path / "again", device="cpu")
    assert (again.summary(), again.table.recipe) == (study.summary(), study.table.recipe)
    assert again.dose_response().to_frame().equals(study.dose_response().to_frame())


@pytest.mark.parametrize("name", studies2.STUDIES)
def test_version_2_gives_its_estimates_errors_and_effects_on_the_treated(name):
    path = studies2.FOLDER / f"{name}.torchnc"
    found = studies2.answers(name, torchnc.load(path, device="cpu"))
    assert_same(found, json.loads(path.with_suffix(".json").read_text()), 1e-5)


def test_version_2_keeps_its_censored_level_when_it_is_saved_again(tmp_path):
    study = torchnc.load(studies2.FOLDER / "competing.torchnc", device="cpu")
    study.save(tmp_path / "again")
    event = torchnc.load(tmp_path / "again", device="cpu").table.layout.event
    assert event.levels[event.censored] == "censored"


def test_a_refit_uses_todays_model_and_says_so():
    study = torchnc.load(studies2.FOLDER / "auto.torchnc", device="cpu")
    curves = study.compare(doses=DOSES)
    expected = torchnc.fit(DATA, **ROLES, method="adjusted").dose_response(DOSES)
    np.testing.assert_allclose(
        curves["adjusted"].estimate, expected.estimate, atol=0.2 * expected.std_error.min()
    )
    assert any(torchnc.__version__ in note and "0.1.0" in note for note in curves["adjusted"].notes)
    assert curves["negative_control"].estimate.tolist() == study.dose_response(DOSES).estimate.tolist()


@pytest.mark.parametrize("name", ["auto", "paper_cholesky", "within", "competing", "rate"])
def test_version_2_answers_with_no_model_registered(name, monkeypatch):
    for model in list(MODELS):
        monkeypatch.delitem(MODELS, model)
    test_version_2_gives_its_estimates_errors_and_effects_on_the_treated(name)
