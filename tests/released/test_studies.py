"""A study saved by a release opens, and gives the answers that the release gave."""

import json
from pathlib import Path

import pytest

import torchnc
from tests.released.studies import STUDIES, answers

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
    # Some answers refit, and another machine's rounding reaches them through the tuning.
    assert_same(answers(name, study), json.loads((VERSION_1 / f"{name}.json").read_text()), 1e-5)
