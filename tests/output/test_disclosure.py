import numpy as np
import pandas as pd
import pytest

from tests.output.people import linear, people
from torchnc import DataWarning
from torchnc.output import baseline as table_1
from torchnc.output.analysis import Analysis
from torchnc.output.answers import Answers
from torchnc.output.baseline import OTHER, Cell, kept_and_dropped
from torchnc.output.contents import Contents
from torchnc.output.disclosure import SmallCells
from torchnc.output.flow import shown_flows
from torchnc.output.gate import Gate
from torchnc.output.options import Options
from torchnc.output.tidy import json_bytes
from torchnc.tables import Step

CELLS = SmallCells(10)


def baseline(study, doses, cells):
    return table_1.baseline(Gate(study, cells), doses)


def flow(last, *steps):
    found = [Step("read", 0, last + sum(removed for _, removed in steps))]
    for label, removed in steps:
        found.append(Step(label, removed, found[-1].left - removed))
    return found


def shown(*flows, cells=CELLS):
    return [[(str(s.removed), str(s.left)) for s in steps] for steps in shown_flows(flows, cells)]


def test_a_flow_is_the_same_whatever_its_small_step():
    for small in range(1, 10):
        assert shown(flow(500, ("state", 40), ("twins", small), ("missing", 0))) == [
            [("0", "over 540"), ("40", "over 500"), ("fewer than 10", "500"), ("0", "500")]
        ]
    assert shown(flow(500, ("twins", 3)), cells=SmallCells(0)) == [[("0", "503"), ("3", "500")]]


def test_one_subgroup_does_not_give_away_anothers_small_step():
    def both(missing, neither):
        return shown(
            flow(100, ("keep a", 220 + neither), ("missing", missing)),
            flow(200, ("keep b", 100 + missing + neither), ("missing", 20)),
        )

    assert both(1, 0) == both(9, 0)
    assert both(30, 1) == both(30, 9)
    assert both(30, 12)[1] == [("0", "362"), ("142", "220"), ("20", "200")]


def test_a_hidden_cell_never_stands_alone():
    assert CELLS.concealed(np.array([[3], [50], [20], [0]])).tolist() == [True, False, True, False]
    assert CELLS.concealed(np.array([[3], [4], [50], [20]])).tolist() == [True, True, False, True]
    assert CELLS.concealed(np.array([[6, 30], [7, 0], [50, 20]])).tolist() == [True, True, False]
    assert not CELLS.concealed(np.array([[10], [0], [50]])).any()


def test_the_baseline_agrees_with_pandas_and_pools_rare_levels():
    data = people().assign(site=["rare"] * 3 + ["small"] * 97 + ["large"] * 300, flag=[1] * 4 + [0] * 396)
    found = baseline(linear(data, covariates=["x", "site", "flag"]), [2, 4, 6], CELLS)
    low = data.query("d <= 4")
    assert found.groups == (("All", 400), ("d ≤ 4", len(low)), ("d > 4", 400 - len(low)))
    lines = {(line.column, line.level): line.cells for line in found.lines}
    assert lines["y", None][1] == Cell(mean=round(low["y"].mean(), 2), sd=round(low["y"].std(), 2))
    assert {level: cells[0].rows for (name, level), cells in lines.items() if name == "site"} == {
        "large": 300,
        OTHER: 100,
    }
    assert lines["flag", None] == (Cell(),) * 3


def test_the_baseline_counts_frequency_weights_and_skips_filled_values():
    data = people().assign(n=2)
    data.loc[:99, "x"] = np.nan
    study = linear(data, frequency_weights="n", missing_covariates="keep")
    found = baseline(study, [4], CELLS)
    (line,) = (line for line in found.lines if line.column == "x")
    assert (found.groups[0][1], line.cells[0].sd) == (800, pytest.approx(data["x"].std(), abs=0.01))


def test_the_dropped_rows_are_described_only_if_there_are_enough():
    def compared(dropped):
        data = people().assign(flag=[1] * 2 + [0] * 198 + [1] * 200)
        data.loc[: dropped - 1, "z"] = np.nan
        study = linear(data, covariates=["x", "flag"])
        return kept_and_dropped(study.table, baseline(study, [4], CELLS), CELLS).set_index("column")

    assert compared(9).empty
    assert compared(30).loc["y", "dropped"] == round(people()["y"][:30].mean(), 2)
    assert compared(30).loc["flag", "suppressed"]


