"""No published number gives a hidden count back."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.output.people import linear, people
from tests.run.shell import config, run
from torchnc.core.sentences import Detail, Name, Tally, renamed, rows, say
from torchnc.core.validation import checked
from torchnc.output.analysis import Analysis
from torchnc.output.answers import Answers
from torchnc.output.contents import Contents
from torchnc.output.disclosure import SmallCells
from torchnc.output.options import Options
from torchnc.output.report import write_report
from torchnc.storage.records import KINDS
from torchnc.storage.version1 import _Reader

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchnc.TorchncWarning"),
    pytest.mark.usefixtures("no_figures"),
]
GROUPS = ("a", "b")
FITS = [
    {"method": "adjusted"},
    {"method": "adjusted", "covariates": "matched"},
    {"nc_treatment": "z", "nc_outcome": "w"},
    {"method": "adjusted", "person_time": "years"},
]


def cells_of(random, levels):
    """Rows and events in each cell of treatment by group, of which one has few events or few rows without."""
    cells = list(product(levels, GROUPS))
    sizes = 2 * random.integers(100, 200, len(cells))
    events = random.integers(30, 90, len(cells))
    small, count = random.integers(len(cells)), random.integers(1, 10)
    events[small] = count if random.random() < 0.7 else sizes[small] - count
    if events[small] < 10 and random.random() < 0.5:  # Then the whole level has few.
        events[small ^ 1] = 0
    parts = [
        pd.DataFrame({"d": d, "g": g, "y": 1 * (np.arange(n) < k), "matched": random.permutation(n) % 2})
        for (d, g), n, k in zip(cells, sizes, events, strict=True)
    ]
    data = pd.concat(parts, ignore_index=True).assign(years=1.0)
    u = random.normal(size=len(data)) + 0.5 * data["y"] + (data["d"] == levels[1])
    data = data.assign(z=u + random.normal(size=len(u)), w=u + random.normal(size=len(u)))
    return data, cells, sizes, events


def facts(contents, cells, sizes, events):
    """Each published number that is a count or a plain risk, difference or ratio, as an equation in the events."""
    unions = [
        np.array([d in (None, own) and g in (None, group) for own, group in cells], float)
        for d, g in product([None, *{d for d, _ in cells}], [None, *GROUPS])
    ]
    tables, found = contents.tables, []
    people = tables["baseline"].query("column == 'y'")
    counts = {*people["rows"].dropna(), *tables["main-result"].get("events", pd.Series()).dropna()}
    found += [union for union in unions if union @ events in counts]
    estimates = np.concatenate(
        [
            table[name].to_numpy(float)
            for table in tables.values()
            for name in table
            if name in ("estimate", "difference", "ratio")
        ]
    )
    risks = [union / (union @ sizes) for union in unions]
    found += [risk for risk in risks if (np.abs(estimates - risk @ events) < 1e-7).any()]
    for one, other in product(risks, risks):
        if one is not other and other @ events:
            ratio = (one @ events) / (other @ events)
            found += [one - other] * bool((np.abs(estimates - (one - other) @ events) < 1e-7).any())
            found += [one - ratio * other] * bool((np.abs(estimates - ratio) < 1e-7).any() and ratio)
    return np.array([np.zeros(len(cells)), *found]), unions


@pytest.mark.parametrize("seed", range(12))
def test_no_published_number_gives_a_small_count_of_events(seed):
    random = np.random.default_rng(seed)
    levels = ["none", "some", "much"][: 2 + (seed % 3 == 2)]
    data, cells, sizes, events = cells_of(random, levels)
    fit = FITS[seed % 4] | ({"modifiers": "g"} if seed % 8 > 1 else {})
    study = torchnc.fit(data, outcome="y", treatment="d", model="linear", **fit)
    who = [{}, *({"treated_at": level} for level in levels)]
    who += [{"by": "g"}, {"by": "g", "treated_at": levels[1]}, {"given": {"g": "a"}}] * ("modifiers" in fit)
    kinds = [{"scale": "level"}, {"policies": {"stop": "none"}, "scale": "level"}]
    asked = {"effects": [a | b for a, b in product(who, kinds)], "checks": False}

    def solvable(options):
        contents = Contents({"": Analysis.of(Answers(study, options))}, options)
        known, unions = facts(contents, cells, sizes, events)
        spared = sizes - events if "person_time" not in fit else sizes
        small = [union for union in unions if 0 < min(union @ events, union @ spared) < 10]
        rank = np.linalg.matrix_rank
        return [union for union in small if rank(np.vstack([known, union])) == rank(known)]

    assert solvable(checked(Options, asked)) == []
    if seed in (2, 4):  # The same reasoning finds the count when nothing is withheld.
        assert solvable(checked(Options, asked | {"small_cells": 0}))


@pytest.mark.parametrize("model", ["linear", "flexible"])
def test_three_events_among_279_treated_are_not_published(model, tmp_path):
    data = people(900).assign(d=[1] * 279 + [0] * 621, y=[1] * 3 + [0] * 276 + [1] * 40 + [0] * 581)
    adjusted = torchnc.fit(data, outcome="y", treatment="d", method="adjusted", model=model)
    for study, effects in (
        (adjusted, []),
        (linear(data, model=model), [{"treated_at": 1, "scale": "level"}]),
    ):
        page = write_report(study, tmp_path, effects=effects, compare=False)
        tables = json.loads(page.with_name("results.json").read_bytes())["tables"]
        risks = [
            row["estimate"]
            for name in ("curve", "effect-1")
            for row in tables.get(name, ())
            if row["dose"] == 1
        ]
        assert all(round(279 * risk) != 3 for risk in risks)
        assert all(row["events"] is None for row in tables["main-result"])
        assert "would give away a count below 10" in page.read_text(encoding="utf-8")
        assert [row["dose"] for row in tables["curve"]] in ([], [0])
    assert tables["effect-1"] == []


def test_a_mean_count_does_not_give_away_a_groups_few_events():
    data = people(900).assign(
        d=[1] * 279 + [0] * 621, y=[1, 2] + [0] * 277 + [1, 2] * 40 + [0] * 541, years=2
    )
    options = Options(compare=False)
    people_table = Contents(
        {"": Analysis.of(Answers(linear(data, person_time="years"), options))}, options
    ).tables["baseline"]
    assert people_table.query("column == 'y'")["suppressed"].tolist() == [False, True, True]


def test_a_subgroup_of_four_rows_is_withheld_and_the_run_goes_on(tmp_path, capsys):
    data = people()
    data.loc[:3, "g"] = "tiny"
    table = run(config(tmp_path, data, "subgroups = 'g'\ncompare = false"))
    assert set(table("curve")["subgroup"]) == {"a", "b"}
    assert "tiny: Too few rows: the table has 4" in capsys.readouterr().err
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "A subgroup has too few rows. It is withheld" in page and "tiny" not in page
    assert table("flow").query("step == 'Rows read'")["left"].tolist() == [396, 396]

    table = run(
        config(
            tmp_path, data, "modifiers = 'g'\ncompare = false\neffects = [{given = {g = 'tiny'}}, {by = 'g'}]"
        )
    )
    assert table("effect-1").empty and set(table("effect-2")["g"]) == {"a", "b"}


def test_counts_are_data_until_they_are_printed():
    text = say(
        "In ", rows(57), " of ", Tally(1200), ", ", Name("3 rows"), " is odd.", Detail(" Row 9 is worst.")
    )
    assert text == "In 57 rows of 1,200, 3 rows is odd. Row 9 is worst."
    assert pickle.loads(pickle.dumps(text)).parts == text.parts
    assert SmallCells(10).sentence(text) == "In 57 rows of 1,200, 3 rows is odd."
    assert (
        renamed(SmallCells(60).sentence(text), {"3 rows": "Age"})
        == "In fewer than 60 rows of about 1,200, Age is odd."
    )


def test_a_saved_studys_warnings_still_hide_their_counts(tmp_path):
    data = people(60)
    data.loc[:6, "z"] = np.nan
    linear(data).save(tmp_path / "study")
    (warning,) = torchnc.load(tmp_path / "study").table.warnings
    assert warning.startswith("Missing values removed 7 of 60 rows (12%): 'z' (7).")
    assert (
        SmallCells()
        .sentence(warning)
        .startswith("Missing values removed fewer than 10 of about 60 rows: 'z' (fewer")
    )


@pytest.mark.parametrize(
    ("stored", "shown"),
    [
        (
            "Missing values removed 7 of 1,060 rows (1%): 'z' (7). Go.",
            "Missing values removed fewer than 10 of about 1,060 rows: 'z' (fewer than 10). Go.",
        ),
        ("Column 'x' has 99 in 1 row, far above.", "Column 'x' has 99 in fewer than 10 rows, far above."),
        ("Column 'x' is missing in 40 rows, kept.", "Column 'x' is missing in some rows, kept."),
        (
            "A dose, and has 3 values: 1 (1,200 rows), 2.5 (20 rows), 3 (1 row). If",
            "A dose, and has only a few values. If",
        ),
        ("A dose, and has 3 values: 1 (1,200 rows), 2.5 (20 rows), 3 (11 rows). If", None),
    ],
)
def test_the_first_releases_notes_gain_their_counts_when_read(stored, shown):
    reader = _Reader([])
    reader.sentence(stored)
    built = []
    for record in reader.records:
        fields = {key: value for key, value in record.items() if key != "kind"}
        if "parts" in fields:
            fields["parts"] = [x if isinstance(x, str) else built[x] for x in fields["parts"]]
        built.append(KINDS[record["kind"]](**fields))
    assert (built[-1], SmallCells().sentence(built[-1])) == (stored, shown or stored)


def two_arms():
    random = np.random.default_rng(0)
    d = np.arange(2400) % 2
    u = random.normal(size=2400) + d + (np.arange(2400) < 80)
    return pd.DataFrame({"d": d, "z": u + random.normal(size=2400), "w": u + random.normal(size=2400)})


def tables_of(data, options=None, **fit):
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w"}
    options = checked(Options, options or {})
    answers = Answers.of(torchnc.fit(data, **roles, **fit, model="linear"), options)
    return Contents({"": Analysis.of(answers)}, options)


@pytest.mark.parametrize("rare", [2, 100, np.arange(2400) % 3 + 2], ids=["1 or 2", "1 or 100", "a count"])
def test_a_rare_outcome_is_protected_however_it_is_coded(rare):
    data = two_arms()
    data["y"] = np.where(data.index < np.where(data.d, 8, 80), rare, 1)
    tables = tables_of(data, {"effects": [{"treated_at": 1, "scale": "level"}]}).tables
    assert tables["curve"].dose.tolist() == [0] and tables["comparison"].empty and tables["effect-1"].empty
    assert tables["baseline"].query("column == 'y'")[["rows", "mean"]].isna().all().all()


def test_another_causes_few_events_do_not_follow_by_subtraction():
    data = two_arms().assign(y=np.tile([50, 50, 100, 100], 600))
    data["end"] = np.select(
        [data.index < np.where(data.d, 8, 80), data.index < 500], ["death", "relapse"], "censored"
    )
    data.loc[data.end == "censored", "y"] = 365
    effects = [{"cause": "death"}]
    tables = tables_of(
        data, {"at_time": 365, "cause": "relapse", "effects": effects}, event="end", censored="censored"
    ).tables
    assert tables["main-result"].events.tolist() == [210, 246] and tables["effect-1"].empty
    assert tables["baseline"].query("column == 'end'").rows.isna().all()
    tables = tables_of(
        data, {"at_time": 365, "effects": [{"cause": "relapse"}]}, event="end", censored="censored"
    ).tables
    assert tables["main-result"].events.tolist() == [250, 250] and tables["effect-1"].empty


def test_a_mean_and_its_sd_do_not_give_a_rare_values_count():
    data = two_arms()[:400].assign(
        y=lambda x: x.z + x.d + np.sin(x.index), parity=np.r_[[2] * 4, np.arange(396) % 3 == 0]
    )
    data["born"] = pd.Timestamp("2001-03-01") + pd.to_timedelta(np.arange(400) % 90, "D")
    contents = tables_of(data, {"compare": False}, covariates=["parity", "born"])
    found = contents.tables["baseline"].query("column == 'parity'")
    assert found[["mean", "sd"]].isna().all().all() and found["upper_quartile"].tolist() == [1, 1, 1]
    rows = {row[0]: row[1:3] for row in contents.grids["baseline"][""].rows}
    assert rows["parity"] == ["median (IQR)", "0 (0 to 1)"] and rows["born"][1].startswith("2001-04-")
