import dataclasses
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

from tests.tables.helpers import births, changed, load, settings
from torchnc.core.columns import POSITION
from torchnc.core.errors import DataError
from torchnc.core.processes import ALONE, Processes
from torchnc.tables import load_population, load_table, prepare
from torchnc.tables.cleaning.imputations import unstack
from torchnc.tables.reading import delimited

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.core.errors.DataWarning")

ROW = np.arange(120)
FRAME = births().assign(count=ROW % 3, survey=np.linspace(0.1, 7, 120), site=[f"s{row % 35}" for row in ROW])
FRAME = changed(changed(FRAME, "region", [118], "west"), "age", [1, 2, 70], np.nan)
FRAME = changed(changed(FRAME, "weight", [4, 100], np.nan), "cigarettes", [110], 990)
CUTS = [0, 0, 7, 120]


@dataclasses.dataclass(frozen=True)
class Thread(Processes):
    barrier: threading.Barrier = None
    slots: list = None

    def gather(self, item):
        self.slots[self.rank] = pickle.dumps(item)
        self.barrier.wait()
        items = [pickle.loads(slot) for slot in self.slots]
        self.barrier.wait()
        return items


def on_three(work):
    """What `work` returns or raises on each of three processes."""
    barrier, slots = threading.Barrier(3, timeout=20), [None] * 3
    with ThreadPoolExecutor(3) as pool:
        futures = [pool.submit(work, Thread(rank, 3, barrier, slots)) for rank in range(3)]
    return [future.exception() or future.result() for future in futures]


def share(frame, processes):
    return frame.iloc[CUTS[processes.rank] : CUTS[processes.rank + 1]]


def assert_shares_make(tables, whole):
    for table in tables:
        for item in dataclasses.fields(whole)[1:]:
            assert getattr(table, item.name) == getattr(whole, item.name)
    values = torch.cat([table.values for table in tables])
    assert torch.equal(values[values[:, POSITION].argsort()], whole.values)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"event": "count", "censored": [0, 2], "cluster": "site"},
        {"frequency_weights": "count", "sampling_weights": "survey", "cluster": "site"},
        {"missing_covariates": "keep", "categorical": "order", "filters": {"education": {"above": 6}}},
    ],
)
def test_uneven_shares_give_the_single_process_table(keywords):
    tables = on_three(lambda p: load_table(share(FRAME, p), *settings(**keywords), processes=p))
    assert_shares_make(tables, load(FRAME, **keywords))


def test_shares_may_differ_in_type():
    frame = changed(FRAME, "education", [100], ".")

    def work(processes):
        own = (
            share(frame, processes).infer_objects() if processes.rank else pd.DataFrame(columns=frame.columns)
        )
        return load_table(own, *settings(), processes=processes)

    assert_shares_make(on_three(work), load(frame))


def test_files_are_divided_evenly_after_filtering(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 2000)
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    FRAME[:70].to_csv(paths[0])
    FRAME[70:].to_csv(paths[1])
    roles, recipe = settings(filters={"survey": {"above": FRAME["survey"][29] + 0.01}}, cluster="site")

    def work(processes):
        prepared = prepare(paths, roles.columns, recipe, processes)
        assert len(prepared.sheet) == 30
        assert prepared.levels("region")[-1] == "west"
        return load_table(prepared.where("male", 1), roles, processes=processes)

    assert_shares_make(
        on_three(work), load_table(prepare(FRAME, roles.columns, recipe).where("male", 1), roles)
    )


def test_stacked_imputations_divide_too(tmp_path):
    rows = births()
    pd.concat(rows.assign(**{".imp": m, "age": rows.age + m}) for m in range(3)).to_csv(tmp_path / "a.csv")
    roles, recipe = settings(filters={"education": {"above": 6}})

    def first(processes):
        tables = unstack(tmp_path / "a.csv", None, roles.columns, recipe, processes)
        return load_table(tables[0], roles, processes=processes)

    assert_shares_make(on_three(first), first(ALONE))


def test_two_samples_and_populations_divide_too():
    first, second = FRAME.drop(columns="weight"), births(seed=1).drop(columns="order")
    tables = on_three(
        lambda p: load_table(share(first, p), *settings(), outcome_data=share(second, p), processes=p)
    )
    whole = load(first, outcome_data=second)
    assert_shares_make(tables, whole)
    populations = on_three(lambda p: load_population(share(FRAME, p), whole, ["age", "region"], p))
    assert_shares_make(populations, load_population(FRAME, whole, ["age", "region"]))


@pytest.mark.parametrize(
    ("frame", "keywords", "message"),
    [
        (changed(FRAME, "age", [5], np.inf), {}, "Process 1 of 3: Column 'age' has an infinite value"),
        (changed(FRAME, "order", [5], "1O"), {}, "'1O' in row 5"),
        (changed(FRAME, "male", [5, 50], 2), {"allowed": {"male": [0, 1]}}, "'male' has 2 rows outside"),
        (FRAME.assign(age=ROW), {}, "looks like an identifier"),
        (changed(FRAME, "cigarettes", [110], 9999), {}, "'cigarettes' has 9999 in 1 row"),
        (FRAME.assign(order=FRAME.education + FRAME.age), {}, "'order' is determined by"),
        (FRAME.assign(e=ROW % 2 + 1), {"event": "e"}, "'e' has the values 1, 2"),
        (changed(FRAME, "weight", ROW[::2], np.nan).assign(e=ROW % 2), {"event": "e"}, "where 'e' is 0"),
    ],
)
def test_bad_data_stops_every_process(frame, keywords, message):
    for error in on_three(lambda p: load_table(share(frame, p), *settings(**keywords), processes=p)):
        assert isinstance(error, DataError)
        assert message in str(error)
