import json
import re
import zipfile
from html.parser import HTMLParser

import docx
import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.output.people import ROLES, linear, people
from torchnc import DataError, WeakProxyWarning
from torchnc.output.methods import paragraph
from torchnc.output.options import Options
from torchnc.output.report import write_report
from torchnc.output.tidy import csv_bytes


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_a_report_stands_alone_warns_first_and_holds_no_row(tmp_path):
    data = people().assign(z=people(seed=1)["x"]).rename(columns={"y": "<script>"})
    data["g"] = data["g"].map({"a": "../../a", "b": "=1+1"})
    with pytest.warns(WeakProxyWarning):
        study = linear(data, outcome="<script>", modifiers="g")
    effects = [{"given": {"g": ["=1+1"]}, "population": data}]
    path = write_report({"../up": study}, tmp_path / "out", doses=[2, 5], compare=False, effects=effects)
    page = Page(path)
    assert {"svg", "img", "table"} <= page.tags
    assert not page.tags & {"script", "link", "iframe"}
    assert all(address.startswith(("#", "data:image/png")) for address in page.addresses)
    assert "Effect of d on <script>" in page.text
    assert page.text.index("The proxies are weak") < page.text.index("Design and assumptions")
    assert [found.name for found in tmp_path.iterdir()] == ["out"]
    assert set(pd.read_csv(path.with_name("effect-1.csv"))["g"]) == {"'=1+1"}
    results = json.loads(path.with_name("results.json").read_bytes())
    assert results["tables"]["effect-1"][0]["g"] == "=1+1"
    assert [row["estimate"] for row in results["tables"]["curve"]] == pytest.approx(
        study.dose_response([2, 5]).estimate
    )
    written = page.text + "".join(
        p.read_text() for p in path.parent.iterdir() if p.suffix in (".csv", ".json")
    )
    assert not any(f"{value:.4f}," in written for value in data["<script>"].agg(["min", "max"]))
    assert str(data["<script>"][0]) not in json.dumps(results["source"])


def test_formulas_stay_text_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=name": ["@a", " +b", "-1", "é"], "n": [-1.5, 2, 3, 4]})
    assert csv_bytes(frame).decode("utf-8-sig") == "'=name,n\n'@a,-1.5\n' +b,2.0\n-1,3.0\né,4.0\n"


