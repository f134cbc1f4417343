"""A program or config written for a release keeps working."""

import json
import re
from pathlib import Path

import pytest

from tests.released.interface import interface
from torchnc.run.config import Config

HERE = Path(__file__).parent
UNSET = re.compile(r", \w+=None")
"""A default that is a dataclass may gain fields that are None."""
RELEASED = json.loads((HERE / "interface_213c3af.json").read_text())


def test_no_name_or_flag_is_gone():
    assert sorted(set(RELEASED) - set(interface())) == []


def test_every_call_keeps_its_meaning():
    now, released = (json.loads(UNSET.sub("", json.dumps(found))) for found in (interface(), RELEASED))
    for name, before in released.items():
        if before is not None:
            positional = [p for p in before if p[1].startswith("POSITIONAL")]
            assert now[name][: len(positional)] == positional, name
            assert [p for p in before if p not in now[name]] == [], name
            added = [p for p in now[name] if p not in before and not p[1].startswith("VAR")]
            assert [p for p in added if p[2] is None] == [], name


@pytest.mark.parametrize("two_tables", [False, True])
def test_every_config_key_is_read(two_tables, tmp_path):
    text = (HERE / "every_key.toml").read_text()
    if two_tables:
        text = text.replace("\nsubgroups =", "\noutcome_data = 'people.csv'\n#").replace("\nsplit =", "\n#")
    (tmp_path / "people.csv").write_text("y\n1\n")
    (tmp_path / "study.toml").write_text(text)
    config = Config.read(tmp_path / "study.toml")
    kinds = ["curve", "over", "debiased", "sensitivity", "sensitivity", "direct_effect"]
    assert [effect.kind for effect in config.options.effects] == kinds
    assert config.options.effects[4].settings == {"penalties": [0.1, 10], "lengthscales": [2]}
    assert (config.keywords["nc_outcome"], config.keywords["seed"]) == (["w"], 1)
    assert str(config.recipe.filters["day"]) == "at least 1990-01-31"
    assert config.alternatives[0].keywords["covariates"] == []
    assert bool(config.outcome_data) == two_tables == (config.subgroups is None)
