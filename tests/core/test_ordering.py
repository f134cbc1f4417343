import tracemalloc

import numpy as np
import torch

from tests.samples import ROLES, table
from torchnc.core import ordering
from torchnc.core.columns import COPIES, RESERVED
from torchnc.core.processes import ALONE
from torchnc.tables import Roles, load_table


def test_a_large_table_is_sorted_and_merged_in_little_memory():
    people = table(20_000).round(2)
    repeats = np.random.default_rng(0).integers(1, 4, len(people))
    loaded = load_table(people.loc[people.index.repeat(repeats)].reset_index(drop=True), Roles.of(**ROLES))
    distinct = loaded.values[:, RESERVED:].unique(dim=0)
    tracemalloc.start()
    merged = ordering.in_own_order(loaded.values, loaded.layout, ALONE)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert torch.equal(merged[:, RESERVED:].unique(dim=0), distinct)
    assert sorted(merged[:, COPIES].tolist()) == sorted(repeats)
    assert peak < 10 * 8 * repeats.sum()  # Ten numbers a row.
