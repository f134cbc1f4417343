import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchnc
from tests.output.people import linear, people
from tests.run.shell import config, run
from tests.samples import LOOPBACK

pytestmark = pytest.mark.usefixtures("no_figures")

EFFECTS = """
modifiers = ["g", "x"]
doses = [3, 5]
reference = 2
derived.high.when = {y = {above = 58}}
[[effects]]
treated_at = 4
scale = "level"
[[effects]]
by = "g"
scale = "ratio"
[[effects]]
population = "others.csv"
scale = "level"
[[effects]]
debiased = {folds = 2}
[[effects]]
sensitivity = {penalties = 10, lengthscales = []}
[[effects]]
direct_effect = {column = "z", sizes = [1]}
[[effects]]
over = {modifier = "x", values = [-1, 1], dose = 5}
[[alternatives]]
without = "x"
[[alternatives]]
outcome = "high"
model = "linear"
reference = 5
"""


def same(table, curve):
    assert_frame_equal(table, curve.to_frame(), check_dtype=False, rtol=1e-6, atol=1e-8)


def test_every_effect_is_the_librarys(tmp_path):
    data, others, doses = people(), people(100, 1), [2, 3, 5]
    others.to_csv(tmp_path / "others.csv", index=False)
    table = run(config(tmp_path, data, EFFECTS, model=None, solver="{name = 'nystrom', rank = 16}"))
    options = {"model": "flexible", "solver": torchnc.Nystrom(rank=16)}
    study = linear(data, modifiers=["g", "x"], **options)
    same(table("curve"), study.dose_response([3, 5]))
    same(table("contrasts"), study.dose_response(doses).versus(2))
    same(table("comparison"), study.compare(2, doses, conventional=True))
    same(table("effect-1"), study.dose_response([3, 5], treated_at=4))
    ratios = study.dose_response(doses, by="g").versus(2, "ratio")
    same(table("effect-2"), ratios)
    same(table("effect-2-differences"), ratios.differences(scale="ratio"))
    same(table("effect-3"), study.dose_response([3, 5], population=others))
    same(table("effect-4"), study.debiased(2, doses).versus(2))
    same(table("effect-5"), study.sensitivity(doses, penalties=[10], lengthscales=[]).versus(2))
    assert table("effect-6")["estimate"].tolist() == pytest.approx(
        study.direct_effect("z", [1], doses).versus(2).to_frame()["estimate"].tolist()
    )
    same(table("effect-7"), study.modifier_curve("x", [-1, 1], dose=5, reference=2))
    without = linear(data, covariates=None, modifiers="g", **options).dose_response(doses).versus(2)
    assert table("alternative-1")["estimate"][3:].tolist() == pytest.approx(without.estimate)
    risk = linear(data.assign(y=data["y"] > 58), modifiers=["g", "x"])
    same(table("alternative-2"), risk.dose_response([3, 5]).versus(5))
    results = json.loads((tmp_path / "out/results.json").read_bytes())["results"]
    (test,) = (result["heterogeneity"] for result in results if result["heterogeneity"])
    assert test["p_value"] == pytest.approx(ratios.heterogeneity().p_value)


def test_subgroups_are_fitted_separately(tmp_path):
    data = people()
    curve = run(config(tmp_path, data, "subgroups = 'g'\ndoses = [3, 5]"))("curve")
    assert curve.columns[0] == "subgroup"
    same(
        curve[2:].drop(columns="subgroup").reset_index(drop=True),
        linear(data.query("g == 'b'")).dose_response([3, 5]),
    )


