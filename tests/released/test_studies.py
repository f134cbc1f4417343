"""A study saved by a release opens, and gives the answers that the release gave."""

import json
from pathlib import Path

import pytest

import torchnc
from tests.released import studies2
from tests.released.studies import STUDIES, answers, fit
from torchnc.models.linear import LinearModel
from torchnc.models.registry import MODELS

VERSION_1 = Path(__file__).parent / "version1"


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


def test_a_saved_study_keeps_its_model_when_the_default_changes(monkeypatch):
    class Later(LinearModel):
        name, revision = "flexible", 99

    monkeypatch.setitem(MODELS, "flexible", MODELS["flexible"] | {99: Later})
    assert fit("flexible_nystrom").lengthscales == {}
    test_version_1_gives_every_answer_that_it_gave("flexible_nystrom")
