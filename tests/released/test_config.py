"""A config written for a release keeps working."""

from pathlib import Path

import pytest

from torchnc.run.config import Config

HERE = Path(__file__).parent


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
