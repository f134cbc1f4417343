import json
from html.parser import HTMLParser

import pandas as pd
import pytest

from tests.output.people import linear, people
from torchnc import DataError, WeakProxyWarning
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
