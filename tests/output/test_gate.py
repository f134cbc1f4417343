"""What the gate withholds beside the plain cases, and what it lets through."""

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.output.people import linear, people
from torchnc.core.validation import checked
from torchnc.estimands.grids import round_grid
from torchnc.output.analysis import Analysis
from torchnc.output.answers import Answers
from torchnc.output.census import people_of
from torchnc.output.contents import Contents
from torchnc.output.disclosure import SmallCells
from torchnc.output.figures import figure
from torchnc.output.options import Effect, Options
from torchnc.output.tidy import json_bytes

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.TorchncWarning")


def reported(study, **options):
    options = checked(Options, {"compare": False} | options)
    return Contents({"": Analysis.of(Answers.of(study, options))}, options)


def flagged(n=1200):
    return people(n).assign(d=np.arange(n) % 2, place=np.arange(n) // 2)


def test_one_rare_level_costs_the_others_nothing_but_the_total():
    data = people(1200).assign(d=np.tile(["none", "some", "much"], 400), place=np.arange(1200) // 3)
    data["y"] = 1 * (data["place"] < np.where(data["d"] == "much", 6, 50))
    contents = reported(linear(data), compare=True)
    assert set(contents.tables["contrasts"]["dose"]) == {"none", "some"}
    assert "crude" not in set(contents.tables["comparison"]["method"])
    assert contents.tables["baseline"].query("column == 'y'")["suppressed"].all()
    assert "adjusted_gap" not in json_bytes(contents).decode() and b"by up to" not in json_bytes(contents)


def test_subgroups_are_covered_along_each_modifier():
    counts = np.full((3, 3, 1, 1), 50.0)
    counts[0, 0], counts[1, 1] = 4, 20
    hidden = SmallCells().covered(counts, counts[..., 0], np.zeros((3, 3, 1), bool), 2)[..., 0]
    assert hidden[0, 0] and 1 not in (*hidden.sum(0), *hidden.sum(1)) and not hidden.all()


def test_subgroups_that_lose_different_doses_are_compared_at_the_rest():
    data = people(1500)
    data = data[(data["g"] == "a") | (data["d"] > 3) | (data.index < 12)]
    effects = [
        {"by": "g", "doses": [2, 5, 6], **x} for x in ({"scale": "level"}, {"reference": 5}, {"reference": 2})
    ]
    tables = reported(linear(data, modifiers="g"), effects=effects).tables
    assert tables["effect-1"].groupby("g")["dose"].agg(list).tolist() == [[2, 5, 6], [5, 6]]
    assert (
        tables["effect-1-differences"]["dose"].tolist()
        == tables["effect-2-differences"]["dose"].tolist()
        == [5, 6]
    )
    assert set(tables["effect-3"]["g"]) == {"a"}


def test_a_policy_that_changes_a_few_people_is_withheld():
    data = people().assign(d=lambda rows: rows["d"] + rows["x"] / 3)
    caps = data["d"].sort_values().to_numpy()[[-2, -50]]
    tables = reported(linear(data), effects=[{"policies": {"cap": {"cap": cap}}} for cap in caps]).tables
    assert (len(tables["effect-1"]), len(tables["effect-2"])) == (0, 2)


def test_two_ranges_of_doses_must_differ_by_enough_people():
    data = people().assign(d=lambda rows: rows["d"] + rows["x"] / 3)
    edges = data["d"].sort_values().to_numpy()[[200, 203, 300]]
    effects = [{"treated_at": {"above": edge}} for edge in edges]
    tables = reported(linear(data), doses=[3, 5], effects=effects).tables
    assert [len(tables[f"effect-{place}"]) for place in (1, 2, 3)] == [2, 0, 2]


def test_the_unexposed_are_a_group_though_the_dose_is_continuous():
    data = flagged().assign(d=lambda rows: rows["d"] * np.exp(rows["x"]))
    data["y"] = 1 * (data["place"] < np.where(data["d"] > 0, 200, 6))
    tables = reported(linear(data), doses=[0, 0.5, 1]).tables
    assert tables["curve"]["dose"].tolist() == [0.5, 1]
    assert tables["baseline"].query("column == 'y'")["suppressed"].all()


@pytest.mark.parametrize(("copies", "expected"), [(1, True), (2, True), (3, False)])
def test_dominance_counts_people_and_not_rows(copies, expected):
    data = flagged().assign(n=1)
    data.loc[1, ["y", "n"]] = 1e5, copies
    study = linear(data, frequency_weights="n", allowed={"y": {"at_least": 0}})
    layout = study.table.layout
    arms = people_of(study).cut(layout.treatment, [0])
    assert arms.dominated(arms[layout.outcome]).tolist() == [False, expected]


def test_one_persons_sampling_weight_can_dominate_too():
    data = flagged().assign(n=1.0)
    data.loc[1, ["y", "n"]] = 70, 500
    study = linear(data, sampling_weights="n", allowed={"n": {"at_least": 0}})
    assert reported(study).tables["contrasts"].empty


@pytest.mark.parametrize("seed", range(3))
def test_skewed_costs_keep_their_estimates(seed):
    data = flagged(2000).assign(y=np.random.default_rng(seed).lognormal(8, 1.5, 2000))
    tables = reported(linear(data)).tables
    assert len(tables["contrasts"]) == 2 and tables["baseline"].query("column == 'y'")["mean"].notna().all()


def test_a_dropped_rows_cost_does_not_show_in_their_mean():
    data = flagged()
    data.loc[:59, "z"], data.loc[0, "x"] = np.nan, 5e6
    dropped = reported(linear(data, allowed={"x": {"at_least": -9}})).tables["dropped"].set_index("column")
    assert dropped["suppressed"][["x", "w"]].tolist() == [True, False]
    assert pd.isna(dropped.loc["x", ["dropped", "standardised_difference"]]).all()


def test_a_message_names_no_rare_level_and_no_count_near_the_total():
    data = flagged().assign(site=["Ardley"] * 3 + ["Aston"] * 597 + ["Brill"] * 600)
    gate = Answers(linear(data, covariates=["x", "site"]), Options()).gate
    assert gate.sentence("It has 'Ardley' and 'Aston'.") == "It has (a rare level) and 'Aston'."
    say, rows = torchnc.core.sentences.say, torchnc.core.sentences.rows
    assert [gate.sentence(say(rows(count))) for count in (1196, 1104)] == ["about 1,200 rows", "1,104 rows"]


def test_a_histogram_draws_no_bar_at_a_rare_value():
    data = people()
    data.loc[0, "d"] = 4.4321
    (ax,) = figure({"": Answers(linear(data), Options()).curve()}, {}).axes
    bars = [bar for bar in ax.get_children() if bar.get_gid() == "distribution"]
    assert [bar.get_center()[0] for bar in bars] == pytest.approx(range(1, 8))
    assert ax.lines[0].get_xdata().tolist() == list(range(1, 8))


def test_an_unadjusted_alternative_on_a_few_more_rows_is_withheld():
    data, roles = flagged(), {"outcome": "y", "treatment": "d", "method": "adjusted", "model": "linear"}
    data.loc[:2, "x"] = np.nan
    answers = Answers(torchnc.fit(data, **roles, covariates="x"), Options())
    with pytest.raises(torchnc.DataError, match="only a few people"):
        answers.alternative(torchnc.fit(data, **roles), Effect())


@pytest.mark.parametrize(
    ("dose", "first"),
    [
        (lambda x: 1873.3 + 411 * x, [950, 1000, 1050]),
        (lambda x: np.exp(x), [0.1, 0.5, 1]),
        (lambda x: np.exp(x) * (x > 0), [0, 1.5, 2]),
        (lambda x: np.rint(20 + 4 * x), [11, 12, 13]),
    ],
)
def test_the_default_doses_are_round(dose, first):
    study = linear(people(2000).assign(d=dose(np.random.default_rng(5).normal(size=2000))))
    doses = round_grid(study.table.layout.treatment, study.workspace.samples.second)
    assert doses[:3] == first and 19 <= len(doses) <= 50
