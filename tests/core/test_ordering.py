import tracemalloc

import numpy as np
import torch

from tests.samples import ROLES, table
from torchnc.core import ordering
from torchnc.core.columns import COPIES
from torchnc.core.processes import ALONE
from torchnc.tables import Roles, load_table


def test_a_large_table_is_sorted_and_merged_in_little_memory(monkeypatch):
    people = table(20_000).round(2)
    repeats = np.random.default_rng(0).integers(1, 4, len(people))
    loaded = load_table(people.loc[people.index.repeat(repeats)].reset_index(drop=True), Roles.of(**ROLES))
    at_once = ordering.in_own_order(loaded.values.clone(), loaded.layout, ALONE)
    monkeypatch.setattr(ordering, "_MOVED_CELLS", 1)
    tracemalloc.start()
    in_parts = ordering.in_own_order(loaded.values, loaded.layout, ALONE)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert torch.equal(in_parts, at_once)
    assert sorted(in_parts[:, COPIES].tolist()) == sorted(repeats)
    assert peak < 10 * 8 * repeats.sum()  # Ten numbers a row.
