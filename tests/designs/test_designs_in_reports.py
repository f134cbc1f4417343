"""Each design in a config, a saved study and a report."""

import json
from dataclasses import replace

import pytest

import torchnc
from tests.output.people import dot
from tests.run.shell import run
from torchnc import simulate
from torchnc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")


def configured(folder, sample, more=""):
    sample.data.to_csv(folder / "rows.csv", index=False)
    settings = sample.roles | {"data": "rows.csv", "model": "linear", "save": True, "doses": [0, 1]}
    (folder / "a.toml").write_text(
        "".join(f"{key} = {json.dumps(x)}\n" for key, x in settings.items()) + more
    )
    return folder / "a.toml"


def difference(study):
    when = {"at_time": 4} if study.table.roles.event else {}
    return study.dose_response([0, 1], **when).versus(0)


@pytest.mark.parametrize(
    ("sample", "more", "ask", "words"),
    [
        (simulate.case_control(900, matched=2), "", torchnc.Study.ratios, "conditional logistic"),
        (simulate.hazards(4000), "ratios = true\n", torchnc.Study.ratios, "Cox"),
        (simulate.late_entry(800), "at_time = 4\n", difference, "Late entry"),
        (simulate.series(400), "", difference, "Newey-West"),
        (simulate.panel(800), "", difference, "clustered by doctor and year"),
    ],
    ids=["matched", "hazards", "entry", "series", "two-way"],
)
def test_the_report_and_the_saved_study_give_pythons_figures(tmp_path, monkeypatch, sample, more, ask, words):
    for drawing in ("figure_files", "section_files"):
        monkeypatch.setattr(f"torchnc.output.report.{drawing}", lambda *_: {"png": dot()})
    table = run(configured(tmp_path, sample, f"falsification = true\n{more}"))
    expected = ask(torchnc.fit(sample.data, **sample.roles, model="linear")).to_frame().upper[1]
    assert table("contrasts").upper[1] == pytest.approx(expected)
    assert ask(torchnc.load(tmp_path / "out/study.torchnc")).to_frame().upper[1] == pytest.approx(expected)
    assert words in json.loads((tmp_path / "out/results.json").read_bytes())["methods"]
    assert table("falsification").verdict[0] == "bias"


def test_ratios_may_be_one_effect_of_a_report(tmp_path):
    sample = simulate.event_counts(1500)
    table = run(configured(tmp_path, sample, "compare = false\n[[effects]]\nratios = true\n"))
    expected = torchnc.fit(sample.data, **sample.roles, model="linear").ratios()
    assert table("effect-1").estimate.tolist() == pytest.approx(expected.estimate)


def test_table_1_sets_cases_beside_controls(tmp_path):
    sample = simulate.case_control(900)
    data = sample.data
    few = data.index[(data.y == 1) & (data.d == 0)][:3]
    clinic = ((data.index % 3 == 0) & ((data.y == 0) | (data.d == 1))) | data.index.isin(few)
    sample = replace(
        sample, data=data.assign(clinic=1 * clinic), roles=sample.roles | {"modifiers": ["clinic"]}
    )
    lines = run(configured(tmp_path, sample, "compare = false\n"))("baseline").set_index(["column", "group"])
    assert "y" not in lines.index
    assert lines.rows["d", "Cases"] == data.d[data.y == 1].sum()
    assert lines["mean"]["age", "Controls"] == pytest.approx(data.age[data.y == 0].mean(), abs=0.05)
    # The clinic's cases would be a total over a group of three.
    assert lines.rows["clinic"].notna().tolist() == [True, False, False]


def test_a_case_control_config_that_asks_for_risks_stops_before_the_fit(tmp_path, capsys):
    path = configured(tmp_path, simulate.case_control(400), "[[effects]]\nscale = 'level'\n")
    assert main(["run", str(path), "--out", str(tmp_path / "out")])
    assert "effects[1] has level" in capsys.readouterr().err
