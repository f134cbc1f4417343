"""Try to get a secret back from every number in every file of a report.

Each table is reported three times, with only the secret changed. A formula that gives it all three times has found it.
"""

import json
import re
from collections import Counter

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import torchnc
from tests.output.people import dot
from torchnc.output.figures import figure
from torchnc.output.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.TorchncWarning")
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
COUNTS, COSTS = (2, 9, 6), (3.1e6, 8.3e6, 5.7e6)
ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "model": "linear"}
UNTREATED, TREATED = 730, 470
SIZES = (UNTREATED, TREATED, UNTREATED + TREATED)


@pytest.fixture(autouse=True)
def figures_as_text(monkeypatch):
    """A figure's file holds its words and the coordinates of its marks, in place of their picture."""

    def described(panels, names):
        drawn = figure(panels, names)
        words = [text.get_text() for text in drawn.findobj(Text)]
        marks = [str(np.asarray(line.get_xydata()).tolist()) for ax in drawn.axes for line in ax.lines]
        return {"png": dot(), "pdf": "\n".join(words + marks).encode()}

    monkeypatch.setattr("torchnc.output.report.figure_files", described)


def arms(seed=0):
    """The treated come last."""
    random = np.random.default_rng(seed)
    d = np.repeat([0, 1], SIZES[:2])
    u, z, w, x = random.normal(size=(4, len(d)))
    place = np.r_[np.arange(UNTREATED), np.arange(TREATED)]
    return pd.DataFrame({"d": d, "z": u + z / 2, "w": u + w / 2, "x": x, "place": place}), random


def text_of(path):
    if path.suffix == ".png":
        return ""
    if path.suffix == ".docx":
        document = docx.Document(path)
        cells = [cell for table in document.tables for row in table.rows for cell in row.cells]
        return "\n".join(part.text for part in (*document.paragraphs, *cells))
    return re.sub(r"<(style|svg).*?</\1>", "", path.read_text(encoding="utf-8-sig"), flags=re.S)


def printed(folder):
    """Each number, by its file, the words of its line, and its place among those."""
    found, seen = {}, Counter()
    for path in sorted(folder.glob("[!.]*")):
        for line in text_of(path).replace("−", "-").splitlines():
            line = line if path.suffix == ".csv" else re.sub(r"(?<=\d),(?=\d{3})", "", line)
            where = path.name, NUMBER.sub("#", line).strip()
            for number in NUMBER.findall(line):
                seen[where] += 1
                found[*where, seen[where]] = float(number)
    return found


def recovered(folder, secrets, report, sizes, rough, exact):
    """Formulas that give the secret: a number times a size, to within `rough`, or the sum or the difference of two
    such products, to within `exact`."""
    reports = []
    for place, secret in enumerate(secrets):
        study, options = report(secret)
        reports.append(printed(write_report(study, folder / str(place), **options).parent))
    names = {
        tuple(found[key] for found in reports): key for key in reports[0] if all(key in r for r in reports)
    }
    factors = np.array([1, *sizes, *np.sqrt(sizes), *np.divide(sizes, 100)])
    products = (np.array(list(names))[:, None] * factors[:, None]).reshape(-1, len(secrets))
    words = [f"{factor:.4g} × {key}" for key in names.values() for factor in factors]
    formulas = [words[i] for i in np.flatnonzero((np.abs(products - secrets) <= rough).all(1))]
    order = products[:, 0].argsort()
    varying = np.flatnonzero(np.ptp(products, axis=1))
    for first, second in ((1, 1), (1, -1), (-1, 1)):
        wanted = second * (np.array(secrets) - first * products[varying])
        ends = (np.searchsorted(products[order, 0], wanted[:, 0] + gap) for gap in (-exact, exact))
        for i, target, low, high in zip(varying, wanted, *ends, strict=True):
            near = order[low:high]
            hits = near[(np.abs(products[near] - target) <= exact).all(1)]
            formulas += [f"{first:+} × {words[i]} {second:+} × {words[j]}" for j in hits[:1]]
    return formulas


def risks(count):
    """The treated have doses of many sizes, and the few events."""
    data, random = arms()
    data["y"] = 1 * (data["place"] < np.where(data["d"], count, 80))
    data["d"] *= random.uniform(1, 2, len(data))
    effects = [{"policies": {"stop": 0}, "scale": "level"}]
    study = torchnc.fit(data, outcome="y", treatment="d", method="adjusted", solver=torchnc.Nystrom(16))
    return study, {"doses": [0, 1.5], "effects": effects}


def subgroup_risks(count):
    """The treated of the second subgroup have the few events."""
    data, _ = arms()
    data["g"] = np.where(data["place"] < 200, "a", "b")
    data["y"] = 1 * (
        (data["place"] < 20 + count**2) | data["place"].between(200, np.where(data["d"], 199 + count, 260))
    )
    effects = [{"by": "g", "treated_at": 1, "scale": "level"}]
    return torchnc.fit(data, **ROLES, modifiers="g"), {"effects": effects, "compare": False}


