"""Runs each page of the manual from top to bottom, in an empty folder.

A block whose first line is a comment with a file's name is written to that file, or added to it if the comment ends in
"continued". Other Python blocks share one namespace, and other TOML blocks must be recipes. A text block quotes what
the page has printed so far. Shell commands are run, except those in ELSEWHERE.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import torchnc
from tests.samples import LOOPBACK
from torchnc.cli import main
from torchnc.tables import Recipe

ROOT = Path(__file__).parents[1]
OWN_TESTS = {"tutorial.md", "screening.md", "config.md", "servers.md", "r.md", "contributing.md"}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ELSEWHERE = (
    r"(OMP_NUM_THREADS=1 python )?scripts/",  # Installs and benchmarks. They must exist.
    r"pip |rm -f wheels/",  # scripts/check_install.sh
    r"torchnc run configs/pennsylvania.toml",  # tests/run/test_examples.py
    r"torchnc check-device",  # tests/run/test_device_check.py
    r"head=|srun |export ",  # Slurm, and the setting for R
)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def plain(text):
    return " ".join(text.replace("−", "-").split())


def shell(line):
    words = shlex.split(line, comments=True)
    if not words or any(re.match(pattern, line) for pattern in ELSEWHERE):
        assert all((ROOT / word).exists() for word in words if word.startswith(("scripts/", "configs/")))
    elif words[0] == "torchrun":
        launch = [sys.executable, "-m", "torch.distributed.run", "--local-addr", "127.0.0.1", *words[1:]]
        subprocess.run(launch, env=os.environ | LOOPBACK, check=True, timeout=300)
    else:
        assert (words[0], main(words[1:])) == ("torchnc", 0)


@pytest.fixture
def follow(tmp_path, monkeypatch, capfd):
    """Gives the page's variables, and the kinds of warning that its Python gave."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        names, printed = {}, ""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", torchnc.TorchncWarning)
            for language, code in blocks(page):
                printed += "".join(capfd.readouterr())
                if file := re.match(r"# (\w+\.\w+)(, continued)?\n", code):
                    with open(file[1], "a" if file[2] else "w", encoding="utf-8") as out:
                        out.write(code)
                elif language == "python":
                    exec(code, names)
                elif language == "toml":
                    Recipe.of(tomllib.loads(code))
                elif language == "text":
                    assert plain(code) in plain(" ".join([printed, *(str(x.message) for x in caught)]))
                else:
                    assert language == "sh"
                    for line in code.replace("\\\n", "").splitlines():
                        shell(line)
        return names, [x.category for x in caught]

    yield run
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p) and p.name not in OWN_TESTS], ids=lambda p: p.name
)
def test_a_pages_examples_run(page, follow):
    names, kinds = follow(page)
    assert set(kinds) <= {torchnc.DataWarning}
    for curve in (value for value in names.values() if isinstance(value, torchnc.Curve)):
        assert curve.to_frame().estimate.notna().all()


def test_the_screening_gives_its_figures(follow):
    page = ROOT / "docs/screening.md"
    assert set(follow(page)[1]) <= {torchnc.DataWarning}
    row = pd.read_csv("results/screened/contrasts.csv").query("dose == 10").iloc[0]
    words = f"{-row.estimate:.1f} ounces (95% CI {-row.upper:.1f} to {-row.lower:.1f})"
    assert words in page.read_text(encoding="utf-8")


def test_the_tutorial_gives_its_figures(follow):
    page = ROOT / "docs/tutorial.md"
    (names, kinds), text = follow(page), plain(page.read_text(encoding="utf-8"))
    assert {torchnc.MisfitWarning, torchnc.AccuracyWarning} <= set(kinds)
    assert kinds.count(torchnc.MisfitWarning) == 1
    assert tomllib.loads(Path("bwght.toml").read_text()) == tomllib.loads(
        (ROOT / "configs/bwght.toml").read_text()
    )
    for row in pd.read_csv("results/bwght/comparison.csv").query("dose == 10").itertuples():
        assert f"| {row.estimate:.1f} | {row.lower:.1f} to {row.upper:.1f} |" in text
    row = pd.read_csv("results/bwght/alternative-1.csv").query("dose == 10").iloc[-1]
    assert f"{row.estimate:.1f} ounces ({row.lower:.1f} to {row.upper:.1f})" in text
    for _, row in (names["straight"], names["curved"]):
        assert f"{row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})" in text
    assert names["curve"].supported.tolist() == [True] * 4 + [False]


def test_the_config_runs_with_all_its_parts_and_on_two_processes(follow, capfd):
    follow(ROOT / "docs/config.md")
    alone = pd.read_csv("results/births/contrasts.csv")
    assert main(["run", "births.toml", "--out", "whole"]) == 0
    assert pd.read_csv("whole/effect-1.csv").groupby(["subgroup", "married"]).ngroups == 4
    assert pd.read_csv("whole/alternative-2.csv").estimate[0] == 1

    Path("births.toml").write_text(
        next(code for kind, code in blocks(ROOT / "docs/config.md") if kind == "toml")
    )
    shutil.rmtree("results")
    follow(ROOT / "docs/servers.md")
    pd.testing.assert_frame_equal(pd.read_csv("results/births/contrasts.csv"), alone, rtol=1e-5)


def has_reticulate():
    ask = ["Rscript", "-e", "library(reticulate)"]
    return shutil.which("Rscript") and subprocess.run(ask, capture_output=True).returncode == 0


@pytest.mark.skipif(not has_reticulate(), reason="needs R with reticulate")
def test_r_finds_the_effect(tmp_path):
    code = next(code for language, code in blocks(ROOT / "docs/r.md") if language == "r")
    (tmp_path / "page.R").write_text(
        code + "stopifnot(effect$lower[2] < -200, -200 < effect$upper[2], is.character(checks$test))\n"
    )
    subprocess.run(
        ["Rscript", "page.R"],
        cwd=tmp_path,
        env=os.environ | {"RETICULATE_PYTHON": sys.executable},
        check=True,
    )
    assert (tmp_path / "results/from-r/report.html").exists()