def test_notes_and_warnings_quote_no_small_count():
    data = people().assign(age=np.arange(400) % 20 + 20.0)
    data.loc[:56, "z"], data.loc[57:59, "w"], data.loc[100:106, "x"] = np.nan, np.nan, np.nan
    with pytest.warns(DataWarning):
        study = linear(data, covariates=["x", "age"], missing_covariates="keep")
    options = Options(compare=False)
    contents = Contents({"": Analysis.of(Answers(study, options))}, options)
    text = json_bytes(contents).decode()
    assert "'z' (about 60), 'w' (fewer than 10)" in text
    assert "'x' is missing in some rows" in text
    assert contents.tables["missing"]["missing"].tolist() == [60, None]


def test_a_list_of_doses_keeps_its_counts_only_if_none_is_small():
    def note(counts):
        data = people(sum(counts)).assign(d=np.repeat([1, 2, 3], counts))
        return CELLS.sentence(linear(data).table.notes[0])

    assert "1 (200 rows), 2 (197 rows), 3 (10 rows)" in note([200, 197, 10])
    assert note([200, 199, 1]).endswith("has only a few values.")


def test_the_default_grid_and_histogram_leave_out_extreme_rows():
    data = people()
    data.loc[0, "d"] = 33
    with pytest.warns(DataWarning, match="The worst is 33"):
        study = linear(data)
    curve = Answers(study, Options()).curve().first
    assert (curve.doses.max(), curve.distribution[33.0]) == (7, 0)
    assert not (curve.distribution % 10).any()


def test_a_level_of_a_few_rows_has_no_estimate():
    data = people()
    data["d"] = pd.Series(np.where(data["d"] > 4, "high", "low")).mask(data.index < 2, "alone")
    study = linear(data)
    with pytest.warns(DataWarning, match="withheld"):
        found = Analysis.of(Answers(study, Options())).exhibits
    assert list(found["curve"].first.doses) == ["high", "low"]
    assert list(found["comparison"].curves) == ["conventional", "adjusted", "negative_control"]
    with pytest.warns(DataWarning) as said:
        assert list(Analysis.of(Answers(study, Options(reference="alone"))).exhibits) == ["curve"]
    assert any("the reference, alone, may not be shown" in str(found.message) for found in said)
    assert len(Answers(study, Options(small_cells=0)).levels) == 3


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_the_baseline_has_standardised_differences_and_the_medians_of_skewed_columns():
    data = people().assign(cost=lambda rows: np.exp(rows["x"] + rows["z"]), flag=lambda rows: rows["w"] > 0.3)
    lines = {
        line.column: line for line in baseline(linear(data, covariates=["cost", "flag"]), [4], CELLS).lines
    }
    low, high = data.query("d <= 4"), data.query("d > 4")
    for name, lost in (("y", 1), ("cost", 1), ("flag", 0)):
        spread = np.sqrt((low[name].var(ddof=lost) + high[name].var(ddof=lost)) / 2)
        assert lines[name].difference == round((high[name].mean() - low[name].mean()) / spread, 2)
    cell = lines["cost"].cells[2]
    assert [cell.lower_quartile, cell.median, cell.upper_quartile] == pytest.approx(
        np.quantile(high["cost"], [0.25, 0.5, 0.75], method="inverted_cdf"), rel=0.005
    )
    assert lines["y"].cells[0].median is None


def test_the_baseline_applies_sampling_weights_to_all_but_its_counts():
    data = people().assign(cost=lambda rows: np.exp(rows["x"]), n=lambda rows: 1 + 3 * (rows["g"] == "a"))
    weighted, repeated = (
        {
            (x.column, x.level): x.cells[0]
            for x in baseline(linear(data, covariates=["cost", "g"], **{kind: "n"}), [4], CELLS).lines
        }
        for kind in ("sampling_weights", "frequency_weights")
    )
    assert weighted["y", None].mean == round(np.average(data["y"], weights=data["n"]), 2)
    assert weighted["cost", None].median == repeated["cost", None].median is not None
    assert weighted["g", "a"] == Cell((data["g"] == "a").sum(), repeated["g", "a"].share)