@pytest.mark.parametrize(
    ("changes", "keywords", "words"),
    [
        ({"instruments": "'z'"}, {"instruments": "z"}, "instruments are unrelated to U"),
        ({"method": "'adjusted'"}, {"method": "adjusted"}, "Nothing unmeasured confounds"),
    ],
)
def test_other_methods_state_their_own_assumptions(tmp_path, changes, keywords, words):
    none = {"nc_treatment": None, "nc_outcome": None}
    table = run(config(tmp_path, people(), "doses = [3, 5]", **none, **changes))
    same(table("curve"), linear(people(), **none, **keywords).dose_response([3, 5]))
    assert words in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_two_tables(tmp_path):
    first, second = people().drop(columns="y"), people(300, 1).drop(columns="w")
    second.to_csv(tmp_path / "second.csv", index=False)
    table = run(config(tmp_path, first, "outcome_data = 'second.csv'\ndoses = [3, 5]"))
    same(table("curve"), linear(first, outcome_data=second).dose_response([3, 5]))
    assert table("baseline").loc[0, ["group_rows", "mean"]].tolist() == [300, round(second["y"].mean(), 2)]


def test_every_format_gives_the_same_curve(tmp_path):
    data = people()
    path, expected = (
        config(tmp_path, data, "compare = false\ndoses = [3, 5]"),
        linear(data).dose_response([3, 5]),
    )
    data.to_stata(tmp_path / "a.dta", write_index=False)
    data.rename(columns=str.upper).to_csv(tmp_path / "a.csv.gz", sep=";", decimal=",", index=False)
    data[:150].to_csv(tmp_path / "1.tsv", sep="\t", index=False)
    data[150:].to_csv(tmp_path / "2.csv.zip", index=False)
    for names in (["a.dta"], ["a.csv.gz"], ["1.tsv", "2.csv.zip"]):
        same(run(path, "--data", *(tmp_path / name for name in names))("curve"), expected)


def test_two_processes_write_what_one_does(tmp_path):
    data = people()
    data.loc[:30, "x"] = np.nan
    path = config(tmp_path, data, "subgroups = 'g'\ncompare = false")
    launch = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr",
        "127.0.0.1",
        "--nproc-per-node",
        "2",
    ]
    done = subprocess.run(
        [sys.executable, *launch, "-m", "torchnc", "run", path, "--out", tmp_path / "two", "--timeout", "60"],
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert (done.returncode, done.stdout.count("Wrote"), done.stdout.count("2 processes")) == (0, 1, 2), (
        done.stderr
    )
    table = run(path)
    for stem in ("curve", "flow", "baseline", "dropped"):
        assert_frame_equal(pd.read_csv(tmp_path / "two" / f"{stem}.csv"), table(stem), rtol=1e-6)


def test_a_saved_study_is_private_and_gives_the_same_curve(tmp_path):
    table = run(config(tmp_path, people(), "save = true\ncompare = false\ndoses = [3, 5]"))
    same(table("curve"), torchnc.load(tmp_path / "out/study.torchnc").dose_response([3, 5]))
    assert os.name == "nt" or (tmp_path / "out/study.torchnc").stat().st_mode & 0o077 == 0


def test_the_terminal_shows_each_step_and_the_contrast(tmp_path, capsys):
    run(config(tmp_path, people(), "doses = [3, 5]\neffects = [{title = 'Treated', treated_at = 4}]"))
    printed, gap = " ".join(capsys.readouterr().out.split()), linear(people()).dose_response([3, 5]).versus(3)
    assert "[3/4] Other methods [4/4] Treated" in printed
    assert f"a difference of {gap.estimate[1]:.2f} (95% CI" in printed


def test_a_subgroup_that_has_no_ratio_does_not_end_the_run(tmp_path, capsys):
    data = people()
    data["y"] += np.where(data.g == "a", 100, -100)
    table = run(config(tmp_path, data, "subgroups = 'g'\nscale = 'ratio'\ndoses = [0, 1]"))
    assert (set(table("curve").subgroup), set(table("contrasts").subgroup)) == ({"a", "b"}, {"a"})
    assert "left out. A ratio needs a positive reference" in capsys.readouterr().err
    assert "needs a positive reference" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_subgroups_with_different_references_say_so(tmp_path):
    data = people()
    data["d"] = np.where(data.d > data.d.median(), "C", np.where(data.g == "a", "A", "B"))
    run(config(tmp_path, data, "subgroups = 'g'\ncompare = false"))
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert all(
        words in page
        for words in ("for d = A: a difference", "for d = B: a difference", "Set reference to a")
    )
