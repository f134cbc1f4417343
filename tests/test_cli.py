import functools
import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.output.people import contents_of, linear, people
from tests.run.shell import config
from tests.samples import real
from torchnc.cli import main
from torchnc.tables.reading import delimited, formats


def failure(capsys, *arguments, status=1):
    assert main(list(map(str, arguments))) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    return line


def test_a_run_into_the_working_folder(tmp_path, monkeypatch, capsys):
    data = people().assign(constant=1, age=np.arange(400) % 20 + 20)
    data.loc[:2, "x"], data.loc[10, "age"] = np.nan, 1234
    config(tmp_path, data, "doses = [5, 3]\ncompare = false", covariates=["x", "constant", "age"])
    monkeypatch.chdir(tmp_path)
    before = contents_of(tmp_path)
    assert main(["run", "study.toml", "--out", "."]) == 0
    out, err = capsys.readouterr()
    assert "397 used, 3 dropped" in out
    assert "'constant' is constant" in out
    assert err.startswith("warning: Column 'age' has a value so far")
    assert len(err.splitlines()) == 1
    with pytest.warns(match="1234"):
        expected = linear(data, covariates=["x", "age"]).dose_response([5, 3]).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv("curve.csv"), expected)
    after = contents_of(tmp_path)
    assert before.items() <= after.items()
    assert (after["curve.png"][:4], after["curve.pdf"][:4]) == (b"\x89PNG", b"%PDF")
    assert "Drop rows with missing values,,fewer than 10,397," in after["flow.csv"].decode()


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (people(), {"data": "'absent.csv'"}, "absent.csv' does not exist"),
        (people(), {"data": None}, "names no data"),
        (people(), {"outcome": "'yy'"}, "Did you mean 'y'?"),
        (people(), {"covariates": "['z']"}, "'z' is in two roles"),
        (people().assign(x=[np.inf, *range(399)]), {}, "'x' has an infinite value"),
        (people().assign(x=["1O", *range(399)]), {}, "'1O'"),
        (people().assign(x=range(400)), {}, "looks like an identifier"),
        (people().assign(d=1), {}, "treatment is constant"),
        (people(5), {}, "Too few rows"),
        (people(), {"doses": "['many']"}, "'many' is not a finite one"),
        (people(), {"subgroups": "{column = 'g', levels = ['c', 'a']}"}, "'c'"),
        (people(5).assign(g="a"), {"subgroups": "'g'"}, "a: Too few rows"),
        (people(), {"subgroups": "'x'"}, "limit of 60"),
        (people(), {"seed": "= 1"}, "not valid TOML"),
    ],
)
def test_bad_input_is_one_line_and_no_output(tmp_path, capsys, data, changes, message):
    assert message in failure(capsys, "run", config(tmp_path, data, **changes), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_bad_folder_or_config_is_refused_before_the_fit(tmp_path, capsys):
    path = config(tmp_path, people(5))
    assert "Cannot write to the folder" in failure(capsys, "run", path, "--out", path / "out")
    (tmp_path / "curve.csv").write_text("mine")
    assert "not written by torchnc" in failure(capsys, "run", path, "--out", tmp_path)
    assert "Cannot read the config" in failure(capsys, "run", tmp_path / "absent.toml")


def test_an_interruption_is_one_line(tmp_path, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchnc.run.runner.render", interrupt)
    path = config(tmp_path, people())
    assert "Interrupted" in failure(capsys, "run", path, "--out", tmp_path / "out", status=130)
    assert not (tmp_path / "out").exists()


def test_init_writes_valid_toml_and_never_overwrites(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ['say "hi"', "two\nlines = 1", "back\\slash", "{braces} é\x7f"]
    people().assign(**dict.fromkeys(names, 1)).to_csv("it's {a}.csv", index=False)
    assert main(["init", "it's {a}.csv"]) == 0
    path = tmp_path / "it's {a}.toml"
    text = path.read_text(encoding="utf-8")
    assert tomllib.loads(text)["data"] == "it's {a}.csv"
    listed = [line[4:].rpartition('"')[0] + '"' for line in text.splitlines() if line.startswith("#   ")]
    assert [tomllib.loads(f"name = {item}")["name"] for item in listed][6:] == names
    assert "exists" in failure(capsys, "init", "it's {a}.csv")
    assert path.read_text(encoding="utf-8") == text
    assert "outcome is ''" in failure(capsys, "run", path)


def described(tmp_path, path):
    assert main(["init", str(path), "--out", str(tmp_path / "made.toml")]) == 0
    return (tmp_path / "made.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["rows.csv", "rows.dta", "rows.parquet"])
def test_init_describes_the_whole_file(name, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 4000)
    monkeypatch.setattr(formats, "CHUNK_CELLS", 1000)
    late = np.arange(3000) >= 2900
    frame = pd.DataFrame(
        {"smokes": 1 * late, "age": np.where(late, np.nan, 30.5), "town": np.where(late, "b", "")}
    )
    {"csv": frame.to_csv, "dta": frame.to_stata, "parquet": frame.to_parquet}[name.split(".")[1]](
        tmp_path / name
    )
    text = described(tmp_path, tmp_path / name)
    for line in (
        '"smokes"  numbers, 2 values\n',
        '"age"  numbers, constant, some missing',
        '"town"  text, constant, some',
    ):
        assert line in text


def test_init_sees_the_smokers_of_the_sorted_extract(tmp_path):
    assert '"tobacco"  numbers, 2 values' in described(tmp_path, real("pa_births_94k.csv.gz"))


def test_init_names_the_sheet_that_it_described(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="xlsxwriter") as writer:
        pd.DataFrame({"About": ["text"]}).to_excel(writer, sheet_name="Notes")
        people(50).to_excel(writer, sheet_name="Rows")
    assert tomllib.loads(described(tmp_path, tmp_path / "a.xlsx"))["reading"] == {"sheet": "Rows"}


@pytest.mark.parametrize(
    "record",
    [
        "1989PA{:04}SMITH{:03}",
        "1989 PA {:04} SMITH {:3}",
        "{:04}SMITH, ANN {:03}",
        "SMITH,PA,{},{}",
        "A{}M 05{}X SMITH",
        "SMITH{1},ANN{1}",
        "{:06}{:03}",
    ],
)
def test_init_copies_no_record_into_a_config(record, tmp_path, capsys):
    (tmp_path / "rows.dat").write_text("".join(record.format(3000 + row, row) + "\n" for row in range(50)))
    line = failure(capsys, "init", tmp_path / "rows.dat", "--out", tmp_path / "made.toml")
    assert "reading.columns" in line
    assert "SMITH" not in line
    assert not (tmp_path / "made.toml").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends no SIGINT to another process")
def test_ctrl_c_while_pytorch_loads_is_one_line():
    command = [Path(sys.executable).with_name("torchnc")]
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    # A shell starts its background jobs, such as this test perhaps, with SIGINT ignored.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [*command, "--version"], stderr=subprocess.PIPE, text=True, env=environment, preexec_fn=heed
    ) as process:
        next(line for line in process.stderr if " torch." in line)
        process.send_signal(signal.SIGINT)
        said = [line for line in process.stderr if not line.startswith("import time")]
    assert (process.returncode, said) == (130, ["error: Interrupted.\n"])