def test_wrong_options_are_refused_before_anything_is_written(tmp_path):
    study = linear(people())
    with pytest.raises(DataError, match="Did you mean 'reference'"):
        write_report(study, tmp_path / "out", refrence=1)
    with pytest.raises(DataError, match="differ in their roles"):
        write_report({"a": study, "b": linear(people(), covariates=None)}, tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def smoking(tmp_path_factory):
    """A report on a flag and a 0/1 outcome, whose names would be markup in each kind of file."""
    data = people(1200).assign(
        d=lambda rows: 1 * (rows["d"] > 4), y=lambda rows: 1 * (rows["x"] + rows["d"] > 1)
    )
    data = data.rename(columns=lambda name: f"col_{name}")
    roles = {role: f"col_{name}" for role, name in zip([*ROLES, "modifiers"], "ydzwxg", strict=True)}
    study = linear(data, **roles, labels={"col_d": {0: "Non-smoker", 1: "Smoker"}})
    names = dict(
        zip(data, ["Illness", "Smoking", "School", "Order", "Age\x01 & 5% $_{", "\\input{a}"], strict=True)
    )
    effects = [
        {"treated_at": "Smoker"},
        {"by": "col_g"},
        {"direct_effect": {"column": "col_z", "sizes": [0.1]}},
    ]
    folder = tmp_path_factory.mktemp("report")
    write_report(study, folder, names=names, effects=effects, tipping_points=True, confounder="income")
    return study, data, folder


def test_a_report_opens_with_the_result(smoking):
    study, data, folder = smoking
    levels, page = study.dose_response(), Page(folder / "report.html").text
    table = pd.read_csv(folder / "main-result.csv")
    assert (
        table[["rows", "events"]].values.tolist()
        == data.groupby("col_d")["col_y"].agg(["size", "sum"]).values.tolist()
    )
    for name, curve in {
        "estimate": levels,
        **{x: levels.versus("Non-smoker", x) for x in ("difference", "ratio")},
    }.items():
        assert table[name].tolist() == pytest.approx(curve.estimate)
    gap = list(levels.versus("Non-smoker"))[1]
    sentence = (
        f"The estimated risk of Illness is {levels.estimate[1]:.1%} for Smoker and {levels.estimate[0]:.1%} for "
        f"Non-smoker: a difference of {100 * gap.estimate:.1f} percentage points (95% CI {100 * gap.lower:.1f} to"
    )
    assert 0 < page.index(sentence) < page.index("How far to trust it") < page.index("Rows")
    before_the_others = page.partition("Further results")[0]
    assert before_the_others.count(f"{100 * gap.lower:.1f} to {100 * gap.upper:.1f}") == 1


def test_a_report_speaks_in_the_users_words(smoking):
    page = Page(smoking[2] / "report.html").text
    assert "col_" not in page and "who took" not in page
    for words in (
        "Effect in the Smoker group",
        "+0.1 per unit of School",
        "adjusted for the covariates only",
    ):
        assert words in page


def test_the_methods_follow_the_settings(smoking):
    methods = json.loads((smoking[2] / "results.json").read_bytes())["methods"]
    assert "by income" in methods and "School as a negative-control treatment" in methods
    assert "a linear regression" in methods and "Penalties" not in methods and "smoothing" not in methods
    data = people().assign(site=lambda rows: rows.index // 4, n=2.0)
    study = linear(
        data, model="flexible", solver=torchnc.Nystrom(16), cluster="site", sampling_weights="n", seed=3
    )
    methods = paragraph(study, Options())
    for words in (
        "marginal likelihood",
        "16 landmark",
        "clustered by site",
        "weights in n",
        "smoothing",
        "seed 3",
    ):
        assert words in methods


def test_word_and_latex_hold_the_pages_tables_as_text(smoking):
    folder = smoking[2]
    tables = [
        [[cell.text for cell in row.cells] for row in x.rows]
        for x in docx.Document(folder / "manuscript.docx").tables
    ]
    page, latex = Page(folder / "report.html").text, (folder / "manuscript.tex").read_text(encoding="utf-8")
    assert tables[0][2][0] == "Smoker" and all(cell in page for cell in tables[0][2][:4])
    assert " & ".join(tables[0][2]) in latex
    assert "Age  & 5% $_{" in [row[0] for row in tables[1]]
    assert r"Age  \& 5\% \$\_\{ &" in latex and r"\input" not in latex


def test_word_and_latex_hold_every_figure(smoking):
    folder = smoking[2]
    with zipfile.ZipFile(folder / "manuscript.docx") as word:
        held = {word.read(name) for name in word.namelist() if name.startswith("word/media")}
    assert held == {path.read_bytes() for path in folder.glob("*.png")}
    latex = (folder / "manuscript.tex").read_text(encoding="utf-8")
    assert all(f"{{{path.name}}}" in latex for path in folder.glob("*.pdf"))


def test_the_methods_name_every_covariate_and_give_each_checks_result(tmp_path):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 30))).add_prefix("v")
    study = linear(people().join(noise), covariates=["x", *noise])
    write_report(study, tmp_path, compare=False)
    results = json.loads((tmp_path / "results.json").read_bytes())
    checks = study.check().set_index("test").statistic
    for words in (*noise, f"χ² = {checks['misfit']:.1f}", f"F = {checks['strength']:,.1f}"):
        assert words in results["methods"]
    (trend,) = results["tables"]["trend"]
    unit = list(study.dose_response([2, 3]).versus(2))[1]
    assert [trend["estimate"], trend["lower"]] == pytest.approx([unit.estimate, unit.lower])
    assert "Test of trend: p < 0.001" in Page(tmp_path / "report.html").text


def test_a_report_full_of_warnings_has_no_name_from_the_code(tmp_path):
    data = people().assign(z=people(seed=1)["x"], y=lambda rows: 1 + (rows["y"] > 58))
    data.loc[:80, "x"] = np.nan
    with pytest.warns(torchnc.TorchncWarning):
        study = linear(data, model="paper", solver=torchnc.Nystrom(16), precision="float32")
        page = Page(write_report(study, tmp_path, compare=False, doses=[3, 4])).text
    words = page[page.index("How far") :]
    assert words.count("Warning.") >= 3
    assert not re.findall(r"\w+_\w+|\w\(\)|\w=\S|stage\d|nystrom|recodes|torchnc\.\w", words)