def rates(count):
    data, _ = arms()
    data["years"] = 1.0 + data["place"] % 2
    data["y"] = np.where(data["d"], data["place"] < count, (data["place"] < 90) * (1 + data["place"] % 3))
    return torchnc.fit(data, **ROLES, covariates="x", person_time="years"), {}


def followed(count):
    """The treated have `count` events between times 2 and 3, and as many after time 5."""
    data, random = arms()
    edges = np.where(data["d"].to_numpy()[:, None], [60, 60 + count, 150, 150 + count], [90, 140, 200, 260])
    stage = (data["place"].to_numpy()[:, None] >= edges).sum(1)
    data["y"] = np.array([1, 2, 3, 5, 7])[stage] + random.uniform(0.01, 0.99, len(data))
    return data.assign(died=1 * (stage < 4))


def survival(count):
    study = torchnc.fit(
        followed(count), outcome="y", treatment="d", event="died", method="adjusted", model="linear"
    )
    effects = [
        {"at_time": 3, "scale": "level"},
        {"at_time": 5, "scale": "level"},
        {"survival": {"times": [3, 4]}},
    ]
    return study, {"at_time": 2, "effects": effects, "compare": False}


def costs(largest, column="y"):
    data, random = arms()
    data["y"] = data["x"] + data["z"] + data["d"]
    data[column] = random.lognormal(8, 0.7, len(data)).round(2)
    data.loc[len(data) - 1, column] = largest
    # A cost in the millions is real here, and no code for a missing value.
    return torchnc.fit(data, **ROLES, covariates="x", allowed={column: {"at_least": 0}}), {}


@pytest.mark.parametrize(
    ("report", "sizes"),
    [
        (risks, SIZES),
        (subgroup_risks, (*SIZES, 200, 270)),
        (rates, (*SIZES, *(1.5 * size for size in SIZES))),
        (survival, SIZES),
    ],
    ids=["risks", "subgroups", "rates", "survival"],
)
def test_no_small_count_comes_back(tmp_path, report, sizes):
    assert recovered(tmp_path, COUNTS, report, sizes, rough=0.5, exact=0.01)[:3] == []


def test_no_persons_cost_comes_back(tmp_path):
    assert recovered(tmp_path, COSTS, costs, SIZES, rough=1e5, exact=1e4)[:3] == []


def test_the_search_finds_a_count_that_is_not_protected(tmp_path):
    def unprotected(count):
        return risks(count)[0], {"doses": [0], "small_cells": 0}

    assert recovered(tmp_path, COUNTS, unprotected, SIZES, rough=0.5, exact=0.01)


def tables_of(folder, study, **options):
    results = json.loads(write_report(study, folder, **options).with_name("results.json").read_bytes())
    return {name: pd.DataFrame(rows) for name, rows in results["tables"].items()}


def test_an_arm_with_six_events_has_no_rate(tmp_path):
    tables = tables_of(tmp_path, rates(6)[0])
    assert tables["curve"]["dose"].tolist() == tables["main-result"]["dose"].tolist() == [0]
    assert tables["contrasts"].empty and tables["comparison"].empty
    assert tables["baseline"].query("column == 'y'")["mean"].isna().all()


def test_a_cost_of_millions_leaves_table_1_its_medians(tmp_path):
    tables = tables_of(tmp_path, costs(5e6, "x")[0], compare=False)
    line = tables["baseline"].query("column == 'x'")
    assert line[["mean", "sd", "standardised_difference"]].isna().all().all()
    assert line["median"].between(2500, 3500).all() and len(tables["contrasts"]) == 2


def test_a_second_time_needs_enough_events_since_the_first(tmp_path):
    study, options = survival(6)
    tables = tables_of(tmp_path, study, **options)
    assert tables["main-result"]["events"].tolist() == [90, 60]
    assert tables["effect-1"].empty
    assert tables["effect-2"]["estimate"].tolist() == pytest.approx(
        [200 / UNTREATED, 150 / TREATED], abs=1e-3
    )
    assert set(tables["effect-3"]["time"]) == {4}


def test_no_default_time_is_a_persons_own(tmp_path):
    data = followed(20).assign(died=1)
    study = torchnc.fit(data, **ROLES, event="died")
    times = tables_of(tmp_path, study, at_time=2, effects=[{"survival": True}], compare=False)["effect-1"][
        "time"
    ]
    assert times.nunique() > 5
    assert all(float(f"{time:.3g}") == time for time in times)


@pytest.mark.parametrize("rows", [45, 1200])
def test_no_default_dose_is_a_persons_own(tmp_path, rows):
    data = arms()[0][:rows].assign(
        d=lambda rows: 70 + 9 * rows["x"], y=lambda rows: rows["x"] + rows["z"] ** 3
    )
    doses = tables_of(tmp_path, torchnc.fit(data, **ROLES), compare=False)["curve"]["dose"]
    assert len(doses) > 5 and not (doses % 0.5).any()
