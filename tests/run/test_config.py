import re

import pytest

from tests.output.people import people
from tests.run.shell import config
from torchnc import DataError
from torchnc.run.config import Config

FAULTS = [
    ("covariats = ['x']", "Unknown key 'covariats'. Did you mean 'covariates'?"),
    ("solver = {name = 'nystrom', rnak = 5}", "Did you mean 'rank'?"),
    ("solver = {name = 'nystrom', rank = 'big'}", "rank"),
    ("filters.x = {at_leest = 1}", "Did you mean 'at_least'?"),
    ("subgroups = {colum = 'g'}", "in subgroups. Did you mean 'column'?"),
    ("[[effects]]\n[[effects]]\ntreatedat = 1", "in effects[2]. Did you mean 'treated_at'?"),
    ("[[effects]]\ndebiased = {fold = 3}", "in effects[1].debiased. Did you mean 'folds'?"),
    ("[[effects]]\nby = 'x'", "'x', which is not a modifier"),
    ("[[effects]]\ndebiased = true\nsensitivity = true", "both debiased and sensitivity"),
    ("[[effects]]\ndirect_effect = {column = 'x', sizes = 1}", "not a negative control"),
    ("[[effects]]\npopulation = 'peeple.csv'", "Did you mean 'people.csv'?"),
    ("[[alternatives]]\nwithout = ['xx']", "alternatives[1]: without names 'xx'"),
    ("[[alternatives]]\nwithout = ['w']", "nc_outcome names no column"),
    ("[[alternatives]]\ntitle = 'same'", "changes nothing"),
    ("[[alternatives]]\noutcome = 'x'", "two roles"),
    ("doses = [1, nan]", "doses[2] is nan"),
    ("doses = []", "at least one value"),
    ("compare = 'no'", "true or false"),
    ("compile = 'no'", "true or false"),
    ("small_cells = 2.5", "whole number"),
    ("scale = 'ration'", "Did you mean 'ratio'?"),
    ("names = {yy = 'Weight'}", "Did you mean 'y'?"),
    ("lengthscales = {xx = 1}", "Did you mean 'x'?"),
    ("penalties = {stage3 = 1}", "key of penalties"),
    ("device = 'gpu'", "Unknown device"),
    ("kernels = {treatment = 'os.system()'}", "only data"),
    ("instruments = ['g']", "not both"),
    ("censored = ['Alive']", "Name it with event"),
    ("imputed = 2", "true, false or a column's name"),
    ("doses = [1,", "not valid TOML"),
]


@pytest.mark.parametrize(("line", "message"), FAULTS)
def test_a_fault_is_found_without_reading_a_row(tmp_path, line, message):
    with pytest.raises(DataError, match=re.escape(message)):
        Config.read(config(tmp_path, people(0), line))


def test_an_alternative_with_another_event_does_not_inherit_censored(tmp_path):
    text = "event = 'e'\ncensored = ['Alive', 9]\nat_time = 1\nalternatives = [{event = 'f'}, {seed = 1}]"
    found = Config.read(config(tmp_path, people(0), text))
    assert [other.keywords.get("censored") for other in found.alternatives] == [None, ["Alive", 9]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_from_a_windows_editor_is_read(tmp_path, encoding):
    path = config(tmp_path, people(0), "title = 'é'\n")
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    found = Config.read(path)
    assert (found.options.title, found.data) == ("é", [tmp_path / "people.csv"])
